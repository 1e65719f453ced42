"""L-BFGS for a loss without noise, restarted now and then with the Hessian as a preconditioner to remove units."""

import jax
import numpy as np
import optax

from .boundary import leave_flat_region, move_off_boundary
from .curvature import MAX_PARAMETERS, Outcome, Square, Uncertainty, on_boundary, uncertainty_from, whitening
from ..objective import Evaluation, Objective, Stopped
from ..space import Point

# These limits are judgements or conventions, with no measurement on record. Changes in the loss are in
# `Objective.unit`, which is one nat for a likelihood: there, a gain of g is a distance of sqrt(2 g) standard errors.

# The search goes on while it expects to gain over `eps ** _GAIN_EXPONENT / _GAIN_MARGIN`: near what rounding allows,
# so that an estimate does not depend on its start. A round of L-BFGS aims lower by the same margin again, since its
# Hessian is out of date.
_GAIN_EXPONENT = 3 / 4
_GAIN_MARGIN = 10
# A round that lowers the loss by no more than this many epsilons of its size has stalled.
_STALLED_EPS = 2
# A stalled search has still converged if it expects to gain under `_CONVERGED_GAIN` (0.014 standard errors), plus
# `_LOSS_ROUNDING_EPS` epsilons of the loss for the rounding of a long sum.
_CONVERGED_GAIN = 1e-4
_LOSS_ROUNDING_EPS = 100
# The same for a user's optimiser, which stops less precisely: a third of a standard error.
_USER_CONVERGED_GAIN = 0.05
# A restart from inside a boundary must gain this much, so that rounding does not choose between equal optima.
_RESTART_GAIN = 1e-3
# A log or logit with less curvature is at its boundary: its standard error would be over 22.
_BOUNDARY_CURVATURE = 2e-3
# A direction is flat if its eigenvalue in the unit-diagonal Hessian is below this. Rounding, and the gradient that
# remains at convergence, keep it from being exactly zero.
_FLAT_EIGENVALUE_FLOAT32 = 1e-4
_FLAT_EIGENVALUE_FLOAT64 = 1e-7
# Whitened curvature is -1 along a saddle's falling direction, and near 0 along a flat one. This is halfway.
_SADDLE_CURVATURE = -0.5
# The steps in a round, after which the Hessian is taken afresh. Without one there is less reason to restart.
_STEPS_PER_HESSIAN = 20
_STEPS_WITHOUT_HESSIAN = 200
# The longest step in a log or logit, lest one step throw a variance into the flat region near zero.
_MAX_LOG_STEP = 2.0
# The Wolfe conditions' constants, at their conventional values for quasi-Newton methods.
_WOLFE_DECREASE = 1e-4
_WOLFE_CURVATURE = 0.9
# The line search takes a rise of this many epsilons of the loss for rounding error, and gives up after this many
# trials, which can shorten a step by 14 orders of magnitude.
_LINE_SEARCH_ROUNDING_EPS = 8
_MAX_LINE_SEARCH_TRIALS = 30

_LBFGS = optax.scale_by_lbfgs(scale_init_precond=False)
_lbfgs_direction = jax.jit(_LBFGS.update)
# Steps tried each way from a saddle, in units of its curvature: one that should gain half a nat, and a short one in
# case the curvature soon turns.
_SADDLE_STEPS = (1, -1, 0.2, -0.2)


def minimise(objective: Objective, current: Evaluation) -> Outcome:
    outcome = _converge(objective, current)
    if outcome.uncertainty is None or not outcome.uncertainty.at_boundary.any():
        return outcome
    # Accept an optimum on a boundary only if a second search, started inside the range, does no better.
    first = objective(outcome.z)
    restart = move_off_boundary(objective, first, outcome.uncertainty.at_boundary)
    try:
        second = outcome if restart is None else _converge(objective, restart)
    except Stopped:
        if objective.best is not None and objective.best.value < first.value - _RESTART_GAIN * objective.unit:
            raise
        return outcome
    return second if objective(second.z).value < first.value - _RESTART_GAIN * objective.unit else outcome


def _converge(objective: Objective, current: Evaluation) -> Outcome:
    eps = float(np.finfo(objective.dtype).eps)
    stalled = False
    while True:
        hessian = _hessian(objective, current.z)
        basis = None if hessian is None else whitening(hessian, _eigenvalue_floor(objective))
        gain = _expected_gain(current, basis)
        negligible = eps**_GAIN_EXPONENT / _GAIN_MARGIN * objective.unit
        rounding = _CONVERGED_GAIN * objective.unit + _LOSS_ROUNDING_EPS * eps * abs(current.value)
        if gain > negligible and not stalled:
            objective.met_nan = False
            start, current = current, _descend(objective, current, basis, negligible)
            stalled = start.value - current.value <= max(negligible, _STALLED_EPS * eps * abs(current.value))
            continue
        met_nan = objective.met_nan
        better = leave_flat_region(objective, objective, current, rounding) or _leave_saddle(
            objective, current, hessian, rounding
        )
        if better is not None:
            current, stalled = better, False
            objective.record(current)
        elif gain <= rounding or (hessian is None and not met_nan):
            return Outcome(current.z, True, "converged", _uncertainty(objective, current.z, hessian))
        elif met_nan:
            raise Stopped("the loss or its gradient is NaN or infinite just beyond the best point")
        else:
            raise Stopped("no step lowers the loss, though its gradient is not zero; it may not be smooth")


