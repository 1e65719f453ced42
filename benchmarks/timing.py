"""Time a call, with compilation apart. JAX is not imported, so that every peer's environment can use this."""

import json
import resource
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple


class Timing(NamedTuple):
    first: float  # wall seconds of the first call
    compile: float  # first minus wall, at least zero
    wall: float  # wall seconds of the fastest later call
    cpu: float  # CPU seconds of that same call, over all threads of this process
    peak_mb: float  # of the whole process so far, imports and compilation included
    output: Any  # of the last call

    def figures(self):
        """Every field but the output, by name."""
        return {name: round(value, 5) for name, value in self._asdict().items() if name != "output"}


def measure(fn, repeats):
    """Call `fn()` once cold and `repeats` times warm. It must wait for its result (`jax.block_until_ready`)."""
    if repeats < 1:
        raise ValueError(f"repeats must be at least 1, got {repeats}")
    runs = []
    for _ in range(1 + repeats):
        output = None  # a result kept through the next call would count twice in the peak
        wall, cpu = time.perf_counter(), time.process_time()
        output = fn()
        runs.append((time.perf_counter() - wall, time.process_time() - cpu))
    first, (wall, cpu) = runs[0][0], min(runs[1:])
    return Timing(first, max(first - wall, 0.0), wall, cpu, peak_mb(), output)


def once(fn):
    """Wall seconds and the output of one call, for a peer that compiles nothing and takes long."""
    start = time.perf_counter()
    output = fn()
    return time.perf_counter() - start, output


def peak_mb():
    """The largest resident size that this process has had, in MiB."""
    if sys.platform == "linux":
        # ru_maxrss survives exec there, so a small child would report its parent's size.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def emit(**fields):
    """Print the fields as one line of JSON."""
    print(json.dumps(fields, default=float), flush=True)


def in_turns(calls, rounds):
    """Each call's fastest wall seconds. They take turns, so that a slow spell of the machine hits all alike."""
    return [
        min(column) for column in zip(*([measure(call, 1).wall for call in calls] for _ in range(rounds)), strict=True)
    ]
