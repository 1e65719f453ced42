"""The random numbers of one step of one repeat."""

from typing import NamedTuple

import jax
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

        def offsets(stream: Stream) -> Float[Array, "3"]:
            return jax.vmap(lambda lane: stream.uniform((), lane))(lanes)

        return Chance(streams, jax.vmap(jax.vmap(offsets))(streams))

    def offset(self, lane: int) -> Scalar:
        return self.offsets[lane - RESAMPLING]
