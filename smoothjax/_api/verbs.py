"""The verbs: check the call, run the method, report."""

import dataclasses
import functools
import warnings
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._methods.base import Method
from .._model.checks import check_key, check_model
from .._model.labels import Names, column_names, in_order_of, misdated
from .._model.model import Model
from .._model.series import as_count, as_inputs
from .._model.status import StatusWarning
from .._numerics.trees import is_traced, join
from .._numerics.types import Codes, Key, Scalar
from .._pickling import public
from .._results.checks import ResidualResult, SignalResult, labels_of
from .._results.report import describe_status
from .._results.results import FilterResult, ForecastResult, Result, SampleResult, SmoothResult
from .._staging.stage import to_host
from .arguments import check_batch, check_call
from .compiled import (
    filter_result,
    forecast_result,
    log_likelihoods,
    residuals_result,
    sample_result,
    signal_result,
    simulated,
    smooth_result,
)

AnyResult = TypeVar("AnyResult", bound=Result)
# In nats. A difference of about one is what decides between models, by the AIC or a likelihood ratio.
_MOST_SILENT_ERROR = 1.0


def warn_of_status(verb: str, statuses: list[Codes], stacklevel: int) -> None:
    for i, status in enumerate(statuses):
        if not is_traced(status) and np.any(np.asarray(status)):
            where = f" for series {i}" if len(statuses) > 1 else ""
            warnings.warn(f"{verb} is not ok{where}. {describe_status(status)[0]}", StatusWarning, stacklevel + 1)
            return


def warn_if_uncertain(verb: str, errors: list[Scalar], stacklevel: int) -> None:
    """A bare number has nowhere to show its Monte Carlo error, which grows with the length of even a healthy series."""
    if (error := float(np.linalg.norm(errors))) > _MOST_SILENT_ERROR:
        message = f"{verb}: the log-likelihood has a Monte Carlo error of about {error:.2g}; raise num_particles."
        warnings.warn(message, StatusWarning, stacklevel + 1)


def reported(verb: str, result: AnyResult) -> AnyResult:
    warn_of_status(verb, [result.status], stacklevel=3)
    return result


@public
def smooth(
    model: Model, y: Any, *, method: Method | None = None, inputs: Any = None, key: Key | None = None
) -> SmoothResult:
    """The most likely states given all the observations, with their standard errors.

    Args:
        model: The model.
        y: The observations, `(T,)` or `(T, q)`: an array, a list or a pandas object. NaN is a missing value.
        method: `Particle()`, `Kalman()` or `Laplace()`. By default the model's own choice, or else `Particle()`.
        inputs: Any pytree with leading axis T. Its entry k is the `u` of `transition` and `observation`.
        key: A JAX random key, which `Particle` needs.

    Returns:
        The states, their covariances and standard errors, the log-likelihood, and each step's status.

    Example:
        ```python
        result = sj.smooth(model, y)
        low, high = result.interval(0.95)
        ```
    """
    return reported("smooth", smooth_result(*check_call(model, y, inputs, method, key).bound))


@public
def filter(
    model: Model, y: Any, *, method: Method | None = None, inputs: Any = None, key: Key | None = None
) -> FilterResult:
    """Each state given the observations up to its step.

    Args:
        model: The model.
        y: The observations, as for `smooth`.
        method: As for `smooth`.
        inputs: As for `smooth`.
        key: A JAX random key, which `Particle` needs.

    Returns:
        The filtered states and their uncertainty, the log-likelihood, and each step's status.

    Example:
        ```python
        latest = sj.filter(model, y).state[-1]
        ```
    """
    return reported("filter", filter_result(*check_call(model, y, inputs, method, key).bound))


@public
def log_likelihood(
    model: Model, y: Any, *, method: Method | None = None, inputs: Any = None, key: Key | None = None
) -> Scalar:
    """The log density of the observations.

    Args:
        model: The model.
        y: One series as for `smooth`, or a `Batch`, whose log-likelihoods are summed.
        method: As for `smooth`.
        inputs: As for `smooth`; a `Batch` if `y` is one.
        key: A JAX random key, which `Particle` needs.

    Returns:
        A scalar: NaN if it cannot be computed, and minus infinity if the observations are impossible.

    Example:
        ```python
        value = sj.log_likelihood(model, y)
        ```
    """
    each = log_likelihoods(check_batch(model, y, inputs, method, key))
    warn_of_status("log_likelihood", [likelihood.status for likelihood in each], stacklevel=2)
    if not is_traced(each) and not any(np.asarray(likelihood.status).any() for likelihood in each):
        warn_if_uncertain("log_likelihood", [likelihood.stderr for likelihood in each], stacklevel=2)
    return functools.reduce(jnp.add, (likelihood.value for likelihood in each))


@public
def sample(
    model: Model,
    y: Any,
    *,
    num_paths: int = 1000,
    method: Method | None = None,
    inputs: Any = None,
    key: Key | None = None,
) -> SampleResult:
    """Draw whole paths from the joint posterior.

    Under `Particle` their intervals hold whatever the posterior's shape.

    Args:
        model: The model.
        y: The observations, as for `smooth`.
        num_paths: How many paths to draw.
        method: As for `smooth`.
        inputs: As for `smooth`.
        key: A JAX random key, which every method needs here.

    Returns:
        The paths, and each step's status.

    Example:
        ```python
        result = sj.sample(model, y, num_paths=100, key=jax.random.key(0))
        chance_of_a_rise = (result.paths[:, -1, 0] > result.paths[:, 0, 0]).mean()
        ```
    """
    call = check_call(model, y, inputs, method, key)
    check_key(key, "sample")
    return reported("sample", sample_result(*call.bound, as_count("num_paths", num_paths)))


