"""The compiled part of a stream: its arrays, one update of them, and reading results from them."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .._methods.base import Method
from .._methods.stream import Totals, pushed
from .._model.model import Model
from .._model.status import Status, first_failure, is_fatal, root_cause
from .._numerics.derivatives import mask_failed
from .._numerics.random_streams import RandomStream
from .._numerics.trees import select, take
from .._numerics.types import Codes, Key
from .._problem.binding import bind, data_status
from .._problem.problem import Problem, Step
from .._problem.structure import Structure
from .._results.checks import LaggedResult
from .._results.results import ForecastResult
from .._staging.stage import program
from .compiled import future_of, masked_estimate, masked_forecast

# Floats are held in one vector up to this many. A call costs microseconds for each array that it returns, which is
# most of a small update; for more, the copying would cost more than that.
_MOST_PACKED = 4096


class Arrays(NamedTuple):
    """All that changes in a stream."""

    counts: Int[Array, "rows"]  # The steps seen, how many of them were not ok, and the window's statuses.
    seed: UInt32[Array, "2"]
    y: Float[Array, "window q"]
    u: Any
    carry: Any

    @property
    def statuses(self) -> Codes:
        return self.counts[2:]


@dataclasses.dataclass(frozen=True)
class Layout:
    """All that does not change in a stream, but for the model's arrays."""

    method: Method
    observation_shape: tuple[int, ...]
    may_be_diffuse: bool
    form: Structure
    structure: Any  # Of the `Arrays`.
    types: tuple[tuple[tuple[int, ...], Any], ...]  # Each one's shape and dtype.
    dtype: Any

    @property
    def _is_packed(self) -> list[bool]:
        floats = [dtype == self.dtype for _, dtype in self.types]
        total = sum(math.prod(shape) for (shape, _), is_float in zip(self.types, floats, strict=True) if is_float)
        return [is_float and total <= _MOST_PACKED for is_float in floats]

    def pack(self, arrays: Arrays) -> tuple[Array, ...]:
        pairs = list(zip(jax.tree.leaves(arrays), self._is_packed, strict=True))
        packed = [leaf.ravel() for leaf, is_packed in pairs if is_packed]
        return *(leaf for leaf, is_packed in pairs if not is_packed), *([jnp.concatenate(packed)] if packed else [])

    def unpack(self, held: tuple[Array, ...]) -> Arrays:
        leaves, loose, start = [], iter(held), 0
        for (shape, _), is_packed in zip(self.types, self._is_packed, strict=True):
            stop = start + is_packed * math.prod(shape)
            leaves.append(held[-1][start:stop].reshape(shape) if is_packed else next(loose))
            start = stop
        return self.structure.unflatten(leaves)

    @property
    def example(self) -> Arrays:
        return self.structure.unflatten([jax.ShapeDtypeStruct(*each) for each in self.types])

    def problem(self, model: Model, steps: Step) -> Problem:
        shaped = steps.y.reshape(-1, *self.observation_shape)
        problem = bind(model, shaped, steps.u, len(shaped), is_window=True)
        return problem._replace(steps=steps, may_be_diffuse=self.may_be_diffuse)

    def window(self, model: Model, arrays: Arrays, length: int) -> Problem:
        k = jnp.maximum(arrays.counts[0] + np.arange(-length, 0, dtype=np.int32), 0)
        return self.problem(model, Step(k, *take((arrays.y, arrays.u), slice(-length, None))))


def _key(arrays: Arrays, use: int) -> Key:
    """One for each step and use, so that reading a result never changes what comes after it."""
    key = jax.random.wrap_key_data(arrays.seed, impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(key, arrays.counts[0]), use)


def advanced(layout: Layout, model: Model, arrays: Arrays, y: Array, u: Any) -> Arrays:
    seen, before = arrays.counts[0], arrays.statuses[-1]
    newest = layout.problem(model, Step(seen[None], y.reshape(1, -1), take(u, None)))
    carry, status = layout.method._recursion().advance(arrays.carry, newest, _key(arrays, 0))
    status = jnp.where(is_fatal(before), before, root_cause(data_status(newest), status)[0]).astype(jnp.int32)
    statuses, y, u = pushed((arrays.statuses, arrays.y, arrays.u), (status, y.ravel(), u), seen == 0)
    counts = jnp.concatenate([jnp.stack([seen + 1, arrays.counts[1] + (status != 0)]), statuses])
    return Arrays(counts, arrays.seed, y, u, carry)


