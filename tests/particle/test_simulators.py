"""States that can only be simulated, against the exact recursions of a Markov chain on a few counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import smoothjax as sj
from tests.support.cases import AR, KEY, ar_series, rms
from tests.support.reference import quadrature

SIZE, LENGTH, METHOD = 6, 40, sj.Particle(500, 8)
COUNTS = np.arange(SIZE + 1)


class Heads:
    def __init__(self, chance):
        self.chance = chance

    def sample(self, key):
        return jnp.sum(jax.random.uniform(key, (SIZE,)) < self.chance)


class Chain(sj.Model):
    base: jax.Array = sj.between(0, 0.4, default=0.15)
    noise: jax.Array = sj.positive(default=1.0)

    def initial(self):
        return Heads(0.5)

    def transition(self, x, k, u):
        return Heads(self.base + jnp.linspace(0, 0.6, SIZE + 1)[x])  # The state is an index.

    def observation(self, x, k, u):
        return sj.Normal(x, self.noise)


@pytest.fixture(scope="module")
def y():
    states, y = sj.simulate(Chain(), LENGTH, key=KEY)
    assert states.dtype.kind == "i"
    return np.asarray(y)


def exact(y, base=0.15, noise=1.0):
    moves, start = stats.binom.pmf(COUNTS, SIZE, base + 0.1 * COUNTS[:, None]), stats.binom.pmf(COUNTS, SIZE, 0.5)
    return quadrature(COUNTS, start, lambda k: moves, stats.norm.pdf(y[:, None], COUNTS, noise))


def test_filter_sample_and_forecast(y):
    truth, found = exact(y), sj.filter(Chain(), y, method=METHOD, key=KEY)
    assert rms(found.state - truth.filter_mean) < 0.03 and "filter" in repr(found)
    assert_allclose([found.stderr[-1], found.log_likelihood], [truth.sd[-1], truth.log_likelihood], rtol=0.05)
    paths = sj.sample(Chain(), y, method=METHOD, key=KEY).paths
    assert rms(paths.mean(axis=0) - truth.mean) < 0.12 and np.isin(paths, COUNTS).all()
    ahead = sj.forecast(Chain(), y, steps=1, method=METHOD, key=KEY).state.mean
    assert_allclose(ahead, SIZE * (0.15 + 0.1 * truth.mean[-1]), atol=0.05)
    assert_allclose(sj.stream(Chain(), y, method=METHOD, key=KEY).stderr, truth.sd[-1], rtol=0.05)


def test_too_few_ancestors_get_a_status(y):
    with pytest.warns(sj.StatusWarning):
        found = sj.sample(Chain(), y, method=sj.Particle(100, 1), key=KEY)
    assert found.status[0] == sj.Status.THIN_BACKWARD_SAMPLE and found.status[-1] == 0


@pytest.mark.parametrize("method", [METHOD, sj.Laplace()])
def test_smooth_points_to_sample(y, method):
    with pytest.raises(ValueError, match="density.*sample"):
        sj.smooth(Chain(), y, method=method, key=KEY)


def test_a_gradient_is_an_error_only_where_it_passes_through_the_simulator(y):
    def value(base, noise):
        return sj.log_likelihood(Chain(base, noise), y, method=METHOD, key=KEY)

    with pytest.raises(ValueError, match="passes through a simulator"):
        jax.grad(value)(0.15, 1.0)
    slope = (exact(y, noise=1.5001).log_likelihood - exact(y, noise=1.4999).log_likelihood) / 2e-4
    assert_allclose(jax.grad(value, 1)(0.15, 1.5), slope, rtol=0.05)


@pytest.mark.slow
def test_iterated_filtering_finds_the_maximum(y):
    fitted = sj.fit(Chain(0.35, 3.0), y, method=sj.Particle(2000, 4), key=KEY)
    top = optimize.minimize(lambda x: -exact(y, *x).log_likelihood, [0.15, 1.0], bounds=[(0.01, 0.39), (0.1, 3)])
    assert fitted.ok and exact(y, fitted.model.base, fitted.model.noise).log_likelihood > -top.fun - 0.1
    assert 0.01 < fitted.stderr.base < 0.1


def test_a_regime_of_floats_is_not_taken_for_continuous():
    class Coin:
        def __init__(self, chance):
            self.chance = chance

        def sample(self, key):
            return 0.5 + jax.random.bernoulli(key, self.chance)

        def log_prob(self, value):
            return (value - 0.5) * jnp.log(self.chance) + (1.5 - value) * jnp.log1p(-self.chance)

    class Regime(AR):
        def transition(self, x, k, u):
            return Coin(jax.nn.sigmoid(x))

    with pytest.warns(sj.StatusWarning, match="discrete"):
        assert np.isnan(sj.filter(Regime(), ar_series(8)[1], method=sj.Particle(50, 2), key=KEY).state[1:]).all()
