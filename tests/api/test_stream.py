import dataclasses
import pickle
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smoothjax as sj
from tests.support.cases import AR, KEY, ar_series, draw_linear, rms, tracking

KALMAN, LAG = sj.Kalman(), 3
MATRICES = tracking(1.0)
Y = draw_linear(np.random.default_rng(0), 16, **MATRICES)
Y[5], Y[13, 0] = np.nan, np.nan
TRACK = sj.models.LinearGaussian(**MATRICES)
GAPS = np.random.default_rng(1).uniform(0.2, 2, 16)
CASES = {
    "proper": (TRACK, Y, None),
    "diffuse": (sj.models.Structural(1.0, 0.0, np.inf, 0.3, None, 0.1, period=3), 1e4 + Y[:, 0], None),
    "uneven": (sj.models.ConstantVelocity(0.5, 1.0, jnp.zeros(4), 10.0), Y, GAPS),
}


def part(inputs, index):
    return None if inputs is None else inputs[index]


@pytest.mark.parametrize("case", CASES)
def test_a_kalman_stream_is_the_filter_and_the_end_of_the_smoother(case):
    model, y, inputs = CASES[case]
    now, filtered = sj.stream(model, y[:1], inputs=part(inputs, slice(1)), lag=LAG), sj.filter(model, y, inputs=inputs)
    for k in range(1, len(y)):
        now = now.update(y[k], part(inputs, k))
        so_far = sj.smooth(model, np.concatenate([y[: k + 1], np.nan * y[k + 1 :]]), inputs=inputs)
        known, rows = np.isfinite(filtered.stderr[k]), min(k + 1, LAG + 1)
        assert now.ok and now.k == k and np.isnan(now.lagged.state[:-rows]).all()
        assert_allclose(now.stderr, filtered.stderr[k], rtol=1e-7)
        assert_allclose(now.mean[known], filtered.state[k][known], atol=1e-7)
        assert_allclose(now.log_likelihood, so_far.log_likelihood, atol=1e-7)
        assert_allclose(now.lagged.stderr[-rows:], so_far.stderr[: k + 1][-rows:], rtol=1e-7)
        if known.all():
            assert_allclose(now.lagged.state[-rows:], so_far.state[: k + 1][-rows:], atol=1e-7)
    future = part(inputs, slice(2))
    own, whole = now.forecast(2, future), sj.forecast(model, y, steps=2, inputs=inputs, future_inputs=future)
    assert_allclose(*([each.observation.mean, each.observation.stderr] for each in (own, whole)), rtol=1e-7)


@pytest.mark.slow
def test_a_particle_stream_agrees_with_kalman_and_takes_a_guide_for_a_precise_sensor():
    y, method = ar_series(12)[1], sj.Particle(500, 8)
    for model in (AR(), AR(noise=1e-4)):
        now = sj.stream(model, y[:2], method=method, key=KEY, lag=LAG)
        assert_array_equal(np.isnan(now.lagged.state), [True, True, False, False])
        for value in y[2:]:
            now = now.update(value)
        exact = sj.stream(model, y, method=KALMAN, lag=LAG)
        assert now.ok and rms((now.lagged.state - exact.lagged.state) / exact.lagged.stderr) < 0.1
        assert_allclose(now.lagged.stderr, exact.lagged.stderr, rtol=0.1)
        assert abs(now.log_likelihood - exact.log_likelihood) < 4 * now.log_likelihood_stderr < 0.5
    assert_allclose(now.forecast(1).state.stderr, exact.forecast(1).state.stderr, rtol=0.05)


def last(model, y, **options):
    def step(now, value):
        return now.update(value), None

    return jax.lax.scan(step, sj.stream(model, y[:1], **options), y[1:])[0]


@pytest.mark.slow
def test_under_scan_vmap_and_grad():
    ys = np.array([ar_series(12, seed)[1] for seed in range(3)])

    def ours(phi):
        many = jax.vmap(lambda y: last(AR(phi), y, method=KALMAN, lag=1))(ys[:, :-1]).update(ys[:, -1])
        return many.log_likelihood.sum() + many.lagged.stderr.sum()

    def whole(phi):
        found = jax.vmap(lambda y: sj.smooth(AR(phi), y, method=KALMAN))(ys)
        return found.log_likelihood.sum() + found.stderr[:, -2:].sum()

    assert_allclose(jax.jit(jax.value_and_grad(ours))(0.8), jax.jit(jax.value_and_grad(whole))(0.8), rtol=1e-8)


