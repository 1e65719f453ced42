"""Leaving a false optimum: a variance far too small to matter has no gradient in its log."""

from collections.abc import Callable

import numpy as np

from .curvature import MAX_PARAMETERS
from .objective import Evaluation, Objective
from .space import Point

_RUNG, _RUNGS = 2.0, 30


def leave_flat_region(
    objective: Objective, evaluate: Callable[[Point], Evaluation], here: Evaluation, gain: float
) -> Evaluation | None:
    """A point better by `gain`, found by moving one bounded coordinate in long strides until the loss rises."""
    best = here
    for index in np.flatnonzero(objective.space.bounded)[:MAX_PARAMETERS]:
        for stride in (_RUNG, -_RUNG):
            z = best.z.copy()
            for _ in range(_RUNGS):
                z[index] += stride
                there = evaluate(z)
                if not there.is_precise or there.value > best.value + max(objective.unit, gain):
                    break
                if there.value < best.value - gain:
                    best = there
    return None if best is here else best


def move_off_boundary(objective: Objective, here: Evaluation, flat: np.ndarray) -> Evaluation | None:
    """Each `flat` coordinate moved to where it begins to matter.

    Two parameters can hide each other, as a coefficient of zero and a variance near zero do, so that neither helps
    alone. From the brink both have a gradient.
    """
    best = here
    for index in np.flatnonzero(flat):
        for stride in (_RUNG / 2, -_RUNG / 2):
            z, last = best.z.copy(), best
            for _ in range(2 * _RUNGS):
                z[index] += stride
                there = objective(z)
                if not there.is_precise or there.value > best.value + objective.unit:
                    break
                last = there
            if there.is_precise and there is not last:  # pyright: ignore[reportPossiblyUnboundVariable]
                best = last
                break
    return None if best is here else best
