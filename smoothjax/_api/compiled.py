"""The compiled part of each verb: bind the model to the data, run the method, and void what it could not compute."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._inference.method import Likelihood, Margins, Method
from .._inference.prediction import NUM_DRAWS
from .._inference.problem import Problem
from .._inference.simulation import simulate_series
from .._model.checks import bind, check_memory, data_status
from .._model.model import Model
from .._model.status import Status, from_first, is_fatal, root_cause, then
from .._numerics.derivatives import sqrt_or_zero, void
from .._numerics.linalg import diagonal
from .._numerics.sharding import sharded_automatically
from .._numerics.trees import join
from .._numerics.types import Codes, Key, Matrices, Vectors
from .._results.results import FilterResult, ForecastResult, Prediction, SampleResult, SmoothResult


def _compiled(function: Any) -> Any:
    # A GPU rounds the operands of a float32 matrix product unless told not to, in the user's functions too.
    return eqx.filter_jit(jax.default_matmul_precision("highest")(sharded_automatically(function)))


def _prepare(model: Model, y: Array, inputs: Any, method: Method, verb: str) -> Problem:
    problem = bind(model, y, inputs, len(y))
    method._check(problem, verb)
    return problem


def _settle(problem: Problem, likelihood: Likelihood) -> Likelihood:
    status = _overall(problem, likelihood.status)
    impossible = jnp.any(status == Status.IMPOSSIBLE_OBSERVATION)
    value = void(likelihood.value, is_fatal(status).any(), problem, jnp.where(impossible, -jnp.inf, jnp.nan))
    return Likelihood(value, status)


def _overall(problem: Problem, status: Codes) -> Codes:
    return then(root_cause(data_status(problem), status))


def _estimate(problem: Problem, state: Vectors, cov: Matrices, failed: Array) -> dict[str, Array]:
    return {
        "state": problem.vectors(void(state, failed, problem)),
        "cov": problem.matrices(void(cov, failed, problem)),
        "stderr": problem.vectors(void(sqrt_or_zero(diagonal(cov)), failed, problem)),
    }


@_compiled
def log_likelihood(model: Model, y: Array, inputs: Any, method: Method, key: Key, length: Array) -> Likelihood:
    """Steps from `length` on are padding, which repeats the last index so that the model is asked nothing new."""
    problem = _prepare(model, y, inputs, method, "log_likelihood")
    problem = eqx.tree_at(lambda p: p.steps.k, problem, jnp.minimum(problem.steps.k, length - 1))
    return _settle(problem, method._log_likelihood(problem, key))


@_compiled
def smooth(model: Model, y: Array, inputs: Any, method: Method, key: Key) -> SmoothResult:
    problem = _prepare(model, y, inputs, method, "smooth")
    found = method._smooth(problem, key)
    likelihood = _settle(problem, found.likelihood)
    status = then(likelihood.status, found.status)
    failed = is_fatal(status).any()
    return SmoothResult(
        **_estimate(problem, found.state, found.cov, failed),
        lag_one_cov=problem.matrices(void(found.lag_one_cov, failed, problem)),
        log_likelihood=likelihood.value,
        status=status,
        diagnostics=found.diagnostics,
    )


@_compiled
def filter(model: Model, y: Array, inputs: Any, method: Method, key: Key) -> FilterResult:
    problem = _prepare(model, y, inputs, method, "filter")
    found = method._filter(problem, key)
    likelihood = _settle(problem, found.likelihood)
    # The steps before a failure are returned, so they keep their own statuses.
    status = _overall(problem, root_cause(likelihood.status, found.status))
    return FilterResult(
        **_estimate(problem, found.state, found.cov, from_first(is_fatal(status))),
        mean=problem.vectors(void(found.mean, from_first(is_fatal(likelihood.status)), problem)),
        log_likelihood=likelihood.value,
        status=status,
        diagnostics=found.diagnostics,
    )


@_compiled
def sample(model: Model, y: Array, inputs: Any, method: Method, key: Key, num_paths: int) -> SampleResult:
    problem = _prepare(model, y, inputs, method, "sample")
    check_memory(4 * num_paths * len(y) * problem.size * problem.dtype.itemsize, f"num_paths (now {num_paths:,})")
    paths, status = method._sample(problem, key, num_paths)
    status = _overall(problem, status)
    return SampleResult(status=status, paths=problem.vectors(void(paths, is_fatal(status).any(), problem)))


@_compiled
def forecast(model: Model, y: Array, inputs: Any, method: Method, key: Key, steps: int, future: Any) -> ForecastResult:
    past = _prepare(model, y, inputs, method, "forecast")
    width = (past.size + math.prod(past.observation_shape)) * past.dtype.itemsize
    check_memory(2 * steps * width * (NUM_DRAWS if method._forecasts_by_drawing else 4), f"steps (now {steps:,})")
    padded = jnp.concatenate([y.astype(past.dtype), jnp.full((steps, *y.shape[1:]), jnp.nan, past.dtype)])
    future = jax.tree.map(lambda a, b: b.astype(a.dtype) if eqx.is_inexact_array(a) else b, inputs, future)
    whole = bind(model, padded, join(inputs, future), len(padded))
    found = method._forecast(past, whole, key)
    status = _overall(whole, found.status)
    failed = from_first(is_fatal(status))[len(y) :]

    def prediction(margins: Margins, shape: tuple[int, ...]) -> Prediction:
        mean, stderr = (
            void(x, failed, whole).reshape(steps, *shape) for x in (margins.mean, sqrt_or_zero(margins.variance))
        )
        draws = None if margins.draws is None else void(margins.draws, failed[None], whole).reshape(-1, steps, *shape)
        return Prediction(mean, stderr, draws, mean.ndim)

    state = prediction(found.state, past.state_shape)
    return ForecastResult(status, state, prediction(found.observation, past.observation_shape))


@_compiled
def simulate(model: Model, length: int, inputs: Any, key: Key) -> tuple[Array, Array]:
    check_memory(24 * length, f"length (now {length:,})")
    problem = bind(model, None, inputs, length)
    states, y = simulate_series(problem, key)
    return problem.vectors(states), y
