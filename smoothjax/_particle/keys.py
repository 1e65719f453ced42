"""The random numbers of one step of one repeat."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.random_streams import RandomStream
from .._numerics.types import Key, Scalar

# The lanes of a step's stream. Drawing the particles takes lane 0.
RESAMPLING, STARTS, PATHS, CHOICES = 1, 2, 3, 4


class StepKeys(NamedTuple):
    """A step's randomness. The single numbers are drawn ahead, since a loop would compile the generator for each."""

    stream: RandomStream
    offsets: Float[Array, "3"]

    @staticmethod
    def split(key: Key, repeats: int, length: int) -> "StepKeys":
        streams = RandomStream.split(key, (repeats * length,))
        lanes = jnp.arange(RESAMPLING, PATHS + 1, dtype=jnp.uint32)
        # The loop keeps the seeds' generator out of this one's kernel: LLVM takes a second over the two chained.
        offsets = jax.lax.map(lambda lane: jax.vmap(lambda stream: stream.uniform((), lane))(streams), lanes)
        return jax.tree.map(lambda x: x.reshape(repeats, length, -1), StepKeys(streams, offsets.T))

    def offset(self, lane: int) -> Scalar:
        return self.offsets[lane - RESAMPLING]
