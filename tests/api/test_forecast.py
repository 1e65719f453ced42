import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import smoothjax as sj
from tests.support.cases import AR, KEY, ar_series


@pytest.mark.parametrize(("method", "atol"), [(sj.Kalman(), 1e-9), (sj.Laplace(), 1e-9), (sj.Particle(), 0.06)])
def test_an_autoregression_decays_to_its_stationary_law(method, atol):
    _, y = ar_series()
    last, decay = sj.smooth(AR(), y, method=sj.Kalman()), 0.9 ** np.arange(1, 6)
    mean, variance = decay * last.state[-1], decay**2 * last.cov[-1] + 0.25 * (1 - decay**2) / 0.19
    result = sj.forecast(AR(), y, steps=5, method=method, key=KEY)
    assert result.ok and "forecast" in repr(result)
    for part, spread in ((result.state, np.sqrt(variance)), (result.observation, np.sqrt(variance + 1))):
        assert_allclose([part.mean, part.stderr], [mean, spread], atol=atol / 3)
        assert_allclose(part.interval(0.9), stats.norm.interval(0.9, mean, spread), atol=atol)


@pytest.mark.slow
@pytest.mark.parametrize("method", [sj.Laplace(), sj.Particle(proposal="bootstrap")], ids=["Laplace", "Particle"])
def test_counts_get_whole_intervals_and_a_gradient(method):
    """With rho = 0 the future is a Poisson-lognormal, whatever the past."""
    future = np.array([0.0, 2.0])

    def forecast(coefficient):
        model = sj.models.PoissonCounts(0.0, 0.3, 0.5, [coefficient])
        ahead = sj.forecast(model, [1, 2, 3], inputs=[0, 0, 0], steps=2, future_inputs=future, method=method, key=KEY)
        return ahead.observation.mean, ahead.observation

    slope, ahead = jax.jit(jax.jacfwd(forecast, has_aux=True))(1.0)
    mean = np.exp(0.5 + future + 0.3**2 / 2)
    assert_allclose([ahead.mean, ahead.stderr**2], [mean, mean + mean**2 * np.expm1(0.09)], rtol=0.02)
    assert_allclose(slope, future * mean, rtol=0.02, atol=0.02)
    rates = np.exp(0.5 + future[:, None, None] + 0.3 * stats.norm.ppf(np.linspace(0, 1, 2001)[1:-1]))
    cumulative = stats.poisson.cdf(np.arange(60)[:, None], rates).mean(axis=-1)
    for end, level in zip(ahead.interval(0.9), (0.05, 0.95), strict=True):
        count = np.asarray(end, int)
        assert_array_equal(end, count)
        # To within three Monte Carlo errors, each end is the first count at which the probability passes the level.
        assert np.all(cumulative[[0, 1], count] > level - 0.005)
        assert np.all((count == 0) | (cumulative[[0, 1], count - 1] < level + 0.005))
