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


class Walk(NamedTuple):
    better: Evaluation | None
    edge: Point  # Each coordinate moved as far inwards as it can go before the loss rises by a unit.


def walk(record: Record, current: Evaluation, flat: Mask, gain: float) -> Search[Walk]:
    """Move each `flat` coordinate both ways until the loss rises, in search of a point that is better by `gain`."""
    best, edge = current, current.z.copy()
    for index in np.flatnonzero(flat).tolist():
        for step in (_LOG_STEP, -_LOG_STEP):
            last = best
            for _ in range(_MAX_LOG_STEPS):
                z = last.z.copy()
                z[index] += step
                trial = yield z
                if not trial.is_precise:
                    break
                if trial.value > best.value + max(record.unit, gain):
                    edge[index] = last.z[index]
                    break
                if trial.value < best.value - gain:
                    best = trial
                level = abs(trial.value - last.value) < gain
                if level and 0 < abs(trial.gradient[index]) < _VANISHING_RATIO * abs(last.gradient[index]):
                    break
                last = trial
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
