"""The filter."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._inference.linearise import Linear, is_time_invariant, lineariser
from .._inference.problem import Problem, Step
from .._model.distributions.gaussians import gaussian_cov, gaussian_mean, gaussian_period, gaussian_root
from .._numerics.derivatives import mask_failed_derivative, with_derivative_of
from .._numerics.linalg import matmul, sandwich, symmetric, unit_lower_inverse, wrap
from .._numerics.trees import detach
from .._numerics.types import Flag, Matrix, Vector
from .gradient_rounding import has_spurious_gain, observes_a_small_difference
from .square_root import one_series
from .steady_state import all_updates, is_long, update_unless_settled
from .update import Matrices, Update, compute_update
from .update_derivative import Conditioned, conditioned


class FilterRecord(NamedTuple):
    """Each step's record, along a leading axis. Missing components are zero in `view` and `innovation`.

    `update` has the values. The covariances repeat them in a form that has derivatives, and are compiled away
    where none is taken. `view` and `posterior` are of the decorrelated observation, with the innovation as the
    mean: the precision of several precise readings of one quantity would otherwise be lost to rounding.
    """

    mean: Vector
    innovation: Float[Array, " q"]
    shift: Vector  # What the innovation adds to the previous step's standardised state.
    update: Update
    move: Linear
    view: Linear
    predicted_cov: Matrix
    posterior: Conditioned


class _Carry(NamedTuple):
    mean: Vector
    cov: Matrix
    update: Update
    settled: Flag


def run_filter(problem: Problem, *, linking: bool = False, for_draws: bool = False) -> FilterRecord:
    """`linking` records what the smoother needs. With `for_draws` the roots have derivatives too."""
    transition, observation = lineariser(problem, problem.transition), lineariser(problem, problem.observation)
    hold = (lambda tree: tree) if for_draws else detach
    compute = one_series(functools.partial(compute_update, linking=linking, for_draws=for_draws), for_draws)
    may_settle = not for_draws and all(is_time_invariant(problem, f) for f in (problem.transition, problem.observation))

    def forward_step(previous: _Carry, scanned: tuple[Step, Step, Flag, Update | None]) -> tuple[_Carry, FilterRecord]:
        step, moving, as_before, known = scanned
        move, seen = transition(previous.mean, moving), ~jnp.isnan(step.y)
        predicted = jnp.where(step.k == 0, previous.mean, move.mean)
        view = observation(predicted, step)
        innovation = wrap(jnp.where(seen, step.y - view.mean, 0), gaussian_period(problem.observation(predicted, step)))

        matrices = hold(Matrices(move.jacobian, move.root, view.jacobian, view.root, seen, step.k > 0))
        if known is not None:
            update, settled = known, previous.settled
        elif may_settle:
            update, settled = update_unless_settled(previous.update, previous.settled & as_before, matrices, linking)
        else:
            update, settled = compute(previous.update.root, matrices), previous.settled

        predicted_cov = jnp.where(step.k == 0, previous.cov, sandwich(move.jacobian, previous.cov) + move.cov)
        view, values = _decorrelated(view, innovation, seen, detach(update))
        posterior = conditioned(values, predicted_cov, view.jacobian, view.cov)
        mean = predicted + with_derivative_of(matmul(update.gain, innovation), matmul(posterior.gain, view.mean))
        record = FilterRecord(
            mean, innovation, _shift(update, innovation), update, move, view, predicted_cov, posterior
        )
        return _Carry(mean, posterior.cov, update, settled), record

    initial, missing = problem.initial(), jnp.isnan(problem.steps.y)
    root, view = hold(gaussian_root(initial)), observation(*problem.example)
    example = Matrices(root, root, view.jacobian, view.root, missing[0], jnp.array(True))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(compute, root, example))
    update = blank._replace(root=root)
    start = _Carry(gaussian_mean(initial), symmetric(gaussian_cov(initial)), update, jnp.array(False))
    as_before = (problem.steps.k > 1) & jnp.all(missing == jnp.roll(missing, 1, axis=0), axis=1)
    known = None
    if may_settle and is_long(problem.length):
        move = transition(*problem.example)
        fixed = detach((move.jacobian, move.root, view.jacobian, view.root))
        known = all_updates(update, lambda k: Matrices(*fixed, ~missing[k], k > 0), as_before, linking)
    forward = jax.lax.scan(forward_step, start, (problem.steps, problem.transition_steps, as_before, known))[1]
    if known is not None:
        forward = forward._replace(update=known, shift=jax.vmap(_shift)(known, forward.innovation))
    return _voided_where_rounded(forward, problem)


def _shift(update: Update, innovation: Float[Array, " q"]) -> Vector:
    return matmul(*detach((update.link_shift, innovation)))


def _decorrelated(
    view: Linear, innovation: Float[Array, " q"], seen: Bool[Array, " q"], update: Update
) -> tuple[Linear, Conditioned]:
    """The view's root is left as it was: only `update` is computed from it."""
    # The values do not need this mask, but without it reverse mode stores a sixth more for wide observations.
    decorrelator = jnp.where(seen, update.decorrelator, 0)
    view = view._replace(
        mean=matmul(decorrelator, innovation),
        jacobian=matmul(decorrelator, jnp.where(seen[:, None], view.jacobian, 0)),
        cov=sandwich(decorrelator, jnp.where(seen[:, None] & seen, view.cov, 0)),
    )
    gain = jnp.where(update.scales != 0, matmul(update.gain, unit_lower_inverse(update.decorrelator)), 0)
    return view, Conditioned.from_roots(gain, update.root, jnp.eye(len(seen), dtype=gain.dtype), update.scales)


def _voided_where_rounded(forward: FilterRecord, problem: Problem) -> FilterRecord:
    known = detach(forward)
    spurious = has_spurious_gain(known.update)
    cancelled = observes_a_small_difference(
        known.update.scales, known.move, known.predicted_cov, known.view, known.posterior
    )
    # A small difference spoils only what passes through a covariance, and all of that reaches the last one.
    mean, apart, cov = (
        mask_failed_derivative(mask_failed_derivative(x, cancelled, forward.posterior.cov[-1]), spurious, problem)
        for x in (forward.mean, forward.view.mean, forward.posterior.cov)
    )
    view, posterior = forward.view._replace(mean=apart), forward.posterior._replace(cov=cov)
    return forward._replace(mean=mean, view=view, posterior=posterior)
