"""Detecting where rounding swamps the filter's derivatives, though its values are accurate.

The values come from square roots and the derivatives from covariances, which need twice the digits. Where either
check here fires, the filter makes its derivatives NaN.
"""

import math

import numpy as np
from jaxtyping import Array, Float

from ..._numerics.linalg import apply, diagonal, epsilon, row_sums, running_max
from ..._numerics.trees import detach, namespace
from ..._numerics.types import Flag, Vectors
from ..chain import Filtered
from .update import Update

# An innovation is ordinary if its standard deviation is within this factor of its smallest over the series. That
# leaves out the first steps under a vague prior, whose large corrections are real.
_ORDINARY_SCALE_RATIO = 30
# A squared correction spoils derivatives once its rounding error exceeds this share of the final variance.
_MAX_CORRECTION_ROUNDING = 0.3
# A component stays vague if its variance is over this many times the squared correction.
_STILL_VAGUE_RATIO = 10
# The rounding error allowed in the score, in units of its sampling error, below which it does not affect a fit. On
# nearly constant regressors this keeps the true error under 6% of the sampling error.
_MAX_SCORE_ERROR = 0.1


def imprecise_derivatives(update: Update, filtered: Filtered, noise_variances: Vectors) -> tuple[Flag, Flag]:
    """Whether all derivatives are lost; and whether those that pass through a covariance are."""
    update, filtered, noise_variances = detach((update, filtered, noise_variances))
    return _has_spurious_gain(update), _observes_a_small_difference(update.scales, filtered, noise_variances)


def _has_spurious_gain(update: Update) -> Flag:
    """Whether rounding has given a large gain to a component that the observations do not yet inform.

    The sign is an innovation of ordinary size that corrects a component by far more than its final uncertainty, yet
    leaves it vague. It happens under a prior too wide for the precision. The values are unharmed, since the
    correction is small beside the prior, but their derivatives are not.
    """
    xp, eps, variances = namespace(update), epsilon(update.scales), row_sums(update.root**2)[..., None]
    ordinary = update.scales < _ORDINARY_SCALE_RATIO * smallest_scale(update.scales)[None]
    corrections, final = (update.gain * xp.where(ordinary, update.scales, 0)[:, None]) ** 2, variances[-1:]
    vague = (final > 0) & (eps * variances > final)
    swamping = vague & (eps * corrections > _MAX_CORRECTION_ROUNDING * final)
    return xp.any(swamping & (corrections < variances / _STILL_VAGUE_RATIO))


def _observes_a_small_difference(scales: Float[Array, "T q"], filtered: Filtered, noise_variances: Vectors) -> Flag:
    """Whether the observation is a difference of uncertain components, so fine that its variance is lost to rounding.

    Nearly collinear regressors cause this. Only variance that the noises add to the state, and that later
    observations remove, is counted: a vague prior's does not change with the parameters, and what is never observed
    does not reach the likelihood. The relative errors are summed over the steps and compared with the square root of
    T, the size of a score's sampling error.
    """
    assert filtered.cov is not None
    xp, variances, squares = namespace(scales), diagonal(filtered.cov), filtered.gain.mT**2
    added = apply(squares, xp.where(scales > 0, smallest_scale(scales)[None] / scales, 0) ** 2)
    earlier = xp.cumsum(xp.concatenate([0 * added[:1], added[:-1]]), axis=0)
    least = -running_max(-variances[::-1])[::-1]
    variance = xp.minimum(earlier + noise_variances, xp.maximum(variances + row_sums(squares) - least, 0))
    error = epsilon(scales) * xp.sum(apply(abs(filtered.design), xp.sqrt(variance)) ** 2)
    return error > _MAX_SCORE_ERROR * math.sqrt(len(scales))


def smallest_scale(scales: Float[Array, "T q"]) -> Float[Array, " q"]:
    """Each innovation's smallest positive standard deviation over the series."""
    return namespace(scales).where(scales > 0, scales, np.inf).min(axis=0)
