"""Models as a user would write them."""

import jax
import jax.numpy as jnp
import numpy as np

import smoothjax as sj
from benchmarks.problems import RATES, VOLATILITY


class Student(sj.Model):
    phi: jax.Array
    scale: jax.Array
    df: jax.Array
    h: jax.Array

    def initial(self):
        return sj.Normal(0.0, 1.0)

    def transition(self, x, k, u):
        return sj.StudentT(self.df, self.phi * x, self.scale)

    def observation(self, x, k, u):
        return sj.Normal(self.h * x, 1.0)


class Autoregression(sj.Model):
    phi: jax.Array
    sigma: jax.Array
    noise: jax.Array

    def initial(self):
        return sj.Normal(0.0, 1.0)

    def transition(self, x, k, u):
        return sj.Normal(self.phi * x, self.sigma)

    def observation(self, x, k, u):
        return sj.Normal(x, self.noise)


class Growth(sj.Model):
    def initial(self):
        return sj.Normal(0.0, 5**0.5)

    def transition(self, x, k, u):
        return sj.Normal(x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * k), 10**0.5)

    def observation(self, x, k, u):
        return sj.Normal(x**2 / 20, 1.0)


class ManyCounts(sj.Model):
    """Twenty log rates, each pulled towards its neighbour's."""

    def initial(self):
        return sj.Normal(jnp.zeros(20), 0.5)

    def transition(self, x, k, u):
        return sj.Normal(0.8 * x + 0.1 * jnp.roll(x, 1), 0.2)

    def observation(self, x, k, u):
        return sj.Poisson(5 * jnp.exp(x))


class Rates(sj.Model):
    def initial(self):
        return sj.Normal(jnp.zeros(RATES["size"]), RATES["sigma"] / np.sqrt(1 - RATES["phi"] ** 2))

    def transition(self, x, k, u):
        return sj.Normal(RATES["phi"] * x, RATES["sigma"])

    def observation(self, x, k, u):
        return sj.Poisson(jnp.exp(RATES["level"] + x))


class Lorenz96(sj.Model):
    def initial(self):
        return sj.Normal(2 + 3 * jnp.sin(2.0 * jnp.arange(8)), 1.0)

    def transition(self, x, k, u):
        return sj.Normal(x + 0.02 * ((jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8), 0.2)

    def observation(self, x, k, u):
        return sj.Normal(x, 2.0)


def volatility():
    return sj.models.StochasticVolatility(**VOLATILITY)


def tracking():
    return sj.models.ConstantVelocity(1.0, 1.0, np.zeros(4), 1.0)
