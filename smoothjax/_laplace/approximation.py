"""What either form of Laplace's approximation gives, and the statuses that they share."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._inference.linearise import MAX_BEND, MAX_JUMP, has_jump, is_linear_gaussian, strays_from_tangent
from .._inference.problem import Problem, Step, distribution_status, state_status
from .._model.distributions.continuous import Distribution
from .._model.status import Status, flag, root_cause
from .._numerics.linalg import factorise_covariance
from .._numerics.trees import detach, take
from .._numerics.types import Code, Codes, Flag, Matrices, Paths, Scalar, Vector, Vectors

# A failed search is reported at the steps whose score is at least this share of the worst, in squared standard errors.
_UNSETTLED_SHARE = 0.25


class Approximation(NamedTuple):
    mode: Vectors
    cov: Matrices
    lag_one_cov: Float[Array, "T-1 p p"]
    log_likelihood: Scalar
    draw: Callable[[Float[Array, "T p n"]], Paths]  # From standard normals to paths.
    iterations: Int[Array, ""]
    model_status: Codes
    search_status: Codes  # Where there is no proper mode.
    indefinite: Flag  # Whether the information is not positive definite, so that there is no covariance.
    imprecise: Bool[Array, " T"]
    ambiguous: Bool[Array, " T"]


def search_status(termination: Code, squared_scores: Vectors, first_indefinite: Bool[Array, " T"]) -> Codes:
    unsettled = jnp.nan_to_num(jnp.max(squared_scores, axis=1))
    return root_cause(
        jnp.where(unsettled >= _UNSETTLED_SHARE * unsettled.max(), termination, 0),
        flag(first_indefinite, Status.NOT_POSITIVE_DEFINITE),
    )


def model_status(problem: Problem, path: Vectors, terms: Float[Array, " T"], allows_noiseless: bool) -> Codes:
    """What is wrong with the model along `path`, whose steps have the log densities `terms`."""

    def one(x: Vector, parent: Vector, term: Array, step: Step, transition_step: Step) -> Code:
        moved = state_status(problem.transition(parent, transition_step), x)
        state = jnp.where(step.k == 0, state_status(problem.initial(), x), moved)
        state = jnp.where(allows_noiseless & (state == Status.NO_DENSITY), 0, state)
        observed = jnp.where(jnp.isnan(step.y).all(), 0, distribution_status(problem.observation(x, step), step.y))
        code = root_cause(state, jnp.where(jnp.isfinite(term) & (observed == Status.NO_DENSITY), 0, observed))
        failure = jnp.where(term == -jnp.inf, Status.IMPOSSIBLE_OBSERVATION, Status.INVALID_MODEL)
        return jnp.where(jnp.isfinite(term) | (code == Status.NO_DENSITY), code, failure).astype(jnp.int32)

    return jax.vmap(one)(path, jnp.roll(path, 1, axis=0), terms, problem.steps, problem.transition_steps)


def tangent_status(problem: Problem, mode: Vectors, cov: Matrices) -> Codes:
    """Where the Gaussian about the mode reaches a jump, or a sharp bend in the transition, which no curvature shows."""
    strays, moves = jnp.zeros(problem.length, bool), problem.transition(*problem.example)
    bends = isinstance(moves, Distribution) and not is_linear_gaussian(problem, problem.transition)
    problem, mode, cov = detach((problem, mode, cov))
    states = mode, jax.vmap(lambda each: factorise_covariance(each).root)(cov)
    if bends and problem.length > 1:
        arguments = *take(states, slice(-1)), take(problem.steps, slice(1, None))
        strays = strays.at[1:].set(
            jax.vmap(functools.partial(strays_from_tangent, problem.transition, MAX_BEND))(*arguments)
        )
    if has_jump(problem, problem.observation):
        seen = ~jnp.isnan(problem.steps.y)
        strays |= jax.vmap(functools.partial(strays_from_tangent, problem.observation, MAX_JUMP))(
            *states, problem.steps, seen
        )
    return flag(strays, Status.POOR_LINEARISATION)
