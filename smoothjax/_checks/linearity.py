"""Whether the model is close enough to its tangents, within the states' spread, for a Gaussian to describe them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._model.distributions.continuous import Gaussian
from .._model.distributions.gaussians import gaussian_cov, gaussian_mean, gaussian_period
from .._model.status import Status, flag
from .._numerics.linalg import diagonal, epsilon, wrap
from .._numerics.trees import detach
from .._numerics.types import Codes, Flag, Matrices, Matrix, Vector, Vectors
from .._problem.problem import Problem, Step
from .._problem.structure import Form
from .._staging.stage import stage

# A tangent is probed this many standard deviations out, the ends of a 95% interval. Its error there is measured in
# predicted standard deviations. At `_MAX_BEND` the slope is half wrong, and so are the standard errors. A function
# that only flattens out is wrong by at most two, so beyond `_MAX_JUMP` it has jumped.
_PROBE_DEVIATIONS, _MAX_BEND, _MAX_JUMP = 2.0, 1.0, 3.0
_ROUNDING_EPS = 16  # The rounding error of a mean, with a margin.
# The error of an extended filter's tangent at its own update, in standard deviations of the observation's noise. The
# noise itself almost never reaches five, so the filter has then been misled by more than any reading.
_MAX_UPDATE_ERROR = 5

Spread = tuple[Vectors, Matrices]  # Means, and roots of the covariances.


def _leaves_tangent(function: Callable, limit: float, x: Vector, root: Matrix, step: Step, seen: Any = True) -> Flag:
    """Whether a built-in distribution's mean leaves its tangent at `x`, within the spread `root @ root.T` about it."""

    def mean(x: Vector) -> Vector:
        distribution = function(x, step)
        return jnp.broadcast_to(distribution._moments()[0], distribution.shape).ravel()

    here = function(x, step)
    centre, changes = jax.vmap(lambda column: jax.jvp(mean, (x,), (column,)), 1, (None, 0))(root)
    variance = jnp.broadcast_to(here._moments()[1], here.shape).ravel() + jnp.sum(changes**2, axis=0)
    offsets, changes = (_PROBE_DEVIATIONS * jnp.concatenate([each, -each]) for each in (root.T, changes))
    errors = jax.vmap(mean)(x[None] + offsets) - centre[None] - changes
    errors = wrap(errors, gaussian_period(here) if isinstance(here, Gaussian) else None)
    rounding = _ROUNDING_EPS * epsilon(x) * jnp.abs(centre)
    return jnp.any(seen & (jnp.nanmax(jnp.abs(errors), axis=0) > limit * jnp.sqrt(variance) + rounding))


def _misleads_update(problem: Problem, predicted: Vector, updated: Vector, step: Step) -> Flag:
    start, change = jax.jvp(lambda x: gaussian_mean(problem.observation(x, step)), (predicted,), (updated - predicted,))
    at_update = problem.observation(updated, step)
    error = wrap(gaussian_mean(at_update) - start - change, gaussian_period(at_update))
    variance = diagonal(gaussian_cov(at_update))
    return jnp.any(~jnp.isnan(step.y) & (variance > 0) & (error**2 > _MAX_UPDATE_ERROR**2 * variance))


def _may_bend(form: Form) -> bool:
    return form.kind is not None and not form.has_linear_mean


def needs_linearity_check(problem: Problem) -> bool:
    return _may_bend(problem._form.transition) or problem._form.observation.may_jump


@stage
def linearity_status(problem: Problem, states: Spread, parents: Spread, predicted: Vectors | None = None) -> Codes:
    """Where the spread reaches a sharp bend in the transition, or a jump in the observation. No curvature shows those.

    `predicted` is where an extended filter linearised the observation.
    """
    (problem, states, parents, predicted), form = detach((problem, states, parents, predicted)), problem._form
    poor = jnp.zeros(problem.length, bool)
    if _may_bend(form.transition):
        bends = jax.vmap(functools.partial(_leaves_tangent, problem.transition, _MAX_BEND))
        poor = bends(*parents, problem.transition_steps) & (problem.steps.k > 0)
    if form.observation.may_jump:
        jumps = jax.vmap(functools.partial(_leaves_tangent, problem.observation, _MAX_JUMP))
        poor |= jumps(*states, problem.steps, ~jnp.isnan(problem.steps.y))
    if predicted is not None and not form.observation.has_linear_mean:
        poor |= jax.vmap(functools.partial(_misleads_update, problem))(predicted, states[0], problem.steps)
    return flag(poor, Status.POOR_LINEARISATION)
