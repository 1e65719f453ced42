"""A Gaussian Markov chain: x[k] = gain[k] x[k-1] + noise, or with `reverse` the same from x[k+1].

Every posterior here ends in this form, whichever way it was found.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.control import is_bare, scan
from .._numerics.linalg import epsilon, matmul, row_products, symmetric
from .._numerics.types import Matrices, Matrix, Vectors
from .._staging.padding import pad, round_length, trim
from .._staging.stage import stage

# Rounding the information moves a variance by about epsilon times this ratio of the two; 2% is where it would show.
MOST_ROUNDING = 0.02


class Markov(NamedTuple):
    gain: Matrices  # That of the step without a neighbour is not used.
    conditional_cov: Matrices


def advance(entry: Markov, neighbour: Matrix) -> tuple[Matrix, Matrix]:
    """From the neighbour's covariance, this step's; and its covariance with the neighbour."""
    cross = matmul(entry.gain, neighbour)
    return entry.conditional_cov + row_products(cross, entry.gain), cross


@stage
def _covariances(chain: Markov, count: Any, reverse: bool) -> tuple[Matrices, Matrices]:
    def step(neighbour: Matrix, entry: Markov) -> tuple[Matrix, tuple[Matrix, Matrix]]:
        cov, cross = advance(entry, neighbour)
        return cov, (cov, cross)

    return scan(step, jnp.zeros_like(chain.gain[0]), chain, count, reverse)[1]


def covariances(chain: Markov, reverse: bool = False) -> tuple[Matrices, Float[Array, "T-1 p p"]]:
    """Each state's covariance, and that with the next state."""
    length, size = chain.gain.shape[:2]
    count = np.int32(length) if is_bare() else None
    cov, cross = trim(
        _covariances(pad(chain, round_length(length, size**2)) if is_bare() else chain, count, reverse), count
    )
    return symmetric(cov), cross[:-1] if reverse else cross[1:].mT


def propagate(
    gain: Matrices, shocks: Float[Array, "T p *n"], count: Any, reverse: bool = False
) -> Float[Array, "T p *n"]:
    """The states that these noises give."""

    def step(neighbour: Array, entry: tuple[Matrix, Array]) -> tuple[Array, Array]:
        x = entry[1] + matmul(entry[0], neighbour)
        return x, x

    return scan(step, jnp.zeros_like(shocks[0]), (gain, shocks), count, reverse)[1]


def is_lost_in_rounding(information: Vectors, variances: Vectors) -> Bool[Array, " T"]:
    """Whether rounding the information's diagonal could move a variance by a few per cent, as under tiny noise."""
    return (epsilon(variances) * information * variances > MOST_ROUNDING).any(axis=-1)
