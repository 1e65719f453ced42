import os
import subprocess
import sys

import pytest

from smoothjax._staging.memory_maps import is_near_limit

KERNEL = b"".join(b"7f00-7f01 %s 00000000 00:00 0 \n" % mode for mode in (b"r-xp", b"r--p", b"rw-p"))
LIBRARY = b"7f00-7f01 r-xp 00000000 08:01 4242 /usr/lib/libm.so\n"

# Its own process, since it needs XLA's default code generator and empties the caches that other tests share.
MANY_PROGRAMS = """
import jax, numpy as np, smoothjax as sj
from smoothjax._staging import memory_maps

def maps():
    return len(open("/proc/self/maps").readlines())

def simulate(length, key=jax.random.key(0)):
    return sj.simulate(sj.models.PaperLinear(), length, key=key)[0]

def batch(size):
    return jax.vmap(lambda key: simulate(5, key))(jax.random.split(jax.random.key(0), size))

traces = []
users = jax.jit(lambda x: traces.append(x) or 2 * x)
first, _, _ = np.asarray(simulate(5)), batch(2), users(1.0)
start = maps()
for length in (20, 40, 80, 160):
    simulate(length)
grown = maps()
memory_maps._INTERVAL = 0
memory_maps._is_near_limit_now = lambda: maps() > (start + grown) / 2
batch(3)  # JAX has kept the trace, and compiles it for a new batch size.
assert maps() < grown, (start, grown, maps())
users(1.0)
assert len(traces) == 1
assert np.array_equal(simulate(5), first)
"""


@pytest.mark.parametrize(
    ("kernels", "libraries", "expected"),
    [(10_000, 500, False), (17_000, 500, True), (10_000, 30_000, True), (10, 60_000, False)],
)
def test_the_limit_is_near_only_where_freeing_code_would_help(kernels, libraries, expected):
    assert is_near_limit(KERNEL * kernels + LIBRARY * libraries, 65_530) == expected


@pytest.mark.skipif(sys.platform != "linux", reason="The limit is Linux's.")
def test_our_compiled_code_is_freed_near_the_limit_and_the_users_stays():
    environment = os.environ | {"XLA_FLAGS": "", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run([sys.executable, "-c", MANY_PROGRAMS], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
