import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import smoothjax as sj
from tests.support.cases import (
    AR,
    AWKWARD,
    KEY,
    Pendulum,
    ar_series,
    awkward_linear,
    central_differences,
    pendulum_series,
    rms,
)
from tests.support.reference import dense, dense_differentiable


class Robust(AR):
    def observation(self, x, k, u):
        return sj.StudentT(3.0, x, self.noise)


def test_student_t_observations_with_gross_outliers_against_a_dense_optimiser():
    x, y = ar_series()
    y[[1, 20, 40]] += [300, -40, 15]
    seen = ~np.isnan(y)

    def minus_log_joint(z):
        normal, t = jax.scipy.stats.norm.logpdf, jax.scipy.stats.t.logpdf
        return -normal(z[0], 0, 1e3) - normal(z[1:], 0.9 * z[:-1], 0.5).sum() - t(y[seen], 3, z[seen], 1).sum()

    best = optimize.minimize(jax.jit(jax.value_and_grad(minus_log_joint)), x, jac=True, options=dict(gtol=1e-9))
    information = jax.jit(jax.hessian(minus_log_joint))(best.x)
    result = sj.smooth(Robust(spread=1e3), y, method=sj.Laplace())
    assert result.ok
    assert_allclose(result.state, best.x, atol=1e-5)
    assert_allclose(result.cov, np.diag(np.linalg.inv(information)), rtol=1e-4)
    assert_allclose(result.log_likelihood, -best.fun - np.linalg.slogdet(information / (2 * np.pi))[1] / 2, atol=1e-4)


@pytest.mark.slow
def test_first_and_second_derivatives_through_the_mode():
    _, y = ar_series(15)

    def gradient(theta):
        def loss(theta):
            result = sj.smooth(Robust(*theta), y, method=sj.Laplace())
            return jnp.sum(result.state**2 + result.stderr) + result.log_likelihood

        value, gradient = jax.value_and_grad(loss)(theta)
        return gradient, (value, gradient)

    theta, everything = np.array([0.7, 0.4, 1.2]), jax.jit(jax.jacfwd(gradient, has_aux=True))
    hessian, (_, first) = everything(theta)
    assert_allclose(first, central_differences(lambda t: everything(t)[1][0], theta), rtol=1e-5)
    assert_allclose(hessian, central_differences(lambda t: everything(t)[1][1], theta), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "error"), [(sj.Laplace(), 1e-8), (sj.Particle(), 0.04)], ids=["Laplace", "Particle"]
)
def test_numpyro_distributions(method, error):
    class Foreign(sj.Model):
        def initial(self):
            return numpyro.Normal(0.0, 1.0)

        def transition(self, x, k, u):
            return numpyro.Normal(0.9 * x, 0.5)

        def observation(self, x, k, u):
            return numpyro.LogNormal(x, 1.0)

    _, y = ar_series()
    exact, result = sj.smooth(AR(), y, method=sj.Kalman()), sj.smooth(Foreign(), np.exp(y), method=method, key=KEY)
    assert result.ok
    assert rms((result.state - exact.state) / exact.stderr) < error
    assert_allclose(result.log_likelihood, exact.log_likelihood - np.nansum(y), atol=5 * error)


@pytest.mark.parametrize("kind", AWKWARD)
def test_noiseless_components_precise_sensors_and_vague_priors(kind):
    """Under the vague prior the dense answer is itself symmetric only to 3e-4."""
    m, y = awkward_linear(kind, length=12)
    result, exact = sj.smooth(sj.models.LinearGaussian(**m), y, method=sj.Laplace()), dense(y, **m)
    assert result.ok
    for name in ("state", "cov", "lag_one_cov"):
        assert_allclose(getattr(result, name), getattr(exact, name), atol=1e-3 if kind == "vague prior" else 1e-5)
    assert_allclose(result.log_likelihood, exact.log_likelihood, atol=1e-4)


@pytest.mark.slow
def test_the_gradient_by_a_singular_covariance():
    m, y = awkward_linear("known start", length=12)

    def score(result):
        return jnp.sin(result.state).sum() + result.cov.sum() + result.lag_one_cov.sum() + result.log_likelihood

    ours = jax.jit(jax.grad(lambda m: score(sj.smooth(sj.models.LinearGaussian(**m), y, method=sj.Laplace()))))(m)
    exact = jax.jit(jax.grad(lambda m: score(dense_differentiable(y, m))))(m)
    for name in m:
        expected = (exact[name] + exact[name].T) / 2 if name in ("Q", "R", "P0") else exact[name]
        assert_allclose(ours[name], expected, rtol=1e-6, atol=1e-6, err_msg=name)


@pytest.mark.slow
def test_a_pendulum_against_dense_algebra_and_its_paths_obey_the_noiseless_equation():
    y, exact = pendulum_series()
    options = dict(method=sj.Laplace(), key=KEY)
    result, drawn = jax.jit(lambda m: (sj.smooth(m, y, **options), sj.sample(m, y, **options)))(Pendulum())
    assert result.ok and drawn.ok
    for name in ("state", "stderr", "log_likelihood"):
        assert_allclose(getattr(result, name), getattr(exact, name), atol=1e-7)
    assert_allclose(drawn.paths[:, 1:, 0], drawn.paths[:, :-1] @ np.array([1, 0.1]), atol=1e-10)
    assert_allclose(drawn.paths.std(axis=0), exact.stderr, rtol=0.1)
