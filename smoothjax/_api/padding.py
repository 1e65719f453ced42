"""Lengthening series by missing steps, so that series of nearby lengths share one compilation."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._inference.binding import bind
from .._inference.method import Method
from .._model.checks import working_dtype
from .._model.model import Model
from .._numerics.trees import is_traced, take
from .._results.results import Estimate
from . import compiled
from .arguments import Call

AnyEstimate = TypeVar("AnyEstimate", bound=Estimate)
# The added steps, times the square of the number of states and series, stay under this. That is some milliseconds of
# work, against seconds to compile. Below `_LEAST_LENGTH` all lengths share one.
_MOST_ADDED_WORK, _LEAST_LENGTH = 40_000, 16


@eqx.filter_jit
def _width(model: Model, y: Array, inputs: Any, method: Method) -> tuple[int | None, Array]:
    """None if the method cannot pad. The array is traced if the call is."""
    problem = bind(model, y, inputs, len(y))
    return problem.size + math.prod(y.shape[1:]) if method._may_pad(problem) else None, jnp.zeros(())


def shared_length(call: Call) -> int:
    """The length to which a bare call on one device is padded."""
    length, leaves = len(call.y), jax.tree.leaves(call)
    if length < 2 or call.method.is_random or is_traced(leaves) or any(getattr(x, "committed", False) for x in leaves):
        return length
    y, inputs = jax.tree.map(lambda leaf: np.zeros((2, *leaf.shape[1:]), leaf.dtype), (call.y, call.inputs))
    with jax.debug_nans(False):
        width, probe = _width(call.model, y, inputs, call.method)
    if width is None or is_traced(probe):
        return length
    step = min(
        max(1 << (length - 1).bit_length(), _LEAST_LENGTH), 1 << max((_MOST_ADDED_WORK // width**2).bit_length() - 1, 0)
    )
    return step * math.ceil(length / step)


def padded_lengths(lengths: set[int]) -> dict[int, int]:
    """For each of a batch's lengths, one of at most twice its size, chosen so that few need compiling."""
    targets, target = {}, 0
    for length in sorted(lengths, reverse=True):
        target = targets[length] = target if 2 * length >= target >= length > 1 else length
    return targets


def padded(calls: list[Call]) -> list[Call]:
    """For the likelihood, whose value a method may keep under padding even if its random numbers change."""
    if len(calls) == 1 or not calls[0].method._ignores_trailing_gaps:
        return [pad(call, shared_length(call)) for call in calls]
    targets = padded_lengths({len(call.y) for call in calls})
    return [pad(call, targets[len(call.y)]) for call in calls]


def pad(call: Call, target: int) -> Call:
    length, dtype = len(call.y), working_dtype(call.model, call.y, call.inputs)
    if target == length:
        return call
    numpy = jnp if is_traced((call.y, call.inputs)) else np
    y, inputs = jax.tree.map(numpy.asarray, (call.y, call.inputs))
    y = numpy.concatenate([y.astype(dtype), np.full((target - length, *y.shape[1:]), np.nan, dtype)])
    return call._replace(y=y, inputs=take(inputs, np.minimum(np.arange(target), length - 1)))


def log_likelihoods(calls: list[Call]) -> list[compiled.LogLikelihood]:
    def one(call: Call, long: Call) -> compiled.LogLikelihood:
        found = compiled.log_likelihood(*long, np.asarray(len(call.y)))
        return found if long is call or not _needs_own_length(found.status) else one(call, call)

    return [one(call, long) for call, long in zip(calls, padded(calls), strict=True)]


def estimated(verb: Callable[..., AnyEstimate], call: Call) -> AnyEstimate:
    """`verb(*call)`, for `smooth` or `filter`."""
    length, long = len(call.y), pad(call, shared_length(call))
    found = verb(*long, np.asarray(length))
    if long is call:
        return found
    if _needs_own_length(found.status):
        return verb(*call, np.asarray(length))
    # On the host, since slicing would compile for each length.
    added, fields = (
        len(long.y) - length,
        {field.name: getattr(found, field.name) for field in dataclasses.fields(found)},
    )
    return type(found)(**jax.tree.map(lambda x: jax.device_put(np.asarray(x)[:-added]) if x.ndim else x, fields))


def _needs_own_length(status: Array) -> bool:
    """The padding may be to blame for a failure, as where the dynamics explode, and it moves some checks' limits."""
    return not is_traced(status) and bool(np.any(np.asarray(status)))