def assess_optimum(objective: Objective, z: Point) -> Outcome:
    """Judge a point that another optimiser reached."""
    current, hessian = objective(z), _hessian(objective, z)
    if (
        hessian is not None
        and _expected_gain(current, whitening(hessian, _eigenvalue_floor(objective)))
        > _USER_CONVERGED_GAIN * objective.unit
    ):
        return Outcome(z, False, "the optimizer stalled short of the optimum; try another learning rate")
    return Outcome(z, True, "converged", _uncertainty(objective, z, hessian))


def _eigenvalue_floor(objective: Objective) -> float:
    return _FLAT_EIGENVALUE_FLOAT64 if objective.dtype == np.float64 else _FLAT_EIGENVALUE_FLOAT32


def _hessian(objective: Objective, z: Point) -> Square | None:
    hessian = objective.hessian(z) if len(z) <= MAX_PARAMETERS else None
    return hessian if hessian is not None and np.isfinite(hessian).all() else None


def _expected_gain(current: Evaluation, basis: Square | None) -> float:
    """The fall in the loss that a Newton step predicts. Without a `basis`, the Hessian is taken to be the identity."""
    return 0.5 * float(np.sum((current.gradient if basis is None else basis.T @ current.gradient) ** 2))


def _uncertainty(objective: Objective, z: Point, hessian: Square | None) -> Uncertainty | None:
    if hessian is None:
        return None
    at_boundary = on_boundary(z, np.diagonal(hessian), objective.space.bounded, _BOUNDARY_CURVATURE * objective.unit)
    return uncertainty_from(hessian, at_boundary, _eigenvalue_floor(objective))


def _descend(objective: Objective, current: Evaluation, basis: Square | None, negligible: float) -> Evaluation:
    """One round of L-BFGS, in the coordinates of `basis`."""
    if basis is not None:
        # Damp nearly flat logs. Their steps would be huge, and `_MAX_LOG_STEP` would then shrink all the others too.
        log_steps = np.abs(basis @ (basis.T @ current.gradient)) * objective.space.bounded
        basis = basis / np.sqrt(np.maximum(1, log_steps / _MAX_LOG_STEP))[:, None]
    # The loss's size is divided out too, lest the products overflow in float32.
    size = np.sqrt(2 * _expected_gain(current, basis))
    position = np.zeros(len(current.z))
    state = _LBFGS.init(position.astype(objective.dtype))
    for _ in range(_STEPS_PER_HESSIAN if basis is not None else _STEPS_WITHOUT_HESSIAN):
        gradient = (current.gradient if basis is None else basis.T @ current.gradient) / size
        direction, state = _lbfgs_direction(gradient.astype(objective.dtype), state, position.astype(objective.dtype))
        direction = -np.asarray(direction, float)
        found = _line_search(objective, current, size * (direction if basis is None else basis @ direction))
        if found is None:
            break
        length, current = found
        position += length * direction
        objective.record(current)
        if _expected_gain(current, basis) < negligible / _GAIN_MARGIN:
            break
    return current


def _line_search(objective: Objective, current: Evaluation, step: Point) -> tuple[float, Evaluation] | None:
    """A length that meets the weak Wolfe conditions, by bisection. A point where the loss is NaN is too far."""
    slope = float(current.gradient @ step)
    if not slope < 0:
        return None
    rounding = _LINE_SEARCH_ROUNDING_EPS * np.finfo(objective.dtype).eps * abs(current.value)
    limit = _MAX_LOG_STEP / np.max(np.abs(step) * objective.space.bounded, initial=1e-12)
    short, long, length, found = 0.0, np.inf, min(1.0, limit), None
    for _ in range(_MAX_LINE_SEARCH_TRIALS):
        trial = objective(current.z + length * step)
        new_slope = float(trial.gradient @ step) if trial.is_finite else np.nan
        lower = trial.value <= current.value + _WOLFE_DECREASE * length * slope
        # Where the fall is lost in rounding, the slope still shows that the minimum was not overshot.
        flatter = trial.value <= current.value + rounding and abs(new_slope) < -_WOLFE_CURVATURE * slope
        if trial.is_finite and (lower or flatter):
            short, found = length, (length, trial)
            if new_slope >= _WOLFE_CURVATURE * slope or length >= limit:
                break
        else:
            long = length
        length = min(4 * length, limit) if long == np.inf else (short + long) / 2 if short else long / 3
    return found


def _leave_saddle(objective: Objective, current: Evaluation, hessian: Square | None, gain: float) -> Evaluation | None:
    """A lower point along negative curvature. A start such as a loading of zero has no gradient but is no minimum."""
    if hessian is None:
        return None
    direction = whitening(hessian, _eigenvalue_floor(objective))[:, 0]
    if direction @ hessian @ direction > _SADDLE_CURVATURE:
        return None
    trials = (objective(current.z + length * objective.unit**0.5 * direction) for length in _SADDLE_STEPS)
    return next((trial for trial in trials if trial.is_precise and trial.value < current.value - gain), None)
