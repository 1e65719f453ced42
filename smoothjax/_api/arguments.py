"""The arguments that the verbs share, checked before anything compiles."""

import importlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._methods.base import Method
from .._model.checks import check_key, check_model
from .._model.labels import check_aligned
from .._model.model import Model
from .._model.series import Batch, as_inputs, as_observations, pair_up
from .._numerics.trees import is_traced
from .._numerics.types import Key
from .._problem.binding import bind, check_gaps
from .._problem.problem import Problem


class Call(NamedTuple):
    """The checked arguments that all verbs share."""

    model: Model
    y: Float[Array, "T *q"]
    inputs: Any
    method: Method
    key: Key

    @property
    def problem(self) -> Problem:
        return bind(self.model, self.y, self.inputs, len(self.y))

    @property
    def bound(self) -> tuple[Problem, Method, Key]:
        return self.problem, self.method, self.key


def check_method(model: Model, method: Method | None) -> Method:
    if method is None:
        method = model.default_method() or importlib.import_module("smoothjax").Particle()  # Loaded on first use.
    if not isinstance(method, Method):
        raise ValueError(f"method is {method!r}; it needs to be an instance such as Particle(), Kalman() or Laplace().")
    return method


def check_series(model: Model, y: Any, inputs: Any) -> tuple[Float[Array, "T *q"], Any]:
    check_aligned(y, inputs)
    y = as_observations(y)
    inputs = as_inputs(inputs, len(y))
    model.check_series(len(y), inputs)
    if y.ndim > 1 and not is_traced(y) and np.isnan(y).any():
        check_gaps(bind(model, y, inputs, len(y)))
    return y, inputs


def check_call(model: Model, y: Any, inputs: Any, method: Method | None, key: Key | None) -> Call:
    check_model(model)
    method = check_method(model, method)
    y, inputs = check_series(model, y, inputs)
    if method.is_random or key is not None:
        check_key(key, type(method).__name__)
    return Call(model, y, inputs, method, _fixed_key() if key is None else key)


def _fixed_key() -> Key:
    """For a method that needs no key. It names its generator, so that JAX's default does not matter."""
    return jax.random.wrap_key_data(np.zeros(2, np.uint32), impl="threefry2x32")  # pyright: ignore


def check_batch(model: Model, y: Any, inputs: Any, method: Method | None, key: Key | None) -> list[Call]:
    """A call for each series, with a key of its own."""
    calls = [check_call(model, *series, method, key) for series in pair_up(y, inputs)]
    if isinstance(y, Batch) and calls[0].method.is_random:
        return [call._replace(key=jax.random.fold_in(call.key, i)) for i, call in enumerate(calls)]
    return calls
