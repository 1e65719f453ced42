import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import smoothjax as sj
from smoothjax import models
from tests.support.cases import KEY, draw_linear, random_linear, rms
from tests.support.reference import dense


def nile():
    y = sm.datasets.nile.load().data["volume"].to_numpy().copy()
    y[20:30] = np.nan
    return y, {}, dict(level="local level")


def co2():
    y = sm.datasets.co2.load().data["co2"].resample("MS").mean().to_numpy()
    assert np.isnan(y).any()
    return y, dict(trend=True, period=12), dict(level="local linear trend", seasonal=12)


@pytest.mark.filterwarnings("ignore:::statsmodels")
@pytest.mark.parametrize("data", [nile, co2])
def test_structural_models_agree_with_statsmodels(data):
    y, ours, theirs = data()
    fitted = sj.fit(models.Structural.from_data(y, **ours), y)
    model = fitted.model
    variances = np.array(
        [v for v in (model.noise_var, model.level_var, model.trend_var, model.seasonal_var) if v is not None]
    )
    peer = sm.tsa.UnobservedComponents(y, **theirs, use_exact_diffuse=True)
    peer = peer.fit(peer.fit(disp=False).params, method="nm", maxiter=3000, xtol=1e-7, ftol=1e-11, disp=False)
    assert fitted.ok
    assert_allclose(variances, peer.params, rtol=0.01)
    smoothed, ahead = sj.smooth(model, y), sj.forecast(model, y, steps=24).observation
    assert np.abs((smoothed.state - peer.smoothed_state.T) / smoothed.stderr).max() < 0.01
    assert_allclose(smoothed.stderr[:, 0], peer.smoothed_state_cov[0, 0] ** 0.5, rtol=0.005)
    expected = peer.get_forecast(24)
    assert np.abs((ahead.mean - expected.predicted_mean) / ahead.stderr).max() < 0.01
    assert_allclose(ahead.stderr, expected.se_mean, rtol=0.005)


def test_a_regression_with_fixed_seasons_is_least_squares():
    rng = np.random.default_rng(0)
    inputs, season = 100 + rng.normal(size=(40, 1)), np.tile([2, -1, -1], 14)[:40]
    y = 3 * inputs[:, 0] + season + rng.normal(size=40)
    model = models.Structural(1.0, 0.0, np.inf, seasonal_var=0.0, coefficients=[3.0], period=3)
    assert model.state_names == ["seasonal", "seasonal_lag1"]
    contrasts = np.tile([[1, 0], [0, 1], [-1, -1]], (14, 1))[:40]
    expected = contrasts @ np.linalg.lstsq(contrasts, y - 3 * inputs[:, 0])[0]
    assert_allclose(sj.smooth(model, y, inputs=inputs).state[:, 0], expected, atol=1e-6)


def test_stacked_matrices_and_controls_land_on_the_right_step():
    rng = np.random.default_rng(0)
    m, G, inputs, sizes = random_linear(rng), rng.normal(size=(3, 1)), rng.normal(size=(6, 1)), rng.uniform(0.5, 2, 6)
    y, pushed = draw_linear(rng, 6, **m), np.zeros((6, 3))
    for k in range(1, 6):
        pushed[k] = m["F"] @ pushed[k - 1] + G @ inputs[k]
    # The same model, with step k's state in units of sizes[k].
    stack = sizes[:, None, None]
    F, G = m["F"] * stack / np.roll(stack, 1, axis=0), G * stack
    model = models.LinearGaussian(
        F, m["H"] / stack, m["Q"] * stack**2, m["R"], m["m0"] * sizes[0], m["P0"] * sizes[0] ** 2, G
    )
    result = sj.smooth(model, y + pushed @ m["H"].T, inputs=inputs)
    assert_allclose(result.state / sizes[:, None], dense(y, **m).state + pushed, atol=1e-9)
    with pytest.raises(ValueError, match="stack of 8"):
        sj.forecast(model, y, inputs=inputs, steps=2, future_inputs=inputs[:2])


def test_a_covariance_is_fitted_as_one():
    truth = models.LinearGaussian(0 * np.eye(2), np.eye(2), 0 * np.eye(2), np.eye(2), [0, 0], 0 * np.eye(2))
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[4e6, -900], [-900, 1]], 100)
    fitted, sample = sj.fit(truth, y, free="R"), y.T @ y / 100
    assert_allclose(fitted.model.R, sample, rtol=1e-5)
    assert_allclose(fitted.stderr.R, np.sqrt((sample**2 + np.outer(*[np.diag(sample)] * 2)) / 100), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, sj.Laplace()], ids=["default", "Laplace"])
def test_a_track_across_the_bearings_cut_at_irregular_times(method):
    steps = np.random.default_rng(0).uniform(0.3, 1.5, 40)
    truth = models.RangeBearing(0.05, [0.5, 0.01], [-50, 0, 20, -1], 0.1)
    x, y = map(np.array, sj.simulate(truth, 40, inputs=steps, key=KEY))
    y[:, 1] = np.angle(np.exp(1j * y[:, 1]))
    assert np.ptp(y[:, 1]) > 6
    start = models.RangeBearing.from_data(y, steps)
    result = sj.smooth(
        models.RangeBearing(0.05, [0.5, 0.01], start.initial_state, start.initial_scale), y, inputs=steps, method=method
    )
    assert result.ok and 0.6 < rms((result.state - x) / result.stderr) < 1.4


@pytest.mark.parametrize(
    "truth",
    [
        models.ConstantVelocity(0.2, 3.0, [1e3, 1, 0, 0], 1.0),
        models.StochasticVolatility(-9.0, 0.9, 0.3),
        models.PoissonCounts(0.5, 0.3, 3.0),
        models.PaperLinear(),
        models.PaperTanh(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_starting_values_are_of_the_right_size(truth):
    start = type(truth).from_data(sj.simulate(truth, 300, key=KEY)[1])
    for (path, ours), true in zip(jax.tree.leaves_with_path(start), jax.tree.leaves(truth), strict=True):
        if "initial" not in path[0].name:
            assert np.all((ours / true > 0.15) & (ours / true < 7)), path
