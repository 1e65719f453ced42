"""The default `Particle` on models where the bootstrap filter gives out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smoothjax as sj
from smoothjax.models import LinearGaussian
from tests.support.cases import AR, AWKWARD, KEY, Pendulum, ar_series, awkward_linear, pendulum_series, rms
from tests.support.reference import dense, dense_differentiable, quadrature

AUTO, GUIDED = dict(method=sj.Particle(), key=KEY), dict(method=sj.Particle(proposal="guided"), key=KEY)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", AWKWARD)
def test_linear_models_in_any_units(kind, seed):
    m, y = awkward_linear(kind, seed)
    units = 10.0 ** (seed * np.array([-4, 0, 3]))
    squares = np.outer(units, units)
    scaled = dict(F=units[:, None] * m["F"] / units, H=m["H"] / units, Q=m["Q"] * squares, m0=m["m0"] * units)
    result, exact = sj.smooth(LinearGaussian(**m | scaled | dict(P0=m["P0"] * squares)), y, **AUTO), dense(y, **m)
    spread = exact.stderr + 1e-6
    assert result.ok and result.diagnostics.guided and not result.diagnostics.second_mode.any()
    assert np.abs((np.array(result.state) / units - exact.state) / spread).max() < 0.02
    assert_allclose(np.array(result.stderr) / units, exact.stderr, rtol=0.04, atol=1e-6)
    lag_one_error = np.array(result.lag_one_cov) / squares - exact.lag_one_cov
    assert np.abs(lag_one_error / spread[:-1, :, None] / spread[1:, None]).max() < 0.08
    assert_allclose(result.log_likelihood, exact.log_likelihood, atol=1e-3)


def test_paths_obey_the_noiseless_equations():
    m, y = awkward_linear("trend and constant")
    paths, exact = np.asarray(sj.sample(LinearGaussian(**m), y, num_paths=4000, **GUIDED).paths), dense(y, **m)
    assert_allclose(paths[:, 1:, ::2], (paths[:, :-1] @ m["F"].T)[..., ::2], atol=1e-12)
    standardised = np.reshape((paths - exact.state) / exact.stderr, (len(paths), -1))
    assert_allclose(standardised.T @ standardised / len(paths), exact.joint / np.outer(*[exact.stderr] * 2), atol=0.1)


@pytest.mark.parametrize("kind", ["precise sensor", "one noise"])
def test_the_filter_sees_only_the_past(kind):
    m, y = awkward_linear(kind)
    result, exact = (sj.filter(LinearGaussian(**m), y, **options) for options in (GUIDED, {}))
    assert result.ok
    assert rms((result.mean - exact.mean) / exact.stderr) < 0.05 > rms((result.state - exact.mean) / exact.stderr)
    assert_allclose(result.stderr, exact.stderr, rtol=0.1)
    y[10] = np.nan
    assert_allclose(sj.filter(LinearGaussian(**m), y, **GUIDED).state[:10], result.state[:10], atol=1e-10)


def test_a_filter_that_loses_a_constant_says_so():
    m, y = awkward_linear("trend and constant")
    with pytest.warns(sj.StatusWarning):
        assert not sj.filter(LinearGaussian(**m | dict(P0=1e8 * np.eye(3))), y, **GUIDED).ok


@pytest.mark.slow
def test_the_choice_and_the_gradient_are_each_series_own_under_jit_and_vmap():
    """The second model has no density, so the bootstrap filter that is not chosen there has NaN derivatives."""
    _, y = ar_series(15)

    def value(theta, method):
        return sj.log_likelihood(AR(*theta), y, method=method, key=KEY)

    thetas = np.array([[0.7, 0.5, 1.5], [0.9, 0.0, 1.0], [0.9, 0.5, 1e-4]])
    (values, slopes), (exact, exact_slopes) = (
        jax.jit(jax.vmap(jax.value_and_grad(lambda theta, m=m: value(theta, m))))(thetas) for m in (None, sj.Kalman())
    )
    assert_allclose(values, [value(theta, None) for theta in thetas], rtol=1e-9)
    assert abs(values[0] - value(thetas[0], sj.Particle(proposal="bootstrap"))) < 1e-9
    assert_allclose(slopes[0], exact_slopes[0], atol=0.15)
    assert_allclose(values[1:], exact[1:], atol=1e-6)
    assert_allclose(slopes[1:], exact_slopes[1:], atol=1e-3)


@pytest.mark.slow
def test_the_gradient_by_a_singular_covariance():
    m, y = awkward_linear("trend and constant")
    ours = jax.jit(jax.grad(lambda m: sj.log_likelihood(LinearGaussian(**m), y, **GUIDED)))(m)
    exact = jax.jit(jax.grad(lambda m: dense_differentiable(y, m).log_likelihood))(m)
    for name in m:
        expected = (exact[name] + exact[name].T) / 2 if name in ("Q", "R", "P0") else exact[name]
        assert_allclose(ours[name], expected, rtol=1e-5, atol=1e-6, err_msg=name)


@pytest.mark.slow
def test_the_gradient_of_the_states_and_their_errors():
    _, y = ar_series(15)

    def outputs(theta, **options):
        result = sj.smooth(AR(*theta), y, **options)
        return jnp.mean(result.state**2) + jnp.mean(result.stderr)

    slope, theta = jax.grad(outputs), np.array([0.7, 0.4, 0.05])
    assert_allclose(slope(theta, **GUIDED), slope(theta, method=sj.Kalman()), rtol=0.02)


@pytest.mark.slow
def test_a_pendulum_in_float32():
    y, exact = pendulum_series()
    with jax.enable_x64(False):
        result = jax.tree.map(np.asarray, sj.smooth(Pendulum(), y, **GUIDED))
    assert result.ok and result.state.dtype == np.float32
    assert rms((result.state - exact.state) / exact.stderr) < 0.1
    assert_allclose(result.stderr, exact.stderr, rtol=0.06)
    assert_allclose(result.log_likelihood, exact.log_likelihood, atol=0.05)
    assert_allclose(result.state[1:, 0], result.state[:-1] @ [1, 0.1], atol=1e-4)


@pytest.mark.slow
def test_noise_that_depends_on_the_state_after_a_known_start_with_large_counts():
    class Branching(sj.Model):
        def initial(self):
            return sj.Normal(0.5, 0.0)

        def transition(self, x, k, u):
            return sj.Normal(0.8 * x, 0.2 * jnp.sqrt(1 + x**2))

        def observation(self, x, k, u):
            return sj.Poisson(u * jnp.exp(x))

    exposure, grid = np.tile([300.0, 3000.0], 10), np.linspace(-2, 2, 2001)
    y = np.asarray(sj.simulate(Branching(), 20, inputs=exposure, key=KEY)[1])
    moves = stats.norm.pdf(grid, 0.8 * grid[:, None], 0.2 * np.sqrt(1 + grid[:, None] ** 2))
    likelihoods = stats.poisson.pmf(y[:, None], exposure[:, None] * np.exp(grid))
    exact = quadrature(grid, np.isclose(grid, 0.5) / 0.002, lambda k: moves, likelihoods)
    result = sj.smooth(Branching(), y, inputs=exposure, **GUIDED)
    assert result.ok and result.state[0] == 0.5 and result.stderr[0] == 0
    assert rms((result.state - exact.mean)[1:] / exact.sd[1:]) < 0.05
    assert_allclose(result.stderr[1:], exact.sd[1:], rtol=0.03)
    assert_allclose(result.log_likelihood, exact.log_likelihood, atol=0.02)


@pytest.mark.slow
def test_a_precise_compass_across_the_cut():
    class Heading(sj.Model):
        def initial(self):
            return sj.Normal(np.pi, 0.5)

        def transition(self, x, k, u):
            return sj.Normal(jnp.arctan2(jnp.sin(x), jnp.cos(x)), 0.2, period=2 * np.pi)

        def observation(self, x, k, u):
            return sj.Normal(x, 1e-3, period=2 * np.pi)

    y, line = np.pi + 0.2 * np.random.default_rng(0).normal(size=15), AR(1.0, 0.2, 1e-3, np.pi, 0.5)
    exact = sj.forecast(line, y, steps=1, method=sj.Kalman()).state
    ahead = sj.forecast(Heading(), np.angle(np.exp(1j * y)), steps=1, **GUIDED)
    assert ahead.ok
    assert_allclose([np.cos(ahead.state.mean - exact.mean), ahead.state.stderr / exact.stderr], 1, atol=1e-3)


def test_a_model_without_second_derivatives_runs_under_the_bootstrap_filter():
    class Iterated(AR):
        def transition(self, x, k, u):
            return sj.Normal(jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, 0.9 * s[1]), (0, x))[1], 0.5)

    _, y = ar_series(15)
    value = jax.jit(lambda: sj.log_likelihood(Iterated(), y, **AUTO))()
    assert abs(value - sj.log_likelihood(AR(0.81), y, method=sj.Kalman())) < 0.1
