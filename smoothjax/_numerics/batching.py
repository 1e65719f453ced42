"""Branching under `vmap`."""

from typing import Any

from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from .types import Flag


@custom_vmap
def any_in_batch(flags: Bool[Array, "..."]) -> Flag:
    """Whether any flag is set, in any member of any enclosing `vmap`.

    The result is not batched, so a `cond` on it stays a branch. On a batched flag it would run both sides.
    """
    return flags.any()


@any_in_batch.def_vmap
def _(size: int, batched: Any, flags: Bool[Array, "..."]) -> tuple[Flag, bool]:
    return any_in_batch(flags), False
