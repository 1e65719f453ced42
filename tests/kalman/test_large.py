"""The covariance form, which float64 uses past 8 states or series, against dense conditioning and the square roots."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

import smoothjax as sj
from smoothjax._numerics import control
from smoothjax.models import LinearGaussian
from tests.kalman.test_dense import SEEDS, assert_agrees, gapped
from tests.support.cases import random_linear
from tests.support.reference import dense, dense_differentiable

SHAPES = pytest.mark.parametrize("shape", [(10, 2), (2, 9)], ids=["many states", "many series"])


def case(seed, shape, kind):
    rng = np.random.default_rng(seed)
    m = random_linear(rng, *shape)
    low_rank = {name: (root := rng.normal(size=(len(m[name]), 1))) @ root.T for name in ("Q", "P0")}
    m |= {
        "plain": {},
        "independent": dict(R=np.diag(np.diag(m["R"]))),
        "singular": low_rank,
        "one exact series": dict(R=np.diag([0, *np.diag(m["R"])[1:]])),
        "vague": dict(P0=1e6 * m["P0"]),
    }[kind]
    return m, gapped(rng, m, 0.2)


@SHAPES
@settings(max_examples=25)
@given(seed=SEEDS, kind=st.sampled_from(["plain", "independent", "singular", "one exact series"]))
def test_against_dense_conditioning(shape, seed, kind):
    m, y = case(seed, shape, kind)
    assert_agrees(sj.smooth(LinearGaussian(**m), y), dense(y, **m), atol=1e-6)


@SHAPES
@pytest.mark.parametrize("prior", [1.0, 1e6, 1e12])
def test_a_vague_prior_against_the_square_roots(shape, prior):
    m, y = case(0, shape, "independent")
    model = LinearGaussian(**m | dict(P0=prior * m["P0"]))
    ours, exact = sj.smooth(model, y), sj.smooth(model, y, method=sj.Kalman(square_root=True))
    assert ours.ok and np.abs((ours.state - exact.state) / exact.stderr).max() < 1e-6
    assert_allclose(ours.stderr, exact.stderr, rtol=1e-6)
    assert_allclose(ours.log_likelihood, exact.log_likelihood, atol=1e-6)
    errors, expected = (result.diagnostics.standardised_innovations for result in (ours, exact))
    start = 8 if prior > 1e9 else 0
    assert_allclose(errors[start:], expected[start:], atol=1e-6)


def test_the_filter_after_a_vague_prior():
    m, y = case(1, (10, 2), "vague")
    result = sj.filter(LinearGaussian(**m), y)
    for k in (0, 4, 11):
        exact = dense(y[: k + 1], **m)
        assert_allclose(result.stderr[k], exact.stderr[-1], rtol=1e-3)
        assert np.abs((result.state[k] - exact.state[-1]) / exact.stderr[-1]).max() < 1e-3


@pytest.mark.slow
@SHAPES
def test_gradients_against_dense_conditioning(shape):
    def score(result):
        return jnp.sin(result.state).sum() + result.cov.sum() + result.lag_one_cov[:, 0].sum() + result.log_likelihood

    m, y = case(2, shape, "independent")
    m["P0"] *= 1e3
    m["Q"] /= 1e2
    m["R"] /= 1e2
    ours = jax.jit(jax.grad(lambda m: score(sj.smooth(LinearGaussian(**m), y))))(m)
    exact = jax.jit(jax.grad(lambda m: score(dense_differentiable(y, m))))(m)
    for name in m:
        expected = (exact[name] + exact[name].T) / 2 if name in ("Q", "R", "P0") else exact[name]
        assert_allclose(ours[name], expected, atol=1e-4 * np.abs(expected).max(), err_msg=name)


def test_a_scan_in_chunks_is_a_scan(monkeypatch):
    def total(rate):
        last, each = control.scan_in_chunks(lambda c, x: (rate * c + x,) * 2, jnp.zeros(()), jnp.arange(11.0), None)
        return last**2 + each.sum()

    whole = jax.value_and_grad(total)(0.9)
    monkeypatch.setattr(control, "MOST_STORED_BYTES", 0)
    assert_allclose(jax.value_and_grad(total)(0.9), whole)


def test_a_long_gradient_stores_no_covariance_a_step():
    y = np.zeros(10_000)
    model = sj.models.Structural(1.0, 0.0, np.inf, level_var=0.1, seasonal_var=0.01, period=168)
    memory = jax.jit(jax.grad(sj.log_likelihood)).lower(model, y).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 0.15 * len(y) * 168**2 * 8


@pytest.mark.filterwarnings("ignore:::statsmodels")
def test_an_arima_model_without_observation_noise_fits():
    class Arima(sj.Model):
        """(1, 1, 1). The state is the last value, the change, and the shock's share of the next change."""

        phi: jax.Array = sj.between(-1, 1)
        theta: jax.Array = sj.between(-1, 1)
        variance: jax.Array = sj.positive()

        def initial(self):
            return sj.Normal(jnp.zeros(3), jnp.array([jnp.inf, 1.0, 0.0]))

        def transition(self, x, k, u):
            loading = jnp.array([0, 1, self.theta])
            mean = jnp.array([x[0] + x[1], self.phi * x[1] + x[2], 0])
            return sj.MultivariateNormal(mean, self.variance * jnp.outer(loading, loading))

        def observation(self, x, k, u):
            return sj.Normal(x[0] + x[1], 0.0)

    shocks = np.random.default_rng(0).normal(size=400)
    y = 100 + signal.lfilter([1, 0.4], [1, -0.6], shocks).cumsum()
    fitted, peer = (
        sj.fit(Arima(0.1, 0.1, 2.0), y, method=sj.Kalman()),
        sm.tsa.SARIMAX(y, order=(1, 1, 1)).fit(disp=False),
    )
    assert fitted.ok
    # The starts differ, which moves the estimates by about 1 / T.
    assert_allclose(jax.tree.leaves(fitted.model), peer.params, atol=0.01)
