"""The compiled part of each verb: bind the model to the data, run the method, and mask what it could not compute."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._inference.binding import bind, data_status
from .._inference.method import Likelihood, Method, completed
from .._inference.prediction import NUM_DRAWS, Margins, Predicted
from .._inference.problem import Problem
from .._inference.simulation import simulate_series
from .._inference.validation import as_shaped, as_status, check_derivatives, failure_status
from .._model.model import Model
from .._model.status import Status, first_failure, from_first, is_fatal, root_cause, with_diffuse_failure
from .._numerics.derivatives import mask_failed, sqrt_or_zero
from .._numerics.linalg import diagonal
from .._numerics.memory import check_memory
from .._numerics.sharding import sharded_automatically
from .._numerics.trees import join
from .._numerics.types import Codes, Key, Matrices, Scalar, Vectors
from .._results.results import FilterResult, ForecastResult, Prediction, SampleResult, SmoothResult
from .memory_maps import make_room_to_compile


def compiled_function(function: Any) -> Any:
    @functools.wraps(function)
    def traced(*arguments: Any) -> Any:
        make_room_to_compile()
        return function(*arguments)

    # A GPU rounds the operands of a float32 matrix product unless told not to, in the user's functions too.
    compiled = eqx.filter_jit(jax.default_matmul_precision("highest")(sharded_automatically(traced)))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # Results hold NaN and infinity on purpose, as at a gap or in a diffuse start. A failure has its status.
        with jax.debug_nans(False), jax.debug_infs(False):
            return compiled(*arguments)

    return call


def verb(function: Callable[..., tuple[Any, Any]]) -> Callable[..., Any]:
    """Compile a function that gives a result and its quality, and let the method choose among its variants."""

    def run(method: Method, operands: tuple) -> tuple[Any, Any]:
        try:
            return function(*operands[:3], method, *operands[3:])
        except (TypeError, ValueError, NotImplementedError) as error:
            # A model that the method refuses is refused again here, so that nothing else gets the blame.
            problem = prepare(operands[0], operands[1], operands[2], method, function.__name__)
            check_derivatives(problem, type(method).__name__, error)
            raise

    run.__name__ = run.__qualname__ = function.__name__
    compiled = compiled_function(run)

    def call(model: Model, y: Array, inputs: Any, method: Method, *rest: Any) -> Any:
        return method._select(compiled, (model, y, inputs, *rest))[0]

    return call


class LogLikelihood(NamedTuple):
    value: Scalar
    status: Codes
    stderr: Scalar  # Its Monte Carlo error, where the method knows one; else zero.


def prepare(model: Model, y: Array, inputs: Any, method: Method, name: str, length: Array | None = None) -> Problem:
    """Steps from `length` on are padding, which repeats the last index so that the model is asked nothing new."""
    problem = bind(model, y, inputs, len(y))
    method.check(problem, name)
    if length is None:
        return problem
    return eqx.tree_at(lambda p: p.steps.k, problem, jnp.minimum(problem.steps.k, length - 1))


def _checked_likelihood(problem: Problem, method: Method, likelihood: Likelihood) -> Likelihood:
    status = with_data_status(problem, method, likelihood.status)
    impossible = jnp.any(status == Status.IMPOSSIBLE_OBSERVATION)
    value = mask_failed(likelihood.value, is_fatal(status).any(), problem, jnp.where(impossible, -jnp.inf, jnp.nan))
    return Likelihood(value, status)


def with_data_status(problem: Problem, method: Method, status: Codes) -> Codes:
    status = status if method._takes_diffuse else with_diffuse_failure(status, problem.is_diffuse)
    return first_failure(root_cause(data_status(problem), status))


def masked_estimate(problem: Problem, state: Vectors, cov: Matrices, failed: Array) -> dict[str, Array]:
    return {
        "state": problem.to_state_shape(mask_failed(state, failed, problem)),
        "cov": problem.to_cov_shape(mask_failed(cov, failed, problem)),
        "stderr": problem.to_state_shape(mask_failed(sqrt_or_zero(diagonal(cov)), failed, problem)),
    }


@verb
def log_likelihood(
    model: Model, y: Array, inputs: Any, method: Method, key: Key, length: Array
) -> tuple[LogLikelihood, Any]:
    problem = prepare(model, y, inputs, method, "log_likelihood", length)
    (value, status), quality = method._run("log_likelihood", problem, key)
    source = f"{type(method).__name__}.log_likelihood"
    value, status = as_shaped(value, (), problem, f"value from {source}"), as_status(status, problem, source)
    if not method._reports_failures:
        status = jnp.where(status.any() | jnp.isfinite(value), status, status.at[-1].set(Status.NOT_FINITE))
    stderr = jnp.zeros_like(value) if quality is None else quality.stderr
    return LogLikelihood(*_checked_likelihood(problem, method, Likelihood(value, status)), stderr), quality


@verb
def smooth(
    model: Model, y: Array, inputs: Any, method: Method, key: Key, length: Array | None = None
) -> tuple[SmoothResult, Any]:
    problem = prepare(model, y, inputs, method, "smooth", length)
    found, quality = method._run("smooth", problem, key)
    found = completed(method, problem, found, "smooth")
    likelihood = _checked_likelihood(problem, method, Likelihood(found.log_likelihood, found.status))
    status = first_failure(likelihood.status, found.state_status)
    failed = is_fatal(status).any()
    return SmoothResult(
        **masked_estimate(problem, found.state, found.cov, failed),
        lag_one_cov=problem.to_cov_shape(mask_failed(found.lag_one_cov, failed, problem)),
        log_likelihood=likelihood.value,
        status=status,
        diagnostics=found.diagnostics,
    ), quality


@verb
def filter(
    model: Model, y: Array, inputs: Any, method: Method, key: Key, length: Array | None = None
) -> tuple[FilterResult, Any]:
    problem = prepare(model, y, inputs, method, "filter", length)
    found, quality = method._run("filter", problem, key)
    found = completed(method, problem, found, "filter")
    likelihood = _checked_likelihood(problem, method, Likelihood(found.log_likelihood, found.status))
    # The steps before a failure are returned, so they keep their own statuses.
    status = with_data_status(problem, method, root_cause(likelihood.status, found.state_status))
    return FilterResult(
        **masked_estimate(problem, found.state, found.cov, from_first(is_fatal(status))),
        mean=problem.to_state_shape(mask_failed(found.mean, from_first(is_fatal(likelihood.status)), problem)),
        log_likelihood=likelihood.value,
        status=status,
        diagnostics=found.diagnostics,
    ), quality


@verb
def sample(model: Model, y: Array, inputs: Any, method: Method, key: Key, num_paths: int) -> tuple[SampleResult, Any]:
    problem = prepare(model, y, inputs, method, "sample")
    check_memory(4 * num_paths * len(y) * problem.size * problem.dtype.itemsize, f"num_paths (now {num_paths:,})")
    (paths, status), quality = method._run("sample", problem, key, num_paths)
    source = f"{type(method).__name__}.sample"
    paths = as_shaped(paths, (num_paths, problem.length, problem.size), problem, f"array of paths from {source}")
    status = as_status(status, problem, source)
    if not method._reports_failures:
        finite = jnp.isfinite(paths).all(axis=(0, 2))
        status = first_failure(status, failure_status(problem, paths[0], finite, jnp.zeros(())))
    status = with_data_status(problem, method, status)
    return SampleResult(
        status=status, paths=problem.to_state_shape(mask_failed(paths, is_fatal(status).any(), problem))
    ), quality


@verb
def forecast(
    model: Model, y: Array, inputs: Any, method: Method, key: Key, steps: int, future: Any
) -> tuple[ForecastResult, Any]:
    past = prepare(model, y, inputs, method, "forecast")
    check_forecast_memory(past, method, steps)
    padded = jnp.concatenate([y.astype(past.dtype), jnp.full((steps, *y.shape[1:]), jnp.nan, past.dtype)])
    future = jax.tree.map(lambda a, b: b.astype(a.dtype) if eqx.is_inexact_array(a) else b, inputs, future)
    whole = bind(model, padded, join(inputs, future), len(padded))
    found, quality = method._run("_forecast", past, whole, key)
    return forecast_result(whole, found, with_data_status(whole, method, found.status), steps), quality


def check_forecast_memory(problem: Problem, method: Method, steps: int) -> None:
    width = (problem.size + math.prod(problem.observation_shape)) * problem.dtype.itemsize
    check_memory(2 * steps * width * (NUM_DRAWS if method._forecasts_by_drawing else 4), f"steps (now {steps:,})")


def forecast_result(whole: Problem, found: Predicted, status: Codes, steps: int) -> ForecastResult:
    failed = from_first(is_fatal(status))[-steps:]

    def prediction(margins: Margins, shape: tuple[int, ...]) -> Prediction:
        mean, stderr = (
            mask_failed(x, failed, whole).reshape(steps, *shape) for x in (margins.mean, sqrt_or_zero(margins.variance))
        )
        draws = (
            None
            if margins.draws is None
            else mask_failed(margins.draws, failed[None], whole).reshape(-1, steps, *shape)
        )
        return Prediction(mean, stderr, draws, mean.ndim)

    state = prediction(found.state, whole.state_shape)
    return ForecastResult(status, state, prediction(found.observation, whole.observation_shape))


@compiled_function
def simulate(model: Model, length: int, inputs: Any, key: Key) -> tuple[Array, Array]:
    check_memory(24 * length, f"length (now {length:,})")
    problem = bind(model, None, inputs, length)
    states, y = simulate_series(problem, key)
    return problem.to_state_shape(states).astype(problem.whole_type or problem.dtype), y
