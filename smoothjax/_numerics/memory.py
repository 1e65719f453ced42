"""Refusing work that the device has too little memory for."""

import math
import os
from pathlib import Path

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


def _device_memory() -> float:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    if not hasattr(os, "sysconf"):
        return math.inf
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container = Path("/sys/fs/cgroup/memory.max")
    text = container.read_text().strip() if container.is_file() else ""
    return min(physical, int(text)) if text.isdigit() else physical
