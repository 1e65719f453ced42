"""Models as a user would write them."""

import jax
import jax.numpy as jnp
import numpy as np

import smoothjax as sj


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


def volatility():
    """At the values that fit daily pound-dollar returns from 1981 to 1985."""
    return sj.models.StochasticVolatility(mu=-0.918, phi=0.974, sigma=0.170)


def tracking():
    return sj.models.ConstantVelocity(1.0, 1.0, np.zeros(4), 1.0)
