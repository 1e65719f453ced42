"""Detecting where rounding swamps the filter's and smoother's values, which is reported as `LOW_PRECISION`.

A root's entries carry errors in proportion to the standard deviations that they came from. That is harmless until a
result is far smaller than those. The checks for such cancellation cost a sixth of the smoother's time. They are
skipped in float64, where it would take variances 1e24 apart.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._inference.linearise import Linear, lineariser
from ..._inference.problem import Problem, Step, is_unresolved
from ..._model.distributions.gaussians import gaussian_cov, gaussian_mean
from ..._model.status import Status, flag
from ..._numerics.linalg import SMALL, diagonal, epsilon, matmul
from ..._numerics.trees import detach
from ..._numerics.types import Codes, Flag, Matrices, Scalar, Vector, Vectors
from .forward import FilterRecord
from .gradient_rounding import smallest_scale
from .update import Update, transform_root

# These limits were tuned together on ill-conditioned models, to where float32 begins to part from float64. On a fresh
# set of such models they flagged all 121 wrong results, and 56 of 1048 right ones. A few wrong ones in the tuning set
# pass, chiefly in the first steps with noiseless observations.
# The squared rounding error of the standardised innovations, summed over the series. It spoils means and likelihood.
_MAX_INNOVATION_ERROR = 1e-3
# The share by which the filtered variance of what was just observed may exceed that of the observation's noise.
_MAX_VARIANCE_EXCESS = 0.1
# The share of a smoothed variance that may be rounding error left from the filtered one.
_MAX_VARIANCE_ERROR = 3e-3
# An entry of the root that holds over this share of a component's variance is only scaled, and does not cancel.
_DOMINANT_SHARE = 0.9
# The prior variance's rounding error, as a share of the first smoothed variance: standard deviations 6e6 apart. Of 400
# random models, the one beyond it had a standard error 11% off, and the rest at most 5%.
_MAX_PRIOR_ERROR = 0.5


def is_below_resolution(record: FilterRecord, step: Step, noise_variance: Vector) -> Flag:
    """Whether floating-point numbers are too far apart, at the size of the observation or the state, for this step.

    The observation must resolve the innovation, and the state's part in it unless that is negligible. The state must
    resolve the uncertainty of each component that has process noise.
    """
    update = record.update
    informative = update.signal_variance > epsilon(step.y) * update.scales**2
    innovation_scale = jnp.where(
        informative, jnp.minimum(jnp.sqrt(update.signal_variance), update.scales), update.scales
    )
    variance = noise_variance + _row_sums(update.root**2)
    state_scale = jnp.where(noise_variance > 0, jnp.sqrt(variance), 0)
    return is_unresolved(step.y, innovation_scale).any() | is_unresolved(record.mean, state_scale).any()


def updates_lost_to_rounding(problem: Problem, update: Update, previous_means: Vectors) -> Bool[Array, " T"]:
    """The steps whose update is spoilt by cancellation. `previous_means` are the means that the steps start from."""
    if problem.dtype == jnp.float64:
        return jnp.zeros(problem.length, bool)
    linearise, smallest_scales = lineariser(problem, problem.observation), smallest_scale(update.scales)

    def distribution_status(
        update: Update, previous_mean: Vector, step: Step, transition_step: Step
    ) -> tuple[Flag, Scalar]:
        predicted = jnp.where(
            step.k == 0, previous_mean, gaussian_mean(problem.transition(previous_mean, transition_step))
        )
        observation = linearise(predicted, step)
        return _exceeds_noise_variance(update, observation, smallest_scales), _cancellation_error(update, observation)

    too_uncertain, errors = jax.vmap(distribution_status)(
        update, previous_means, problem.steps, problem.transition_steps
    )
    # Errors in a direction that is never observed do not decay, so they add up. The steps that add most are marked.
    return too_uncertain | ((errors.sum() > _MAX_INNOVATION_ERROR) & (errors > _MAX_INNOVATION_ERROR / len(errors)))


def _exceeds_noise_variance(update: Update, observation: Linear, smallest_scales: Float[Array, " q"]) -> Flag:
    """Whether the filtered variance of `H x` exceeds the variance of the noise with which it was just observed.

    That is impossible in exact arithmetic, but rounding under a vague prior can cause it.
    """
    variance = _row_sums(transform_root(observation.jacobian[..., None], update.root[..., None])[..., 0] ** 2)
    noise = diagonal(observation.cov)
    return jnp.any(
        (update.scales > 0) & (variance > noise + _MAX_VARIANCE_EXCESS * jnp.maximum(noise, smallest_scales**2))
    )


def _cancellation_error(update: Update, observation: Linear) -> Scalar:
    """The squared rounding error of the standardised innovations, from terms of `H x` that cancel."""
    uncancelled = matmul(observation.jacobian**2, _row_sums(update.root**2))
    return epsilon(uncancelled) ** 2 * _row_sums(jnp.where(update.scales > 0, uncancelled / update.scales**2, 0))


def smoothed_variance_status(problem: Problem, forward: FilterRecord, cov: Matrices) -> Codes:
    """`LOW_PRECISION` where a smoothed variance is little more than the rounding error of the filtered one.

    Nothing is flagged if any observation is noiseless, since a variance may then truly be zero.
    """
    problem, forward, cov = detach((problem, forward, cov))
    noisy = jax.vmap(lambda x, step: problem.observation(x, step)._has_density())(forward.mean, problem.steps).all()
    root, smoothed = forward.update.root, diagonal(cov)
    lost = (smoothed == 0) & jnp.any(root != 0, axis=-1)
    if problem.dtype != jnp.float64:
        # A component that lies along one column of the root is only scaled, so that term does no harm.
        cancelling = jnp.where(root**2 > _DOMINANT_SHARE * _row_sums(root**2)[..., None], 0, root**2)
        lost |= epsilon(cov) ** 2 * _row_sums(cancelling) > _MAX_VARIANCE_ERROR * smoothed
        if problem.size > 1 and not problem.is_window:
            # Where the first update mixes a component with others, it leaves the prior's rounding error in the root.
            mixed = jnp.sum(root[0] != 0, axis=-1) > 1
            mixed = mixed if problem.diffuse is None else mixed & ~problem.diffuse
            prior = jnp.where(mixed, diagonal(gaussian_cov(problem.initial())), 0)
            lost = lost.at[0].set(lost[0] | (epsilon(cov) ** 2 * prior > _MAX_PRIOR_ERROR * smoothed[0]))
    return flag(noisy & lost.any(axis=1), Status.LOW_PRECISION)


def _row_sums(x: Float[Array, "*batch n"]) -> Float[Array, " *batch"]:
    """A short sum is written out, so that it fuses with its neighbours."""
    return sum((x[..., j] for j in range(1, x.shape[-1])), x[..., 0]) if x.shape[-1] <= SMALL else x.sum(axis=-1)