@public
def forecast(
    model: Model,
    y: Any,
    *,
    steps: int,
    future_inputs: Any = None,
    method: Method | None = None,
    inputs: Any = None,
    key: Key | None = None,
) -> ForecastResult:
    """The states and observations of the steps after the last.

    Args:
        model: The model.
        y: The observations, as for `smooth`.
        steps: How many steps to forecast.
        future_inputs: Like `inputs`, with `steps` rows. It is needed if `inputs` is given.
        method: As for `smooth`.
        inputs: As for `smooth`.
        key: A JAX random key, which `Particle` needs. `Laplace` simulates any model that is not linear and
            Gaussian, from a fixed seed unless it is given a key.

    Returns:
        A `Prediction` of the states and one of the observations, and each step's status.

    Example:
        ```python
        result = sj.forecast(model, y, steps=2)
        low, high = result.observation.interval(0.9)
        ```
    """
    call, steps = check_call(model, y, inputs, method, key), as_count("steps", steps)
    past, future = call.inputs, checked_future(call.inputs, column_names(inputs), future_inputs, steps)
    if (dates := misdated((y, inputs), future_inputs)) is not None:
        warnings.warn(f"forecast takes future_inputs as the next {steps} steps; {dates}.", StatusWarning, 2)
    model.check_series(len(call.y) + steps, join(*to_host((past, future))))
    return reported("forecast", forecast_result(*call.bound, steps, future))


def checked_future(past: Any, names: Names, future_inputs: Any, steps: int) -> Any:
    if past is not None and future_inputs is None:
        raise ValueError(f"inputs were given but no future_inputs; the model needs them for the {steps} future steps.")
    future = as_inputs(in_order_of(names, future_inputs, "future_inputs"), steps, "future_inputs")
    rows = [jax.tree.map(lambda leaf: str(leaf.shape[1:]), tree) for tree in (past, future)]
    if rows[0] != rows[1]:
        raise ValueError(f"future_inputs has rows of shape {rows[1]}; it needs those of inputs, {rows[0]}.")
    return future


@public
def signal(
    model: Model, y: Any, *, method: Method | None = None, inputs: Any = None, key: Key | None = None
) -> SignalResult:
    """The observation's mean given all the data, at every step, gaps too.

    Args:
        model: The model. A user-defined observation needs a `mean`.
        y: As for `smooth`. A pandas index is kept.
        method: As for `smooth`.
        inputs: As for `smooth`.
        key: A JAX random key, which `Particle` needs. The others draw from a fixed seed without one.

    Returns:
        The signal's `mean`, `stderr` and `interval(level)`, shaped like `y`.

    Example:
        ```python
        fitted_values = sj.signal(model, y).mean
        ```
    """
    call = check_call(model, y, inputs, method, key)
    result = signal_result(*call.bound, call.y.shape)
    return reported("signal", dataclasses.replace(result, _labels=labels_of(y)))


@public
def residuals(
    model: Model, y: Any, *, method: Method | None = None, inputs: Any = None, key: Key | None = None
) -> ResidualResult:
    """One-step-ahead errors, which are independent standard normals if the model is right.

    For a linear Gaussian model they are the standardised innovations. Otherwise they are quantile residuals, which
    for counts are randomised.

    Args:
        model: The model.
        y: As for `smooth`. A pandas index is kept.
        method: As for `smooth`.
        inputs: As for `smooth`.
        key: A JAX random key, which `Particle` needs. The others draw from a fixed seed without one.

    Returns:
        The `values`, shaped like `y`. Printed, it shows tests of autocorrelation, normality and constant variance.

    Example:
        ```python
        errors = sj.residuals(model, y).values
        ```
    """
    call = check_call(model, y, inputs, method, key)
    result = residuals_result(*call.bound, call.y.shape)
    return reported("residuals", dataclasses.replace(result, _labels=labels_of(y)))


@public
def simulate(model: Model, length: int, *, inputs: Any = None, key: Key | None = None) -> tuple[Array, Array]:
    """Draw a series from the model.

    Args:
        model: The model.
        length: The number of steps.
        inputs: As for `smooth`.
        key: A JAX random key, which is required.

    Returns:
        `(states, y)`, each with a leading axis of `length`.

    Example:
        ```python
        states, y = sj.simulate(sj.models.PaperLinear(), 5, key=jax.random.key(0))
        ```
    """
    check_model(model)
    length = as_count("length", length)
    inputs = as_inputs(inputs, length)
    model.check_series(length, inputs)
    check_key(key, "simulate")
    states, y = simulated(model, length, inputs, key)  # pyright: ignore[reportArgumentType]
    if not is_traced((states, y)) and not (np.isfinite(states).all() and np.isfinite(y).all()):
        warnings.warn("simulate drew values that are not finite: the model is invalid or explodes.", StatusWarning, 2)
    return states, y
