"""Splitting the first state into a moderate Gaussian part, which the filter takes, and the rest.

    x[0] = mean + Gaussian part + loadings' delta

Each entry of delta is flat, for a diffuse component, or standard normal, for what is too vague for the covariance
form. `augmentation.py` estimates delta. No result depends on the split: it only keeps every number well scaled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._inference.linearise import is_time_invariant, lineariser
from .._inference.problem import Problem
from .._model.distributions.continuous import Gaussian, Normal
from .._model.distributions.gaussians import gaussian_cov, gaussian_mean, gaussian_root
from .._numerics.derivatives import with_derivative_of
from .._numerics.linalg import diagonal, gram, sandwich, symmetric
from .._numerics.trees import detach
from .._numerics.types import Matrix, Vector

# The covariance smoother's relative error is epsilon times the square of the prior variance over a step's. This ratio
# leaves it eight digits.
_MOST_VARIANCE_RATIO = 1e4


class Unknowns(NamedTuple):
    loadings: Matrix  # A row for each entry of delta; zero where it is not needed.
    precision: Vector


def _step_variances(problem: Problem) -> Vector:
    """For each component, a variance in its own units that one step's noise or observation is comparable with."""
    problem = detach(problem)
    origin, observation = problem.example[0], lineariser(problem, problem.observation)
    noise, last = gaussian_cov(problem.transition(*problem.example)), observation(*problem.example)
    squares = last.jacobian**2
    if not is_time_invariant(problem, problem.observation):
        squares = jnp.nanmax(jax.vmap(lambda step: observation(origin, step).jacobian ** 2)(problem.steps), axis=0)
    innovation = diagonal(sandwich(last.jacobian, noise) + last.cov)[:, None]
    observed = jnp.min(jnp.where((innovation > 0) & (squares > 0), innovation / squares, jnp.inf), axis=0)
    variances = jnp.fmax(diagonal(noise), jnp.where(observed < jnp.inf, observed, 0))
    # Some variance is needed even there, or an exact observation of the component would be taken as redundant.
    least = jnp.min(jnp.where(variances > 0, variances, jnp.inf))
    return jnp.where(variances > 0, variances, jnp.where(least < jnp.inf, least, 1))


def split_diffuse(problem: Problem) -> tuple[Gaussian, Unknowns | None]:
    """Noise added to a flat prior leaves it flat, so a diffuse component keeps a step's worth of it."""
    initial, diffuse = problem.initial(), problem.diffuse
    if diffuse is None:
        return initial, None
    scale = jnp.where(diffuse, jnp.sqrt(_step_variances(problem)), diagonal(gaussian_root(initial)))
    weights = diffuse.astype(problem.dtype)
    return Normal(gaussian_mean(initial), scale), Unknowns(jnp.diag(weights), 1 - weights)


def split_vague(problem: Problem) -> tuple[Matrix, Unknowns]:
    """The same, with the vague part of a proper prior moved to delta too. Returns the covariance that is left."""
    initial, diffuse = split_diffuse(problem)
    root = detach(gaussian_root(initial))
    kept = jnp.minimum(1, _MOST_VARIANCE_RATIO * jnp.min(_step_variances(problem)[:, None] / root**2, axis=0))
    cov, loadings = symmetric(gaussian_cov(initial)), (root * jnp.sqrt(1 - kept)[None]).T
    cov = with_derivative_of(jnp.where(kept.min() < 1, gram(root * jnp.sqrt(kept)[None]), cov), cov)
    if diffuse is None:
        return cov, Unknowns(loadings, jnp.ones_like(kept))
    return cov, Unknowns(loadings + diffuse.loadings, diffuse.precision)
