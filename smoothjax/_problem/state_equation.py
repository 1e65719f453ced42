"""A Gaussian transition written as x[k] = mean(x[k-1]) + root(x[k-1]) @ noise, with standard normal noise.

Nothing that uses this form inverts the covariance, so components may be noiseless. The initial distribution is the
same equation with a constant mean.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.distributions.continuous import Gaussian, MultivariateNormal
from .._model.distributions.gaussians import gaussian_cov, gaussian_mean, gaussian_root
from .._numerics.derivatives import derivative_only, with_derivative_of
from .._numerics.linalg import factorise_covariance, gram, row_products, symmetric
from .._numerics.trees import detach, select
from .._numerics.types import Matrix, Vector
from .problem import Problem, Step


class Row(NamedTuple):
    """One step as the observation and as the transition see it; or all of them. See `Problem.transition_steps`."""

    step: Step
    transition_step: Step

    @staticmethod
    def all(problem: Problem) -> "Row":
        return Row(problem.steps, problem.transition_steps)


def state_mean(problem: Problem, parent: Vector, row: Row) -> Vector:
    moved = gaussian_mean(problem.transition(parent, row.transition_step))
    return jnp.where(row.step.k == 0, gaussian_mean(problem.initial()), moved)


def state_root(problem: Problem, parent: Vector, row: Row) -> Matrix:
    return select(row.step.k == 0, _root(problem.initial()), _root(problem.transition(parent, row.transition_step)))


def state_cov(problem: Problem, parent: Vector, row: Row) -> Matrix:
    both = problem.initial(), problem.transition(parent, row.transition_step)
    return symmetric(select(row.step.k == 0, *map(gaussian_cov, both)))


def unrooted_cov(problem: Problem, parent: Vector, row: Row) -> Matrix | None:
    """Zero, with the derivative of the covariance that no root can carry: that of noise in a noiseless direction."""

    def one(gaussian: Gaussian) -> Matrix:
        if not isinstance(gaussian, MultivariateNormal):
            return jnp.zeros((problem.size,) * 2, problem.dtype)
        missed = jnp.where(gaussian._has_density(), 0, symmetric(gaussian.cov) - gram(_root(gaussian)))
        return derivative_only(missed)

    both = problem.initial(), problem.transition(parent, row.transition_step)
    if not any(isinstance(gaussian, MultivariateNormal) for gaussian in both):
        return None
    return select(row.step.k == 0, *map(one, both))


def _root(gaussian: Gaussian) -> Float[Array, "p p"]:
    """NaN if the distribution is invalid."""
    if not isinstance(gaussian, MultivariateNormal):
        return jnp.where(gaussian._is_valid(), gaussian_root(gaussian), jnp.nan)
    # A triangular root skips a zero pivot, and so misses a change that turns the noise towards that component.
    root, factors = gaussian._factors.root, factorise_covariance(detach(gaussian.cov))
    inverse = jnp.where((factors.pivots > 0)[:, None], factors.whitener, 0)
    return with_derivative_of(root, root + row_products(derivative_only(symmetric(gaussian.cov) - gram(root)), inverse))


def noise_precision(problem: Problem, row: Row) -> Vector:
    """One for a standard normal noise, and zero for the flat one behind a diffuse component."""
    ones, diffuse = jnp.ones(problem.size, problem.dtype), problem.diffuse
    return ones if diffuse is None else jnp.where(diffuse & (row.step.k == 0), 0, ones)
