"""A posterior that is taken for log-concave is not searched for other modes, so that claim must never be wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smoothjax as sj
from smoothjax._problem.binding import bind
from tests.support.cases import AR, central_differences

CONCAVE = {
    "log link": lambda x: sj.Poisson(3 * jnp.exp(0.5 - 2 * x)),
    "volatility": lambda x: sj.Normal(0.1, jnp.exp(x / 2)),
    "linear": lambda x: sj.Normal(2 * x + 1, 0.5),
}
NOT_CONCAVE = {
    "square": lambda x: sj.Normal(x**2, 1.0),
    "product": lambda x: sj.Poisson(jnp.exp(x * (x - 1) / 4)),
    "background": lambda x: sj.Poisson(0.1 + jnp.exp(x)),
    "two rates": lambda x: sj.Poisson(jnp.exp(x) + jnp.exp(-x)),
    "absolute": lambda x: sj.Poisson(jnp.exp(jnp.abs(x))),
    "switch": lambda x: sj.Poisson(jnp.exp(jnp.where(x > 0, x, -x))),
    "clipped": lambda x: sj.Poisson(jnp.exp(jnp.maximum(x, 0))),
    "heavy tails": lambda x: sj.StudentT(3.0, x, 1.0),
    "mean and scale": lambda x: sj.Normal(3 * x, jnp.exp(x)),
    "exponential mean": lambda x: sj.Normal(jnp.exp(x), 1.0),
    "inside a call": lambda x: sj.Poisson(jnp.exp(jax.jit(jnp.sin)(x))),
}


@pytest.mark.parametrize("name", CONCAVE | NOT_CONCAVE)
def test_the_claim_agrees_with_the_densitys_second_differences(name):
    observe = (CONCAVE | NOT_CONCAVE)[name]

    class Observed(AR):
        def observation(self, x, k, u):
            return observe(x)

    density = jax.jit(jax.vmap(lambda x: observe(x).log_prob(3.0)))(np.linspace(-4, 4, 161))
    assert (np.diff(density, 2).max() < 1e-9) == (name in CONCAVE)
    assert bind(Observed(), np.full(5, 3.0), None, 5)._form.is_log_concave == (name in CONCAVE)


Y = np.random.default_rng(0).normal(size=12)


def test_a_derivative_rule_with_a_constant_slope_does_not_make_a_model_linear():
    straight_through = jax.custom_jvp(lambda x: jnp.tanh(x))
    straight_through.defjvps(lambda change, value, x: change)

    class Bounded(AR):
        def transition(self, x, k, u):
            return sj.Normal(straight_through(x), self.sigma)

    assert not bind(Bounded(), Y, None, len(Y))._form.is_linear


def test_clearing_the_caches_forgets_the_structure_too():
    drift = [lambda x: x]

    class Edited(AR):
        def transition(self, x, k, u):
            return sj.Normal(drift[0](x), self.sigma)

    assert bind(Edited(), Y, None, len(Y))._form.is_linear
    drift[0] = jnp.sin
    jax.clear_caches()
    assert not bind(Edited(), Y, None, len(Y))._form.is_linear


@pytest.mark.parametrize(("method", "size"), [(sj.Laplace(), 1), (sj.Kalman(), 9)])
def test_the_gradient_by_a_value_that_the_model_closes_over(method, size):
    def log_likelihood(phi):
        class Closed(sj.Model):
            def initial(self):
                return sj.Normal(jnp.zeros(size), 1.0)

            def transition(self, x, k, u):
                return sj.Normal(phi[0] * jnp.roll(x, 1), 0.5)

            def observation(self, x, k, u):
                return sj.Normal(x[0], 1.0)

        return sj.log_likelihood(Closed(), Y, method=method)

    phi = np.array([0.7])
    np.testing.assert_allclose(jax.grad(log_likelihood)(phi), central_differences(log_likelihood, phi), rtol=1e-6)
