"""Where rounding swamps the values themselves.

A root's entries carry errors in proportion to the standard deviations that they came from. That is harmless until a
result is far smaller than those. The limits here are where float32 begins to part from float64. The checks for
cancellation cost a sixth of the smoother's time, and float64, which would need variances 1e24 apart, goes without.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._inference.linearise import Linear, lineariser
from .._inference.problem import Problem, Step, is_unresolved
from .._model.distributions.gaussians import gaussian_mean
from .._model.status import Status, flag
from .._numerics.linalg import SMALL, diagonal, epsilon, matmul
from .._numerics.trees import detach
from .._numerics.types import Codes, Flag, Matrices, Scalar, Vector, Vectors
from .forward import FilterRecord
from .gradient_rounding import least_scale
from .update import Update, mapped


def is_too_coarse(record: FilterRecord, step: Step, noise_variance: Vector) -> Flag:
    """Whether rounding hides an innovation, an update that still matters, or the noise of a moving component."""
    update = record.update
    learning = update.signal_variance > epsilon(step.y) * update.scales**2
    spread = jnp.where(learning, jnp.minimum(jnp.sqrt(update.signal_variance), update.scales), update.scales)
    variance = noise_variance + _row_sums(update.root**2)
    state_spread = jnp.where(noise_variance > 0, jnp.sqrt(variance), 0)
    return is_unresolved(step.y, spread).any() | is_unresolved(record.mean, state_spread).any()


def cancelled_updates(problem: Problem, update: Update, parents: Vectors) -> Bool[Array, " T"]:
    """The steps where the filter cannot hold what it observes. `parents` are the means that the steps start from."""
    if problem.dtype == jnp.float64:
        return jnp.zeros(problem.length, bool)
    observation, least_scales = lineariser(problem, problem.observation), least_scale(update.scales)

    def inspect(update: Update, parent: Vector, step: Step, move: Step) -> tuple[Flag, Scalar]:
        view = observation(jnp.where(step.k == 0, parent, gaussian_mean(problem.transition(parent, move))), step)
        return _is_undone(update, view, least_scales), _cancellation_error(update, view)

    undone, errors = jax.vmap(inspect)(update, parents, problem.steps, problem.transition_steps)
    # A filter does not forget what it never observes, so these errors add up. The steps that add most are marked.
    return undone | ((errors.sum() > 1e-3) & (errors > 1e-3 / len(errors)))


def _is_undone(update: Update, view: Linear, least_scales: Float[Array, " q"]) -> Flag:
    """What was just observed is at least as certain as its reading. Rounding under a vague prior can break that."""
    variance = _row_sums(mapped(view.jacobian[..., None], update.root[..., None])[..., 0] ** 2)
    noise = diagonal(view.cov)
    return jnp.any((update.scales > 0) & (variance > noise + 0.1 * jnp.maximum(noise, least_scales**2)))


def _cancellation_error(update: Update, view: Linear) -> Scalar:
    """The squared error of the innovations, in their deviations, where they are differences of uncertain components."""
    uncancelled = matmul(view.jacobian**2, _row_sums(update.root**2))
    return epsilon(uncancelled) ** 2 * _row_sums(jnp.where(update.scales > 0, uncancelled / update.scales**2, 0))


def cancelled_variance(problem: Problem, forward: FilterRecord, cov: Matrices) -> Codes:
    """Where a smoothed variance is little more than rounding leaves of the filter's, and no observation is exact."""
    problem, forward, cov = detach((problem, forward, cov))
    noisy = jax.vmap(lambda x, step: problem.observation(x, step)._has_density())(forward.mean, problem.steps).all()
    root, smoothed = forward.update.root, diagonal(cov)
    lost = (smoothed == 0) & jnp.any(root != 0, axis=-1)
    if problem.dtype != jnp.float64:
        # A component that lies along one column of the root is only scaled, so that term does no harm.
        mixed = jnp.where(root**2 > 0.9 * _row_sums(root**2)[..., None], 0, root**2)
        lost |= epsilon(cov) ** 2 * _row_sums(mixed) > 3e-3 * smoothed
    return flag(noisy & lost.any(axis=1), Status.LOW_PRECISION)


def _row_sums(x: Float[Array, "*batch n"]) -> Float[Array, " *batch"]:
    """A short sum is written out, so that it fuses with its neighbours."""
    return sum((x[..., j] for j in range(1, x.shape[-1])), x[..., 0]) if x.shape[-1] <= SMALL else x.sum(axis=-1)
