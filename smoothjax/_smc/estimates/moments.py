"""The filter's mean and covariance, for a state that has no density in which to seek a mode."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.linalg import row_products
from ..._numerics.types import Matrices, Matrix, Vector, Vectors
from ..._problem.problem import Problem
from ..filter import Cloud, History
from ..pooling import RepeatMask, average


def filter_covariances(problem: Problem, history: History, means: Vectors) -> Matrices:
    def one(cloud: Cloud, mean: Vector) -> Matrix:
        offsets = jnp.asarray(cloud.particles) - mean[:, None]
        return row_products(offsets * jax.nn.softmax(cloud.log_weights)[None], offsets)

    return jax.vmap(one)(history.clouds(problem), means)


def pooled_moments(
    means: Float[Array, "N T p"], covs: Float[Array, "N T p p"], included: RepeatMask
) -> tuple[Vectors, Matrices]:
    mean = average(means, included)
    offsets = means - mean[None]
    return mean, average(covs + offsets[..., :, None] * offsets[..., None, :], included)
