"""`Kalman` and `Laplace` against conditioning the whole Gaussian at once."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import smoothjax as sj
from smoothjax.models import LinearGaussian
from tests.support.cases import KEY, draw_linear, random_linear
from tests.support.reference import dense

LENGTH = 12
SEEDS = st.integers(0, 2**32 - 1)


def gapped(rng, matrices, share, length=LENGTH):
    y = draw_linear(rng, length, **matrices)
    return np.where(rng.uniform(size=y.shape) < share, np.nan, y)


def assert_agrees(result, exact, units=1.0, atol=1e-7):
    squares = np.outer(units, units)
    assert result.ok
    assert_allclose(np.array(result.state) / units, exact.state, atol=atol)
    assert_allclose(np.array(result.cov) / squares, exact.cov, atol=atol)
    assert_allclose(np.array(result.lag_one_cov) / squares, exact.lag_one_cov, atol=atol)
    assert_allclose(result.log_likelihood, exact.log_likelihood, atol=atol)


@pytest.mark.parametrize("method", [sj.Kalman(), sj.Laplace()], ids=["Kalman", "Laplace"])
@given(seed=SEEDS, share=st.floats(0, 0.9), decades=st.floats(0, 12))
def test_any_model_gaps_and_units(method, seed, share, decades):
    rng = np.random.default_rng(seed)
    m = random_linear(rng)
    y, units = gapped(rng, m, share), 10 ** rng.uniform(-decades, decades, 3)
    squares = np.outer(units, units)
    scaled = LinearGaussian(
        units[:, None] * m["F"] / units, m["H"] / units, m["Q"] * squares, m["R"], m["m0"] * units, m["P0"] * squares
    )
    assert_agrees(sj.smooth(scaled, y, method=method), dense(y, **m), units)


@given(
    seed=SEEDS, share=st.floats(0, 0.5), ranks=st.sampled_from([(0, 2, 3), (1, 2, 0), (1, 1, 3), (3, 0, 3), (2, 1, 1)])
)
def test_singular_covariances(seed, share, ranks):
    rng = np.random.default_rng(seed)
    m = random_linear(rng)
    for name, rank in zip(("Q", "R", "P0"), ranks, strict=True):
        root = np.linalg.qr(rng.normal(size=m[name].shape))[0][:, :rank]
        m[name] = root @ root.T
    y = gapped(rng, m, share)
    assert_agrees(sj.smooth(LinearGaussian(**m), y), dense(y, **m), atol=1e-5)


@given(seed=SEEDS)
def test_the_filter_is_the_smoother_of_the_past(seed):
    rng = np.random.default_rng(seed)
    m = random_linear(rng)
    y, k = gapped(rng, m, 0.3), rng.integers(LENGTH)
    result, exact = sj.filter(LinearGaussian(**m), y), dense(y[: k + 1], **m)
    assert_allclose(result.state[k], exact.state[-1], atol=1e-9)
    assert_allclose(result.cov[k], exact.cov[-1], atol=1e-9)


def test_a_settled_filter_wakes_at_a_gap_alone_and_in_a_batch():
    rng = np.random.default_rng(0)
    each = [random_linear(rng) for _ in range(2)]
    series = np.stack([gapped(rng, m, 0, 150) for m in each])
    series[0, 100:103, 1], series[1, 120] = np.nan, np.nan
    results = jax.vmap(sj.smooth)(jax.tree.map(lambda *x: np.stack(x), *(LinearGaussian(**m) for m in each)), series)
    assert results.ok.shape == (2,) and "2 series" in repr(results)
    for i, m in enumerate(each):
        assert_agrees(jax.tree.map(lambda x, i=i: x[i], results), dense(series[i], **m))


@pytest.mark.slow
def test_a_long_settled_series_agrees_with_the_same_model_stepped_through():
    class Stepped(LinearGaussian):
        """Naming the step hides that the model is time-invariant."""

        def observation(self, x, k, u):
            return sj.MultivariateNormal(self.H @ x, self.R + 0 * k)

    def run(model, y):
        result = sj.smooth(model, y)
        return result.state, result.cov, result.lag_one_cov, result.log_likelihood, result.status

    rng = np.random.default_rng(0)
    m = random_linear(rng)
    series = np.stack([gapped(rng, m, 0, 1280) for _ in range(2)])
    series[0, 300:600, 1], series[0, 767], series[1, 768], series[1, -1] = (np.nan,) * 4
    together = jax.vmap(run, (None, 0))(LinearGaussian(**m), series)
    for i, y in enumerate(series):
        for alone, batched, stepped in zip(run(LinearGaussian(**m), y), together, run(Stepped(**m), y), strict=True):
            assert_allclose(alone, stepped, atol=1e-9)
            assert_allclose(batched[i], stepped, atol=1e-9)
    ours, stepped = (jax.grad(sj.log_likelihood)(kind(**m), series[0]) for kind in (LinearGaussian, Stepped))
    assert_allclose(ours.F, stepped.F, rtol=1e-7)


def test_a_wide_batch_agrees_with_its_series_one_by_one():
    """A wide batch skips a component that every series lacks."""
    rng = np.random.default_rng(0)
    each = [random_linear(rng) for _ in range(70)]
    series = np.stack([gapped(rng, m, 0.2) for m in each])
    series[:, 2], series[:, 4, 0] = np.nan, np.nan
    models = jax.tree.map(lambda *x: np.stack(x), *(LinearGaussian(**m) for m in each))
    results = jax.vmap(sj.smooth)(models, series)
    for i, m in enumerate(each):
        assert_agrees(jax.tree.map(lambda x, i=i: x[i], results), dense(series[i], **m))


def test_a_moving_average_observed_exactly():
    """Its predicted covariance tends to a singular one, where the textbook RTS gain amplifies rounding."""
    m = dict(F=np.eye(2, k=1), H=np.eye(1, 2), Q=np.outer([1, 0.3], [1, 0.3]), R=np.zeros((1, 1)), m0=np.zeros(2))
    m["P0"] = m["Q"] + np.diag([0.09, 0])
    y = draw_linear(np.random.default_rng(0), 80, **m)
    assert_agrees(sj.smooth(LinearGaussian(**m), y), dense(y, **m), atol=1e-10)


@pytest.mark.parametrize("method", [sj.Kalman(), sj.Laplace()], ids=["Kalman", "Laplace"])
def test_paths_have_the_joint_covariance(method):
    rng = np.random.default_rng(0)
    m = random_linear(rng)
    y = gapped(rng, m, 0.3)
    exact, paths = dense(y, **m), sj.sample(LinearGaussian(**m), y, num_paths=40_000, method=method, key=KEY).paths
    standardised = np.reshape((np.array(paths) - exact.state) / exact.stderr, (len(paths), -1))
    assert_allclose(standardised.T @ standardised / len(paths), exact.joint / np.outer(*[exact.stderr] * 2), atol=0.03)
