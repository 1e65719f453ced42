"""A backward Gaussian Markov chain: x[k] = gain[k] x[k+1] + noise of covariance D[k]."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.linalg import diagonal, epsilon, matmul, row_products, symmetric
from .._numerics.types import Matrices, Matrix, Vector, Vectors


class Chain(NamedTuple):
    gain: Matrices  # The last one is not used.
    conditional_cov: Matrices

    def step_back(self, following: Matrix) -> tuple[Matrix, Matrix]:
        """For one step: cov[k] = D[k] + C[k] cov[k+1] C[k]' and lag_one_cov[k] = C[k] cov[k+1]."""
        lag_one = matmul(self.gain, following)
        return self.conditional_cov + row_products(lag_one, self.gain), lag_one

    def covariances(self) -> tuple[Matrices, Float[Array, "T-1 p p"]]:
        def step(following: Matrix, entry: Chain) -> tuple[Matrix, tuple[Matrix, Matrix]]:
            cov, lag_one = entry.step_back(following)
            return cov, (cov, lag_one)

        _, (cov, lag_one) = jax.lax.scan(step, jnp.zeros_like(self.gain[0]), self, reverse=True)
        return symmetric(cov), lag_one[:-1]

    def propagate(self, shocks: Float[Array, "T p *n"]) -> Float[Array, "T p *n"]:
        """x[k] = shocks[k] + C[k] x[k+1]."""

        def step(following: Vector, entry: tuple[Matrix, Vector]) -> tuple[Vector, Vector]:
            x = entry[1] + matmul(entry[0], following)
            return x, x

        return jax.lax.scan(step, jnp.zeros_like(shocks[0]), (self.gain, shocks), reverse=True)[1]


# Rounding the information moves a variance by about epsilon times this ratio of the two; 2% is where it would show.
_MOST_ROUNDING = 0.02


def is_lost_in_rounding(information: Matrices, cov: Matrices) -> Bool[Array, " T"]:
    """Whether rounding the information alone could move a variance by a few per cent, as under tiny process noise."""
    ratio: Vectors = diagonal(information) * diagonal(cov)
    return jnp.any(epsilon(cov) * ratio > _MOST_ROUNDING, axis=-1)
