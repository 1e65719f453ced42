"""Detecting where rounding swamps the filter's and smoother's values, which is reported as `LOW_PRECISION`.

A root's entries carry errors in proportion to the standard deviations that they came from. That is harmless until a
result is far smaller than those. The checks for such cancellation cost a sixth of the smoother's time. They are
skipped in float64, where it would take variances 1e24 apart.
"""

import numpy as np
from jaxtyping import Array, Bool

from ..._model.status import Status, flag, root_cause
from ..._numerics.control import if_any
from ..._numerics.linalg import any_in_row, apply, epsilon, is_unresolved, row_sums
from ..._numerics.trees import detach, namespace
from ..._numerics.types import Codes, Matrices, Vector, Vectors
from ..chain import Affine, LinearChain
from ..covariance import disagrees
from .forward import FilterRecord
from .gradient_rounding import smallest_scale
from .update import Update, transform_root

# These limits are set together, on ill-conditioned models, to where float32 begins to part from float64. They flag
# about one right result in twenty there. Some wrong ones pass, chiefly in the first steps with noiseless observations.
# The squared rounding error of the standardised innovations, summed over the series. It spoils means and likelihood.
_MAX_INNOVATION_ERROR = 1e-3
# The share by which the filtered variance of what was just observed may exceed that of the observation's noise.
_MAX_VARIANCE_EXCESS = 0.1
# The share of a smoothed variance that may be rounding error left from the filtered one.
_MAX_VARIANCE_ERROR = 3e-3
# An entry of the root that holds over this share of a component's variance is only scaled, and does not cancel.
_DOMINANT_SHARE = 0.9
# The prior variance's rounding error, as a share of the first smoothed variance: standard deviations 6e6 apart. Up to
# there a standard error is within 5%.
_MAX_PRIOR_ERROR = 0.5


def filter_status(chain: LinearChain, record: FilterRecord) -> Codes:
    """Neither is padded."""
    chain, record = detach((chain, record))
    xp, update, y = namespace(record), record.update, chain.y
    valid = chain.valid & xp.isfinite(row_sums(record.mean) + row_sums(update.scales))
    # A noiseless component may be determined by the past and the other components. It must then agree with them.
    contradicts = any_in_row((update.scales == 0) & disagrees(y, update.decorrelator, record.innovation))
    variances = xp.einsum("kij,kij->ki", update.root, update.root) if xp is np else row_sums(update.root**2)
    imprecise = _is_below_resolution(chain, record, variances)
    if y.dtype != np.float64:
        imprecise |= _is_cancelled(chain.observation, update, variances)
    return root_cause(
        flag(~valid, Status.INVALID_MODEL),
        xp.where(contradicts, np.int32(Status.IMPOSSIBLE_OBSERVATION), flag(imprecise, Status.LOW_PRECISION)),
    )


def _is_below_resolution(chain: LinearChain, record: FilterRecord, variances: Vectors) -> Bool[Array, " T"]:
    """Whether floating-point numbers are too far apart, at the size of the observation or the state, for a step.

    The observation must resolve the innovation, and the state's part in it unless that is negligible. The state must
    resolve the uncertainty of each component that has process noise.
    """
    xp, update, noise = namespace(record), record.update, chain.transition.variances
    informative = update.signal_variance > epsilon(chain.y) * update.scales**2
    innovation_scale = xp.where(informative, xp.minimum(xp.sqrt(update.signal_variance), update.scales), update.scales)
    state_scale = xp.where(noise > 0, xp.sqrt(noise + variances), 0)
    return any_in_row(is_unresolved(chain.y, innovation_scale)) | any_in_row(is_unresolved(record.mean, state_scale))


def _is_cancelled(observation: Affine, update: Update, variances: Vectors) -> Bool[Array, " T"]:
    """The steps whose update is spoilt by cancellation."""
    xp, eps, used, noise = namespace(update), epsilon(variances), update.scales > 0, observation.variances
    # The filtered variance of `H x` cannot exceed that of the noise with which it was just observed. Rounding under a
    # vague prior can make it.
    design = xp.broadcast_to(observation.matrix, (*noise.shape, variances.shape[1]))
    signal = row_sums(transform_root(*(xp.moveaxis(x, 0, -1) for x in (design, update.root))).transpose(2, 0, 1) ** 2)
    excess = used & (
        signal > noise + _MAX_VARIANCE_EXCESS * xp.maximum(noise, smallest_scale(update.scales)[None] ** 2)
    )
    # The squared rounding error of the standardised innovations, from terms of `H x` that cancel. Errors in a direction
    # that is never observed do not decay, so they add up. The steps that add most are marked.
    errors = eps**2 * row_sums(xp.where(used, apply(design**2, variances) / update.scales**2, 0))
    return excess.any(axis=1) | (
        (errors.sum() > _MAX_INNOVATION_ERROR) & (errors > _MAX_INNOVATION_ERROR / len(errors))
    )


def is_lost_in_smoothing(root: Matrices, smoothed: Vectors, prior: Vector | None) -> Bool[Array, " T"]:
    """Where a smoothed variance is little more than the rounding error of the filtered one, whose root is given.

    `prior` has the variances of the first state.
    """
    root, smoothed, prior = detach((root, smoothed, prior))
    xp, eps = namespace(root), epsilon(root)
    lost = if_any(smoothed == 0, lambda: (smoothed == 0) & (root != 0).any(axis=-1), lambda: smoothed == 0)
    if root.dtype != np.float64:
        # A component that lies along one column of the root is only scaled, so that term does no harm.
        cancelling = xp.where(root**2 > _DOMINANT_SHARE * row_sums(root**2)[..., None], 0, root**2)
        lost = lost | (eps**2 * row_sums(cancelling) > _MAX_VARIANCE_ERROR * smoothed)
        if prior is not None:
            # Where the first update mixes a component with others, it leaves the prior's rounding error in the root.
            mixed = ((root[0] != 0).sum(axis=-1) > 1) & (eps**2 * prior > _MAX_PRIOR_ERROR * smoothed[0])
            lost = lost | ((np.arange(len(root)) == 0)[:, None] & mixed[None])
    return any_in_row(lost)
