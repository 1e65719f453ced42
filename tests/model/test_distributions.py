import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smoothjax as sj
from tests.support.cases import KEY

COUNTS = np.array([0, 1, 7, 30, 31, 80, 400])
REALS = np.array([-9.0, -0.3, 0.0, 1.7, 25.0])
COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
PAIRS = {
    "normal": (sj.Normal(1, 2), stats.norm(1, 2)),
    "student": (sj.StudentT(5, 1, 2), stats.t(5, 1, 2)),
    "student, nearly normal": (sj.StudentT(31, 1, 2), stats.t(31, 1, 2)),
    "poisson": (sj.Poisson(35), stats.poisson(35)),
    "binomial": (sj.Binomial(80, 0.3), stats.binom(80, 0.3)),
    "negative binomial": (sj.NegativeBinomial(6, 2.5), stats.nbinom(2.5, 2.5 / 8.5)),
}


@pytest.mark.parametrize("name", PAIRS)
def test_density_and_draws_agree_with_scipy(name):
    ours, theirs = PAIRS[name]
    expected = theirs.logpmf(COUNTS) if hasattr(theirs, "pmf") else theirs.logpdf(REALS)
    assert_allclose(eqx.filter_jit(ours.log_prob)(COUNTS if hasattr(theirs, "pmf") else REALS), expected, rtol=1e-10)
    draws = np.asarray(jax.jit(jax.vmap(lambda key: ours.sample(key)))(jax.random.split(KEY, 100_000)))
    points = theirs.ppf([0.05, 0.3, 0.5, 0.9])
    assert_allclose([np.mean(draws <= point) for point in points], theirs.cdf(points), atol=0.012)
    assert_allclose(ours._moments(), theirs.stats())


@pytest.mark.parametrize("name", PAIRS)
def test_a_missing_value_has_no_density_and_no_gradient(name):
    value, gradient = jax.jit(jax.value_and_grad(lambda d: d.log_prob(jnp.nan)))(PAIRS[name][0])
    assert value == 0
    assert all(leaf == 0 for leaf in jax.tree.leaves(gradient))


def test_multivariate_normal_marginalises_missing_components():
    ours = eqx.filter_jit(sj.MultivariateNormal([1, 2, 3], COV).log_prob)
    assert_allclose(ours(np.zeros(3)), stats.multivariate_normal([1, 2, 3], COV).logpdf([0, 0, 0]))
    assert_allclose(ours(np.array([0, np.nan, 1])), stats.multivariate_normal([1, 3], COV[::2, ::2]).logpdf([0, 1]))


def test_only_a_periodic_component_wraps():
    value, wrapped = np.array([7.0, 2 * np.pi - 0.1]), np.array([7.0, -0.1])
    for make in (lambda **k: sj.Normal(np.zeros(2), 1, **k), lambda **k: sj.MultivariateNormal([0, 0], np.eye(2), **k)):
        assert_allclose(make(period=[0, 2 * np.pi]).log_prob(value), make().log_prob(wrapped))


def test_large_counts_keep_their_digits_in_float32():
    ours = sj.Poisson(np.float32(1e7)).log_prob(np.float32(1e7 + 3000))
    assert ours.dtype == np.float32
    assert_allclose(ours, stats.poisson(1e7).logpmf(1e7 + 3000), atol=2e-3)


@pytest.mark.parametrize("size", [1e2, 1e4, 1e6])
def test_the_negative_binomial_near_its_poisson_limit_in_float32(size):
    def log_prob(log_size):
        return sj.NegativeBinomial(np.float32(20), jnp.exp(log_size)).log_prob(np.float32(31))

    value, slope = jax.value_and_grad(log_prob)(np.log(np.float32(size)))
    exact = [stats.nbinom.logpmf(31, n, n / (n + 20)) for n in size * np.exp([0, -0.01, 0.01])]
    assert_allclose([value, slope], [exact[0], (exact[2] - exact[1]) / 0.02], atol=2e-5)


def test_impossible_counts_and_invalid_parameters():
    assert np.all(sj.Binomial(3, 0.5).log_prob(np.array([-1, 1.5, 4])) == -np.inf)
    assert np.isnan(sj.Poisson(-1).log_prob(0))
    assert np.isnan(sj.Normal(0, -1).log_prob(0))
    assert np.isnan(sj.MultivariateNormal([0, 0], [[1, 2], [2, 1]]).log_prob(np.zeros(2)))


def test_a_count_that_some_particles_cannot_give_leaves_the_gradient_of_the_others():
    def log_mixture(gain):
        return jax.nn.logsumexp(sj.Poisson(gain * np.array([0.0, 1.0])).log_prob(3))

    assert_allclose(jax.grad(log_mixture)(2.0), 3 / 2 - 1)
