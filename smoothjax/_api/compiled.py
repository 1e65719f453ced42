"""Each verb after its arguments are checked: run the method, and mask what it could not compute.

A bare call of a built-in method runs these in Python, between compiled stages. Any other compiles them whole.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks.validity import check_derivatives
from .._methods.base import Likelihood, Method, completed, own_likelihood, own_paths, users_verbs
from .._model.model import Model
from .._model.status import Status, first_failure, from_first, is_fatal, root_cause, with_diffuse_failure
from .._numerics.control import is_bare
from .._numerics.derivatives import mask_failed, sqrt_or_zero
from .._numerics.linalg import diagonal
from .._numerics.trees import join, namespace
from .._numerics.types import Codes, Key, Matrices, Scalar, Vectors
from .._problem.binding import bind, data_status, may_be_diffuse
from .._problem.prediction import NUM_DRAWS, Margins, Predicted
from .._problem.problem import Problem, Step
from .._problem.simulation import simulate_series
from .._results.checks import ResidualResult, SignalResult
from .._results.results import FilterResult, ForecastResult, Prediction, SampleResult, SmoothResult
from .._staging.memory import check_memory
from .._staging.padding import shared_lengths
from .._staging.stage import program, runs_on_host, settings, to_device, to_host
from .arguments import Call


class LogLikelihood(NamedTuple):
    value: Scalar
    status: Codes
    stderr: Scalar  # Its Monte Carlo error, where the method knows one; else zero.


def runs_in_stages(problem: Problem, method: Method, *rest: Any) -> bool:
    return not users_verbs(type(method)) and runs_on_host(problem, method, rest)


@contextlib.contextmanager
def explaining(problem: Problem, method: Method, name: str) -> Iterator[None]:
    """Let the method refuse the problem; and if JAX then cannot differentiate the model, say so."""
    method.check(problem, name)
    try:
        yield
    except (TypeError, ValueError, NotImplementedError) as error:
        check_derivatives(problem, type(method).__name__, error)
        raise


def verb(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def checked(problem: Problem, method: Method, *rest: Any) -> Any:
        with explaining(problem, method, function.__name__.removesuffix("_result")):
            return function(problem, method, *rest)

    whole = program(checked)

    @functools.wraps(function)
    def call(problem: Problem, method: Method, *rest: Any) -> Any:
        if runs_in_stages(problem, method, *rest):
            with settings():
                return to_device(checked(problem, method, *rest))
        return whole(narrowed(problem), method, *rest)

    return call


def narrowed(problem: Problem) -> Problem:
    """A whole program has every branch, so it pays to know that the start is not diffuse."""
    return problem._replace(may_be_diffuse=problem.may_be_diffuse and may_be_diffuse(problem.model))


def checked_likelihood(problem: Problem, method: Method, value: Scalar, status: Codes) -> Likelihood:
    status = with_data_status(problem, method, status)
    failure = namespace(status).where((status == Status.IMPOSSIBLE_OBSERVATION).any(), -np.inf, np.nan)
    return Likelihood(mask_failed(value, is_fatal(status).any(), problem, failure), status)


def with_data_status(problem: Problem, method: Method, status: Codes) -> Codes:
    status = status if method._checks_model else with_diffuse_failure(status, problem.is_diffuse)
    return first_failure(root_cause(data_status(problem), status))


def masked_estimate(problem: Problem, state: Vectors, cov: Matrices, failed: Array) -> dict[str, Array]:
    return {
        "state": problem.to_state_shape(mask_failed(state, failed, problem)),
        "cov": problem.to_cov_shape(mask_failed(cov, failed, problem)),
        "stderr": problem.to_state_shape(mask_failed(sqrt_or_zero(diagonal(cov)), failed, problem)),
    }


def _masked_margins(problem: Problem, margins: Margins, failed: Array, shape: tuple) -> tuple[Array, Array, Any]:
    """The mean, the standard deviation, and any draws with those as their first axis."""
    mean, stderr = (
        mask_failed(x, failed, problem).reshape(shape) for x in (margins.mean, sqrt_or_zero(margins.variance))
    )
    draws = margins.draws
    return (
        mean,
        stderr,
        draws if draws is None else mask_failed(draws, failed, problem).swapaxes(0, 1).reshape(-1, *shape),
    )


@verb
def log_likelihood_result(problem: Problem, method: Method, key: Key) -> LogLikelihood:
    likelihood = own_likelihood(method, problem, key)
    return LogLikelihood(*checked_likelihood(problem, method, *likelihood), likelihood.stderr)


@verb
def smooth_result(problem: Problem, method: Method, key: Key) -> SmoothResult:
    estimates = completed(method, problem, method.smooth(problem, key), "smooth")
    likelihood = checked_likelihood(problem, method, estimates.log_likelihood, estimates.status)
    status = first_failure(likelihood.status, estimates.state_status)
    failed = is_fatal(status).any()
    return SmoothResult(
        **masked_estimate(problem, estimates.state, estimates.cov, failed),
        lag_one_cov=problem.to_cov_shape(mask_failed(estimates.lag_one_cov, failed, problem)),
        log_likelihood=likelihood.value,
        status=status,
        diagnostics=estimates.diagnostics,
    )


@verb
def filter_result(problem: Problem, method: Method, key: Key) -> FilterResult:
    estimates = completed(method, problem, method.filter(problem, key), "filter")
    likelihood = checked_likelihood(problem, method, estimates.log_likelihood, estimates.status)
    # The steps before a failure are returned, so they keep their own statuses.
    status = first_failure(root_cause(likelihood.status, estimates.state_status))
    return FilterResult(
        **masked_estimate(problem, estimates.state, estimates.cov, from_first(is_fatal(status))),
        mean=problem.to_state_shape(mask_failed(estimates.mean, from_first(is_fatal(likelihood.status)), problem)),
        log_likelihood=likelihood.value,
        status=status,
        diagnostics=estimates.diagnostics,
    )


@verb
def sample_result(problem: Problem, method: Method, key: Key, num_paths: int) -> SampleResult:
    check_memory(
        4 * num_paths * problem.length * problem.size * problem.dtype.itemsize, f"num_paths (now {num_paths:,})"
    )
    paths, status = own_paths(method, problem, key, num_paths)
    status = with_data_status(problem, method, status)
    return SampleResult(
        status=status, paths=problem.to_state_shape(mask_failed(paths, is_fatal(status).any(), problem))
    )


@verb
def signal_result(problem: Problem, method: Method, key: Key, shape: tuple[int, ...]) -> SignalResult:
    margins, status = method._signal(problem, key)
    status = with_data_status(problem, method, status)
    return SignalResult(status, *_masked_margins(problem, margins, is_fatal(status).any(), shape))


@verb
def residuals_result(problem: Problem, method: Method, key: Key, shape: tuple[int, ...]) -> ResidualResult:
    values, status = method._residuals(problem, key)
    status = with_data_status(problem, method, status)
    values = mask_failed(values, from_first(is_fatal(status)), problem)
    return ResidualResult(
        status, namespace(values).where(problem.steps.y != problem.steps.y, np.nan, values).reshape(shape)
    )


@verb
def forecast_result(problem: Problem, method: Method, key: Key, steps: int, inputs: Any) -> ForecastResult:
    future = future_of(problem, method, steps, inputs)
    predicted, status = method._forecast(problem, future, key)
    return masked_forecast(future, predicted, with_data_status(problem, method, status))


def future_of(past: Problem, method: Method, steps: int, inputs: Any) -> Problem:
    """The steps after `past`, without observations."""
    draws = NUM_DRAWS if method.is_random or not past._form.is_linear else 4
    k, y, u = past.steps
    check_memory(2 * steps * draws * (past.size + y.shape[1]) * past.dtype.itemsize, f"steps (now {steps:,})")
    inputs = jax.tree.map(lambda a, b: b.astype(a.dtype) if eqx.is_inexact_array(a) else b, u, to_host(inputs))
    later = Step(k[-1] + np.arange(1, steps + 1, dtype=k.dtype), np.full((steps, y.shape[1]), np.nan, y.dtype), inputs)  # pyright: ignore
    future = past._replace(steps=later if is_bare() else jax.tree.map(jnp.asarray, later), is_window=True)
    # A single step has no transition, so its problem has not learnt the form of one.
    return (
        future
        if past.length > 1 or past.is_window
        else future._replace(_structure=bind(past.model, None, inputs, steps, is_window=True)._structure)
    )


def masked_forecast(future: Problem, predicted: Predicted, past: Codes) -> ForecastResult:
    status = first_failure(join(past, root_cause(data_status(future), predicted.status)))
    failed = from_first(is_fatal(status))[-future.length :]

    def prediction(margins: Margins, shape: tuple[int, ...]) -> Prediction:
        return Prediction(*_masked_margins(future, margins, failed, (future.length, *shape)), _rank=1 + len(shape))

    state = prediction(predicted.state, future.state_shape)
    return ForecastResult(status, state, prediction(predicted.observation, future.observation_shape))


def _simulated(problem: Problem, key: Key) -> tuple[Array, Array]:
    states, y = simulate_series(problem, key)
    return problem.to_state_shape(states).astype(problem.whole_type or problem.dtype), y


_simulated_whole = program(_simulated)


def simulated(model: Model, length: int, inputs: Any, key: Key) -> tuple[Array, Array]:
    check_memory(24 * length, f"length (now {length:,})")
    if not runs_on_host(problem := bind(model, None, inputs, length), key):
        return _simulated_whole(problem, key)
    with settings():
        return to_device(_simulated(problem, key))


def with_shared_lengths(problems: list[Problem], method: Method) -> list[Problem]:
    """For the likelihoods of a batch in whole programs, which compile once for each length."""
    if not method._ignores_trailing_gaps(problems[0]):
        return problems
    targets = shared_lengths({problem.length for problem in problems})
    return [problem._lengthened(targets[problem.length]) for problem in problems]


def log_likelihoods(calls: list[Call]) -> list[LogLikelihood]:
    problems, method = [call.problem for call in calls], calls[0].method
    problems = problems if runs_in_stages(problems[0], method) else with_shared_lengths(problems, method)
    return [log_likelihood_result(problem, *call[3:]) for problem, call in zip(problems, calls, strict=True)]
