"""The arguments that the verbs share, checked before anything compiles."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inference.binding import check_gaps
from .._inference.method import Method
from .._model.checks import check_key, check_model, working_dtype
from .._model.model import Model
from .._model.series import Batch, as_inputs, as_observations, check_aligned, pair_up
from .._numerics.trees import take
from .._numerics.types import Key
from .._particle.method import Particle


class Call(NamedTuple):
    """The checked arguments that all verbs share."""

    model: Model
    y: Float[Array, "T *q"]
    inputs: Any
    method: Method
    key: Key


def check_call(model: Model, y: Any, inputs: Any, method: Method | None, key: Key | None) -> Call:
    check_model(model)
    if method is None:
        method = model.default_method() or Particle()
    if not isinstance(method, Method):
        raise ValueError(f"method is {method!r}; it needs to be an instance such as Particle(), Kalman() or Laplace().")
    check_aligned(y, inputs)
    y = as_observations(y)
    inputs = as_inputs(inputs, len(y))
    model.check_series(len(y), inputs)
    check_gaps(model, y, inputs)
    if method.is_random or key is not None:
        check_key(key, type(method).__name__)
    return Call(model, y, inputs, method._for_model(model), np.zeros(2, np.uint32) if key is None else key)  # pyright: ignore


def check_batch(model: Model, y: Any, inputs: Any, method: Method | None, key: Key | None) -> list[Call]:
    """A call for each series, with a key of its own."""
    calls = [check_call(model, *series, method, key) for series in pair_up(y, inputs)]
    if isinstance(y, Batch) and calls[0].method.is_random:
        return [call._replace(key=jax.random.fold_in(call.key, i)) for i, call in enumerate(calls)]
    return calls


def padded(calls: list[Call]) -> list[Call]:
    """The series lengthened by missing steps, to at most twice their length, so that few lengths need compiling."""
    if not calls[0].method._ignores_trailing_gaps:
        return calls
    targets: dict[int, int] = {}
    target = 0
    for length in sorted({len(call.y) for call in calls}, reverse=True):
        target = targets[length] = target if 2 * length >= target >= length > 1 else length

    def pad(call: Call) -> Call:
        length, target = len(call.y), targets[len(call.y)]
        if target == length:
            return call
        rows = np.minimum(np.arange(target), length - 1)
        y = jnp.asarray(call.y, working_dtype(call.model, call.y, call.inputs))[rows].at[length:].set(jnp.nan)
        return call._replace(y=y, inputs=take(call.inputs, rows))

    return [pad(call) for call in calls]