def test_a_bad_observation_loses_nothing():
    before = sj.stream(TRACK, Y[:4], lag=LAG)
    for bad, message in (([1.0, np.inf], "finite"), ([1.0, 2.0, 3.0], "shape")):
        with pytest.raises(ValueError, match=message):
            before.update(np.array(bad))
    with pytest.raises(ValueError, match="without inputs"):
        before.update(Y[4], 1.0)
    failed = jax.jit(sj.Stream.update)(before, np.array([1.0, np.inf]))
    with pytest.warns(sj.StatusWarning, match="INVALID_DATA"):
        failed = failed.update(Y[4])
    assert not failed.ok and np.isnan(failed.state).all() and failed.num_flagged == 2
    assert_allclose(before.update(Y[4]).update(None).state, sj.filter(TRACK, Y).state[5])


def test_named_rows_are_read_by_name_and_laplace_refuses():
    frame = pd.DataFrame(Y, columns=["east", "north"])
    now = sj.stream(TRACK, frame[:4], lag=LAG)
    assert_array_equal(now.update(frame.loc[4, ["north", "east"]]).mean, now.update(Y[4]).mean)
    with pytest.raises(ValueError, match="Laplace cannot take one step"):
        sj.stream(TRACK, Y, method=sj.Laplace())


def test_a_stream_that_outruns_its_matrices_is_not_ok():
    model = dataclasses.replace(TRACK, F=jnp.stack([TRACK.F] * 2))
    with pytest.warns(sj.StatusWarning, match="INVALID_MODEL"):
        sj.stream(model, Y[:2]).update(Y[2])


@pytest.mark.slow
def test_a_saved_stream_goes_on_to_the_same_numbers_in_a_new_process(tmp_path):
    model, method = sj.models.PaperTanh(), sj.Particle(50, 2, proposal="bootstrap")
    now, blank = (sj.stream(model, [0.1 * seed, 0.3], method=method, key=jax.random.key(seed)) for seed in (1, 2))
    eqx.tree_serialise_leaves(tmp_path / "stream.eqx", now)
    expected = float(now.update(0.5).mean)
    assert eqx.tree_deserialise_leaves(tmp_path / "stream.eqx", blank).update(0.5).mean == expected
    code = "import jax, pickle, sys; jax.config.update('jax_enable_x64', True)\n"
    code += "print(float(pickle.load(sys.stdin.buffer).update(0.5).mean))"
    output = subprocess.run([sys.executable, "-c", code], input=pickle.dumps(now), capture_output=True, check=True)
    assert float(output.stdout) == expected and b"smoothjax._" not in pickle.dumps(now)


@pytest.mark.slow
def test_a_million_updates_in_float32():
    y = np.random.default_rng(0).normal(size=1_000_000).astype(np.float32)
    with jax.enable_x64(False):
        now = jax.jit(lambda y: last(AR(), y, method=KALMAN))(y)
        value, stderr = float(now.log_likelihood), float(now.stderr)
    exact = sj.filter(AR(), y.astype(float), method=KALMAN)
    assert_allclose([value, stderr], [exact.log_likelihood, exact.stderr[-1]], rtol=3e-7)


@pytest.mark.parametrize("method", [KALMAN, sj.Laplace()], ids=["Kalman", "Laplace"])
def test_nearby_lengths_share_a_compilation_and_padding_changes_nothing(method, caplog):
    y = ar_series(60)[1]
    sj.smooth(AR(), y, method=method)
    with jax.log_compiles():
        padded = sj.smooth(AR(), y[:51], method=method)
    assert not caplog.records
    plain = jax.jit(lambda y: sj.smooth(AR(), y, method=method))(y[:51])
    for own, other in zip(*map(jax.tree.leaves, (padded, plain)), strict=True):
        assert_allclose(own, other, rtol=1e-10, strict=True)
