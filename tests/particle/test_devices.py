import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import smoothjax as sj
from tests.support.cases import AR, KEY, Pendulum

ROOT = Path(__file__).parents[2]
ON_THREE_DEVICES = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_enable_x64", True)
import smoothjax as sj
from tests.support.cases import AR, KEY, ar_series

mesh = jax.make_mesh((3,), ("devices",))
y = ar_series(12)[1]

def run(mesh):
    def loss(model):
        result = sj.smooth(model, y, method=sj.Particle(100, 7, mesh=mesh, batch_size=2, proposal="bootstrap"), key=KEY)
        return (result.state**2 + result.stderr).sum() + result.log_likelihood, result.diagnostics.repeat_states
    return jax.tree.leaves(jax.jit(jax.value_and_grad(loss, has_aux=True))(AR()))

for shared, alone in zip(run(mesh), run(None), strict=True):
    np.testing.assert_allclose(shared, alone, rtol=1e-8, atol=1e-10)

series = np.stack([ar_series(12, seed)[1] for seed in range(6)])
rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("series",)), jax.P("series"))
states = jax.jit(jax.vmap(lambda y: sj.smooth(AR(), y, method=sj.Kalman()).state))(jax.device_put(series, rows))
assert states.sharding.shard_shape(states.shape) == (2, 12)
np.testing.assert_allclose(states[5], sj.smooth(AR(), series[5], method=sj.Kalman()).state)

options = dict(method=sj.Kalman(), free="sigma")
shared, alone = (sj.fit_each(AR(), sj.Batch(series[:4]), mesh=each, **options) for each in (mesh, None))
np.testing.assert_allclose(shared.log_likelihood, alone.log_likelihood)
"""
ON_EXPLICIT_AXES = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
import smoothjax as sj
from tests.support.cases import AR, KEY, ar_series

mesh = jax.make_mesh((2, 2), ("series", "other"), (jax.sharding.AxisType.Explicit,) * 2)
series = np.stack([ar_series(12, seed)[1] for seed in range(4)])
shared = jax.device_put(series, jax.NamedSharding(mesh, jax.P("series")))

def likelihood(method):
    return lambda y: sj.log_likelihood(AR(), y, method=method, key=KEY)

for method in (sj.Laplace(), sj.Particle(100, 3)):
    each = jax.vmap(likelihood(method))(shared)
    assert each.sharding.shard_shape(each.shape) == (2,)
    np.testing.assert_allclose(each, [likelihood(method)(y) for y in series], rtol=1e-10)

def loss(model, series):
    return jax.vmap(lambda y: (sj.smooth(model, y, method=sj.Kalman()).state ** 2).sum())(series).sum()

gradients = [jax.tree.leaves(jax.jit(jax.grad(loss))(AR(), batch)) for batch in (shared, series)]
np.testing.assert_allclose(*gradients, rtol=1e-10)

with jax.set_mesh(mesh):
    spread = likelihood(sj.Particle(100, 3, mesh=mesh))(series[0])
np.testing.assert_allclose(spread, likelihood(sj.Particle(100, 3))(series[0]), rtol=1e-10)
"""


@pytest.mark.slow
def test_a_mesh_that_does_not_divide_the_repeats_changes_nothing():
    subprocess.run([sys.executable, "-c", ON_THREE_DEVICES], cwd=ROOT, check=True, timeout=400)


@pytest.mark.slow
def test_a_mesh_with_explicit_axes_changes_nothing():
    subprocess.run([sys.executable, "-c", ON_EXPLICIT_AXES], cwd=ROOT, check=True, timeout=400)


@pytest.mark.slow
def test_the_cluster_script_as_two_processes_on_loopback(tmp_path):
    """gloo takes its address from the host name, so both run in namespaces that have only `lo` and `localhost`."""
    isolate = "hostname localhost && ip link set lo up"
    if not all(map(shutil.which, ("unshare", "ip", "hostname"))):
        pytest.skip("needs the commands unshare, ip and hostname")
    probe = subprocess.run(["unshare", "-n", "-u", "sh", "-c", isolate], capture_output=True, text=True)
    if probe.returncode:
        pytest.skip(f"may not make network namespaces: {probe.stderr.strip()}")
    launch = 'timeout 200 "$0" "$1" --coordinator 127.0.0.1:29500 --processes 2 --process'
    command = f"{isolate} && ({launch} 1 & {launch} 0 && wait $!)"
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    done = subprocess.run(
        ["unshare", "-n", "-u", "sh", "-c", command, sys.executable, ROOT / "docs/cluster/smooth.py"],
        cwd=tmp_path,
        env=environment | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    report = json.loads(next(line for line in done.stdout.splitlines() if line.startswith("{")))
    assert report["processes"] == report["devices"] == 2 and report["ok"]
    assert report["error"] < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [sj.Particle(50, 2, proposal="bootstrap"), sj.Kalman(), sj.Laplace()], ids=lambda m: type(m).__name__
)
def test_every_verb_and_its_gradient_lowers_for_cuda(method):
    class Pair(AR):
        def initial(self):
            return sj.Normal(jnp.zeros(2), 1.0)

        def transition(self, x, k, u):
            return sj.Normal(self.phi * jnp.ones((2, 2)) @ x, self.sigma)

    def everything(model, y):
        shared = dict(method=method, key=KEY)
        total = sj.smooth(model, y, **shared).stderr.sum() + sj.log_likelihood(model, y, **shared)
        total += sj.sample(model, y, num_paths=4, **shared).paths.sum() + sj.simulate(model, 3, key=KEY)[1].sum()
        total += sj.forecast(model, y, steps=2, **shared).observation.mean.sum()
        return total if isinstance(method, sj.Laplace) else total + sj.filter(model, y, **shared).state.sum()

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(jax.value_and_grad(everything)), platforms=["cuda"])(
            Pair(), jnp.ones((5, 2))
        )
    lines = exported.mlir_module().splitlines()
    assert not [line for line in lines if "callback" in line and "custom_call" in line]
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.slow
def test_the_choice_of_a_guide_lowers_for_cuda():
    def smooth(model, y):
        return sj.smooth(model, y, method=sj.Particle(50, 2), key=KEY).state

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(smooth), platforms=["cuda"])(Pendulum(), jnp.ones(5))
    assert not [line for line in exported.mlir_module().splitlines() if "callback" in line and "custom_call" in line]
