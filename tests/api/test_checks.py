"""`signal` and `residuals`."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats import diagnostic

import smoothjax as sj
from tests.support.cases import AR, KEY, OwnAR, T, ar_series, rms
from tests.support.reference import quadrature

Y, KALMAN, GRID = ar_series()[1], sj.Kalman(), np.linspace(-4, 4, 801)
BOOTSTRAP = sj.Particle(proposal="bootstrap")


@pytest.fixture(scope="module")
def counts():
    model = sj.models.PoissonCounts(0.8, 0.3, 2.0)
    y = np.array(sj.simulate(model, 40, key=KEY)[1], float)
    y[10] = np.nan
    likelihoods = np.nan_to_num(stats.poisson.pmf(y[:, None], np.exp(2 + GRID)), nan=1)
    return model, y, stats.norm.pdf(GRID, 0, 0.5), stats.norm.pdf(GRID, 0.8 * GRID[:, None], 0.3), likelihoods


@pytest.mark.parametrize("method", [sj.Laplace(), BOOTSTRAP], ids=["Laplace", "Particle"])
def test_the_signal_of_counts_is_their_rate(counts, method):
    model, y, initial, moves, likelihoods = counts
    marginals, rates = quadrature(GRID, initial, lambda k: moves, likelihoods).marginals, np.exp(2 + GRID)
    mean, result = marginals @ rates, sj.signal(model, y, method=method, key=KEY)
    spread = np.sqrt(marginals @ rates**2 - mean**2)
    assert result.ok and rms((result.mean - mean) / spread) < 0.15 and rms(result.stderr / spread - 1) < 0.06
    low, high = result.interval(0.9)
    assert_allclose(
        np.sum(marginals * ((np.array(low)[:, None] < rates) & (rates < np.array(high)[:, None])), axis=1),
        0.9,
        atol=0.04,
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [sj.Laplace(), BOOTSTRAP], ids=["Laplace", "Particle"])
def test_a_counts_residual_lies_within_its_own_probability(counts, method):
    model, y, predicted, moves, likelihoods = counts
    places = stats.norm.cdf(sj.residuals(model, y, method=method, key=KEY).values)
    for k, count in enumerate(y):
        predicted = predicted / predicted.sum()
        low, high = stats.poisson.cdf([[count - 1], [count]], np.exp(2 + GRID)) @ predicted
        assert np.isnan(places[k]) if np.isnan(count) else low - 0.03 < places[k] < high + 0.03
        predicted = (predicted * likelihoods[k]) @ moves


@pytest.mark.parametrize(
    ("model", "method", "error"), [(AR(), sj.Laplace(), 1e-9), (AR(), BOOTSTRAP, 0.03), (OwnAR(), BOOTSTRAP, 0.1)]
)
def test_residuals_of_a_linear_model_are_its_innovations(model, method, error):
    exact = sj.filter(AR(), Y, method=KALMAN).diagnostics.standardised_innovations
    values = sj.residuals(model, Y, method=method, key=KEY).values
    assert np.array_equal(np.isnan(values), np.isnan(Y)) and rms((values - exact)[~np.isnan(Y)]) < error


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (sj.Poisson(3.0), stats.poisson(3)),
        (sj.Binomial(4, 0.3), stats.binom(4, 0.3)),
        (sj.NegativeBinomial(3.0, 2.0), stats.nbinom(2, 0.4)),
        (sj.StudentT(3.0, 1.5, 2.0), stats.t(3, 1.5, 2)),
    ],
    ids=lambda each: type(each).__name__,
)
def test_tail_probabilities(ours, theirs):
    values = np.arange(5.0)
    below, at, above = jax.jit(lambda: ours._tails(values))()
    assert_allclose([below + at, above], [theirs.cdf(values), theirs.sf(values)], atol=1e-9)


def test_the_tests_agree_with_statsmodels_and_reject_a_wrong_model():
    y = np.nan_to_num(Y)
    result = sj.residuals(AR(), y, method=KALMAN)
    values, found = np.asarray(result.values), result.p_values
    assert found["autocorrelation"] == pytest.approx(diagnostic.acorr_ljungbox(values, [10])["lb_pvalue"].item())
    assert found["normality"] == pytest.approx(stats.jarque_bera(values).pvalue)
    assert "rejected" not in repr(result)
    assert sj.residuals(AR(), y * np.linspace(0.3, 3, T), method=KALMAN).p_values["constant variance"] < 0.01
    assert "rejected" in repr(sj.residuals(AR(0.0), 3 * np.sin(np.arange(T) / 4), method=KALMAN))


def test_a_pandas_index_is_kept_in_tables_pictures_and_pickles():
    series = pd.Series(Y, pd.period_range("2001-01", periods=T, freq="M"))
    signal, residuals = (
        pickle.loads(pickle.dumps(verb(AR(), series, method=KALMAN))) for verb in (sj.signal, sj.residuals)
    )
    assert signal.to_frame().index.equals(series.index) and residuals.to_frame().index.equals(series.index)
    assert_allclose(signal.stderr, sj.smooth(AR(), Y, method=KALMAN).stderr)
    line = sj.plot.signal(signal, series).lines[0]
    assert line.get_xdata()[0] == np.datetime64("2001-01") and np.allclose(line.get_ydata(), signal.mean)
    assert_allclose(sj.plot.residuals(residuals)[2].lines[0].get_ydata(), np.sort(residuals.values)[: T - 3])
    plt.close("all")


@pytest.mark.slow
def test_under_vmap_and_grad():
    def loss(noise, y):
        options = dict(method=KALMAN)
        return sj.signal(AR(noise=noise), y, **options).stderr.sum() + jax.numpy.nansum(
            sj.residuals(AR(noise=noise), y, **options).values
        )

    slopes = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(1.0, np.stack([Y, -Y]))
    assert_allclose(slopes, [(loss(1 + 1e-6, y) - loss(1 - 1e-6, y)) / 2e-6 for y in (Y, -Y)], rtol=1e-5)
