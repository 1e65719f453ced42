"""Gradients in float32, where the covariances are ill conditioned."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.datasets import co2

import smoothjax as sj
from tests.support.cases import central_differences

SAMPLING_ERROR = 14  # Of the score of a log standard deviation, from 100 observations.


class Sensors(sj.Model):
    log_scales: jax.Array

    def initial(self):
        return sj.Normal(jnp.zeros(1), 1.0)

    def transition(self, x, k, u):
        return sj.Normal(0.8 * x, jnp.exp(self.log_scales[0]))

    def observation(self, x, k, u):
        return sj.Normal(x * u, jnp.exp(self.log_scales[1]))


class DriftingLine(sj.Model):
    log_scales: jax.Array

    def initial(self):
        return sj.Normal(jnp.zeros(2), 1e4)

    def transition(self, x, k, u):
        return sj.Normal(x, jnp.exp(self.log_scales[0]) * jnp.array([1.0, 0.0]))

    def observation(self, x, k, u):
        return sj.Normal(x[0] + x[1] * u[0], jnp.exp(self.log_scales[1]))


class Separation(sj.Model):
    """Two targets' positions and velocities, of which only the distance between them is read."""

    log_scales: jax.Array

    def initial(self):
        return sj.Normal(jnp.zeros(4), 10.0)

    def transition(self, x, k, u):
        return sj.Normal(x.at[:2].add(x[2:]), jnp.exp(self.log_scales[0]) * jnp.array([0.0, 0, 1, 1]))

    def observation(self, x, k, u):
        return sj.Normal(x[0] - x[1], jnp.exp(self.log_scales[1]))


@jax.jit
def log_likelihood(model, y, inputs):
    return sj.log_likelihood(model, y, inputs=inputs, method=sj.Kalman())


score = jax.jit(jax.grad(log_likelihood))


def rounded_and_exact_score(kind, scales, y, inputs):
    theta, y, inputs = (np.float32(x).astype(float) for x in (np.log(scales), y, inputs))
    exact = central_differences(lambda theta: log_likelihood(kind(theta), y, inputs), jnp.array(theta), 1e-4)
    with jax.enable_x64(False):
        return np.asarray(score(kind(jnp.array(theta)), y, inputs).log_scales), np.asarray(exact)


@pytest.mark.parametrize("noise", [1e-2, 1e-3, 1e-4])
def test_several_precise_readings_of_one_state(noise):
    rng = np.random.default_rng(0)
    loadings = rng.uniform(0.5, 1.5, (100, 3))
    y = rng.normal(size=(100, 1)) * loadings + noise * rng.normal(size=(100, 3))
    y[rng.random(y.shape) < 0.1] = np.nan
    assert_allclose(*rounded_and_exact_score(Sensors, [1, noise], y, loadings), atol=SAMPLING_ERROR / 200)


def drifting_line(regressor):
    rng = np.random.default_rng(0)
    y = 5 + rng.normal(size=100) + 0.1 * rng.normal(size=100).cumsum()
    return rounded_and_exact_score(DriftingLine, [0.1, 1], y, regressor[:, None])


@pytest.mark.parametrize("slope", [1e-2, 1e-3])
def test_a_regressor_like_the_calendar_year(slope):
    assert_allclose(*drifting_line(1 + slope * np.arange(100)), atol=SAMPLING_ERROR / 20)


def assert_right_and_then_nan(regressors, tolerance):
    """From a regressor that float32 can handle to ones that it cannot."""
    errors = np.array([np.abs(np.subtract(*drifting_line(each))).max() for each in regressors])
    assert np.isfinite(errors[0]) and np.isnan(errors).any()
    assert np.nanmax(errors) < tolerance


def test_a_regressor_too_nearly_constant_is_right_or_nan():
    noise = np.random.default_rng(1).normal(size=100)
    assert_right_and_then_nan([1 + spread * noise for spread in np.geomspace(1e-2, 3e-5, 12)], SAMPLING_ERROR / 20)


def test_the_gradient_by_the_data_outlives_that_by_the_variances():
    regressor = np.float32(1 + 1e-4 * np.random.default_rng(1).normal(size=(100, 1)))
    y = np.random.default_rng(0).normal(size=100)
    both = jax.jit(jax.grad(log_likelihood, (0, 1)))
    _, exact = both(DriftingLine(np.log([0.1, 1])), y, regressor)
    with jax.enable_x64(False):
        by_model, by_y = jax.tree.map(np.asarray, both(DriftingLine(np.log([0.1, 1])), y, regressor))
    assert np.isnan(by_model.log_scales).all()
    assert_allclose(by_y, exact, atol=0.03)  # Over 40 such regressors, rounding leaves from 0.002 to 0.02.


def test_a_variance_that_grows_unobserved_does_no_harm():
    rng = np.random.default_rng(0)
    y = 0.1 * rng.normal(size=1000).cumsum().cumsum() + rng.normal(size=1000)
    assert_allclose(*rounded_and_exact_score(Separation, [0.07, 1], y, np.zeros(1000)), atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e3, 3e3, 2e4])
def test_a_vague_prior_and_early_gaps(scale):
    """The error at any one scale is the luck of its rounding, so many are tried."""
    y = co2.load().data["co2"].resample("MS").mean().to_numpy()[100:200].copy()
    y[[1, 2, 5, 13, 14, 17, 18, 25, 29, 37]] = np.nan

    def gradients():
        scales = (scale * np.linspace(0.7, 1.4, 100)).tolist()
        models = (sj.models.Structural(0.024, 322.0, each, 0.05, 3e-6, 1e-5, period=12) for each in scales)
        return np.array([score(model, y, None).noise_var for model in models])

    exact = gradients()
    with jax.enable_x64(False):
        errors = np.abs(gradients() / exact - 1)
    assert np.isnan(errors).mean() < 0.3
    errors = errors[~np.isnan(errors)]
    assert np.quantile(errors, 0.85) < 0.02
    assert errors.max() < 1  # A third of this score's sampling error.


@pytest.mark.parametrize("start", [1, 1.3, 0.7])
def test_a_regressor_that_barely_rises_is_right_or_nan(start):
    slopes = np.geomspace(1e-2, 1e-7, 16)
    assert_right_and_then_nan([start + slope * np.arange(100) for slope in slopes], SAMPLING_ERROR / 10)
