"""The compiled part of the verbs that check a model: the signal, the residuals, and the likelihood of a start."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._inference.approximating import approximating_problem
from .._inference.binding import bind
from .._inference.method import Method
from .._inference.modes.state_equation import has_gaussian_posterior
from .._inference.problem import Problem
from .._inference.residuals import AtMode, FilterMoments, Innovations, quantile_residuals
from .._kalman import verbs as kalman
from .._laplace.method import Laplace
from .._model.model import Model
from .._model.status import first_failure, from_first, is_fatal, root_cause
from .._numerics.derivatives import mask_failed, sqrt_or_zero
from .._numerics.types import Codes, Key, Scalar
from .._results.checks import ResidualResult, SignalResult
from .compiled import compiled_function, prepare, verb, with_data_status


@verb
def signal(model: Model, y: Array, inputs: Any, method: Method, key: Key) -> tuple[SignalResult, Any]:
    problem = prepare(model, y, inputs, method, "signal")
    (margins, status), quality = method._run("_signal", problem, key)
    status = with_data_status(problem, method, status)
    failed = is_fatal(status).any()
    mean, stderr = (
        mask_failed(x, failed, problem).reshape(y.shape) for x in (margins.mean, sqrt_or_zero(margins.variance))
    )
    draws = None if margins.draws is None else mask_failed(margins.draws, failed, problem).reshape(-1, *y.shape)
    return SignalResult(status, mean, stderr, draws), quality


@verb
def residuals(model: Model, y: Array, inputs: Any, method: Method, key: Key) -> tuple[ResidualResult, Any]:
    problem = prepare(model, y, inputs, method, "residuals")
    found, quality = method._run("_one_step", problem, key)
    if isinstance(found, AtMode):
        found = _from_approximating_model(problem, found, key)
    values = found.values if isinstance(found, Innovations) else quantile_residuals(problem, found, key)
    status = with_data_status(problem, method, found.status)
    values = mask_failed(values, from_first(is_fatal(status)), problem)
    return ResidualResult(status, jnp.where(jnp.isnan(problem.steps.y), jnp.nan, values).reshape(y.shape)), quality


def _from_approximating_model(problem: Problem, found: AtMode, key: Key) -> Innovations:
    if has_gaussian_posterior(problem):  # It is its own approximating model.
        summary = kalman.summary(problem, square_root=False, innovations=True)[1]
        return Innovations(summary.innovations, first_failure(found.status, summary.status))
    moments, summary = kalman.filter(approximating_problem(problem, found.path)[0], square_root=False)
    values = quantile_residuals(problem, FilterMoments(moments.state, moments.cov, found.status), key)
    values = jnp.where((problem.steps.k < summary.start_length)[:, None], jnp.nan, values)
    return Innovations(values, first_failure(found.status, summary.status))


def _gaussian_stand_in(model: Model, y: Array, inputs: Any) -> tuple[Problem, Array, Codes]:
    problem = bind(model, y, inputs, len(y))
    if has_gaussian_posterior(problem):
        return problem, jnp.zeros(len(y), problem.dtype), jnp.zeros(len(y), jnp.int32)
    found = Laplace().smooth(problem, jnp.zeros(2, jnp.uint32))
    return *approximating_problem(problem, found.state), found.status  # pyright: ignore[reportReturnType]


@compiled_function
def diffuse_start(model: Model, y: Array, inputs: Any, length: Int[Array, ""]) -> tuple[Array, Scalar, Codes]:
    """The length of the model's diffuse start; the log-likelihood of the first `length` steps; and its statuses.

    For a model that is not linear and Gaussian, both come from its approximating model at the mode of all the data.
    The first steps alone may have no mode, as where a count is zero.
    """
    problem, excess, status = _gaussian_stand_in(model, y, inputs)
    whole = kalman.summary(problem, square_root=False, innovations=True)[1]
    first = problem.steps.k < length
    start = bind(problem.model, jnp.where(first[:, None], problem.steps.y, jnp.nan), problem.steps.u, len(y))
    part = kalman.summary(start, square_root=False)[1]
    value = part.log_likelihood + jnp.sum(jnp.where(first, excess, 0))
    return whole.start_length, value, root_cause(status, whole.status, part.status)
