import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smoothjax as sj
from tests.support.cases import AR, KEY, OwnAR, T, ar_series, draw_linear, rms, tracking
from tests.support.reference import dense, quadrature

GRID = np.linspace(-6, 6, 1201)


@pytest.fixture(scope="module")
def tanh():
    model = sj.models.PaperTanh()
    with jax.enable_x64(False):
        y = np.array(sj.simulate(sj.models.PaperTanh(), T, key=jax.random.key(3))[1], float)

    def moves(k):
        drift = (1 + 0.5 * np.sin(2 * np.pi * k / 20)) * np.tanh(np.pi * GRID)
        return np.exp(-((GRID - drift[:, None]) ** 2) / 0.4) / np.sqrt(0.4 * np.pi)

    return model, y, quadrature(GRID, stats.norm.pdf(GRID), moves, stats.norm.pdf(y[:, None], GRID / 2))


def test_finds_the_global_modes_and_tells_of_the_second(tanh):
    model, y, exact = tanh
    result = sj.smooth(model, y, key=KEY)
    assert result.ok
    assert np.mean(np.abs(result.state - exact.state) < 0.05) >= 0.95
    assert abs(result.log_likelihood - exact.log_likelihood) < 4 * result.diagnostics.log_likelihood_stderr < 0.4
    far = np.sum(
        exact.marginals * (np.abs(GRID - np.array(result.state)[:, None]) > 3 * result.stderr[:, None]), axis=1
    )
    flagged = np.asarray(result.diagnostics.second_mode)
    assert (far > 0.17).any() and flagged[far > 0.17].all() and not flagged[far < 0.05].any()
    assert "use sample()" in repr(result)


def test_paths_follow_the_bimodal_posterior(tanh):
    model, y, exact = tanh
    drawn = sj.sample(model, y, num_paths=2001, key=KEY)
    assert drawn.ok and drawn.paths.shape == (2001, T)
    assert rms((drawn.paths.mean(axis=0) - exact.mean) / exact.sd) < 0.05
    low, high = drawn.interval(0.9)
    inside = np.sum(exact.marginals * ((np.array(low)[:, None] < GRID) & (np.array(high)[:, None] > GRID)), axis=1)
    assert_allclose(inside.mean(), 0.9, atol=0.01)
    assert_allclose(inside, 0.9, atol=0.055)  # Over 32 keys the worst step is off by 0.02 to 0.05.
    assert len(np.unique(drawn.paths[:, 0])) > 1500  # The filter's genealogy would have collapsed.


@pytest.mark.slow
def test_heavy_tailed_state_dependent_noise_with_integer_counts():
    class Wild(sj.Model):
        def initial(self):
            return sj.Normal(0.0, 1.0)

        def transition(self, x, k, u):
            return sj.StudentT(5.0, 0.8 * x, 0.3 * jnp.sqrt(1 + x**2 / 4))

        def observation(self, x, k, u):
            return sj.Poisson(3 * jnp.exp(x))

    y = np.asarray(sj.simulate(Wild(), 40, key=KEY)[1])
    assert y.dtype.kind == "i"
    moves = stats.t.pdf(GRID, 5, 0.8 * GRID[:, None], 0.3 * np.sqrt(1 + GRID[:, None] ** 2 / 4))
    exact = quadrature(GRID, stats.norm.pdf(GRID), lambda k: moves, stats.poisson.pmf(y[:, None], 3 * np.exp(GRID)))
    result = sj.smooth(Wild(), y, key=KEY)
    assert result.ok
    assert rms((result.state - exact.state) / exact.sd) < 0.04
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.2)


@pytest.mark.slow
def test_a_users_own_distribution_by_the_method_as_printed():
    _, y = ar_series()
    exact = sj.smooth(AR(), y, method=sj.Kalman())
    result = sj.smooth(OwnAR(), y, method=sj.Particle(iteration="em-gradient", num_starts=0, widen=False), key=KEY)
    assert result.ok
    assert rms((result.state - exact.state) / exact.stderr) < 0.04
    assert_allclose(result.stderr, exact.stderr, rtol=0.08)


@pytest.mark.slow
def test_widening_keeps_the_errors_honest_in_four_dimensions_in_float32():
    matrices = tracking(0.1)
    y = draw_linear(np.random.default_rng(0), 40, **matrices)
    y[5:9, 0] = np.nan
    exact = dense(y, **matrices)
    with jax.enable_x64(False):
        result = sj.smooth(
            sj.models.LinearGaussian(**matrices), y, method=sj.Particle(2000, proposal="bootstrap"), key=KEY
        )
    result = jax.tree.map(np.asarray, result)
    assert result.ok and result.state.dtype == np.float32
    assert result.diagnostics.widened.mean() > 0.9
    assert rms((result.state - exact.state) / exact.stderr) < 0.15
    assert_allclose(result.stderr, exact.stderr, rtol=0.15)


@pytest.mark.parametrize("sigma", [1e-1, 1e-2, 1e-3])
def test_a_slowly_moving_state_keeps_honest_errors(sigma):
    model, (_, y) = AR(phi=1.0, sigma=sigma), ar_series(phi=1.0, sigma=sigma)
    result = sj.smooth(model, y, method=sj.Particle(proposal="bootstrap"), key=KEY)
    assert result.ok
    assert_allclose(result.stderr, sj.smooth(model, y, method=sj.Kalman()).stderr, rtol=0.15)


def test_the_monte_carlo_errors_match_the_spread_over_keys():
    results = [sj.smooth(AR(), ar_series()[1], key=jax.random.key(seed)) for seed in range(60)]
    claimed = rms([r.diagnostics.monte_carlo_stderr for r in results])
    assert rms(np.std([r.state for r in results], axis=0)) == pytest.approx(claimed, rel=0.15)
    claimed = rms([r.diagnostics.log_likelihood_stderr for r in results])
    assert np.std([r.log_likelihood for r in results]) == pytest.approx(claimed, rel=0.3)


def test_one_step_is_the_prior_times_the_likelihood():
    result = sj.smooth(AR(), [2.0], key=KEY)
    assert_allclose([result.state[0], result.cov[0]], [1, 0.5])
    assert result.lag_one_cov.shape == (0,)


def test_an_angle_as_the_state_is_averaged_on_the_circle():
    class Heading(sj.Model):
        def initial(self):
            return sj.Normal(np.pi, 0.5)

        def transition(self, x, k, u):
            return sj.Normal(jnp.arctan2(jnp.sin(x), jnp.cos(x)), 0.2, period=2 * np.pi)

        def observation(self, x, k, u):
            return sj.Normal(x, 0.3, period=2 * np.pi)

    y = np.pi + 0.3 * np.random.default_rng(0).normal(size=T)
    exact = sj.smooth(AR(1.0, 0.2, 0.3, np.pi, 0.5), y, method=sj.Kalman())
    result = sj.smooth(Heading(), np.angle(np.exp(1j * y)), key=KEY)
    assert_allclose(np.angle(np.exp(1j * (result.state - exact.state))), 0, atol=0.03)
