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
from smoothjax._api import memory_maps

def maps():
    return len(open("/proc/self/maps").readlines())

def simulate(length):
    return np.asarray(jax.tree.leaves(sj.simulate(sj.models.PaperLinear(), length, key=jax.random.key(0)))[0])

first = simulate(5)
start = maps()
for length in range(6, 10):
    simulate(length)
grown = maps()
memory_maps._map_limit = lambda: grown
jax.jit(lambda key: sj.simulate(sj.models.PaperLinear(), 10, key=key))(jax.random.key(0))
assert maps() < (start + grown) / 2, (start, grown, maps())
assert np.array_equal(simulate(5), first)
"""


@pytest.mark.parametrize(
    ("kernels", "libraries", "expected"),
    [(10_000, 500, False), (17_000, 500, True), (10_000, 30_000, True), (10, 60_000, False)],
)
def test_the_limit_is_near_only_where_freeing_code_would_help(kernels, libraries, expected):
    assert is_near_limit(KERNEL * kernels + LIBRARY * libraries, 65_530) == expected


@pytest.mark.skipif(sys.platform != "linux", reason="The limit is Linux's.")
def test_compiled_code_is_freed_near_the_limit_and_results_stay():
    environment = os.environ | {"XLA_FLAGS": "", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run([sys.executable, "-c", MANY_PROGRAMS], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
