"""Where rounding swamps the filter's derivatives, though its values survive.

The values come from square roots and the derivatives from covariances, which need twice the digits.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inference.linearise import Linear
from .._numerics.linalg import diagonal, epsilon, matmul
from .._numerics.types import Flag, Matrices
from .update import Update
from .update_derivative import Conditioned


def has_spurious_gain(update: Update) -> Flag:
    """Whether an ordinary innovation moves a component that stays vague by far more than its final uncertainty.

    Rounding does that under a prior too wide for the precision. The values survive it, since the move is small
    beside the prior; their derivatives do not.
    """
    eps, variances = epsilon(update.scales), jnp.sum(update.root**2, axis=-1, keepdims=True)
    ordinary = update.scales < 30 * least_scale(update.scales)
    moves, final = (update.gain * jnp.where(ordinary, update.scales, 0)[:, None]) ** 2, variances[-1]
    return jnp.any((final > 0) & (eps * variances > final) & (eps * moves > 0.3 * final) & (moves < variances / 10))


def observes_a_small_difference(
    scales: Float[Array, "T q"], move: Linear, predicted_cov: Matrices, view: Linear, posterior: Conditioned
) -> Flag:
    """Whether the observations see so fine a difference of uncertain components that its variance is rounded away.

    Nearly collinear regressors do that. The variance that counts is what the noises put into the state and later
    observations take out: a vague prior's does not change with the parameters, and what is never observed does not
    reach the likelihood. The summed relative error is set against the square root of T, the size of a score's own
    sampling error. `view` and `posterior` are those of the decorrelated observation.
    """
    used = scales > 0
    noise = jnp.where(used, jnp.maximum(diagonal(view.cov), least_scale(scales) ** 2), 0)
    added = jax.vmap(matmul)(posterior.gain**2, noise)
    earlier = jnp.cumsum(jnp.concatenate([0 * added[:1], added[:-1]]), axis=0)
    removed = diagonal(predicted_cov) - jax.lax.cummin(diagonal(posterior.cov), reverse=True)
    variance = jnp.minimum(earlier + diagonal(move.cov), jnp.maximum(removed, 0))
    uncancelled = jax.vmap(matmul)(jnp.abs(view.jacobian), jnp.sqrt(variance))
    error = epsilon(scales) * jnp.sum(jnp.where(used, uncancelled / scales, 0) ** 2)
    return error > math.sqrt(len(scales))


def least_scale(scales: Float[Array, "T q"]) -> Float[Array, " q"]:
    return jnp.min(jnp.where(scales > 0, scales, jnp.inf), axis=0)
