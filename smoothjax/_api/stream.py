"""The `stream` verb, and the value that it returns."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, Int

from .._methods.base import Method
from .._methods.stream import Totals
from .._model.labels import Names, column_names, in_order_of
from .._model.model import Model
from .._model.series import as_count, as_row
from .._model.status import Status, StatusWarning
from .._numerics.trees import is_traced
from .._numerics.types import Key, Scalar
from .._pickling import public
from .._problem.binding import may_be_diffuse
from .._results.checks import LaggedResult
from .._results.results import ForecastResult
from . import streaming
from .arguments import check_call
from .streaming import Layout
from .verbs import checked_future, reported


@dataclasses.dataclass(frozen=True)
class _Static:
    """A stream's pytree structure. It holds what an update needs at hand, since a small one takes microseconds."""

    layout: Layout
    model_structure: Any
    model_constants: tuple[Any, ...]  # Its leaves, with None for each array.
    y_names: Names
    input_names: Names

    def model(self, parameters: tuple[Array, ...]) -> Model:
        arrays = iter(parameters)
        return self.model_structure.unflatten([next(arrays) if leaf is None else leaf for leaf in self.model_constants])

    @functools.cached_property
    def row_types(self) -> tuple[Any, Any]:
        inputs = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), self.layout.example.u)
        return jax.ShapeDtypeStruct(self.layout.observation_shape, self.layout.dtype), inputs

    @functools.cached_property
    def advance(self) -> Callable:
        return _compiled_update(self)


@functools.lru_cache(maxsize=256)
def _compiled_update(static: _Static) -> Callable:
    @jax.jit
    @jax.default_matmul_precision("highest")
    def update(parameters: tuple[Array, ...], held: tuple[Array, ...], y: Array, u: Any) -> tuple[Array, ...]:
        layout = static.layout
        return layout.pack(streaming.advanced(layout, static.model(parameters), layout.unpack(held), y, u))

    return update


