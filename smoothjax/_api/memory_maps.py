"""Keeping compiled code within Linux's limit on the memory maps of a process.

On a CPU, XLA maps each kernel on its own and JAX keeps every program that it has compiled. A verb has hundreds of
kernels, so a few dozen models reach the usual limit of 65,530 maps, where XLA aborts the interpreter.
"""

from pathlib import Path

import jax

_MAPS_PER_KERNEL = 3  # Its code, constants and data.
# Code may take this share of the maps that nothing else uses. At the usual limit that leaves 16,000, and the gradient
# of `smooth` with both particle filters, among the largest programs, took 3,200.
_CODE_SHARE = 0.75


def make_room_to_compile() -> None:
    """Empty JAX's caches if the limit is near. That costs compiling again, and changes no result.

    Reading the maps takes milliseconds, so call this inside a jitted function, where it runs only on tracing.
    """
    try:
        maps, limit = Path("/proc/self/maps").read_bytes(), _map_limit()
    except OSError:
        return  # Not Linux.
    if is_near_limit(maps, limit):
        jax.clear_caches()


def is_near_limit(maps: bytes, limit: int) -> bool:
    # Compiled code is executable and has no file behind it. Emptying the caches frees no other map.
    code = _MAPS_PER_KERNEL * maps.count(b" r-xp 00000000 00:00 0 ")
    others = maps.count(b"\n") - code
    return code > _CODE_SHARE * (limit - others)


def _map_limit() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())
