"""Escaping a false optimum at the edge of a parameter's range.

Bounded parameters are searched as logs or logits. Once a variance is far too small to matter, the loss is flat in its
log, so a gradient method stops even if a larger value is better. These searches cross the flat region by fixed steps.
"""

from collections.abc import Callable

import numpy as np

from .curvature import MAX_PARAMETERS
from ..objective import Evaluation, Objective
from ..space import Point

# The step in a log or logit, and the most steps each way. Judgements: a factor of about 7 is unlikely to jump over the
# range in which a variance matters, and 30 of them span 26 orders of magnitude.
_LOG_STEP = 2.0
_MAX_LOG_STEPS = 30


def leave_flat_region(
    objective: Objective, evaluate: Callable[[Point], Evaluation], current: Evaluation, gain: float
) -> Evaluation | None:
    """A point better by `gain`, found by moving one bounded coordinate in long steps until the loss rises."""
    best = current
    for index in np.flatnonzero(objective.space.bounded)[:MAX_PARAMETERS]:
        for step in (_LOG_STEP, -_LOG_STEP):
            z = best.z.copy()
            for _ in range(_MAX_LOG_STEPS):
                z[index] += step
                trial = evaluate(z)
                if not trial.is_precise or trial.value > best.value + max(objective.unit, gain):
                    break
                if trial.value < best.value - gain:
                    best = trial
    return None if best is current else best


def move_off_boundary(objective: Objective, current: Evaluation, flat: np.ndarray) -> Evaluation | None:
    """A point with each `flat` coordinate moved as far as it can go before the loss rises by `objective.unit`.

    Two parameters can hide each other, as a coefficient of zero and a variance near zero do, so that neither helps
    alone. At the edge of the flat region both have a gradient.
    """
    best = current
    for index in np.flatnonzero(flat):
        for step in (_LOG_STEP / 2, -_LOG_STEP / 2):
            z, last = best.z.copy(), best
            for _ in range(2 * _MAX_LOG_STEPS):
                z[index] += step
                trial = objective(z)
                if not trial.is_precise or trial.value > best.value + objective.unit:
                    break
                last = trial
            if trial.is_precise and trial is not last:  # pyright: ignore[reportPossiblyUnboundVariable]
                best = last
                break
    return None if best is current else best
