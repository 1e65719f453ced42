"""An exactly diffuse start, under every method, against statsmodels."""

import warnings

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import smoothjax as sj
from tests.support.cases import KEY, central_differences, rms

VARIANCES = np.array([1.0, 0.3, 0.01, 0.05])


def case(period, variances=VARIANCES, gaps=(0, 2, 20)):
    rng = np.random.default_rng(0)
    y = 1e4 + rng.normal(size=40).cumsum() + 3 * np.sin(2 * np.pi * np.arange(40) / period)
    y[list(gaps)] = np.nan
    model = sj.models.Structural(variances[0], 0.0, np.inf, *variances[1:], period=period)
    peer = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=period, use_exact_diffuse=True)
    return model, y, peer


def stderr_of(cov):
    return np.sqrt(np.einsum("iik->ki", cov))


@pytest.mark.parametrize(
    ("period", "method", "tolerance"),
    [(3, None, 1e-6), (9, None, 1e-6), (3, sj.Laplace(), 1e-6), (3, sj.Particle(), 0.03)],
    ids=["square roots", "covariances", "Laplace", "Particle"],
)
def test_the_smoother(period, method, tolerance):
    model, y, peer = case(period)
    result, exact = sj.smooth(model, y, method=method, key=KEY), peer.smooth(VARIANCES)
    stderr = stderr_of(exact.smoothed_state_cov)
    assert result.ok
    assert rms((result.state - exact.smoothed_state.T) / stderr) < tolerance > rms(result.stderr / stderr - 1)
    assert_allclose(result.log_likelihood, exact.llf, atol=1e-6)
    if method is None:
        errors, start = result.diagnostics.standardised_innovations, exact.nobs_diffuse
        assert np.isnan(errors[:start]).all()
        assert_allclose(
            errors[start:], np.where(np.isnan(y), np.nan, exact.standardized_forecasts_error[0])[start:], atol=1e-6
        )
        lag_one = np.moveaxis(exact.smoothed_state_autocov, -1, 0).mT
        assert_allclose(result.lag_one_cov[start:], lag_one[start:-1], atol=1e-6)


@pytest.mark.parametrize("period", [3, 9])
def test_the_filter_is_infinite_until_the_data_determine_it(period):
    model, y, peer = case(period, gaps=[20])
    result, exact = sj.filter(model, y), peer.filter(VARIANCES)
    assert result.ok and np.isinf(result.stderr[:period, 1]).all()
    assert_allclose(result.stderr[period + 1 :], stderr_of(exact.filtered_state_cov)[period + 1 :], rtol=1e-6)
    assert_allclose(result.state[period + 1 :], exact.filtered_state.T[period + 1 :], atol=1e-6)


@pytest.mark.parametrize("period", [3, 9])
def test_the_gradient(period):
    _, y, peer = case(period)
    ours = jax.grad(lambda variances: sj.log_likelihood(case(period, variances)[0], y))(VARIANCES)
    assert_allclose(ours, central_differences(peer.loglike, VARIANCES, 1e-6), rtol=1e-4)


@pytest.mark.slow
def test_paths_forecasts_and_simulation():
    model, y, peer = case(3)
    exact, paths = peer.smooth(VARIANCES), sj.sample(model, y, num_paths=4000, key=KEY).paths
    stderr = stderr_of(exact.smoothed_state_cov)
    assert rms((paths.mean(axis=0) - exact.smoothed_state.T) / stderr) < 0.04 > rms(paths.std(axis=0) / stderr - 1)
    ahead, expected = sj.forecast(model, y, steps=3).observation, exact.get_forecast(3)
    assert_allclose([ahead.mean, ahead.stderr], [expected.predicted_mean, expected.se_mean], rtol=1e-8)
    assert not sj.simulate(model, 2, key=KEY)[0][0].any()


@pytest.mark.slow
def test_a_season_that_is_never_observed_has_an_infinite_error_and_spoils_no_other():
    model, y, peer = case(9, gaps=range(4, 40, 9))
    result, signal, missing = sj.smooth(model, y), sj.signal(model, y), np.isnan(y)
    assert result.ok and np.isinf(result.stderr[:, 0]).all() and np.isfinite(result.stderr[:, 1]).all()
    assert_allclose(result.log_likelihood, peer.loglike(VARIANCES), atol=1e-6)
    assert np.isinf(signal.stderr[missing]).all() and np.all(signal.stderr[~missing] < 1)
    assert np.isinf(sj.forecast(model, y, steps=3).observation.stderr).tolist() == [True, False, False]


def test_under_a_long_period_one_season_that_is_never_observed_leaves_the_level_undetermined():
    model = sj.models.Structural(1.0, 0.0, np.inf, 0.1, 0.001, 0.01, period=100)
    y = np.where(np.arange(130) == 50, np.nan, np.random.default_rng(0).normal(size=130))
    result = sj.smooth(model, y)
    assert result.ok and np.isfinite(result.stderr[:, 1]).all()
    assert np.isinf(np.delete(result.stderr, 1, axis=1)).all()


@pytest.mark.parametrize("method", [sj.Laplace(), sj.Particle(proposal="bootstrap")], ids=["Laplace", "bootstrap"])
def test_what_cannot_start_from_it_says_so(method):
    model, y, _ = case(3, gaps=range(0, 40, 3))
    with warnings.catch_warnings(action="ignore"):
        result = sj.smooth(model, y, method=method, key=KEY)
    assert result.status[0] == sj.Status.DIFFUSE_START and np.isnan(result.log_likelihood)


def test_float32():
    model, y, peer = case(9)
    exact = peer.smooth(VARIANCES)
    with jax.enable_x64(False):
        result = jax.tree.map(np.asarray, sj.smooth(case(9)[0], y))
    stderr = stderr_of(exact.smoothed_state_cov)
    assert result.ok and result.state.dtype == np.float32
    assert np.abs((result.state - exact.smoothed_state.T) / stderr).max() < 0.1
    assert_allclose(result.stderr, stderr, rtol=0.01)