@public
@jax.tree_util.register_pytree_node_class
class Stream:
    """A filter and a fixed-lag smoother that have seen a series so far. It is a pytree of fixed size, and a value:
    `update` returns the next one and leaves this one whole.

    Example:
        ```python
        now = sj.stream(model, y, lag=2).update(0.7)
        assert now.ok and now.k == 5 and now.lagged.state.shape == (3, 3)
        ```
    """

    __slots__ = ("_held", "_parameters", "_read", "_static")

    def __init__(self, static: _Static, parameters: tuple[Array, ...], held: tuple[Array, ...]) -> None:
        self._static, self._parameters, self._held, self._read = static, parameters, held, {}

    def tree_flatten(self) -> tuple[tuple, _Static]:
        return (self._parameters, self._held), self._static

    @classmethod
    def tree_unflatten(cls, static: _Static, children: tuple) -> "Stream":
        return cls(static, *children)

    def __reduce__(self) -> tuple:
        # A pickle names only public classes and arrays, so the layout is found again by tracing.
        layout, static = self._static.layout, self._static
        rows = jax.tree.map(lambda x: np.zeros((1, *x.shape), x.dtype), static.row_types)
        single = jax.tree.map(lambda x: x[(0,) * (self._held[0].ndim - 1)], self._parameters)
        method = dataclasses.replace(layout.method, mesh=None) if hasattr(layout.method, "mesh") else layout.method
        settings = static.model(single), *rows, method, self.lag, layout.may_be_diffuse
        return Stream._restored, (settings, (static.y_names, static.input_names), self._parameters, self._held)

    @classmethod
    def _restored(cls, settings: tuple, names: tuple[Names, Names], parameters: tuple, held: tuple) -> "Stream":
        layout, blank = eqx.filter_eval_shape(
            streaming.started, *settings[:4], jax.random.key(0), np.asarray(1), *settings[4:]
        )
        if [x.dtype for x in blank] != [x.dtype for x in held] or layout.dtype != settings[1].dtype:
            raise ValueError("This stream was saved in float64; set jax_enable_x64 before loading it.")
        return Stream(_static(layout, settings[0], *names), parameters, held)

    def update(self, y: Any, u: Any = None) -> "Stream":
        """The stream after one more step.

        Args:
            y: The step's observation, with NaN for what is missing, or `None` if all of it is.
            u: The step's inputs, if the stream began with inputs.

        Returns:
            A new stream. After a failure it is not ok; go on from this one, with `None` in place of that `y`.

        Example:
            ```python
            now = sj.stream(model, y[:2])
            for value in [0.8, None, -0.4]:
                now = now.update(value)
            ```
        """
        static = self._static
        if self._held[0].ndim > 1:
            return jax.vmap(Stream.update)(self, y, u)
        like_y, like_u = static.row_types
        is_plain = type(y) in (np.ndarray, np.float64) and y.shape == like_y.shape and y.dtype == like_y.dtype
        if not (is_plain and math.inf not in map(abs, y.ravel().tolist())):
            y = as_row("y", in_order_of(static.y_names, y, "y", is_row=True), like_y)
        if u is not None or like_u is not None:
            u = as_row("u", in_order_of(static.input_names, u, "u", is_row=True), like_u)
        if jax.debug_nans.value or jax.debug_infs.value:  # A gap is held as NaN.
            with jax.debug_nans(False), jax.debug_infs(False):
                return self.update(y, u)
        held = static.advance(self._parameters, self._held, y, u)
        if not isinstance(held[0], Tracer) and (counts := np.asarray(held[0]))[-1]:
            code = Status(int(counts[-1]))
            warnings.warn(f"update is not ok. {code.name} at step {counts[0] - 1}: {code.message}", StatusWarning, 2)
        return Stream(static, self._parameters, held)

    def forecast(self, steps: int, future_inputs: Any = None) -> ForecastResult:
        """The states and observations of the next steps.

        Args:
            steps: How many steps to forecast.
            future_inputs: Like the stream's inputs, with `steps` rows.

        Returns:
            As `smoothjax.forecast` does, but `status` starts at the stream's latest step.

        Example:
            ```python
            low, high = sj.stream(model, y[:2]).forecast(3).observation.interval(0.9)
            ```
        """
        if self._held[0].ndim > 1:
            return jax.vmap(lambda one, future: one.forecast(steps, future))(self, future_inputs)
        static, steps = self._static, as_count("steps", steps)
        future = checked_future(static.layout.example.u, static.input_names, future_inputs, steps)
        return reported("forecast", streaming.forecast(static.layout, self.model, self._held, steps, future))

    def _once(self, function: Callable, *arguments: int) -> Any:
        if (value := self._read.get((function, arguments))) is None:
            value = function(self._static.layout, self.model, self._held, *arguments)
            if not is_traced(value):
                self._read[function, arguments] = value
        return value

    @property
    def _totals(self) -> Totals:
        return self._once(streaming.totals)

    def _latest(self, name: str) -> Array:
        return jnp.squeeze(getattr(self._once(streaming.recent, 1), name), self._held[0].ndim - 1)

    @property
    def model(self) -> Model:
        """The model."""
        return self._static.model(self._parameters)

    @property
    def lag(self) -> int:
        """How many steps before the latest `lagged` covers."""
        return self._static.layout.example.y.shape[0] - 1

    @property
    def k(self) -> Int[Array, ""]:
        """The index of the latest step."""
        return self._held[0][..., 0] - 1

    @property
    def num_flagged(self) -> Int[Array, ""]:
        """The steps so far at which the filter was not ok. Any of them may have spoilt `log_likelihood`."""
        return self._held[0][..., 1]

    @property
    def state(self) -> Float[Array, "*state"]:
        """The filter's mode at the latest step."""
        return self._latest("state")

    @property
    def mean(self) -> Float[Array, "*state"]:
        """The filter's mean at the latest step. Under `Particle` it costs far less than `state`."""
        return self._totals.mean

    @property
    def cov(self) -> Float[Array, "*states"]:
        """The covariance of `state`."""
        return self._latest("cov")

    @property
    def stderr(self) -> Float[Array, "*state"]:
        """The standard errors of `state`."""
        return self._latest("stderr")

    @property
    def status(self) -> Int[Array, ""]:
        """The latest step's `Status` code. A failure that leaves no estimate stays."""
        return self._latest("status")

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether `status` is fine."""
        return self.status == 0

    @property
    def log_likelihood(self) -> Scalar:
        """The log density of all the observations so far."""
        return self._totals.log_likelihood

    @property
    def log_likelihood_stderr(self) -> Scalar:
        """Its Monte Carlo error, which grows without end, and does not touch `ok`."""
        return self._totals.log_likelihood_stderr

    @property
    def lagged(self) -> LaggedResult:
        """The last `lag + 1` states given all that has arrived, oldest first."""
        return reported("lagged", self._once(streaming.recent, self.lag + 1))

    def __repr__(self) -> str:
        title = f"Stream under {type(self._static.layout.method).__name__} with lag {self.lag}"
        if is_traced(self) or not isinstance(self._held[0], jax.Array) or self._held[0].ndim > 1:
            return title
        code = Status(int(self._held[0][-1]))
        return f"{title}, at step {self.k}" + f"\n  NOT OK. {code.name}: {code.message}" * (code != 0)


def _static(layout: Layout, model: Model, y_names: Names, input_names: Names) -> _Static:
    leaves, structure = jax.tree.flatten(model)
    return _Static(layout, structure, tuple(None if eqx.is_array(x) else x for x in leaves), y_names, input_names)


@public
def stream(
    model: Model, y: Any, *, method: Method | None = None, inputs: Any = None, key: Key | None = None, lag: int = 0
) -> Stream:
    """Begin to filter and smooth as the data arrive. Each update takes the same time and memory, and compiles once.

    Args:
        model: The model.
        y: The observations so far, as for `smooth`: at least one step, which may be missing.
        method: `Kalman()` or `Particle()`. By default the model's own choice, or else `Particle()`.
        inputs: As for `smooth`.
        key: A JAX random key, which `Particle` needs. The stream keeps it.
        lag: How many steps before the latest are smoothed.

    Returns:
        A `Stream` that has seen `y`.

    Example:
        ```python
        now = sj.stream(model, y[:2], lag=1)
        position = now.update(0.8).state[0]
        ```
    """
    call, lag = check_call(model, y, inputs, method, key), as_count("lag", lag, 0)
    call.method._recursion()  # Refuses a method that has none.
    long = call.problem._padded().steps
    rows = long.y.reshape(-1, *call.y.shape[1:]), long.u
    layout, held = streaming.started(model, *rows, *call[3:], np.asarray(len(call.y)), lag, may_be_diffuse(model))
    parameters = tuple(jnp.asarray(leaf) for leaf in jax.tree.leaves(model) if eqx.is_array(leaf))
    begun = Stream(_static(layout, model, column_names(y), column_names(inputs)), parameters, held)
    if not is_traced(held) and (counts := np.asarray(held[0]))[1]:
        latest = f" {Status(int(counts[-1])).message}" if counts[-1] else " Use filter to see which."
        warnings.warn(f"stream was not ok at {counts[1]} of its {counts[0]} steps.{latest}", StatusWarning, 2)
    return begun
