"""The likelihood and each step's status, from the filter's record."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inference.linearise import is_linear_gaussian
from .._inference.method import Likelihood
from .._inference.problem import Problem, Step
from .._model.distributions.gaussians import gaussian_cov, gaussian_mean, gaussian_period
from .._model.status import Status, flag, root_cause
from .._numerics.derivatives import with_derivative_of
from .._numerics.linalg import diagonal, epsilon, matmul, wrap
from .._numerics.trees import detach
from .._numerics.types import Code, Flag, Scalar, Vector
from .forward import FilterRecord
from .value_rounding import cancelled_updates, is_too_coarse


def standardised_innovation(record: FilterRecord) -> Float[Array, " q"]:
    used = record.update.scales != 0
    apart = matmul(record.update.decorrelator, record.innovation)
    return jnp.where(used, apart / jnp.where(used, record.update.scales, 1), 0)


def _log_increment(record: FilterRecord) -> Scalar:
    scales, innovation, posterior = record.update.scales, record.view.mean, record.posterior
    logs = 2 * jnp.log(jnp.where(scales != 0, scales * math.sqrt(2 * math.pi), 1))
    value = jnp.sum(standardised_innovation(record) ** 2 + logs)
    twin = jnp.sum(innovation * matmul(posterior.precision, innovation)) + posterior.log_determinant
    return -0.5 * with_derivative_of(value, twin)


def _is_poorly_linearised(problem: Problem, predicted: Vector, updated: Vector, step: Step) -> Flag:
    """Whether the tangent at the prediction misses the mean at the update by over five of the noise's deviations."""
    if is_linear_gaussian(problem, problem.observation):
        return jnp.array(False)
    start, change = jax.jvp(lambda x: gaussian_mean(problem.observation(x, step)), (predicted,), (updated - predicted,))
    there = problem.observation(updated, step)
    error = wrap(gaussian_mean(there) - start - change, gaussian_period(there))
    variance = diagonal(gaussian_cov(there))
    return jnp.any(~jnp.isnan(step.y) & (variance > 0) & (error**2 > 25 * variance))


def _status(problem: Problem, record: FilterRecord, parent: Vector, step: Step, move: Step, cancelled: Flag) -> Code:
    moving = problem.transition(parent, move)
    valid = jnp.where(step.k == 0, problem.initial()._is_valid(), moving._is_valid())
    predicted = jnp.where(step.k == 0, parent, gaussian_mean(moving))
    valid &= problem.observation(predicted, step)._is_valid() | jnp.isnan(step.y).all()
    valid &= jnp.isfinite(record.mean).all() & jnp.isfinite(record.update.scales).all()

    # A component without noise that the past and the other components determine must agree with them.
    decorrelator, innovation = record.update.decorrelator, record.innovation
    slack = epsilon(step.y) ** 0.5 * (jnp.abs(step.y) + matmul(jnp.abs(decorrelator), jnp.abs(innovation)))
    contradicts = (record.update.scales == 0) & (jnp.abs(matmul(decorrelator, innovation)) > slack)
    swamped = cancelled | is_too_coarse(record, step, diagonal(gaussian_cov(moving)))
    return root_cause(
        flag(~valid, Status.INVALID_MODEL),
        flag(_is_poorly_linearised(problem, predicted, record.mean, step), Status.POOR_LINEARISATION),
        jnp.where(contradicts.any(), Status.IMPOSSIBLE_OBSERVATION, flag(swamped, Status.LOW_PRECISION)),
    )


def likelihood(problem: Problem, forward: FilterRecord) -> Likelihood:
    value = jax.vmap(_log_increment)(forward).sum()
    problem, forward = detach((problem, forward))
    parents = jnp.concatenate([gaussian_mean(problem.initial())[None], forward.mean[:-1]])
    records = (
        forward,
        parents,
        problem.steps,
        problem.transition_steps,
        cancelled_updates(problem, forward.update, parents),
    )
    return Likelihood(value, jax.vmap(functools.partial(_status, problem))(*records))
