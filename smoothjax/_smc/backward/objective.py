"""The function that one backward step maximises, with its score and informations.

g(x) = log f(y[k] | x) + log f(xhat[k+1] | x) + log sum over m of alpha[k-1, m] f(x | x[k-1, m])

The notation is Surya's: x[k, m] are the filter's particles, alpha their weights, and xhat[k+1] the next step's
estimate. J^z, J^xi and M_z are the complete information, the observed information and the score's outer product.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._model.distributions.continuous import Distribution
from ..._numerics.ascent import resolution
from ..._numerics.linalg import diagonal, factorise, value_score_information
from ..._numerics.trees import select
from ..._numerics.types import Flag, Matrix, Scalar, Vector, Weights
from ..._problem.problem import Problem, Step
from .mixture import Mixture, exponentiate


class Local(NamedTuple):
    """g at one point."""

    value: Scalar
    score: Vector
    complete_information: Matrix  # J^z: minus the Hessian with the backward weights held fixed.
    missing_information: Matrix
    backward_ess: Scalar

    def solve(self, b: Vector) -> Vector:
        return factorise(self.observed_information).solve(b)

    @property
    def observed_information(self) -> Matrix:
        """J^xi, minus the Hessian of g, by Louis's identity."""
        return self.complete_information - self.missing_information

    @property
    def score_outer_product(self) -> Matrix:
        """M_z, the expected outer product of the complete-data score."""
        return self.missing_information + self.score[:, None] * self.score[None]


class Following(NamedTuple):
    """The estimate at the next step. The last step has none."""

    exists: Flag
    state: Vector
    step: Step


class Objective(eqx.Module):
    problem: Problem
    step: Step
    following: Following | None  # None for the filter, whose steps must outlive a failure at the next one.
    mixture: Mixture  # A placeholder at step 0, where the initial density stands in for it.

    @property
    def has_mixture(self) -> Flag:
        return self.step.k > 0

    def resolution(self, x: Vector, information: Matrix) -> Scalar:
        """The spacing of floating-point numbers at `x`, in standard errors."""
        return resolution(x, diagonal(information))

    def direct(self, x: Vector) -> Scalar:
        """The terms of g that need no particles."""
        problem, following = self.problem, self.following
        total = problem.log_observation(x, self.step)
        if following is not None:
            moving = problem.transition(x, following.step)
            total += _if(following.exists, lambda: problem.log_transition(following.state, x, following.step), moving)
        return total + _if(self.step.k == 0, lambda: problem.log_initial(x), problem.initial())

    @eqx.filter_jit
    def at(self, x: Vector) -> Local:
        value, score, information = value_score_information(self.direct, x)
        terms = self.mixture.at(x)
        own = select(self.has_mixture, terms[:4], jax.tree.map(jnp.zeros_like, terms[:4]))
        ess = jnp.where(self.has_mixture, terms.ess, len(self.mixture.log_weights))
        return Local(value + own[0], score + own[1], information + own[2], own[3], ess)

    def weights(self, x: Vector) -> Weights:
        """The backward weights w, not normalised."""
        return exponentiate(self.mixture.log_terms(x))[0]

    def expected(self, x: Vector, weights: Weights) -> Scalar:
        """EM's objective: the complete-data log density, averaged with fixed backward weights."""
        terms = jnp.where(weights > 0, self.mixture.log_terms(x), 0)
        return self.direct(x) + jnp.where(self.has_mixture, jnp.sum(weights * terms) / weights.sum(), 0)


def _if(condition: Flag, term: Callable[[], Scalar], distribution: Any) -> Scalar:
    """A term that may be absent. Outside a user-defined support it is NaN, and after a `where` so is its derivative."""
    if isinstance(distribution, Distribution):
        return jnp.where(condition, term(), 0)
    return jax.lax.cond(condition, term, lambda: jnp.zeros((), jax.eval_shape(term).dtype))
