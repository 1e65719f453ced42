"""The loss as a function of the free parameters, with a record of the search so far."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._api import compiled
from .._api.arguments import Call, padded
from .._inference.binding import bind
from .._inference.method import Method
from .._model.checks import working_dtype
from .._model.model import Model
from .._model.status import Status
from .._numerics.types import Codes, Scalar
from .._results.results import SmoothResult
from .space import Point, Space

Loss = Callable[[SmoothResult], Scalar]
Coordinates = Float[Array, " n"]
KeyIndex = Array | np.ndarray  # Folded into the user's key, so that equal indices give common random numbers.

# `Objective.unit` for a custom loss is this share of the best value. So that it does not vanish as that nears zero,
# the value is taken to be at least `_MIN_LOSS_SHARE` of the fall so far. Both are conventions.
_CUSTOM_UNIT_SHARE = 0.01
_MIN_LOSS_SHARE = 1e-3


class _Term(NamedTuple):
    """One series' share of the loss."""

    space: Space
    call: Call
    length: Array
    loss: Loss | None

    def value(self, z: Coordinates, key_index: KeyIndex) -> tuple[Scalar, Codes]:
        model = self.space.place(self.call.model, self.space.leaves(z))
        call = self.call._replace(model=model, key=jax.random.fold_in(self.call.key, key_index))
        if self.loss is None:
            value, status, _ = compiled.log_likelihood(*call, self.length)
            return -value, status
        result = compiled.smooth(*call)
        value = jnp.asarray(self.loss(result))
        if value.shape != () or not jnp.issubdtype(value.dtype, jnp.floating):
            raise ValueError(f"loss returned {value.dtype} of shape {value.shape}; it needs to return a real scalar.")
        return value, result.status


@eqx.filter_jit
def _value_and_gradient(
    term: _Term, z: Coordinates | Point, key_index: KeyIndex
) -> tuple[tuple[Scalar, Codes], Coordinates]:
    return jax.value_and_grad(term.value, has_aux=True)(z, key_index)


@eqx.filter_jit
def _hessian_times(term: _Term, z: Point, direction: Point) -> Coordinates:
    return jax.jvp(lambda z: _value_and_gradient(term, z, jnp.uint32(0))[1], (z,), (direction,))[1]


class Evaluation(NamedTuple):
    z: Point
    value: float
    gradient: Point
    statuses: list[np.ndarray]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())

    @property
    def is_precise(self) -> bool:
        return self.is_finite and not any((status == Status.LOW_PRECISION).any() for status in self.statuses)


class Stopped(Exception):
    """The search cannot go on; the argument says why."""


class Objective:
    """Calling it evaluates the loss and its gradient, with a fresh key unless `key_index` names one."""

    def __init__(self, space: Space, calls: list[Call], loss: Loss | None, max_steps: int, bar: Any) -> None:
        self.space, self.model, self.is_likelihood = space, calls[0].model, loss is None
        self.dtype = working_dtype([call[:3] for call in calls])
        self.num_steps = sum(len(call.y) for call in calls)
        self.history: list[float] = []
        self.best: Evaluation | None = None
        self.met_nan = False
        self._given_method = calls[0].method
        self._terms = [
            _Term(space, _on_device(long), jnp.asarray(len(call.y)), loss)
            for call, long in zip(calls, padded(calls) if loss is None else calls, strict=True)
        ]
        self.adapt_method(self.model)
        self._max_steps, self._bar, self._key_indices = max_steps, bar, itertools.count()

    @property
    def method(self) -> Method:
        return self._terms[0].call.method

    def adapt_method(self, model: Model) -> bool:
        """Take the version of the user's method that suits steps near `model`. Returns whether that is a change."""
        problems = [bind(model, term.call.y, term.call.inputs, len(term.call.y)) for term in self._terms]
        if not (self.is_likelihood or self._given_method.is_random):
            return False  # A custom loss could not show that a cheaper search had followed another mode.
        return self.use_method(self._given_method._for_gradient_steps(problems))

    def use_method(self, method: Method) -> bool:
        """Returns whether that is a change."""
        before = self.method
        self._terms = [term._replace(call=term.call._replace(method=method)) for term in self._terms]
        return not eqx.tree_equal(before, method)

    def next_key_index(self) -> np.ndarray:
        return np.asarray(next(self._key_indices), np.uint32)

    def __call__(self, z: Point, key_index: np.ndarray | None = None) -> Evaluation:
        key_index = self.next_key_index() if key_index is None else key_index
        parts = [_value_and_gradient(term, np.asarray(z, self.dtype), key_index) for term in self._terms]
        value = sum(float(value) for (value, _), _ in parts)
        gradient = np.sum([np.asarray(gradient, float) for _, gradient in parts], axis=0)
        found = Evaluation(np.array(z, float), value, gradient, [np.asarray(status) for (_, status), _ in parts])
        self.met_nan |= not found.is_finite
        self._bar.update()
        return found

    def record(self, evaluation: Evaluation) -> None:
        """Count a step of the search."""
        if len(self.history) > self._max_steps:
            raise Stopped(f"it reached max_steps={self._max_steps} before it converged")
        self.history.append(evaluation.value)
        self._bar.set_postfix_str(f"loss {evaluation.value:.6g}", refresh=False)
        if evaluation.is_finite and (self.best is None or evaluation.value < self.best.value):
            self.best = evaluation

    def hessian(self, z: Point) -> Float[np.ndarray, "n n"]:
        point, directions = np.asarray(z, self.dtype), np.eye(len(z), dtype=self.dtype)
        rows = np.sum(
            [[_hessian_times(term, point, d) for d in directions] for term in self._terms], axis=0, dtype=float
        )
        return (rows + rows.T) / 2

    def traceable(self, z: Coordinates, key_index: KeyIndex) -> Scalar:
        return jnp.sum(jnp.stack([term.value(z, key_index)[0] for term in self._terms]))

    def model_at(self, z: Point) -> Model:
        return self.space.place(self.model, self.space.leaves(jnp.asarray(z, self.dtype)))

    @property
    def unit(self) -> float:
        """A change in the loss that matters: one nat, or a hundredth of a custom loss, whose units are unknown."""
        if self.is_likelihood or self.best is None:
            return 1.0
        size = max(abs(self.best.value), _MIN_LOSS_SHARE * (self.history[0] - self.best.value))
        return _CUSTOM_UNIT_SHARE * size or 1.0


def _on_device(call: Call) -> Call:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, call)
