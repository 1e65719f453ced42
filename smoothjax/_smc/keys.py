"""The random numbers of one step of one repeat."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._numerics.random_streams import RandomStream
from .._numerics.types import Scalar

# The lanes of a step's stream. Drawing the particles takes lane 0.
RESAMPLING, STARTS, PATHS, CHOICES = 1, 2, 3, 4


class StepKeys(NamedTuple):
    """A step's randomness. The single numbers are drawn ahead, since a loop would compile the generator for each."""

    stream: RandomStream
    offsets: Float[Array, "3"]

    @staticmethod
    def of(stream: RandomStream, repeats: int, length: int) -> "StepKeys":
        """They depend on the repeat's and the step's numbers alone, so padding changes no draw."""
        streams = stream.at(np.arange(repeats)).at(np.arange(length))
        return StepKeys(streams, streams.offsets(range(RESAMPLING, PATHS + 1)))

    def offset(self, lane: int) -> Scalar:
        return self.offsets[lane - RESAMPLING]
