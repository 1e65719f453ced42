"""The likelihood and each step's status, from the filter's record."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._inference.linearise import MAX_BEND, MAX_JUMP, has_jump, is_linear_gaussian, strays_from_tangent
from ..._inference.method import Likelihood
from ..._inference.problem import Problem, Step
from ..._model.distributions.gaussians import gaussian_cov, gaussian_mean, gaussian_period
from ..._model.status import Status, flag, root_cause
from ..._numerics.derivatives import with_derivative_of
from ..._numerics.linalg import diagonal, epsilon, matmul, wrap
from ..._numerics.trees import detach, join, take
from ..._numerics.types import Code, Flag, Scalar, Vector
from .forward import FilterRecord, Start
from .value_rounding import is_below_resolution, updates_lost_to_rounding

# The error of the linearised observation, in standard deviations of its noise, that gives `POOR_LINEARISATION`.
# A convention: the noise itself almost never reaches five, so the filter has been misled by more than any reading.
_MAX_LINEARISATION_ERROR = 5
# A noiseless observation may differ from its prediction by `eps ** AGREEMENT_EXPONENT` of its size before it is
# `IMPOSSIBLE_OBSERVATION`. The usual convention of half the digits, so that rounding is not taken for a contradiction.
AGREEMENT_EXPONENT = 0.5


def standardised_innovation(record: FilterRecord) -> Float[Array, " q"]:
    used = record.update.scales != 0
    decorrelated = matmul(record.update.decorrelator, record.innovation)
    return jnp.where(used, decorrelated / jnp.where(used, record.update.scales, 1), 0)


def _log_increment(record: FilterRecord) -> Scalar:
    scales, innovation, posterior = record.update.scales, record.observation.mean, record.posterior
    logs = 2 * jnp.log(jnp.where(scales != 0, scales * math.sqrt(2 * math.pi), 1))
    value = jnp.sum(standardised_innovation(record) ** 2 + logs)
    surrogate = jnp.sum(innovation * matmul(posterior.precision, innovation)) + posterior.log_determinant
    return -0.5 * with_derivative_of(value, surrogate)


def _is_poorly_linearised(problem: Problem, predicted: Vector, updated: Vector, step: Step) -> Flag:
    """Whether the observation's mean, linearised at the predicted state, is far off at the updated state."""
    if is_linear_gaussian(problem, problem.observation):
        return jnp.array(False)
    start, change = jax.jvp(lambda x: gaussian_mean(problem.observation(x, step)), (predicted,), (updated - predicted,))
    at_update = problem.observation(updated, step)
    error = wrap(gaussian_mean(at_update) - start - change, gaussian_period(at_update))
    variance = diagonal(gaussian_cov(at_update))
    return jnp.any(~jnp.isnan(step.y) & (variance > 0) & (error**2 > _MAX_LINEARISATION_ERROR**2 * variance))


def _status(
    problem: Problem, record: FilterRecord, previous_mean: Vector, step: Step, transition_step: Step, cancelled: Flag
) -> Code:
    transition = problem.transition(previous_mean, transition_step)
    valid = jnp.where(step.k == 0, problem.initial()._is_valid(), transition._is_valid())
    predicted = jnp.where(step.k == 0, previous_mean, gaussian_mean(transition))
    valid &= problem.observation(predicted, step)._is_valid() | jnp.isnan(step.y).all()
    valid &= jnp.isfinite(record.mean).all() & jnp.isfinite(record.update.scales).all()

    # A noiseless component may be determined by the past and the other components. It must then agree with them.
    decorrelator, innovation = record.update.decorrelator, record.innovation
    slack = epsilon(step.y) ** AGREEMENT_EXPONENT * (
        jnp.abs(step.y) + matmul(jnp.abs(decorrelator), jnp.abs(innovation))
    )
    contradicts = (record.update.scales == 0) & (jnp.abs(matmul(decorrelator, innovation)) > slack)
    imprecise = cancelled | is_below_resolution(record, step, diagonal(gaussian_cov(transition)))
    return root_cause(
        flag(~valid, Status.INVALID_MODEL),
        flag(_is_poorly_linearised(problem, predicted, record.mean, step), Status.POOR_LINEARISATION),
        jnp.where(contradicts.any(), Status.IMPOSSIBLE_OBSERVATION, flag(imprecise, Status.LOW_PRECISION)),
    )


def likelihood(problem: Problem, start: Start, forward: FilterRecord) -> Likelihood:
    value = jax.vmap(_log_increment)(forward).sum()
    problem, start, forward = detach((problem, start, forward))
    previous_means = jnp.concatenate([start.mean[None], forward.mean[:-1]])
    records = (
        forward,
        previous_means,
        problem.steps,
        problem.transition_steps,
        updates_lost_to_rounding(problem, forward.update, previous_means),
    )
    status = jax.vmap(functools.partial(_status, problem))(*records)
    return Likelihood(value, root_cause(status, flag(_strays(problem, start, forward), Status.POOR_LINEARISATION)))


def _strays(problem: Problem, start: Start, forward: FilterRecord) -> Bool[Array, " T"]:
    """Where the filter's own spread reaches a step or a sharp bend, in the transition from it or in the observation."""
    strays, states = jnp.zeros(problem.length, bool), (forward.mean, forward.update.root)
    if not is_linear_gaussian(problem, problem.transition):
        arguments = *join(take(start[:2], None), take(states, slice(-1))), problem.transition_steps
        strays = jax.vmap(functools.partial(strays_from_tangent, problem.transition, MAX_BEND))(*arguments) & (
            problem.steps.k > 0
        )
    if has_jump(problem, problem.observation):
        seen = ~jnp.isnan(problem.steps.y)
        strays |= jax.vmap(functools.partial(strays_from_tangent, problem.observation, MAX_JUMP))(
            *states, problem.steps, seen
        )
    return strays
