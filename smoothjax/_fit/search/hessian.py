"""The Hessian of a loss without noise, from differences of its exact gradient.

That needs no second compilation. It is also right through a user's `custom_jvp`, whose rule JAX 0.10 drops from a scan
that it has differentiated once.
"""

import numpy as np

from ..record import Evaluation, Mask, Record, Search, Square
from ..space import Point
from .curvature import standardised

# With more parameters the matrix is not formed: it costs a gradient for each, and so many are a network's weights.
MAX_DENSE = 500
# By the size of the float in bytes. The step, in a log or logit or as a share of a standard error, balances truncation
# against the gradient's rounding error, which is some hundreds of epsilons.
_STEP = {4: 0.02, 8: 3e-5}
# A coordinate with units is measured again if its step was off by more than this factor, at most `_MAX_RESCALINGS`
# times and by at most `_MAX_RESCALING` each. That spans units of 1e-20 to 1e20.
_STEP_LATITUDE = {4: 5.0, 8: 100.0}
_MAX_RESCALINGS, _MAX_RESCALING = 5, 1e4
# A direction is flat if its eigenvalue in the unit-diagonal Hessian is below this. Rounding, and the gradient that
# remains at convergence, keep it from being exactly zero.
FLAT_EIGENVALUE = {4: 1e-4, 8: 1e-7}
# An eigenvalue below this is a small difference of entries, and could be their error. So it is measured along its own
# direction, with a step that is longer by `_WEAK_STEP_FACTOR`.
_WEAK_EIGENVALUE = {4: 0.03, 8: 1e-3}
_WEAK_STEP_FACTOR = {4: 4.0, 8: 100.0}
# Conjugate gradients stop at this many products, or once the residual has fallen by this factor. Both are conventions.
_MAX_PRODUCTS, _RESIDUAL_SHARE = 100, 0.01


class Differences:
    """Takes Hessians along one search, and remembers the step that suits each coordinate."""

    def __init__(self, record: Record, z: Point) -> None:
        self._record, self._width = record, np.dtype(record.dtype).itemsize
        self.floor = FLAT_EIGENVALUE[self._width]
        self._steps = _STEP[self._width] * np.where(record.bounded | (z == 0), 1, np.abs(z))

    def hessian(self, current: Evaluation, central: bool = False, held: Mask | None = None) -> Search[Square | None]:
        """None if it is not finite. The rows and columns of `held` coordinates are zero."""
        size = len(current.z)
        columns, moving = np.zeros((size, size)), np.ones(size, bool) if held is None else ~held
        for index in np.flatnonzero(moving).tolist():
            columns[:, index] = yield from self._column(current, index, central)
        columns[~moving] = 0
        if not np.isfinite(columns).all():
            return None
        # Each entry is measured twice. The step that is longer in standard errors has the smaller rounding error.
        weights = self._steps**2 * np.abs(columns.diagonal()) + np.finfo(float).tiny
        shares = weights / (weights + weights[:, None])
        hessian = columns * shares + (columns * shares).T
        if central:
            hessian = yield from self._with_weak_directions(current, hessian)
        return hessian

    def _column(self, current: Evaluation, index: int, central: bool) -> Search[Point]:
        wanted, latitude = _STEP[self._width], _STEP_LATITUDE[self._width]
        step, column = np.zeros(len(current.z)), np.zeros(0)
        for attempt in range(_MAX_RESCALINGS + 1):
            # Any shorter, and rounding the point would leave it where it was.
            step[index] = self._steps[index] = max(self._steps[index], 4 * self._record.eps * abs(current.z[index]))
            above = yield current.z + step
            below = (yield current.z - step) if central or not above.is_finite else current
            above, below = (each if each.is_finite else current for each in (above, below))
            length = above.z[index] - below.z[index]
            column = (above.gradient - below.gradient) / length if length else np.full(len(step), np.nan)
            share = step[index] * (abs(column[index]) / self._record.unit) ** 0.5 / wanted
            if self._record.bounded[index] or 1 / latitude < share < latitude or attempt == _MAX_RESCALINGS:
                break
            if share == 0 and (attempt or not current.gradient[index]):  # It is flat or straight, so has no scale.
                self._steps[index] /= _MAX_RESCALING**attempt
                break
            self._steps[index] /= np.clip(share if length else np.inf, 1 / _MAX_RESCALING, _MAX_RESCALING)
        return column

    def _with_weak_directions(self, current: Evaluation, hessian: Square) -> Search[Square]:
        live = np.flatnonzero(hessian.diagonal())
        scales, values, vectors = standardised(hessian[live[:, None], live])
        weak = np.abs(values) < _WEAK_EIGENVALUE[self._width]
        if not weak.any():
            return hessian
        directions, products = np.zeros((weak.sum(), len(hessian))), []
        directions[:, live] = (scales[:, None] * vectors[:, weak]).T
        for direction in directions:
            length = _WEAK_STEP_FACTOR[self._width] / np.max(np.abs(direction) / self._steps)
            long = yield from _product(current, direction, length)
            short = yield from _product(current, direction, length / 2)
            products.append((4 * short - long) / 3)  # Richardson's extrapolation.
        block = directions @ np.transpose(products)
        if not np.isfinite(block).all():
            return hessian
        duals = vectors[:, weak] / scales[:, None]
        hessian = hessian.copy()
        hessian[live[:, None], live] += duals @ ((block + block.T) / 2 - np.diag(values[weak])) @ duals.T
        return hessian

    def newton_step(self, current: Evaluation) -> Search[Point]:
        """Without the matrix, by conjugate gradients. Negative curvature counts as positive, and ends them."""
        step, residual = np.zeros(len(current.z)), -current.gradient
        direction, scale = residual, max(1.0, float(np.abs(current.z).max()))
        for _ in range(_MAX_PRODUCTS if residual.any() else 0):
            product = yield from _product(
                current, direction, _STEP[self._width] * scale / float(np.linalg.norm(direction))
            )
            curvature, before = direction @ product, residual @ residual
            if not abs(curvature) > 0:
                return step if step.any() else direction
            step, residual = step + before / abs(curvature) * direction, residual - before / curvature * product
            if curvature < 0 or np.linalg.norm(residual) < _RESIDUAL_SHARE * np.linalg.norm(current.gradient):
                break
            direction = residual + residual @ residual / before * direction
        return step


def _product(current: Evaluation, direction: Point, length: float) -> Search[Point]:
    above = yield current.z + length * direction
    below = yield current.z - length * direction
    return (above.gradient - below.gradient) / (2 * length)
