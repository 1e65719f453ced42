"""What either form of the filter records of a linear model, and its transition as a linear map.

Vectors are rows here, so `rows @ F'` applies the transition to each.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inference.problem import Problem, Step
from .._model.distributions.gaussians import gaussian_mean
from .._numerics.linalg import matmul, row_products
from .._numerics.trees import join, take
from .._numerics.types import Matrices, Vectors

Rows = Float[Array, "n p"]


class Filtered(NamedTuple):
    """The observation is whitened: its innovation is standard normal, or zero where missing or redundant."""

    mean: Vectors
    cov: Matrices
    design: Float[Array, "T q p"]
    gain: Float[Array, "T q p"]  # The design times the predicted covariance.
    innovation: Float[Array, "T q"]
    log_determinant: Float[Array, " T"]  # Of 2 pi times the innovation's covariance before whitening.

    @property
    def log_likelihood(self) -> Array:
        return -0.5 * (jnp.sum(self.innovation**2) + jnp.sum(self.log_determinant))

    def updated_scores(self, scores: Rows, innovations: Float[Array, "n q"]) -> Rows:
        """One step's scores of the predicted state (Durbin and Koopman's r), from those of the filtered state."""
        return scores + matmul(innovations - row_products(scores, self.gain), self.design)


class Loadings(NamedTuple):
    """How the filter responds to each of n changes in its first mean."""

    rows: Float[Array, "T n p"]  # The filtered means.
    predicted: Float[Array, "T n q"]  # The predictions of the whitened observation.


def next_steps(problem: Problem) -> Step:
    """The step that each one's transition leads to. The last has none, and repeats its own for a scan to discard."""
    return join(take(problem.steps, slice(1, None)), take(problem.steps, slice(-1, None)))


def transition_maps(problem: Problem, step: Step) -> tuple[Callable[[Rows], Rows], Callable[[Rows], Rows]]:
    """`rows @ F'` and `rows @ F`, by the user's own code, which keeps any shift or block structure."""

    def mean(x: Array) -> Array:
        return gaussian_mean(problem.transition(x, step))

    origin = problem.example[0]
    forward = jax.vmap(lambda row: jax.jvp(mean, (origin,), (row,))[1])
    return forward, jax.vmap(lambda row: jax.vjp(mean, origin)[1](row)[0])
