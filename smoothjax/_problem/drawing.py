"""Drawing many values at once from a model's distributions, in a way that gradients can follow."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.distributions.continuous import Continuous, Gaussian, MultivariateNormal, Normal, StudentT
from .._model.distributions.foreign import is_pathwise
from .._numerics.control import is_bare
from .._numerics.derivatives import derivative_only, sqrt_or_zero, with_derivative_of
from .._numerics.linalg import factorise_covariance, matmul
from .._numerics.random_streams import RandomStream, antithetic
from .._numerics.rows import as_rows, first_particle
from .._numerics.types import Key, Matrix, Rows, Vector, Weights
from .._numerics.unrolling import over_particles


@jax.custom_jvp
def _zero_without_derivative(*arguments: Array) -> Array:
    return jnp.zeros((), jnp.float32)


@_zero_without_derivative.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise ValueError(
        "This gradient passes through a simulator, which has none: its distribution has no log_prob. Use fit, which "
        "needs no gradient; or give it log_prob; or, if its sample is a smooth function of noise, has_rsample = True."
    )


def draw(given: Callable[[Vector], Any], parents: Rows, stream: RandomStream) -> tuple[Rows, Weights]:
    """One draw from `given(parent)` for each parent, and log weights that are zero but carry a derivative.

    Nothing shows whether a user-defined `sample` is differentiable: one that hides a discrete choice has a derivative,
    but a wrong one. So unless it declares `has_rsample`, the draw is held fixed and its log density is
    differentiated instead (the score-function estimator), which is noisier but right for any sampler.
    """
    example, count, dtype = given(first_particle(parents)), len(parents[0]), parents[0].dtype
    if isinstance(example, Continuous):
        half = (math.prod(example.shape), (count + 1) // 2)
        if isinstance(example, Gaussian):
            noise = (antithetic(stream.normal(half), count),)
        else:
            radius, cosine = jax.lax.optimization_barrier(stream.polar(half))
            noise = (jnp.tile(radius, 2)[:, :count], antithetic(cosine, count))
        # Cast last: float64 in the generator's own kernel would halve its vectors.
        noise = [part.astype(dtype) for part in noise]
        values = over_particles(lambda x, *own: _from_noise(given(x), *own), parents, *noise)
        return as_rows(values), jnp.zeros(count, dtype)

    def one(parent: Vector, key: Key) -> tuple[Vector, Array]:
        distribution = given(parent)
        value = jnp.asarray(distribution.sample(key))
        if is_pathwise(distribution):
            return value.ravel().astype(dtype), jnp.zeros((), dtype)
        value = jax.lax.stop_gradient(value)
        if not hasattr(distribution, "log_prob"):
            # The draw's own derivative may be a silent zero, so the refusal is tied to all that it was computed from.
            sources = jax.make_jaxpr(lambda: given(parent).sample(key))().consts
            return value.ravel().astype(dtype), _zero_without_derivative(*filter(eqx.is_inexact_array, sources)).astype(
                dtype
            )
        return value.ravel().astype(dtype), derivative_only(jnp.sum(distribution.log_prob(value)).astype(dtype))

    values, scores = jax.vmap(one, in_axes=-1, out_axes=-1)(jnp.asarray(parents), stream.keys(count))
    return as_rows(values), scores


def gaussian_draws(mean: Vector, cov: Matrix, stream: RandomStream, count: int) -> Float[Array, "p count"]:
    normals = antithetic(stream.normal((len(mean), count // 2)), count).astype(mean.dtype)
    return mean[:, None] + matmul(factorise_covariance(cov).root, normals)


def _from_noise(distribution: Normal | MultivariateNormal | StudentT, *noise: Vector) -> Vector:
    """An invalid distribution gives NaN, however few of the particles meet it."""
    if isinstance(distribution, MultivariateNormal):
        return distribution.mean + matmul(distribution._factors.root, noise[0])
    first, last = (part.reshape(distribution.shape) for part in (noise[0], noise[-1]))
    if isinstance(distribution, StudentT):
        return distribution._from_polar(first, last).ravel()
    return (distribution.loc + jnp.where(distribution.scale < 0, jnp.nan, distribution.scale) * first).ravel()


def follow_weights(draws: Float[Array, "n *shape"], log_weights: Float[Array, "n ..."]) -> Float[Array, "n *shape"]:
    """The same draws, with the derivative of their zero log weights turned into a shift and a stretch.

    A user's loss sees only the draws. This way each entry's mean and variance have the right derivative, and a
    quantile has it where the parameters change location and scale alone.
    """
    if is_bare():
        return draws
    weights = jax.nn.softmax(log_weights, axis=0)

    def location_and_scale(weights: Array | float) -> tuple[Array, Array]:
        mean = jnp.sum(weights * draws, axis=0, keepdims=True)
        return mean, sqrt_or_zero(jnp.sum(weights * (draws - mean) ** 2, axis=0, keepdims=True))

    (mean, scale), (plain_mean, plain_scale) = location_and_scale(weights), location_and_scale(1 / len(draws))
    stretch = jnp.where(plain_scale > 0, scale / jnp.where(plain_scale > 0, plain_scale, 1), 1)
    return with_derivative_of(draws, mean + stretch * (draws - plain_mean))
