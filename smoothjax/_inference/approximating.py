"""The linear Gaussian model that has the same mode and curvature as another at a given path.

This is the approximating model of Durbin and Koopman (2012, section 10.6). Each observation is replaced by
pseudo-observations of the state with unit noise; negative curvature, as at an outlier, counts as none.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.distributions.continuous import Gaussian, MultivariateNormal, Normal
from .._model.distributions.gaussians import gaussian_cov, gaussian_mean
from .._model.model import Model
from .._numerics.linalg import factorise, factorise_covariance, matmul, negative_part, value_score_information, wrap
from .._numerics.trees import detach
from .._numerics.types import Matrix, Vector, Vectors
from .binding import bind
from .modes.state_equation import parents_of
from .problem import Problem, Step


class _Terms(NamedTuple):
    """One step of the approximating model, about the path's `parent` and `state`."""

    parent: Vector
    state: Vector
    mean: Vector
    jacobian: Matrix
    cov: Matrix
    design: Matrix


class _Approximating(Model):
    start: Any

    def initial(self) -> Gaussian:
        return self.start

    def transition(self, x: Array, k: Array, u: _Terms) -> MultivariateNormal:
        return MultivariateNormal(u.mean + matmul(u.jacobian, x - u.parent), u.cov)

    def observation(self, x: Array, k: Array, u: _Terms) -> Normal:
        return Normal(matmul(u.design, x - u.state), 1.0)


def _as_gaussian(log_density: Any, x: Vector) -> tuple[Vector, Matrix]:
    """The mean and covariance that match the score and the size of the curvature at `x`."""
    _, score, information = value_score_information(log_density, x)
    cov = factorise(information - 2 * negative_part(detach(information))).inverse
    return x + matmul(cov, score), cov


def approximating_problem(problem: Problem, path: Vectors) -> tuple[Problem, Float[Array, " T"]]:
    """The approximating model bound to its pseudo-observations; and at each step, the observation's log density at
    the path less theirs."""

    def one(x: Vector, parent: Vector, step: Step, transition_step: Step) -> tuple[_Terms, Vector, Array]:
        if isinstance(transition := problem.transition(parent, transition_step), Gaussian):
            mean, cov = x + wrap(gaussian_mean(transition) - x, problem.period), gaussian_cov(transition)
            jacobian = jax.jacfwd(lambda z: gaussian_mean(problem.transition(z, transition_step)))(parent)
        else:
            mean, cov = _as_gaussian(lambda z: problem.log_transition(z, parent, transition_step), x)
            hessian = jax.jacfwd(jax.grad(problem.log_transition), argnums=1)(x, parent, transition_step)
            own = -jax.hessian(problem.log_transition)(x, parent, transition_step)
            jacobian = jnp.linalg.solve(own, hessian)
        value, score, information = value_score_information(lambda z: problem.log_observation(z, step), x)
        factors = factorise_covariance(information - negative_part(detach(information)))
        used = factors.pivots > 0
        pseudo = matmul(factors.lower_inverse, score) * jax.lax.rsqrt(jnp.where(used, factors.pivots, 1))
        pseudo = jnp.where(used, pseudo, jnp.nan)
        excess = value - jnp.sum(Normal(jnp.zeros_like(pseudo), 1.0).log_prob(pseudo))
        return _Terms(parent, x, mean, jacobian, cov, factors.root.T), pseudo, excess

    terms, y, excess = jax.vmap(one)(path, parents_of(path), problem.steps, problem.transition_steps)
    initial = problem.initial()
    if isinstance(initial, Normal):
        scale = jnp.broadcast_to(initial.scale, initial.shape).ravel()
        start = Normal(
            gaussian_mean(initial), scale if problem.diffuse is None else jnp.where(problem.diffuse, jnp.inf, scale)
        )
    else:
        start = (
            initial
            if isinstance(initial, Gaussian)
            else MultivariateNormal(*_as_gaussian(problem.log_initial, path[0]))
        )
    return bind(_Approximating(start), y, terms, problem.length), excess
