"""L-BFGS for a loss without noise, restarted in coordinates that the Hessian makes free of units."""

import jax
import numpy as np
import optax

from .boundary import leave_flat_region, move_off_boundary
from .curvature import MAX_PARAMETERS, Outcome, Square, Uncertainty, assess, on_boundary, whitening
from .objective import Evaluation, Objective, Stopped
from .space import Point

_STEPS_A_ROUND, _LONGEST_LOG_STEP = 20, 2.0
_LBFGS = optax.scale_by_lbfgs(scale_init_precond=False)
_lbfgs_direction = jax.jit(_LBFGS.update)


def minimise(objective: Objective, here: Evaluation) -> Outcome:
    outcome = _converge(objective, here)
    if outcome.uncertainty is None or not outcome.uncertainty.at_boundary.any():
        return outcome
    # A boundary is believed only once a second search, from inside it, does no better.
    first = objective(outcome.z)
    restart = move_off_boundary(objective, first, outcome.uncertainty.at_boundary)
    try:
        second = outcome if restart is None else _converge(objective, restart)
    except Stopped:
        if objective.best is not None and objective.best.value < first.value - 1e-3 * objective.unit:
            raise
        return outcome
    return second if objective(second.z).value < first.value - 1e-3 * objective.unit else outcome


def _converge(objective: Objective, here: Evaluation) -> Outcome:
    eps = float(np.finfo(objective.dtype).eps)
    stuck = False
    while True:
        hessian = _hessian(objective, here.z)
        basis = None if hessian is None else whitening(hessian, _flat(objective))
        gain = _expected_gain(here, basis)
        negligible = eps ** (3 / 4) / 10 * objective.unit
        rounding = 1e-4 * objective.unit + 100 * eps * abs(here.value)
        if gain > negligible and not stuck:
            objective.met_nan = False
            start, here = here, _descend(objective, here, basis, negligible)
            stuck = start.value - here.value <= max(negligible, 2 * eps * abs(here.value))
            continue
        met_nan = objective.met_nan
        better = leave_flat_region(objective, objective, here, rounding) or _leave_saddle(
            objective, here, hessian, rounding
        )
        if better is not None:
            here, stuck = better, False
            objective.record(here)
        elif gain <= rounding or (hessian is None and not met_nan):
            return Outcome(here.z, True, "converged", _uncertainty(objective, here.z, hessian))
        elif met_nan:
            raise Stopped("the loss or its gradient is NaN or infinite just beyond the best point")
        else:
            raise Stopped("no step lowers the loss, though its gradient is not zero; it may not be smooth")


def conclude(objective: Objective, z: Point) -> Outcome:
    """Judge a point that another optimiser reached."""
    here, hessian = objective(z), _hessian(objective, z)
    if hessian is not None and _expected_gain(here, whitening(hessian, _flat(objective))) > 0.05 * objective.unit:
        return Outcome(z, False, "the optimizer stalled short of the optimum; try another learning rate")
    return Outcome(z, True, "converged", _uncertainty(objective, z, hessian))


def _flat(objective: Objective) -> float:
    """The eigenvalue that rounding and the last of the gradient can give a flat direction."""
    return 1e-4 if np.finfo(objective.dtype).eps > 1e-10 else 1e-7


def _hessian(objective: Objective, z: Point) -> Square | None:
    hessian = objective.hessian(z) if len(z) <= MAX_PARAMETERS else None
    return hessian if hessian is not None and np.isfinite(hessian).all() else None


def _expected_gain(here: Evaluation, basis: Square | None) -> float:
    return 0.5 * float(np.sum((here.gradient if basis is None else basis.T @ here.gradient) ** 2))


def _uncertainty(objective: Objective, z: Point, hessian: Square | None) -> Uncertainty | None:
    if hessian is None:
        return None
    at_boundary = on_boundary(z, np.diagonal(hessian), objective.space.bounded, 2e-3 * objective.unit)
    return assess(hessian, at_boundary, _flat(objective))


def _descend(objective: Objective, here: Evaluation, basis: Square | None, negligible: float) -> Evaluation:
    if basis is not None:
        # A nearly flat log would get a vast step, and the limit on it would then hold back all the others.
        reach = np.abs(basis @ (basis.T @ here.gradient)) * objective.space.bounded
        basis = basis / np.sqrt(np.maximum(1, reach / _LONGEST_LOG_STEP))[:, None]
    # The loss's size is divided out too, lest the products overflow in float32.
    size = np.sqrt(2 * _expected_gain(here, basis))
    position = np.zeros(len(here.z))
    state = _LBFGS.init(position.astype(objective.dtype))
    for _ in range(_STEPS_A_ROUND if basis is not None else 10 * _STEPS_A_ROUND):
        gradient = (here.gradient if basis is None else basis.T @ here.gradient) / size
        direction, state = _lbfgs_direction(gradient.astype(objective.dtype), state, position.astype(objective.dtype))
        direction = -np.asarray(direction, float)
        found = _line_search(objective, here, size * (direction if basis is None else basis @ direction))
        if found is None:
            break
        length, here = found
        position += length * direction
        objective.record(here)
        if _expected_gain(here, basis) < negligible / 10:
            break
    return here


def _line_search(objective: Objective, here: Evaluation, step: Point) -> tuple[float, Evaluation] | None:
    """A length that meets the weak Wolfe conditions, by bisection. A point where the loss is NaN is too far."""
    slope = float(here.gradient @ step)
    if not slope < 0:
        return None
    rounding = 8 * np.finfo(objective.dtype).eps * abs(here.value)
    limit = _LONGEST_LOG_STEP / np.max(np.abs(step) * objective.space.bounded, initial=1e-12)
    short, long, length, found = 0.0, np.inf, min(1.0, limit), None
    for _ in range(30):
        there = objective(here.z + length * step)
        new_slope = float(there.gradient @ step) if there.is_finite else np.nan
        # Where the fall is lost in rounding, the slope still shows that the minimum was not overshot.
        lower = there.value <= here.value + 1e-4 * length * slope
        if there.is_finite and (lower or (there.value <= here.value + rounding and abs(new_slope) < -0.9 * slope)):
            short, found = length, (length, there)
            if new_slope >= 0.9 * slope or length >= limit:
                break
        else:
            long = length
        length = min(4 * length, limit) if long == np.inf else (short + long) / 2 if short else long / 3
    return found


def _leave_saddle(objective: Objective, here: Evaluation, hessian: Square | None, gain: float) -> Evaluation | None:
    """A start at a point of symmetry, such as a loading of zero, has no gradient but is no minimum."""
    if hessian is None:
        return None
    direction = whitening(hessian, _flat(objective))[:, 0]
    if direction @ hessian @ direction > -0.5:
        return None
    trials = (objective(here.z + length * objective.unit**0.5 * direction) for length in (1, -1, 0.2, -0.2))
    return next((there for there in trials if there.is_precise and there.value < here.value - gain), None)
