"""The random numbers of one step of one repeat."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.noise import Stream
from .._core.types import Key, Scalar

# The lanes of a step's stream. Drawing the particles takes lane 0.
RESAMPLING, STARTS, PATHS, CHOICES = 1, 2, 3, 4


class Chance(NamedTuple):
    """A step's randomness. The single numbers are drawn ahead, since a loop would compile the generator for each."""

    stream: Stream
    offsets: Float[Array, "3"]

    @staticmethod
    def split(key: Key, repeats: int, length: int) -> "Chance":
        streams = Stream.split(key, (repeats, length))
        lanes = jnp.arange(RESAMPLING, PATHS + 1, dtype=jnp.uint32)
        return Chance(
            streams,
            jnp.vectorize(lambda seed, lane: Stream(seed).uniform((), lane), signature="(2),()->()")(
                streams.seed[:, :, None], lanes
            ),
        )

    def offset(self, lane: int) -> Scalar:
        return self.offsets[lane - RESAMPLING]
