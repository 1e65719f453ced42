"""The steady-state filter: reusing the last update once a time-invariant model's covariance has converged.

The update is computed again whenever the pattern of missing components changes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.control import any_in_batch
from ..._numerics.linalg import epsilon
from ..._numerics.types import Flag
from .gram_schmidt import for_one_series
from .update import SystemMatrices, Update, compute_update

# The filter is steady once no entry of the root changes by more than this many epsilons in a step. Rounding
# can keep the last digit from ever repeating, and a looser test would freeze a slowly moving root.
_STEADY_EPS = 2
# The steps that `all_updates` copies at once, and the blocks that a series needs for it. They affect only speed.
_BLOCK = 128
_MIN_BLOCKS = 8


def update_unless_steady(previous: Update, steady: Flag, model: SystemMatrices, smoothing: bool) -> tuple[Update, Flag]:
    """The next update, which is a copy of `previous` if `steady`; and whether the filter is steady after it."""

    def compute(root: Float[Array, "p p B"], model: SystemMatrices) -> tuple[Update, Bool[Array, " B"]]:
        update = compute_update(root, model, smoothing, for_draws=False)
        unchanged = jnp.abs(update.root - root) <= _STEADY_EPS * epsilon(root) * jnp.abs(root)
        return update, unchanged.all(axis=(0, 1))

    return jax.lax.cond(
        ~any_in_batch(~steady), lambda: (previous, steady), lambda: for_one_series(compute)(previous.root, model)
    )


def is_long(length: int) -> bool:
    """Whether `all_updates` can save more than its own loop costs."""
    return length >= _MIN_BLOCKS * _BLOCK


def all_updates(
    start: Update, model_at: Callable[[Array], SystemMatrices], same_as_previous: Bool[Array, " T"], smoothing: bool
) -> Update:
    """Every step's update, with steady stretches copied a block at a time. It has no derivative.

    `same_as_previous` marks the steps whose model is that of the step before.
    """
    length = len(same_as_previous)
    padded = jnp.pad(same_as_previous, (0, _BLOCK))

    def write(table: Update, update: Update, k: Array, count: int) -> Update:
        copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), update)
        return jax.tree.map(lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, k, 0), table, copies)

    def can_copy_block(state: tuple[Array, Update, Update, Flag]) -> Flag:
        k, _, _, steady = state
        return ~any_in_batch(~(steady & jax.lax.dynamic_slice_in_dim(padded, k, _BLOCK)))

    def copy_block(state: tuple[Array, Update, Update, Flag]) -> tuple:
        k, table, update, steady = state
        return k + _BLOCK, write(table, update, k, _BLOCK), update, steady

    def step(state: tuple[Array, Update, Update, Flag]) -> tuple:
        k, table, update, steady = state
        update, steady = update_unless_steady(update, steady & same_as_previous[k], model_at(k), smoothing)
        return k + 1, write(table, update, k, 1), update, steady

    def compute_then_copy(state: tuple[Array, Update, Update, Flag]) -> tuple:
        end = jnp.minimum(state[0] + _BLOCK, length)
        return jax.lax.while_loop(
            can_copy_block, copy_block, jax.lax.while_loop(lambda state: state[0] < end, step, state)
        )

    table = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), start)
    first = (jnp.int32(0), table, start, jnp.array(False))
    return jax.lax.while_loop(lambda state: state[0] < length, compute_then_copy, first)[1]
