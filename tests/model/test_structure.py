"""A posterior that is taken for log-concave is not searched for other modes, so that claim must never be wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smoothjax as sj
from smoothjax._problem.binding import bind
from tests.support.cases import AR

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
