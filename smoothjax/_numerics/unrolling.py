"""Running a function of one short vector on many particles, at the speed of scalar code.

Under `vmap`, a model's `F @ x` or `jnp.stack` puts the short axis last, where a CPU cannot vectorise over it. So the
function is traced, and replayed with each small array held as separate scalars; `vmap` then makes each a long row.
An operation without a rule here gets its operands stacked again, and runs as it was written.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array

from .linalg import SMALL
from .types import Rows

# Beyond this many scalar operations, compiling them would cost more than they save.
_BUDGET = 800

_ELEMENTWISE = frozenset(
    [
        "abs",
        "acos",
        "add",
        "add_any",
        "and",
        "asin",
        "atan",
        "atan2",
        "ceil",
        "clamp",
        "convert_element_type",
        "copy",
        "cos",
        "cosh",
        "div",
        "eq",
        "erf",
        "erfc",
        "exp",
        "expm1",
        "floor",
        "ge",
        "gt",
        "integer_pow",
        "is_finite",
        "le",
        "log",
        "log1p",
        "logistic",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "or",
        "pow",
        "rem",
        "round",
        "rsqrt",
        "select_n",
        "sign",
        "sin",
        "sinh",
        "sqrt",
        "square",
        "stop_gradient",
        "sub",
        "tan",
        "tanh",
        "xor",
    ]
)
# No maximum or minimum: taken pair by pair, they would share a derivative unequally among ties.
_REDUCTIONS = {
    "reduce_sum": jax.lax.add,
    "reduce_prod": jax.lax.mul,
    "reduce_and": jax.lax.bitwise_and,
    "reduce_or": jax.lax.bitwise_or,
}


def _broadcast(a: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(a.transpose(np.argsort(broadcast_dimensions).tolist()), new), shape)


def _slice(a: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> np.ndarray:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


# Operations that only move entries, as NumPy functions on arrays of indices.
# Those with several results return a list.
_REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "reshape": lambda a, new_sizes, dimensions, **_: (a.transpose(dimensions) if dimensions else a).reshape(new_sizes),
    "rev": lambda a, dimensions, **_: np.flip(a, tuple(dimensions)),
    "slice": _slice,
    "split": lambda a, sizes, axis, **_: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, dimensions, **_: a.squeeze(tuple(dimensions)),
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
    "transpose": lambda a, permutation, **_: a.transpose(permutation),
    "unstack": lambda a, axis, **_: list(np.moveaxis(a, axis, 0)),
}


class _Entries(NamedTuple):
    """An array as its scalars, in row-major order."""

    scalars: Sequence[Array]
    shape: tuple[int, ...]

    @staticmethod
    def of(value: Any) -> "_Entries":
        if isinstance(value, _Entries):
            return value
        return _Entries(jnp.unstack(jnp.ravel(value)) if jnp.ndim(value) else [value], jnp.shape(value))


def _whole(value: Any) -> Array:
    if not isinstance(value, _Entries):
        return value
    return jnp.stack(value.scalars).reshape(value.shape) if value.shape else value.scalars[0]


def _bind(equation: JaxprEqn, *operands: Any) -> Any:
    return equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))


def _operations(equation: JaxprEqn) -> float:
    """How many scalar operations it unrolls into; infinitely many if it cannot be unrolled."""
    name, avals = equation.primitive.name, [atom.aval for atom in (*equation.invars, *equation.outvars)]
    sizes = [getattr(aval, "size", 0) for aval in avals]
    if not all(0 < size <= SMALL**2 for size in sizes):
        return math.inf
    if name == "dot_general" and {aval.dtype.name for aval in avals} in ({"float32"}, {"float64"}):  # pyright: ignore
        shape, contracted = avals[0].shape, equation.params["dimension_numbers"][0][0]  # pyright: ignore
        return 2 * sizes[-1] * math.prod(shape[axis] for axis in contracted)
    return 0 if name in _REARRANGEMENTS else max(sizes) if name in _ELEMENTWISE or name in _REDUCTIONS else math.inf


def _unroll(equation: JaxprEqn, operands: list[_Entries]) -> list[_Entries]:
    name, pool, places = equation.primitive.name, [], []
    for operand in operands:
        places.append(len(pool) + np.arange(len(operand.scalars)).reshape(operand.shape))
        pool += operand.scalars
    if name in _REARRANGEMENTS:
        moved = _REARRANGEMENTS[name](*places, **equation.params)
        moved = moved if equation.primitive.multiple_results else [moved]
        return [_Entries([pool[place] for place in part.flat], part.shape) for part in moved]

    shape = equation.outvars[0].aval.shape  # pyright: ignore
    if name in _ELEMENTWISE:
        scalars = [_bind(equation, *(pool[place] for place in group)) for group in np.broadcast(*places)]
    elif name in _REDUCTIONS:
        groups = _grouped(places[0], (), equation.params["axes"])[0]
        scalars = [functools.reduce(_REDUCTIONS[name], (pool[place] for place in group)) for group in groups]
    else:
        contracted, batch = equation.params["dimension_numbers"]
        scalars = [
            functools.reduce(jax.lax.add, (jax.lax.mul(pool[i], pool[j]) for i, j in zip(row, column, strict=True)))
            for rows, columns in zip(*map(_grouped, places, batch, contracted), strict=True)
            for row in rows
            for column in columns
        ]
    return [_Entries(scalars, shape)]


def _grouped(places: np.ndarray, batch: Sequence[int], summed: Sequence[int]) -> np.ndarray:
    """With three axes: the batch axes, the free ones, and those that are summed over."""
    groups = batch, [axis for axis in range(places.ndim) if axis not in (*batch, *summed)], summed
    sizes = [math.prod(places.shape[axis] for axis in group) for group in groups]
    return places.transpose([axis for group in groups for axis in group]).reshape(sizes)


def _replay(closed: ClosedJaxpr, arguments: Sequence[Any], budget: float) -> tuple[list[Any], float]:
    """The results, and the budget that is left. What does not depend on an unrolled argument stays whole."""
    jaxpr = closed.jaxpr
    values: dict[Any, Any] = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        varies = any(isinstance(operand, _Entries) for operand in operands)
        if varies and equation.primitive.name == "jit":
            results, budget = _replay(equation.params["jaxpr"], operands, budget)
        elif varies and (cost := _operations(equation)) <= budget:
            results, budget = _unroll(equation, list(map(_Entries.of, operands))), budget - cost
        else:
            results = _bind(equation, *map(_whole, operands))
            results = results if equation.primitive.multiple_results else [results]
            results = [_Entries.of(result) if varies and jnp.shape(result) == () else result for result in results]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars)), budget


def over_particles(function: Callable[..., Any], *clouds: Rows) -> Any:
    """`function` of each particle's vectors. A scalar result becomes an array over particles, and any other `Rows`."""
    if max(map(len, clouds)) > SMALL:
        mapped = jax.vmap(function, in_axes=-1, out_axes=-1)(*map(jnp.asarray, clouds))
        return jax.tree.map(lambda x: x if x.ndim == 1 else x.reshape(-1, x.shape[-1]), mapped)

    examples = [jax.ShapeDtypeStruct((len(rows),), rows[0].dtype) for rows in clouds]
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)

    def one(*particle: Sequence[Array]) -> Any:
        results, _ = _replay(closed, [_Entries(scalars, (len(scalars),)) for scalars in particle], _BUDGET)
        leaves = [tuple(entries.scalars) if entries.shape else _whole(entries) for entries in map(_Entries.of, results)]
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return jax.vmap(one)(*map(tuple, clouds))
