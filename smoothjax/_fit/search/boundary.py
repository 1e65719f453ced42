"""Telling a false optimum at the edge of a parameter's range from a true one.

Bounded parameters are searched as logs or logits. Once a variance is far too small to matter, the loss is flat in its
log, so a gradient method stops even if a larger value is better. These searches cross the flat region by fixed steps.
"""

from typing import NamedTuple

import numpy as np

from ..record import Evaluation, Mask, Record, Search
from ..space import Point

# The step in a log or logit, and the most steps each way. A factor of about 7 is unlikely to jump over the
# range in which a variance matters, and 30 of them span 26 orders of magnitude.
_LOG_STEP = 2.0
_MAX_LOG_STEPS = 30
# Towards a boundary the gradient falls by exp(-2) a step or faster. Below this ratio nothing lies further that way.
_VANISHING_RATIO = 0.2
# Away from it the slope in the log of a variance grows by exp(2) a step. So from a slope of under `_FLAT_SLOPE` nats,
# this many steps at once change the loss by under 1e-4. If the loss does change, the steps are taken singly.
_STRIDE, _FLAT_SLOPE = 3, 2e-7


class Walk(NamedTuple):
    better: Evaluation | None
    edge: Point  # Each coordinate moved as far inwards as it can go before the loss rises by a unit.


def walk(record: Record, current: Evaluation, flat: Mask, gain: float) -> Search[Walk]:
    """Move each `flat` coordinate both ways until the loss rises, in search of a point that is better by `gain`."""
    best, edge = current, current.z.copy()
    for index in np.flatnonzero(flat).tolist():
        for step in (_LOG_STEP, -_LOG_STEP):
            last, taken, stride, may_stride = best, 0, 1, True
            while taken < _MAX_LOG_STEPS:
                z = last.z.copy()
                z[index] += stride * step
                trial = yield z
                level = trial.is_precise and abs(trial.value - last.value) < gain
                if stride > 1 and not level:  # The flat region ends within this stride.
                    stride, may_stride = 1, False
                    continue
                if not trial.is_precise:
                    break
                if trial.value > best.value + max(record.unit, gain):
                    edge[index] = last.z[index]
                    break
                if trial.value < best.value - gain:
                    best = trial
                if level and 0 < abs(trial.gradient[index]) < _VANISHING_RATIO * abs(last.gradient[index]):
                    break
                last, taken = trial, taken + stride
                is_flat = level and abs(trial.gradient[index]) < _FLAT_SLOPE * record.unit
                stride = _STRIDE if may_stride and is_flat else 1
    return Walk(None if best is current else best, edge)


def approach(
    current: Evaluation, curvatures: Point, at_boundary: Mask, negligible: float, rounding: float
) -> Search[Evaluation]:
    """Jump to where the boundary has nothing left to give. Newton's steps would gain only a constant factor each."""
    # There the loss is a constant times exp(rate z), and the rate is 1 for a variance and 2 for a scale.
    slopes = np.abs(current.gradient)
    moving = at_boundary & (slopes > negligible) & (curvatures > 0)
    jump = np.zeros(len(slopes))
    jump[moving] = np.log(slopes[moving] / negligible) / np.maximum(curvatures[moving] / slopes[moving], 1)
    for share in (1, 1 / 4) if moving.any() else ():
        trial = yield current.z - share * np.sign(current.gradient) * jump
        if trial.is_finite and trial.value <= current.value + rounding and not any(map(np.any, trial.statuses)):
            return trial
    return current
