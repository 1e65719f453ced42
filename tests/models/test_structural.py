import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import smoothjax as sj
from smoothjax.models import Structural
from tests.support.cases import rms

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")


def test_harmonics_and_an_autoregression_agree_with_statsmodels():
    y = np.random.default_rng(0).normal(size=80).cumsum()
    fields = dict(period=(7, 20.5), harmonics=(2, 1), ar_partial=[0.6, -0.4, 0.3], ar_var=0.7)
    model = Structural(1.0, 0.0, np.inf, 0.1, seasonal_var=[0.01, 0.02], **fields)
    seasons = [dict(period=7, harmonics=2), dict(period=20.5, harmonics=1)]
    peer = sm.tsa.UnobservedComponents(y, "llevel", freq_seasonal=seasons, autoregressive=3, use_exact_diffuse=True)
    exact, result = peer.smooth([1.0, 0.1, 0.01, 0.02, 0.7, *model.ar_coefficients]), sj.smooth(model, y)
    assert_allclose(result.log_likelihood, exact.llf, atol=1e-6)
    parts = model.parts(result)
    theirs = [exact.level, *exact.freq_seasonal, exact.autoregressive]
    assert list(parts) == ["level", "seasonal_7", "seasonal_20.5", "ar"]
    for part, expected in zip(parts.values(), theirs, strict=True):
        assert_allclose(part.mean, expected.smoothed, atol=1e-5)
    assert_allclose(parts["ar"].stderr[20:] ** 2, exact.autoregressive.smoothed_cov[20:], rtol=1e-5)
    assert_allclose(
        parts["seasonal_7"].stderr[20:] ** 2, exact.smoothed_state_cov[[1, 3]][:, [1, 3]].sum((0, 1))[20:], rtol=1e-5
    )
    assert_allclose(sj.plot.parts(model, result, names="ar")["ar"].lines[0].get_ydata(), parts["ar"].mean)
    plt.close("all")


def test_a_frequency_that_two_periods_share_gets_one_state():
    names = Structural.from_data(np.arange(9.0), period=(4, 8), harmonics=(2, 3)).state_names
    assert len(names) == 1 + 3 + 4


@pytest.mark.slow
def test_compare_finds_a_season_in_any_units():
    rng = np.random.default_rng(0)
    y = 0.1 * rng.normal(size=60).cumsum() + np.tile([1.0, 0, -1], 20) + rng.normal(size=60)
    peers = [sm.tsa.UnobservedComponents(y, "llevel", seasonal=period, use_exact_diffuse=True) for period in (None, 3)]
    for unit in (1, 1000):
        fits = [sj.fit(Structural.from_data(unit * y, period=period), unit * y) for period in (None, 3)]
        table = sj.compare(*fits)
        variances = [[row.estimate / unit**2 for row in fit._table] for fit in fits]
        expected = [peer.loglikeobs(each)[3:].sum() for peer, each in zip(peers, variances, strict=True)]
        assert_allclose(table.log_likelihood + 57 * np.log(unit), expected, atol=1e-5)
        assert table.aic.argmin() == 1 and table.num_parameters.tolist() == [2, 3] and table.ok.all()
    assert "sj.compare" in repr(fits[0]) and "first 3 steps" in repr(table)
    with pytest.raises(ValueError, match="other data"):
        sj.compare(fits[0], sj.fit(Structural.from_data(y), y))


def test_without_a_level_the_mean_is_kept():
    y = 50 + np.tile([3.0, 0, -3], 20) + np.random.default_rng(0).normal(size=60)
    model = Structural.from_data(y, level=False, period=3)
    assert_allclose(model.parts(sj.smooth(model, y))["level"].mean, y.mean(), atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("observation", ["student", "negative-binomial"])
def test_other_observations_find_the_level(observation):
    rng = np.random.default_rng(0)
    level = 3 + 0.05 * rng.normal(size=150).cumsum()
    y = (
        level + 0.2 * rng.standard_t(3, 150)
        if observation == "student"
        else rng.poisson(np.exp(level) * rng.gamma(8, 1 / 8, 150))
    )
    model = Structural.from_data(y, observation=observation)
    result = sj.smooth(model, y)
    assert result.ok and 0.5 < rms((result.state[:, 0] - level) / result.stderr[:, 0]) < 1.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(period=1), "at least 2"),
        (dict(period=(7, 7)), "only once"),
        (dict(period=7, harmonics=4), "half of each period"),
        (dict(harmonics=2), "half of each period"),
        (dict(ar=-1), "order"),
        (dict(observation="gamma"), "one of"),
        (dict(observation="poisson"), "whole counts"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        Structural.from_data([0.5, 1.0], **options)


def test_uneven_steps_are_the_same_process_seen_at_fewer_times():
    fields = dict(
        level_var=0.3, trend_var=0.05, seasonal_var=0.01, period=6.5, harmonics=1, coefficients=[2.0], uneven=True
    )
    model, rng = sj.models.Structural(1.0, 0.0, 10.0, **fields), np.random.default_rng(0)
    y, covariate, kept = rng.normal(size=16), rng.normal(size=16), np.array([0, 1, 2, 5, 6, 7, 11, 12, 14, 15])
    gappy = np.where(np.isin(np.arange(16), kept), y, np.nan)
    every = sj.smooth(model, gappy, inputs=np.column_stack([np.full(16, 0.5), covariate]))
    some = sj.smooth(model, y[kept], inputs=np.column_stack([0.5 * np.diff(kept, prepend=0), covariate[kept]]))
    assert_allclose([some.state, some.stderr], [every.state[kept], every.stderr[kept]], rtol=1e-8)
    with pytest.raises(ValueError, match="time since"):
        sj.smooth(model, y)
