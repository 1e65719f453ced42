"""Keeping compiled code within Linux's limit on the memory maps of a process.

On a CPU, XLA maps each kernel on its own and JAX keeps every program that it has compiled. Enough models reach the
usual limit of 65,530 maps, where XLA aborts the interpreter.
"""

import gc
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._numerics.trees import Tree, is_traced

_MAPS_PER_KERNEL = 3  # Its code, constants and data.
# Code may take this share of the maps that nothing else uses. At the usual limit that leaves 16,000, five times what
# the gradient of `smooth` with both particle filters takes.
_CODE_SHARE = 0.75
# Reading the maps takes up to 30 ms, so it is done at most this often, in seconds. XLA makes under 500 in that time.
_INTERVAL = 1.0


class Releasable:
    """A jitted function of ours, whose compiled code can be freed without touching the user's."""

    everyone: ClassVar[list["Releasable"]] = []
    last_check: ClassVar[float] = -math.inf

    def __init__(self, make: Callable[[], Callable]) -> None:
        self._make, self.function = make, make()
        self.everyone.append(self)

    def release(self) -> None:
        self.function = self._make()


def make_room() -> None:
    """If the limit is near, free our compiled code; and only if that is not enough, everyone's. No result changes."""
    if time.monotonic() - Releasable.last_check < _INTERVAL:
        return
    Releasable.last_check = time.monotonic()
    if _is_near_limit_now():
        for each in Releasable.everyone:
            each.release()
        gc.collect()
        if _is_near_limit_now():
            jax.clear_caches()


# The identity, which checks the maps when it is lowered. Tracing would be too seldom: `vmap` and `grad` compile new
# programs from a trace that JAX has kept.
_guard_p = Primitive("make_room")
_guard_p.def_impl(lambda x: x)
_guard_p.def_abstract_eval(lambda x: x)
mlir.register_lowering(_guard_p, lambda context, x: make_room() or [x])
ad.primitive_jvps[_guard_p] = lambda primals, tangents: (_guard_p.bind(*primals), tangents[0])
batching.defvectorized(_guard_p)


def make_room_when_compiled(outputs: Tree) -> Tree:
    """The same outputs. Any program that computes one of them calls `make_room` before it compiles."""

    def is_number(leaf: Any) -> bool:
        return is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.number)

    return jax.tree.map(lambda leaf: _guard_p.bind(leaf) if is_number(leaf) else leaf, outputs)


def _is_near_limit_now() -> bool:
    try:
        return is_near_limit(Path("/proc/self/maps").read_bytes(), _map_limit())
    except OSError:
        return False  # Not Linux.


def is_near_limit(maps: bytes, limit: int) -> bool:
    # Compiled code is executable and has no file behind it. Emptying the caches frees no other map.
    code = _MAPS_PER_KERNEL * maps.count(b" r-xp 00000000 00:00 0 ")
    others = maps.count(b"\n") - code
    return code > _CODE_SHARE * (limit - others)


def _map_limit() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())
