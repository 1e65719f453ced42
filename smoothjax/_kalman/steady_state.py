"""Skipping the steps of a time-invariant model at which the covariance has stopped changing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from .._numerics.linalg import epsilon
from .._numerics.types import Flag
from .square_root import one_series
from .update import Matrices, Update, compute_update

_STRIDE = 128


def update_unless_settled(previous: Update, settled: Flag, model: Matrices, linking: bool) -> tuple[Update, Flag]:
    """Once a step leaves the root as it was, to the last digits, the next step with the same model is a copy."""

    def compute(root: Float[Array, "p p B"], model: Matrices) -> tuple[Update, Bool[Array, " B"]]:
        update = compute_update(root, model, linking, for_draws=False)
        unchanged = jnp.abs(update.root - root) <= 2 * epsilon(root) * jnp.abs(root)
        return update, unchanged.all(axis=(0, 1))

    return jax.lax.cond(
        _in_every_series(settled), lambda: (previous, settled), lambda: one_series(compute)(previous.root, model)
    )


@custom_vmap
def _in_every_series(flags: Bool[Array, "..."]) -> Flag:
    return flags.all()


@_in_every_series.def_vmap
def _(size: int, batched: Any, flags: Bool[Array, "..."]) -> tuple[Flag, bool]:
    return _in_every_series(flags), False


def is_long(length: int) -> bool:
    """Whether `all_updates` can save more than its own loop costs."""
    return length >= 8 * _STRIDE


def all_updates(
    start: Update, model_at: Callable[[Array], Matrices], as_before: Bool[Array, " T"], linking: bool
) -> Update:
    """Every step's update, with settled stretches written many steps at a time. It has no derivative.

    `as_before` marks the steps whose model is that of the step before.
    """
    length = len(as_before)
    ahead = jnp.pad(as_before, (0, _STRIDE))

    def write(table: Update, update: Update, k: Array, count: int) -> Update:
        copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), update)
        return jax.tree.map(lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, k, 0), table, copies)

    def may_stride(state: tuple[Array, Update, Update, Flag]) -> Flag:
        k, _, _, settled = state
        return _in_every_series(settled & jax.lax.dynamic_slice_in_dim(ahead, k, _STRIDE))

    def stride(state: tuple[Array, Update, Update, Flag]) -> tuple:
        k, table, update, settled = state
        return k + _STRIDE, write(table, update, k, _STRIDE), update, settled

    def step(state: tuple[Array, Update, Update, Flag]) -> tuple:
        k, table, update, settled = state
        update, settled = update_unless_settled(update, settled & as_before[k], model_at(k), linking)
        return k + 1, write(table, update, k, 1), update, settled

    def stretch(state: tuple[Array, Update, Update, Flag]) -> tuple:
        end = jnp.minimum(state[0] + _STRIDE, length)
        return jax.lax.while_loop(may_stride, stride, jax.lax.while_loop(lambda state: state[0] < end, step, state))

    table = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), start)
    return jax.lax.while_loop(lambda state: state[0] < length, stretch, (jnp.int32(0), table, start, jnp.array(False)))[
        1
    ]
