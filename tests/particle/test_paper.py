"""The statements of Surya (2023)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from jax.scipy.stats import multivariate_normal, norm
from numpy.testing import assert_allclose

import smoothjax as sj
from smoothjax._numerics.ascent import ascend, propose_dense
from smoothjax._numerics.trees import take
from smoothjax._problem.binding import bind
from smoothjax._smc.backward.iterations import ITERATIONS, find_mode
from smoothjax._smc.backward.mixture import GaussianMixture, GeneralMixture, predictive_mixture
from smoothjax._smc.backward.objective import Following, Objective
from smoothjax._smc.filter import Cloud
from tests.support.cases import AR, KEY, T, ar_series, rms

RNG = np.random.default_rng(0)
Q = np.array([[0.5, 0.2], [0.2, 0.4]])
PARENTS, LOG_WEIGHTS, FOLLOWING = RNG.normal(size=(2, 300)), -RNG.exponential(size=300), np.array([0.4, -0.2])
POINTS = RNG.normal(size=(20, 2))


def drift(x):
    return jnp.tanh(x) + 0.3 * x[::-1]


class Curved(sj.Model):
    def initial(self):
        return sj.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, k, u):
        return sj.MultivariateNormal(drift(x), Q)

    def observation(self, x, k, u):
        return sj.Normal(x[0] + x[1] ** 2 / 10, 0.8)


def g(x):
    mixture = logsumexp(LOG_WEIGHTS + jax.vmap(lambda z: multivariate_normal.logpdf(x, drift(z), Q))(PARENTS.T))
    return norm.logpdf(0.7, x[0] + x[1] ** 2 / 10, 0.8) + multivariate_normal.logpdf(FOLLOWING, drift(x), Q) + mixture


def objective(general=False):
    problem = jax.tree.map(jnp.asarray, bind(Curved(), jnp.full(3, 0.7), None, 3))
    step, cloud = take(problem.steps, 1), Cloud(jnp.asarray(PARENTS), jnp.asarray(LOG_WEIGHTS), None)
    mixture = predictive_mixture(problem, cloud, step, jnp.zeros(2))
    assert isinstance(mixture, GaussianMixture)
    mixture = GeneralMixture(cloud.log_weights, cloud.particles, problem, step) if general else mixture
    return Objective(problem, step, Following(jnp.array(True), FOLLOWING, take(problem.steps, 2)), mixture)


@pytest.fixture(scope="module")
def local():
    return jax.jit(lambda: jax.vmap(objective().at)(POINTS))()


def test_louis_identity_gives_the_hessian_of_g(local):
    assert_allclose(local.score, jax.jit(jax.vmap(jax.grad(g)))(POINTS), atol=1e-10)
    assert_allclose(local.observed_information, -jax.jit(jax.vmap(jax.hessian(g)))(POINTS), atol=1e-10)


def test_complete_information_exceeds_the_observed(local):
    assert np.linalg.eigvalsh(local.complete_information - local.observed_information).min() > 0


def test_the_gaussian_fast_path_equals_automatic_differentiation(local):
    general = jax.jit(lambda: jax.vmap(objective(general=True).at)(POINTS))()
    for fast, slow in zip(local[1:], general[1:], strict=True):
        assert_allclose(fast, slow, atol=1e-10)
    assert np.ptp(local.value - general.value) < 1e-10


@pytest.mark.parametrize("iteration", ITERATIONS)
def test_every_iteration_reaches_the_mode_and_g_never_falls(iteration):
    limits, start = jnp.array([*range(1, 25), 200]), jnp.array([3.0, -2.5])
    ascents = jax.jit(jax.vmap(lambda limit: find_mode(objective(), start, iteration, 1e-6, limit)))(limits)
    values = jax.jit(jax.vmap(g))(jnp.concatenate([start[None], ascents.mode]))
    assert np.diff(values).min() > -1e-12
    assert ascents.status[-1] == sj.Status.OK
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 41)] * 2), axis=-1).reshape(-1, 2)
    assert values[-1] >= jax.jit(jax.vmap(g))(grid).max()
    assert_allclose(jax.jit(jax.grad(g))(ascents.mode[-1]), 0, atol=1e-9)


def test_the_safeguard_tames_a_newton_step_that_diverges():
    def propose(x):
        value, curvature = -jnp.sqrt(1 + x @ x), (1 + x @ x) ** -1.5 * jnp.eye(1)
        return propose_dense(x, value, x / value, curvature, curvature)

    assert_allclose(eqx.filter_jit(ascend)(propose, jnp.array([30.0]), 1e-6, 100).mode, 0, atol=1e-9)


def test_the_linear_case_gives_rts_with_a_covariance_below_the_filters():
    _, y = ar_series()
    smoothed, filtered = sj.smooth(AR(), y, key=KEY), sj.filter(AR(), y, key=KEY)
    for ours, verb in ((smoothed, sj.smooth), (filtered, sj.filter)):
        exact = verb(AR(), y, method=sj.Kalman())
        assert ours.ok
        assert rms((ours.state - exact.state) / exact.stderr) < 0.04
        assert_allclose(ours.stderr, exact.stderr, rtol=0.08)
    assert_allclose(filtered.mean, exact.mean, atol=0.05)
    assert_allclose(smoothed.lag_one_cov, sj.smooth(AR(), y, method=sj.Kalman()).lag_one_cov, rtol=0.12)
    assert np.all(smoothed.cov[:-1] < filtered.cov[:-1])


@pytest.mark.slow
def test_the_sandwich_formula_agrees_with_the_covariance_recursion():
    """I^-1 E[S S'] I^-1, with the score S taken at the true state and the next step's estimate."""
    rng, terms, covariances = np.random.default_rng(1), [], []
    for seed in range(150):
        x, y = ar_series(seed=rng.integers(2**31))
        result = sj.smooth(AR(), y, key=jax.random.key(seed))
        filtered = sj.filter(AR(), y, method=sj.Kalman())
        score = ((filtered.state - x) / filtered.cov)[:-1] + 0.9 * (result.state[1:] - 0.9 * x[:-1]) / 0.5**2
        terms.append((score / result.diagnostics.observed_information[:-1]) ** 2)
        covariances.append(result.cov[:-1])
    assert np.shape(terms) == (150, T - 1)
    assert np.mean(terms) == pytest.approx(np.mean(covariances), rel=0.06)
