"""The search for a loss without noise: rounds of BFGS, each started from the Hessian so that units do not matter.

At every size the verdict rests on the fall that a Newton step predicts.
"""

from typing import NamedTuple

import numpy as np

from ..record import Evaluation, Mask, Outcome, Record, Search, Square, Stopped
from ..space import Point
from . import boundary
from .curvature import on_boundary, uncertainty_from, whitening
from .hessian import MAX_DENSE, Differences
from .quasi_newton import MAX_LOG_STEP, Dense, LimitedMemory, descend

# Changes in the loss are in `Record.unit`, which is one nat for a likelihood. There a gain of g is a distance of
# sqrt(2 g) standard errors, from which the limits below are set.

# A search has converged if it expects to gain under `_CONVERGED_GAIN` (0.014 standard errors), plus
# `_LOSS_ROUNDING_EPS` epsilons of the loss for the rounding of a long sum. A round aims lower, at `_ROUND_GAIN`.
_CONVERGED_GAIN, _ROUND_GAIN = 1e-4, 2e-5
_LOSS_ROUNDING_EPS = 100
# The same for a user's optimiser, which stops less precisely: a third of a standard error.
_USER_CONVERGED_GAIN = 0.05
# The last steps go on to a gain of `eps ** _GAIN_EXPONENT / _GAIN_MARGIN`: near what rounding allows, so that an
# estimate does not depend on its start.
_GAIN_EXPONENT, _GAIN_MARGIN, _LAST_STEPS = 3 / 4, 10, 10
# A round that lowers the loss by no more than this many epsilons of its size has stalled.
_STALLED_EPS = 2
# A restart from inside a boundary stops at this expected gain. It must have gained `_RESTART_GAIN` by then, so that
# rounding does not choose between equal optima.
_RESTART_ROUND_GAIN, _RESTART_GAIN = 3e-3, 1e-3
# A log or logit with less curvature is at its boundary: its standard error would be over 22. One with less than
# `_WALK_CURVATURE` may have a better value beyond a flat region.
_BOUNDARY_CURVATURE, _WALK_CURVATURE = 2e-3, 0.1
# Whitened curvature is -1 along a saddle's falling direction, and near 0 along a flat one. This is halfway.
_SADDLE_CURVATURE = -0.5
# Steps tried each way from a saddle, in units of its curvature: one that should gain half a nat, and a short one in
# case the curvature soon turns.
_SADDLE_STEPS = (1, -1, 0.2, -0.2)
# A round has this many steps, and one more for each parameter, so that Hessians take at most half of the time.
_STEPS_PER_ROUND = 25


class _Local(NamedTuple):
    """The quadratic model of the loss at a point."""

    point: Evaluation
    hessian: Square | None
    basis: Square | None
    step: Point

    @property
    def gain(self) -> float:
        return -0.5 * float(self.point.gradient.dot(self.step))


