"""The forward pass: the Kalman filter, extended by linearisation where the model is not linear."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._inference.linearise import Linear, is_time_invariant, lineariser
from ..._inference.problem import Problem, Step
from ..._model.distributions.continuous import Gaussian
from ..._model.distributions.gaussians import gaussian_cov, gaussian_mean, gaussian_period, gaussian_root
from ..._numerics.derivatives import mask_failed_derivative, with_derivative_of
from ..._numerics.linalg import matmul, sandwich, symmetric, unit_lower_inverse, wrap
from ..._numerics.trees import detach
from ..._numerics.types import Flag, Matrix, Vector
from .gradient_rounding import has_spurious_gain, observes_a_small_difference
from .gram_schmidt import for_one_series
from .steady_state import all_updates, is_long, update_unless_steady
from .update import SystemMatrices, Update, compute_update
from .update_derivative import Conditioned, with_update_derivative


class FilterRecord(NamedTuple):
    """Each step's record, along a leading axis. Missing components are zero in `observation` and `innovation`.

    `update` holds the square-root results, from which all values come. `predicted_cov` and `posterior` repeat them as
    covariances, which have derivatives, and are compiled away where none is taken.

    `observation` and `posterior` refer to the decorrelated observation, and `observation.mean` is its innovation.
    Without decorrelating, the precision of several precise readings of one quantity would be lost to rounding.
    """

    mean: Vector
    innovation: Float[Array, " q"]
    backward_shift: Vector  # What the innovation adds to the previous step's standardised state.
    update: Update
    transition: Linear
    observation: Linear
    predicted_cov: Matrix
    posterior: Conditioned


class Start(NamedTuple):
    """The first state; or for a window of a stream, the state before it. Only `cov` has the derivative."""

    mean: Vector
    root: Matrix
    cov: Matrix

    @staticmethod
    def of(initial: Gaussian) -> "Start":
        return Start(gaussian_mean(initial), gaussian_root(initial), symmetric(gaussian_cov(initial)))


class _Carry(NamedTuple):
    mean: Vector
    cov: Matrix
    update: Update
    steady: Flag


def run_filter(problem: Problem, initial: Start, *, smoothing: bool = False, for_draws: bool = False) -> FilterRecord:
    """Filter the series. `smoothing` records what the backward pass needs; `for_draws` gives the roots derivatives."""
    linearise_transition = lineariser(problem, problem.transition)
    linearise_observation = lineariser(problem, problem.observation)
    detach_unless_drawing = (lambda tree: tree) if for_draws else detach
    compute = for_one_series(functools.partial(compute_update, smoothing=smoothing, for_draws=for_draws), for_draws)
    conditionals = (problem.transition, problem.observation)
    may_be_steady = not (for_draws or problem.is_window) and all(is_time_invariant(problem, f) for f in conditionals)

    def forward_step(previous: _Carry, scanned: tuple[Step, Step, Flag, Update | None]) -> tuple[_Carry, FilterRecord]:
        step, transition_step, same_as_previous, precomputed = scanned
        transition, seen = linearise_transition(previous.mean, transition_step), ~jnp.isnan(step.y)
        predicted = jnp.where(step.k == 0, previous.mean, transition.mean)
        observation = linearise_observation(predicted, step)
        residual = jnp.where(seen, step.y - observation.mean, 0)
        innovation = wrap(residual, gaussian_period(problem.observation(predicted, step)))

        system = (transition.jacobian, transition.root, observation.jacobian, observation.root)
        matrices = detach_unless_drawing(SystemMatrices(*system, seen, step.k > 0))
        if precomputed is not None:
            update, steady = precomputed, previous.steady
        elif may_be_steady:
            reusable = previous.steady & same_as_previous
            update, steady = update_unless_steady(previous.update, reusable, matrices, smoothing)
        else:
            update, steady = compute(previous.update.root, matrices), previous.steady

        predicted_cov = jnp.where(
            step.k == 0, previous.cov, sandwich(transition.jacobian, previous.cov) + transition.cov
        )
        observation, values = _decorrelated(observation, innovation, seen, detach(update))
        posterior = with_update_derivative(values, predicted_cov, observation.jacobian, observation.cov)
        mean = predicted + with_derivative_of(matmul(update.gain, innovation), matmul(posterior.gain, observation.mean))
        shift = _backward_shift(update, innovation)
        record = FilterRecord(mean, innovation, shift, update, transition, observation, predicted_cov, posterior)
        return _Carry(mean, posterior.cov, update, steady), record

    missing = jnp.isnan(problem.steps.y)
    root, observation = detach_unless_drawing(initial.root), linearise_observation(*problem.example)
    example = SystemMatrices(root, root, observation.jacobian, observation.root, missing[0], jnp.array(True))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(compute, root, example))
    update = blank._replace(root=root)
    start = _Carry(initial.mean, initial.cov, update, jnp.array(False))
    same_as_previous = (problem.steps.k > 1) & jnp.all(missing == jnp.roll(missing, 1, axis=0), axis=1)
    precomputed = None
    if may_be_steady and is_long(problem.length):
        transition = linearise_transition(*problem.example)
        fixed = detach((transition.jacobian, transition.root, observation.jacobian, observation.root))
        precomputed = all_updates(
            update, lambda k: SystemMatrices(*fixed, ~missing[k], k > 0), same_as_previous, smoothing
        )
    scanned = (problem.steps, problem.transition_steps, same_as_previous, precomputed)
    _, forward = jax.lax.scan(forward_step, start, scanned)
    if precomputed is not None:
        shifts = jax.vmap(_backward_shift)(precomputed, forward.innovation)
        forward = forward._replace(update=precomputed, backward_shift=shifts)
    return _mask_imprecise_derivatives(forward, problem)


def _backward_shift(update: Update, innovation: Float[Array, " q"]) -> Vector:
    return matmul(*detach((update.backward_innovation_gain, innovation)))


def _decorrelated(
    observation: Linear, innovation: Float[Array, " q"], seen: Bool[Array, " q"], update: Update
) -> tuple[Linear, Conditioned]:
    """The observation model and the update, transformed so that the innovation's components are independent.

    `observation.root` is not transformed: only `update` is computed from it, and that is already done.
    """
    # The values do not need this mask, but without it reverse mode stores a sixth more for wide observations.
    decorrelator = jnp.where(seen, update.decorrelator, 0)
    observation = observation._replace(
        mean=matmul(decorrelator, innovation),
        jacobian=matmul(decorrelator, jnp.where(seen[:, None], observation.jacobian, 0)),
        cov=sandwich(decorrelator, jnp.where(seen[:, None] & seen[None], observation.cov, 0)),
    )
    gain = jnp.where(update.scales != 0, matmul(update.gain, unit_lower_inverse(update.decorrelator)), 0)
    return observation, Conditioned.from_roots(gain, update.root, jnp.eye(len(seen), dtype=gain.dtype), update.scales)


def _mask_imprecise_derivatives(forward: FilterRecord, problem: Problem) -> FilterRecord:
    """The same values, whose derivatives are NaN if `gradient_rounding.py` finds that rounding swamps them."""
    values = detach(forward)
    spurious = has_spurious_gain(values.update)
    cancelled = observes_a_small_difference(
        values.update.scales, values.transition, values.predicted_cov, values.observation, values.posterior
    )
    # Cancellation spoils only derivatives that pass through a covariance. Any parameter that affects a covariance
    # affects the last one, so that serves as the source of the NaN.
    mean, innovation, cov = (
        mask_failed_derivative(mask_failed_derivative(x, cancelled, forward.posterior.cov[-1]), spurious, problem)
        for x in (forward.mean, forward.observation.mean, forward.posterior.cov)
    )
    observation, posterior = forward.observation._replace(mean=innovation), forward.posterior._replace(cov=cov)
    return forward._replace(mean=mean, observation=observation, posterior=posterior)
