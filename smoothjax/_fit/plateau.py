"""Leaving a false optimum: a variance far too small to matter has no gradient in its log."""

from collections.abc import Callable

import numpy as np

from .curvature import MAX_PARAMETERS
from .objective import Evaluation, Objective
from .space import Point

_RUNG, _RUNGS = 2.0, 30


def escape(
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
