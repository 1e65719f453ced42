"""The linear Gaussian model that has the same mode and curvature as another at a given path.

This is the approximating model of Durbin and Koopman (2012, section 10.6). Each observation is replaced by
pseudo-observations of the state with unit noise; negative curvature, as at an outlier, counts as none.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._gaussian.chain import Affine, LinearChain, Start
from .._gaussian.inference import filter_chain, solve, summarise_chain
from .._model.distributions.continuous import Gaussian, Normal
from .._model.distributions.gaussians import gaussian_cov, gaussian_mean
from .._model.status import first_failure
from .._numerics.linalg import (
    factorise,
    factorise_covariance,
    matmul,
    negative_part,
    symmetric,
    value_score_information,
    wrap,
)
from .._numerics.random_streams import RandomStream
from .._numerics.trees import detach, namespace, previous
from .._numerics.types import Codes, Matrix, Vector, Vectors
from .._staging.padding import pad, trim
from .._staging.stage import stage
from .linearise import first_state, linearise
from .problem import Problem, Step
from .residuals import quantile_residuals


def _as_gaussian(log_density: Any, x: Vector) -> tuple[Vector, Matrix]:
    """The mean and covariance that match the score and the size of the curvature at `x`."""
    _, score, information = value_score_information(log_density, x)
    cov = factorise(information - 2 * negative_part(detach(information))).inverse
    return x + matmul(cov, score), cov


def approximating_chain(problem: Problem, path: Vectors) -> tuple[LinearChain, Float[Array, " T"]]:
    """Also, at each step, the observation's log density at the path less that of its pseudo-observations."""
    problem = problem._padded()
    chain, excess = _approximate(problem, pad(path, problem.length))
    return chain._replace(count=problem._count), trim(excess, problem._count)


@stage
def _approximate(problem: Problem, path: Vectors) -> tuple[LinearChain, Float[Array, " T"]]:
    def one(x: Vector, parent: Vector, step: Step, transition_step: Step) -> tuple[Affine, Affine, Vector, Array]:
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
        used, design = factors.pivots > 0, factors.root.T
        pseudo = matmul(factors.lower_inverse, score) * jax.lax.rsqrt(jnp.where(used, factors.pivots, 1))
        pseudo = jnp.where(used, pseudo, jnp.nan)
        excess = value - jnp.sum(Normal(jnp.zeros_like(pseudo), 1.0).log_prob(pseudo))
        moves = Affine(mean - matmul(jacobian, parent), jacobian, symmetric(cov), factorise_covariance(cov).root, None)
        return moves, Affine(-matmul(design, x), design, None, None, jnp.ones_like(x)), pseudo, excess

    transition, observation, y, excess = jax.vmap(one)(path, previous(path), problem.steps, problem.transition_steps)
    if problem._form.initial.is_gaussian:
        start = first_state(problem)
    else:
        mean, cov = _as_gaussian(problem.log_initial, path[0])
        start = Start(mean, factorise_covariance(cov).root, cov)
    valid = jnp.ones(problem.length, bool)
    return LinearChain(start, transition, observation, problem.steps.k, y, valid, problem.diffuse), excess


def gaussian_stand_in(problem: Problem, path: Vectors | None) -> tuple[LinearChain, Float[Array, " T"]]:
    """`approximating_chain`; a linear Gaussian model is its own, and needs no path."""
    if problem._form.has_gaussian_posterior:
        return linearise(problem._padded()), np.zeros(problem.length, problem.dtype)  # pyright: ignore[reportReturnType]
    return approximating_chain(problem, path)  # pyright: ignore[reportArgumentType]


def residuals_about(
    problem: Problem, path: Vectors, status: Codes, stream: RandomStream
) -> tuple[Float[Array, "T q"], Codes]:
    """For a method that has no filter: that of the approximating model stands in."""
    chain = gaussian_stand_in(problem, path)[0]
    if problem._form.has_gaussian_posterior:
        summary = solve(functools.partial(summarise_chain, innovations=True), chain, False)[1]
        return summary.innovations, first_failure(status, summary.status)
    filtered, summary = solve(filter_chain, chain, False)
    values = quantile_residuals(problem, (filtered.state, filtered.cov), stream)
    values = namespace(values).where((problem.steps.k < summary.start_length)[:, None], np.nan, values)
    return values, first_failure(status, summary.status)
