"""Detecting where rounding swamps the filter's derivatives, though its values are accurate.

The values come from square roots and the derivatives from covariances, which need twice the digits. Where either
check here fires, the filter makes its derivatives NaN.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._inference.linearise import Linear
from ..._numerics.linalg import diagonal, epsilon, matmul
from ..._numerics.types import Flag, Matrices
from .update import Update
from .update_derivative import Conditioned

# The first three limits are judgements.
# An innovation is ordinary if its standard deviation is within this factor of its smallest over the series. That
# leaves out the first steps under a vague prior, whose large corrections are real.
_ORDINARY_SCALE_RATIO = 30
# A squared correction spoils derivatives once its rounding error exceeds this share of the final variance.
_MAX_CORRECTION_ROUNDING = 0.3
# A component stays vague if its variance is over this many times the squared correction.
_STILL_VAGUE_RATIO = 10
# The rounding error allowed in the score, in units of its sampling error, below which it does not affect a fit. On
# nearly constant regressors the true error reached 15% of the sampling error at a limit of 1, and 6% at this one.
_MAX_SCORE_ERROR = 0.1


def has_spurious_gain(update: Update) -> Flag:
    """Whether rounding has given a large gain to a component that the observations do not yet inform.

    The sign is an innovation of ordinary size that corrects a component by far more than its final uncertainty, yet
    leaves it vague. It happens under a prior too wide for the precision. The values are unharmed, since the
    correction is small beside the prior, but their derivatives are not.
    """
    eps, variances = epsilon(update.scales), jnp.sum(update.root**2, axis=-1, keepdims=True)
    ordinary = update.scales < _ORDINARY_SCALE_RATIO * smallest_scale(update.scales)[None]
    corrections, final = (update.gain * jnp.where(ordinary, update.scales, 0)[:, None]) ** 2, variances[-1:]
    vague = (final > 0) & (eps * variances > final)
    swamping = vague & (eps * corrections > _MAX_CORRECTION_ROUNDING * final)
    return jnp.any(swamping & (corrections < variances / _STILL_VAGUE_RATIO))


def observes_a_small_difference(
    scales: Float[Array, "T q"],
    transition: Linear,
    predicted_cov: Matrices,
    observation: Linear,
    posterior: Conditioned,
) -> Flag:
    """Whether the observation is a difference of uncertain components, so fine that its variance is lost to rounding.

    Nearly collinear regressors cause this. Only variance that the noises add to the state, and that later
    observations remove, is counted: a vague prior's does not change with the parameters, and what is never observed
    does not reach the likelihood. The relative errors are summed over the steps and compared with the square root of
    T, the size of a score's sampling error. `observation` and `posterior` are the decorrelated ones.
    """
    used = scales > 0
    noise = jnp.where(used, jnp.maximum(diagonal(observation.cov), smallest_scale(scales)[None] ** 2), 0)
    added = jax.vmap(matmul)(posterior.gain**2, noise)
    earlier = jnp.cumsum(jnp.concatenate([0 * added[:1], added[:-1]]), axis=0)
    removed = diagonal(predicted_cov) - jax.lax.cummin(diagonal(posterior.cov), reverse=True)
    variance = jnp.minimum(earlier + diagonal(transition.cov), jnp.maximum(removed, 0))
    uncancelled = jax.vmap(matmul)(jnp.abs(observation.jacobian), jnp.sqrt(variance))
    error = epsilon(scales) * jnp.sum(jnp.where(used, uncancelled / scales, 0) ** 2)
    return error > _MAX_SCORE_ERROR * math.sqrt(len(scales))


def smallest_scale(scales: Float[Array, "T q"]) -> Float[Array, " q"]:
    """Each innovation's smallest positive standard deviation over the series."""
    return jnp.min(jnp.where(scales > 0, scales, jnp.inf), axis=0)
