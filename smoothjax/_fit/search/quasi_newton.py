"""BFGS with a weak Wolfe line search (Nocedal and Wright 2006, chapters 6 and 7).

It is written here since SciPy's calls the loss itself, so many searches could not advance together.
"""

import collections

import numpy as np

from ..record import Evaluation, Record, Search, Square
from ..space import Point

# The longest step in a log or logit, lest one step throw a variance into the flat region near zero.
MAX_LOG_STEP = 2.0
# The Wolfe conditions' constants, and the pairs that L-BFGS keeps, at their conventional values.
_WOLFE_DECREASE, _WOLFE_CURVATURE, _MEMORY = 1e-4, 0.9, 20
# The line search takes a rise of this many epsilons of the loss for rounding error. It gives up after `_MAX_TRIALS`,
# which can shorten a step by 14 orders of magnitude, or after `_TRIALS_IN_ROUNDING` where the whole fall is rounding.
_ROUNDING_EPS, _MAX_TRIALS, _TRIALS_IN_ROUNDING = 8, 30, 2


class Dense:
    """The inverse Hessian as a matrix."""

    def __init__(self, inverse: Square) -> None:
        self._inverse = inverse

    def step(self, gradient: Point) -> Point:
        return -self._inverse.dot(gradient)

    def update(self, step: Point, change: Point, product: float) -> None:
        moved = self._inverse.dot(change) / product
        half = step[:, None] * ((1 + change.dot(moved)) / (2 * product) * step - moved)
        self._inverse = self._inverse + half + half.T


class LimitedMemory:
    """The inverse Hessian as the latest steps, after a first step that is given."""

    def __init__(self, first: Point) -> None:
        self._first, self._pairs = first, collections.deque[tuple[Point, Point]](maxlen=_MEMORY)

    def step(self, gradient: Point) -> Point:
        if not self._pairs:
            return self._first
        from scipy.optimize import LbfgsInvHessProduct  # It takes half a second to import, and few fits need it.

        steps, changes = map(np.array, zip(*self._pairs, strict=True))
        scale = steps[-1] @ changes[-1] / (changes[-1] @ changes[-1])
        return -scale * LbfgsInvHessProduct(steps, scale * changes).matvec(gradient)

    def update(self, step: Point, change: Point, product: float) -> None:
        self._pairs.append((step, change))


def descend(
    record: Record, current: Evaluation, inverse: Dense | LimitedMemory, negligible: float, max_steps: int
) -> Search[Evaluation]:
    """Step until the expected gain is negligible, or no step helps."""
    for _ in range(max_steps):
        step = inverse.step(current.gradient)
        slope = float(current.gradient.dot(step))
        if not -slope / 2 > negligible:
            break
        accepted = yield from _line_search(record, current, step, slope)
        if accepted is None:
            break
        step, change, current = accepted.z - current.z, accepted.gradient - current.gradient, accepted
        record.add(current)
        if (product := float(step.dot(change))) > 0:
            inverse.update(step, change, product)
    return current


def _line_search(record: Record, current: Evaluation, step: Point, slope: float) -> Search[Evaluation | None]:
    """By bisection. A point where the loss is NaN is too far."""
    rounding = _ROUNDING_EPS * record.eps * abs(current.value)
    limit = MAX_LOG_STEP / max([1e-12, *map(abs, step[record.bounded].tolist())])
    short, long, length, accepted = 0.0, np.inf, min(1.0, limit), None
    for _ in range(_MAX_TRIALS if -slope > rounding else _TRIALS_IN_ROUNDING):
        trial = yield current.z + length * step
        finite = trial.is_finite
        record.met_nan |= not finite
        new_slope = float(trial.gradient.dot(step)) if finite else np.nan
        lower = trial.value < current.value + _WOLFE_DECREASE * length * slope
        # Where the fall is lost in rounding, the slope still shows that the minimum was not overshot.
        flatter = trial.value <= current.value + rounding and abs(new_slope) < -_WOLFE_CURVATURE * slope
        if finite and (lower or flatter):
            short, accepted = length, trial
            if new_slope >= _WOLFE_CURVATURE * slope or length >= limit:
                break
        else:
            long = length
        length = min(4 * length, limit) if long == np.inf else (short + long) / 2 if short else long / 3
    return accepted
