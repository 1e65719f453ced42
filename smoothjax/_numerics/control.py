"""Control flow that runs in Python in a bare call, and as `lax`'s under a transformation.

So a driver is written once. A bare call compiles only the stages that it reaches, and gives what it gives under `jit`.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jax.custom_batching import custom_vmap
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Bool, Int

from .derivatives import recomputed
from .trees import is_traced, select, take
from .types import Flag

State = TypeVar("State")
Output = TypeVar("Output")

with eval_context():  # The package loads lazily, and so perhaps under a transformation.
    _NO_TRANSFORMATION = get_opaque_trace_state()

# Reverse mode may store a scan's carry at every step. Past this many bytes, it stores a square root of the steps.
MOST_STORED_BYTES = 100e6


def is_bare() -> bool:
    """Whether this code runs outside `jit`, `vmap`, `grad` and every other transformation."""
    return get_opaque_trace_state() == _NO_TRANSFORMATION


@custom_vmap
def any_in_batch(flags: Bool[Array, "..."]) -> Flag:
    """Whether any flag is set, in any member of any enclosing `vmap`.

    The result is not batched, so a `cond` on it stays a branch. On a batched flag it would run both sides.
    """
    return flags.any()


@any_in_batch.def_vmap
def _(size: int, batched: Any, flags: Bool[Array, "..."]) -> tuple[Flag, bool]:
    return any_in_batch(flags), False


def if_any(flags: Any, needed: Callable[[], Output], otherwise: Callable[[], Output]) -> Output:
    """`needed()` if any flag is set. Under `vmap` one member decides for all, so it must be right for all."""
    if is_traced(flags):
        return jax.lax.cond(any_in_batch(flags), needed, otherwise)
    return needed() if np.any(flags) else otherwise()


def while_loop(goes_on: Callable[[State], Any], body: Callable[[State], State], state: Any) -> State:
    if not is_bare():
        return jax.lax.while_loop(goes_on, body, state)
    while goes_on(state):
        state = body(state)
    return state


def placeholder(function: Callable[..., Any], *arguments: Any) -> Any:
    """A loop's first state, where the first turn replaces it by `function`'s result. Only a traced loop needs one."""
    return None if is_bare() else jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


def map_rows(function: Callable[[Any], Output], rows: Any) -> Output:
    """`lax.map`, for a few rows that each take long."""
    if not is_bare():
        return jax.lax.map(function, rows)
    outputs = [function(take(rows, i)) for i in range(len(jax.tree.leaves(rows)[0]))]
    return jax.tree.map(lambda *each: each[0][None] if len(each) == 1 else np.stack(each), *outputs)


def map_or_single(function: Callable[[Any], Output], rows: Any) -> Output:
    """`vmap`, without the cost of tracing it where there is one row."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.vmap(function)(rows)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x.reshape(x.shape[1:]), rows)))


def scan(
    body: Callable[[State, Any], tuple[State, Output]],
    start: State,
    rows: Any,
    count: Int[Array, ""] | None,
    reverse: bool = False,
) -> tuple[State, Output]:
    """`lax.scan` over the first `count` rows; the other outputs are zero. So padding a series costs no steps.

    Reverse mode needs a fixed number of steps, so anything that may be differentiated has no `count`.
    """
    if count is None:
        return jax.lax.scan(body, start, rows, reverse=reverse)
    body, length = jax.jit(body), len(jax.tree.leaves(rows)[0])
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), jax.eval_shape(body, start, row)[1])
    read, write = _row_access(0)

    def step(i: Array, state: tuple[State, Output]) -> tuple[State, Output]:
        k = count - 1 - i if reverse else i
        carry, output = body(state[0], read(rows, k))
        return carry, write(state[1], output, k)

    return jax.lax.fori_loop(0, count, step, (start, blank))


@functools.cache
def _row_access(axis: int) -> tuple[Callable, Callable]:
    """Reading and writing row k of some tables. Under `vmap` JAX's own would become checked gathers and scatters."""
    unchecked: Any = dict(axis=axis, allow_negative_indices=False)

    @custom_vmap
    def read(tables: Any, k: Array) -> Any:
        return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, k, keepdims=False, **unchecked), tables)

    @custom_vmap
    def write(tables: Any, rows: Any, k: Array) -> Any:
        return jax.tree.map(lambda x, row: jax.lax.dynamic_update_index_in_dim(x, row, k, **unchecked), tables, rows)

    @read.def_vmap
    def _(size: int, batched: list, tables: Any, k: Array) -> tuple[Any, Any]:
        many, single = eqx.partition(tables, batched[0])
        return eqx.combine(_row_access(axis + 1)[0](many, k), read(single, k)), batched[0]

    @write.def_vmap
    def _(size: int, batched: list, tables: Any, rows: Any, k: Array) -> tuple[Any, Any]:
        either = jax.tree.map(operator.or_, *batched[:2])
        both = jax.tree.map(
            lambda x, has, needs: x if has or not needs else jnp.broadcast_to(x, (size, *x.shape)),
            [tables, rows],
            batched[:2],
            [either] * 2,
        )
        many, single = eqx.partition(both, [either] * 2)
        return eqx.combine(_row_access(axis + 1)[1](*many, k), write(*single, k)), either

    return read, write


def scan_recomputed(
    body: Callable[[State, Any], tuple[State, Output]], start: State, rows: Any, count: Any, reverse: bool = False
) -> tuple[State, Output]:
    """`scan`, for a body whose intermediate arrays are too many to store for reverse mode."""
    return scan(recomputed(body) if count is None else body, start, rows, count, reverse)


def scan_in_chunks(
    body: Callable[[State, Any], tuple[State, Output]], start: State, rows: Any, count: Int[Array, ""] | None
) -> tuple[State, Output]:
    """`scan`. A long one with a large carry is run again, a chunk at a time, in reverse mode."""
    length = len(jax.tree.leaves(rows)[0])
    if count is not None or length * sum(leaf.nbytes for leaf in jax.tree.leaves(start)) <= MOST_STORED_BYTES:
        return scan(body, start, rows, count)

    def step(carry: State, row: tuple[Any, Flag]) -> tuple[State, Output]:
        moved, output = body(carry, row[0])
        return select(row[1], moved, carry), output

    # The last row is repeated to fill the last chunk, and what follows from that is dropped.
    size = math.isqrt(length)
    index = np.arange(-(-length // size) * size).reshape(-1, size)
    chunks = take(rows, np.minimum(index, length - 1)), index < length
    last, outputs = jax.lax.scan(recomputed(functools.partial(jax.lax.scan, step)), start, chunks)
    return last, jax.tree.map(lambda x: x.reshape(index.size, *x.shape[2:])[:length], outputs)
