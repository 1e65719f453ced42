"""A user's subclass of a built-in distribution, against the same distribution written from nothing."""

import jax
import pytest
from numpy.testing import assert_allclose

import smoothjax as sj
from tests.support.cases import AR, KEY, ar_series

Y = ar_series(12)[1]


class Logistic:
    def log_prob(self, value):
        return jax.scipy.stats.logistic.logpdf(value, self.loc, self.scale)

    def sample(self, key):
        return self.loc + self.scale * jax.random.logistic(key, dtype=float)


class Plain(Logistic):
    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale


class Overriding(sj.Normal):
    log_prob, sample = Logistic.log_prob, Logistic.sample


class Renamed(sj.Normal):
    pass


def moving_by(distribution):
    class Model(AR):
        def transition(self, x, k, u):
            return distribution(self.phi * x, self.sigma)

    return Model()


@pytest.mark.slow
@pytest.mark.parametrize("method", [sj.Laplace(), sj.Particle(200, 2)], ids=lambda m: type(m).__name__)
def test_its_own_density_and_sampler_are_used(method):
    found, expected, gaussian = (
        sj.log_likelihood(moving_by(kind), Y, method=method, key=KEY) for kind in (Overriding, Plain, sj.Normal)
    )
    assert_allclose(found, expected, rtol=1e-10)
    assert abs(found - gaussian) > 0.05


def test_kalman_takes_it_only_if_it_is_still_gaussian():
    with pytest.raises(ValueError, match="transition returned a Overriding"):
        sj.log_likelihood(moving_by(Overriding), Y, method=sj.Kalman())
    assert_allclose(*(sj.log_likelihood(moving_by(kind), Y, method=sj.Kalman()) for kind in (Renamed, sj.Normal)))