class _Minimiser:
    def __init__(self, record: Record, z: Point) -> None:
        self.record, self.differences = record, Differences(record, z)

    def tolerance(self, point: Evaluation) -> float:
        return _CONVERGED_GAIN * self.record.unit + _LOSS_ROUNDING_EPS * self.record.eps * abs(point.value)

    def measure(self, point: Evaluation, central: bool = False, held: Mask | None = None) -> Search[_Local]:
        hessian = None
        if len(point.z) <= MAX_DENSE:
            hessian = yield from self.differences.hessian(point, central, held)
        if hessian is None:
            return _Local(point, None, None, (yield from self.differences.newton_step(point)))
        return self.local(point, hessian, held)

    def local(self, point: Evaluation, hessian: Square, held: Mask | None) -> _Local:
        # A nearly flat log is given enough curvature to keep its own step short, or the limit would shrink all others.
        diagonal, least = hessian.diagonal(), np.abs(point.gradient) * self.record.bounded / MAX_LOG_STEP
        damped = hessian + np.diag(np.where(np.abs(diagonal) < least, least - diagonal, 0))
        basis = whitening(damped, self.differences.floor)
        if held is not None:
            basis[held] = 0
        return _Local(point, hessian, basis, -basis.dot(point.gradient.dot(basis)))

    def descend(self, local: _Local, negligible: float, steps: int | None = None) -> Search[Evaluation]:
        inverse = LimitedMemory(local.step) if local.basis is None else Dense(local.basis @ local.basis.T)
        steps = steps or _STEPS_PER_ROUND + min(len(local.step), MAX_DENSE)
        return descend(self.record, local.point, inverse, negligible * self.record.unit, steps)

    def converge(self, local: _Local, central: bool) -> Search[_Local]:
        record = self.record
        while local.gain > self.tolerance(local.point):
            record.met_nan, start = False, local.point
            current = yield from self.descend(local, _ROUND_GAIN)
            stalled = start.value - current.value <= _STALLED_EPS * record.eps * abs(current.value)
            if stalled and central:
                break
            central |= stalled
            local = yield from self.measure(current, central)
        return local

    def flat(self, local: _Local, curvature: float) -> Mask:
        """Without a Hessian a small gradient stands in, since the two are alike near a boundary."""
        sizes = local.point.gradient if local.hessian is None else local.hessian.diagonal()
        return self.record.bounded & (np.abs(sizes) < curvature * self.record.unit)

    def at_boundary(self, local: _Local) -> Mask:
        if local.hessian is None:
            return np.zeros_like(self.record.bounded)
        least = _BOUNDARY_CURVATURE * self.record.unit
        return on_boundary(local.point.z, local.hessian.diagonal(), self.record.bounded, least)

    def escape(self, local: _Local) -> Search[Evaluation | None]:
        """A better point, if this one is a saddle or a false optimum at a boundary."""
        current, gain = local.point, self.tolerance(local.point)
        better, edge = yield from boundary.walk(self.record, current, self.flat(local, _WALK_CURVATURE), gain)
        if better is not None:
            return better
        if local.basis is not None and (direction := local.basis[:, 0]) @ local.hessian @ direction < _SADDLE_CURVATURE:
            for length in _SADDLE_STEPS:  # A start such as a loading of zero has no gradient, but is no minimum.
                trial = yield current.z + length * self.record.unit**0.5 * direction
                if trial.is_precise and trial.value < current.value - gain:
                    return trial
        # Two parameters can hide each other, as a coefficient of zero and a variance near zero do, so that neither
        # helps alone. At the edge of the flat region both have a gradient.
        edge = np.where(self.at_boundary(local), edge, current.z)
        if np.array_equal(edge, current.z) or not (restart := (yield edge)).is_precise:
            return None
        restart = yield from self.descend((yield from self.measure(restart)), _RESTART_ROUND_GAIN)
        return restart if restart.value < current.value - max(gain, _RESTART_GAIN * self.record.unit) else None

    def polish(self, local: _Local, held: Mask, to_boundary: bool) -> Search[Evaluation]:
        negligible = self.record.eps**_GAIN_EXPONENT / _GAIN_MARGIN
        if local.hessian is not None and held.any():
            current = local.point
            if to_boundary:
                limits = negligible * self.record.unit, _LOSS_ROUNDING_EPS * self.record.eps * abs(current.value)
                current = yield from boundary.approach(current, local.hessian.diagonal(), held, *limits)
            local = self.local(current, local.hessian * ~held * ~held[:, None], held)
        return (yield from self.descend(local, negligible, _LAST_STEPS))

    def outcome(self, local: _Local, held: Mask) -> Outcome:
        uncertainty = None if local.hessian is None else uncertainty_from(local.hessian, held, self.differences.floor)
        return Outcome(local.point.z, True, "converged", uncertainty, last=local.point, hessian=local.hessian)


def minimise(record: Record, current: Evaluation, to_boundary: bool = True) -> Search[Outcome]:
    """Without `to_boundary`, a parameter whose best value is at the edge stops where it no longer matters."""
    search, central = _Minimiser(record, current.z), False
    while True:
        local = yield from search.converge((yield from search.measure(current, central)), central)
        met_nan = record.met_nan
        if (better := (yield from search.escape(local))) is not None:
            record.add(current := better)
            continue
        if local.gain > search.tolerance(local.point):
            raise Stopped(
                "the loss or its gradient is NaN or infinite just beyond the best point"
                if met_nan
                else "no step lowers the loss, though its gradient is not zero; it may not be smooth"
            )
        held = search.at_boundary(local)
        current = yield from search.polish(local, held, to_boundary)
        if current.value != record.history[-1]:
            record.add(current)
        final = yield from search.measure(current, True, held)
        if final.gain <= search.tolerance(current) or (central and final.gain <= _USER_CONVERGED_GAIN * record.unit):
            return search.outcome(final, held)
        record.add(current)
        central = True  # One-sided differences overstated the curvature of a long, narrow valley.


def assess_optimum(record: Record, current: Evaluation) -> Search[Outcome]:
    """Judge a point that another optimiser reached."""
    search = _Minimiser(record, current.z)
    local = yield from search.measure(current, central=True)
    enough = _USER_CONVERGED_GAIN * record.unit
    if local.gain <= enough:
        better, _ = yield from boundary.walk(record, current, search.flat(local, _WALK_CURVATURE), enough)
        if better is None:
            return search.outcome(local, search.at_boundary(local))
    return Outcome(
        current.z, False, "the optimizer stalled short of the optimum; try another learning rate", last=current
    )
