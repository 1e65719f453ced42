import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import smoothjax as sj
from tests.support.cases import AR, KEY, ar_series


def test_new_values_never_recompile():
    traces = []

    @jax.jit
    def use(model):
        traces.append(model)
        return model.phi

    for phi in (0.5, 0, np.float64(0.1), jnp.asarray(0.2), np.array(0.3)):
        assert use(AR(phi=phi)) == phi
    assert len(traces) == 1


def test_lists_become_arrays_and_counts_stay():
    class Mixed(sj.Model):
        matrix: jax.Array
        order: int
        size: int = eqx.field(static=True)

    model = Mixed([[1, 0], [0, 1]], 3, 2)
    assert model.matrix.dtype == np.float64
    assert (type(model.order), type(model.size)) == (int, int)


def test_simulate_draws_from_the_model():
    x, y = sj.simulate(AR(), 20_000, key=KEY)
    assert_allclose(
        [np.std(x[1:] - 0.9 * x[:-1]), np.std(y - x), np.polyfit(x[:-1], x[1:], 1)[0]], [0.5, 1, 0.9], rtol=0.02
    )


def test_lists_columns_and_masked_arrays_are_the_same_series():
    _, y = ar_series()
    expected = sj.smooth(AR(), y, method=sj.Kalman()).state
    masked = np.ma.array(np.nan_to_num(y, nan=1e9), mask=np.isnan(y))
    for form in (y.tolist(), y[:, None], masked, [None if np.isnan(value) else value for value in y]):
        assert_allclose(sj.smooth(AR(), form, method=sj.Kalman()).state, expected)


def test_importing_changes_no_setting_and_loads_no_extra():
    script = """
import sys, smoothjax as sj
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
[getattr(sj, name) for name in dir(sj)]
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"pandas", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
