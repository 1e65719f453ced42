"""Refusing work that the device has too little memory for."""

import math
import os
from pathlib import Path
from typing import Any

import jax


def check_memory(needed: float, remedy: str) -> None:
    """Refuse at once a request for more bytes than the device has.

    Callers count the large arrays that must exist at once. That is a lower bound, so that nothing that fits is refused.
    """
    available = _device_memory()
    if needed > available:
        raise ValueError(
            f"This call needs about {needed / 1e9:,.1f} GB of memory and the device has {available / 1e9:,.1f} GB; "
            f"lower {remedy}."
        )


def default_device() -> Any:
    """Where a call on uncommitted arrays runs, which `jax.default_device` may have changed."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def _device_memory() -> float:
    if limit := (default_device().memory_stats() or {}).get("bytes_limit"):
        return limit
    if not hasattr(os, "sysconf"):
        return math.inf
    return min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), cgroup_limit(Path("/")))


def cgroup_limit(root: Path) -> float:
    """The least limit on this process's control group and those above it, under version 1 or 2."""
    mount, limits = root / "sys/fs/cgroup", [math.inf]
    # A container sees its own group as the root, so the roots count even if no listed path exists.
    for line in ["0::/", "0:memory:/", *_read(root / "proc/self/cgroup").splitlines()]:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        base, name = (mount / "memory", "memory.limit_in_bytes") if controllers else (mount, "memory.max")
        own = Path(group.lstrip("/"))
        limits += [int(text) for folder in (own, *own.parents) if (text := _read(base / folder / name)).isdigit()]
    return min(limits)


def _read(file: Path) -> str:
    try:
        return file.read_text().strip()
    except OSError:
        return ""
