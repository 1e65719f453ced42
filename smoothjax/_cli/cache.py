"""Keeping compiled code between runs, in the user's cache folder."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

# A run stores a few megabytes, so this holds about a hundred kinds of run.
MOST_BYTES = 250_000_000


def folder() -> Path:
    if named := os.environ.get("XDG_CACHE_HOME") or (sys.platform == "win32" and os.environ.get("LOCALAPPDATA")):
        return Path(named) / "smoothjax"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "smoothjax"


@contextlib.contextmanager
def compilation_cache(wanted: bool, notes: list[str]) -> Iterator[None]:
    """A cache that the user has set up for JAX is left as it is."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache as jax_cache

    settings, place = {}, None
    if not wanted or os.environ.get("SMOOTHJAX_NO_CACHE"):
        settings = {"jax_enable_compilation_cache": False}
    elif not jax.config.values["jax_compilation_cache_dir"] and (place := _usable_folder(notes)):
        settings = {"jax_compilation_cache_dir": str(place), "jax_persistent_cache_min_compile_time_secs": 0.0}
    before = {name: jax.config.values[name] for name in settings}

    def use(values: dict) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        jax_cache.reset_cache()

    use(settings)
    try:
        yield
    finally:
        use(before)
        if place is not None:
            trim(place, MOST_BYTES)


def _usable_folder(notes: list[str]) -> Path | None:
    try:
        place = folder()
        place.mkdir(mode=0o700, parents=True, exist_ok=True)  # Private, since what is in it gets run.
        if os.access(place, os.W_OK):
            return place
    except (OSError, RuntimeError):
        pass
    notes.append("the cache folder cannot be written, so each run compiles afresh; set XDG_CACHE_HOME")
    return None


def trim(place: Path, most_bytes: int) -> None:
    """Delete JAX's least recently used entries, and nothing else. Its own limit needs a further package."""
    with contextlib.suppress(OSError):  # Another run may be trimming too.
        entries = [(entry, entry.stat()) for entry in place.glob("*-cache") if entry.is_file()]
        for entry, status in sorted(entries, key=lambda each: -max(each[1].st_atime, each[1].st_mtime)):
            most_bytes -= status.st_size
            if most_bytes < 0:
                entry.unlink()
