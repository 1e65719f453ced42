"""Adam for a noisy loss, in stages that set their own step sizes and average their iterates."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from ..objective import Objective
from ..record import NAN_REASON, Evaluation, Stopped, run
from ..space import Point
from .boundary import walk
from .differences import standard_error

# These limits decide only how long the search takes: Newton's test afterwards decides whether it is ok.
# Changes in the loss are in `Record.unit`.

# The steps in a stage: enough to estimate the mean and the noise of its losses.
_STAGE_STEPS = 20
# A stage makes progress if its mean loss falls by this many standard errors, and by at least `_MIN_PROGRESS`. The
# search stops after `_PATIENCE` stages in a row without, since noise can hide the progress of one.
_PROGRESS_ERRORS = 2
_MIN_PROGRESS = 0.02
_PATIENCE = 3
# The first learning rate, as a share of `natural_scales`; and the largest, for a log or logit and a network's weight.
_FIRST_RATE = 0.1
_MAX_LOG_RATE = 0.3
_MAX_NETWORK_RATE = 0.03
# A coordinate drifts if a stage moves it over this share of the furthest it could go. A random walk goes about 0.22.
_DRIFT_SHARE = 0.35
# The factors on a rate after a stage: if its coordinate drifts, if not but the loss falls, and if neither.
_RATE_IF_DRIFTING, _RATE_IF_FALLING, _RATE_IF_FLAT = 2.0, 0.8, 0.5
# The shares of a step that are tried in turn where the loss is not finite. After the last, the fit stops.
_BACKTRACKING = (1, 1 / 4, 1 / 16, 1 / 64)
# A point beyond a flat region restarts the search if it is better by this many deviations of the noise plus
# `_RESTART_GAIN`. Many points are tried, and the best would otherwise often win by luck. The loss is averaged over
# `_BASELINE_KEYS` at the end point, and over `_TRIAL_KEYS` at each of those.
_RESTART_DEVIATIONS = 3
_RESTART_GAIN = 0.5
_BASELINE_KEYS, _TRIAL_KEYS = 8, 2
# `natural_scales` probes no more coordinates than this, since each probe costs two gradients. It stops probing one
# after `_MAX_PROBES`, or when the scale is right to within `_SCALE_TOLERANCE` times; the stages adapt from there.
_MAX_PROBED = 30
_MAX_PROBES = 12
_SCALE_TOLERANCE = 3
# The lengths tried along the gradient, as the fall that the slope promises over the one that is sought.
_LINE_MULTIPLES = (2, 8, 32, 128, 512)

# For probing a coordinate's scale; all are conventions. The step is this share of the current guess. One probe changes
# the guess by a factor in this range, or by the last after a NaN.
_PROBE_STEP, _RESCALING_RANGE, _NAN_RESCALING = 0.3, (0.03, 30), 0.1
# A coordinate that is not probed gets the size of a network's weight; a custom loss counts as this many observations.
_UNPROBED_SCALE, _CUSTOM_LOSS_OBSERVATIONS = 0.1, 100


def natural_scales(objective: Objective, current: Evaluation) -> Point:
    """For each coordinate, about the standard error that one observation would give it.

    That is taken as 1 for a log or logit. Other coordinates have units, so the loss's curvature in them is probed.
    """
    space = objective.space
    scales, unbounded = np.where(space.bounded, 1, _UNPROBED_SCALE), np.flatnonzero(~space.bounded & ~space.in_network)
    if len(unbounded) > _MAX_PROBED:
        return scales
    target_curvature = objective.record.unit * (
        objective.num_steps if objective.record.is_likelihood else _CUSTOM_LOSS_OBSERVATIONS
    )
    for index in unbounded:
        scale = abs(current.z[index]) or 1.0
        for _ in range(_MAX_PROBES):
            step = np.where(np.arange(len(scales)) == index, _PROBE_STEP * scale, 0)
            key_index = objective.next_key_index()
            above, below = objective(current.z + step, key_index), objective(current.z - step, key_index)
            curvature = abs(above.gradient[index] - below.gradient[index]) / (2 * _PROBE_STEP * scale)
            if curvature == 0:
                break
            factor = (
                np.sqrt(target_curvature / curvature) / scale if above.is_finite and below.is_finite else _NAN_RESCALING
            )
            scale *= np.clip(factor, *_RESCALING_RANGE)
            if 1 / _SCALE_TOLERANCE < factor < _SCALE_TOLERANCE:
                break
        scales[index] = scale
    return scales


def minimise(objective: Objective, current: Evaluation) -> Point:
    while True:
        z, noise = _anneal(objective, current)
        better = beyond_flat_region(objective, z, objective.space.bounded, noise)
        if better is None:
            return z
        current = better


def beyond_flat_region(objective: Objective, z: Point, coordinates: np.ndarray, noise: float) -> Evaluation | None:
    gain = _RESTART_DEVIATIONS * noise + _RESTART_GAIN * objective.record.unit
    search = walk(objective.record, objective.averaged(z, _BASELINE_KEYS), coordinates, gain)
    return run(search, lambda z: objective.averaged(z, _TRIAL_KEYS)).better


def _anneal(objective: Objective, current: Evaluation) -> tuple[Point, float]:
    """Run stages until the loss stops falling. Returns the last one's average point, and the noise in its losses.

    A coordinate that drifts one way through a stage gets a longer step in the next, and any other a shorter one.
    """
    rates = _FIRST_RATE * natural_scales(objective, current)
    max_rates = np.select(
        [objective.space.bounded, objective.space.in_network], [_MAX_LOG_RATE, _MAX_NETWORK_RATE], np.inf
    )
    previous, flat_stages = np.inf, 0
    while True:
        visited = _run_stage(objective, current, rates)
        current, points = visited[-1], np.array([one.z for one in visited])
        values = np.array([one.value for one in visited])
        noise = float(np.std(np.diff(values)) / np.sqrt(2))
        required = max(_PROGRESS_ERRORS * noise * np.sqrt(2 / len(values)), _MIN_PROGRESS * objective.record.unit)
        falling = previous - values.mean() > required
        previous, flat_stages = values.mean(), 0 if falling else flat_stages + 1
        if flat_stages == _PATIENCE:
            return points.mean(axis=0), noise
        drifting = np.abs(points[-1] - points[0]) > _DRIFT_SHARE * _STAGE_STEPS * rates
        factors = np.where(drifting, _RATE_IF_DRIFTING, _RATE_IF_FALLING if falling else _RATE_IF_FLAT)
        rates = np.minimum(rates * factors, max_rates)


@functools.cache
def _adam() -> tuple[Callable, Callable]:
    import optax  # Only a noisy fit waits for it.

    adam = optax.scale_by_adam(b1=0.6, b2=0.9, eps=1e-20)
    return jax.jit(adam.init), jax.jit(adam.update)


def _run_stage(objective: Objective, current: Evaluation, rates: Point) -> list[Evaluation]:
    init, update = _adam()
    state, visited = init(current.z.astype(objective.record.dtype)), []
    # Adam ignores each coordinate's scale, so dividing by a typical gradient only keeps its squares in range.
    typical = np.abs(current.gradient) + objective.record.unit / rates
    for _ in range(_STAGE_STEPS):
        direction, state = update((current.gradient / typical).astype(objective.record.dtype), state)
        for shrinkage in _BACKTRACKING:
            trial = objective(current.z - shrinkage * rates * np.asarray(direction, float))
            if trial.is_finite:
                break
        else:
            raise Stopped(NAN_REASON)
        current = trial
        objective.record.add(current)
        visited.append(current)
    return visited


def along_the_gradient(objective: Objective, z: Point, gain: float) -> Evaluation | None:
    """A point that is surely better by `gain`, in the direction of the scaled mean gradient.

    It stands in for Newton's test where the information would cost too much. Fresh keys judge each length.
    """
    current = objective.averaged(z, _BASELINE_KEYS)
    direction = -current.gradient * natural_scales(objective, current) ** 2
    slope = -float(current.gradient @ direction)
    if not slope > 0:
        return None
    keys = [objective.next_key_index() for _ in range(_BASELINE_KEYS)]
    before, best = np.array([objective(z, key).value for key in keys]), None
    for multiple in _LINE_MULTIPLES:
        after = [objective(z + multiple * gain / slope * direction, key) for key in keys]
        falls = before - [each.value for each in after]
        if not falls.mean() > 0:
            break
        if (sure := falls.mean() - _RESTART_DEVIATIONS * standard_error(falls)) > (gain if best is None else best[0]):
            best = sure, after[0]
    return None if best is None else best[1]