@program
def started(
    model: Model, y: Array, inputs: Any, method: Method, key: Key, length: Any, lag: int, may_be_diffuse: bool
) -> tuple[Layout, tuple[Array, ...]]:
    """The rows of `y` from `length` on are padding."""
    whole = bind(model, y, inputs, len(y), is_window=True)._replace(may_be_diffuse=may_be_diffuse)
    whole = whole._replace(steps=jax.tree.map(jnp.asarray, whole.steps))
    window = whole._replace(steps=take(whole.steps, np.zeros(lag + 1, int)))
    method.check(window, "filter")
    first = whole._replace(steps=take(whole.steps, slice(1)))
    carry, seed = method._recursion().start(first, lag + 1), RandomStream.of(key).at(0).seed
    arrays = Arrays(jnp.zeros(lag + 3, jnp.int32), seed, window.steps.y, window.steps.u, carry)
    leaves, structure = jax.tree.flatten(arrays)
    types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    layout = Layout(method, whole.observation_shape, may_be_diffuse, whole._form, structure, types, whole.dtype)

    def forward_step(arrays: Arrays, step: Step) -> tuple[Arrays, None]:
        return select(step.k < length, advanced(layout, model, arrays, step.y, step.u), arrays), None

    return layout, layout.pack(jax.lax.scan(forward_step, arrays, whole.steps)[0])


def _over_targets(function: Any, held: tuple[Array, ...]) -> Any:
    """A stream that `vmap` has returned has leading axes."""
    for _ in range(held[0].ndim - 1):
        function = eqx.filter_vmap(function)
    return function


@program
def totals(layout: Layout, model: Model, held: tuple[Array, ...]) -> Totals:
    def one(model: Model, held: tuple[Array, ...]) -> Totals:
        arrays = layout.unpack(held)
        newest, status = layout.window(model, arrays, 1), arrays.statuses[-1]
        mean, value, stderr = layout.method._recursion().totals(arrays.carry, newest)
        impossible = jnp.where(status == Status.IMPOSSIBLE_OBSERVATION, -jnp.inf, jnp.nan)
        mean = newest.to_state_shape(mask_failed(mean, is_fatal(status), newest))
        return Totals(mean, mask_failed(value, is_fatal(status), newest, impossible), stderr)

    return _over_targets(one, held)(model, held)


def recent(layout: Layout, model: Model, held: tuple[Array, ...], length: int) -> LaggedResult:
    if held[0].ndim > 1:
        return _recent_of_many(layout, model, held, length)
    return layout.method._recursion().choose(_recent, layout.form, (layout, model, held, length))


@program
def _recent_of_many(layout: Layout, model: Model, held: tuple[Array, ...], length: int) -> LaggedResult:
    return _over_targets(lambda model, held: recent(layout, model, held, length), held)(model, held)


@program
def _recent(method: Method, operands: tuple[Layout, Model, tuple[Array, ...], int]) -> tuple[LaggedResult, Any]:
    layout, model, held, length = operands
    arrays = layout.unpack(held)
    window = layout.window(model, arrays, length)
    rows, quality = method._recursion().recent(arrays.carry, window, _key(arrays, 1))
    k = arrays.counts[0] + np.arange(-length, 0, dtype=np.int32)
    status = first_failure(*(jnp.where(k >= 0, codes, 0) for codes in (arrays.statuses[-length:], rows.status)))
    estimate = masked_estimate(window, rows.state, rows.cov, is_fatal(status).any())
    estimate = jax.tree.map(lambda x: jnp.where((k >= 0).reshape(-1, *[1] * (x.ndim - 1)), x, jnp.nan), estimate)
    return LaggedResult(status, k, **estimate), quality


@program
def forecast(layout: Layout, model: Model, held: tuple[Array, ...], steps: int, future: Any) -> ForecastResult:
    arrays = layout.unpack(held)
    newest = layout.window(model, arrays, 1)
    later = future_of(newest, layout.method, steps, future)
    predicted = layout.method._recursion().forecast(arrays.carry, newest, later, _key(arrays, 2))
    return masked_forecast(later, predicted, arrays.statuses[-1:])
