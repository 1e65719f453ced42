"""Finishing a fit under a noisy method: Newton's steps, the test of convergence, and the standard errors.

All use the observed information, from central differences of the score over many keys.
The particle score is right on average, but its own derivative is not the information: resampling is accounted for
only to first order.
"""

from typing import NamedTuple

import numpy as np

from .curvature import Outcome, Square, on_boundary, uncertainty_from
from ..objective import Objective, Stopped
from ..space import Point
from .stochastic import NAN_REASON, averaged, natural_scales

# The limits here are judgements that trade time against Monte Carlo error; no measurement is on record.

# With more parameters there are no standard errors: each key costs two gradients a parameter.
MAX_PARAMETERS = 30
# A difference across more than this in a log is biased by several per cent.
_MAX_LOG_STEP = 0.4
# Keys are added until the information's diagonal has this relative error, which is 2% in a standard error. The error
# is not trusted from fewer than `_MIN_KEYS`.
_TARGET_ERROR = 0.04
_MIN_KEYS = 8
# The final estimate may use as many keys as this number of particles times steps pays for, within `_KEY_LIMITS`.
_PARTICLE_STEP_BUDGET = 4e8
_KEY_LIMITS = (12, 100)
# The keys for a rough information that only steers, for a gradient that steers, and for the gradient that is judged.
_PILOT_KEYS = 4
_GRADIENT_KEYS = 16
_FINAL_GRADIENT_KEYS = 32
# Newton's steps end after this many, or once they expect to gain fewer nats than this (0.45 standard errors).
_MAX_NEWTON_STEPS = 6
_POLISHED_GAIN = 0.1
# The fit has not converged if it could gain more nats than this, which puts it over one standard error away.
_CONVERGED_GAIN = 0.5
# Newton's step takes a curvature to be at least this many Monte Carlo errors plus `_MIN_CURVATURE`, lest noise in a
# flat direction promise a large gain.
_CURVATURE_ERRORS = 2
_MIN_CURVATURE = 0.01
# A log or logit is at its boundary if its curvature is within this many Monte Carlo errors of zero, or is under
# `_BOUNDARY_CURVATURE` (a standard error over 4.5).
_BOUNDARY_ERRORS = 3
_BOUNDARY_CURVATURE = 0.05
# A direction is flat if its eigenvalue in the unit-diagonal information is under this many times the diagonal's
# smallest relative error, or under `_FLAT_EIGENVALUE`. Noise would otherwise pass for information.
_FLAT_ERRORS = 2
_FLAT_EIGENVALUE = 0.01
# A floor on the curvature along a difference step, so that a step grows at most fourfold from one round to the next.
_LEAST_STEP_CURVATURE = 1 / 16


class _Information(NamedTuple):
    """The information and its Monte Carlo errors along the columns of `steps`, ideally one standard error long."""

    steps: Square
    matrix: Square
    errors: Square

    def in_coordinates(self) -> tuple[Square, Square]:
        inverse = np.linalg.inv(self.steps)
        return inverse.T @ self.matrix @ inverse, np.sqrt(inverse.T**2 @ self.errors**2 @ inverse**2)

    def better_steps(self, longest: Point) -> Square:
        values, vectors = np.linalg.eigh(self.matrix)
        steps = self.steps @ vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_STEP_CURVATURE))
        return steps / np.maximum(1, np.max(np.abs(steps) / longest[:, None], axis=0))

    def newton(self, gradient: Point) -> tuple[Point, float]:
        """A step and its expected gain, with the curvature kept above its noise."""
        values, vectors = np.linalg.eigh(self.matrix)
        along = vectors.T @ self.steps.T @ gradient
        lengths = along / np.maximum(np.abs(values), _CURVATURE_ERRORS * self.errors.max() + _MIN_CURVATURE)
        return -self.steps @ vectors @ lengths, 0.5 * float(along @ lengths)


def _estimate_information(objective: Objective, z: Point, steps: Square, max_keys: int) -> _Information:
    samples = []
    while True:
        key_index = objective.next_key_index()
        changes = [
            objective(z + step, key_index).gradient - objective(z - step, key_index).gradient for step in steps.T
        ]
        if not np.isfinite(changes).all():
            raise Stopped(NAN_REASON)
        sample = np.array(changes) @ steps / 2
        samples.append((sample + sample.T) / 2)
        if len(samples) >= min(_MIN_KEYS, max_keys):
            matrix, errors = np.mean(samples, axis=0), np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))
            if len(samples) >= max_keys or np.all(np.diagonal(errors) < _TARGET_ERROR * np.diagonal(matrix)):
                return _Information(steps, matrix, errors)


def assess_optimum(objective: Objective, z: Point, polish: bool) -> Outcome:
    """Standard errors at `z`, and whether it is the maximum. With `polish`, Newton's steps first bring it closer."""
    if not objective.is_likelihood or len(z) > MAX_PARAMETERS or objective.space.in_network.any():
        return Outcome(z, True, "the loss stopped falling")
    current, bounded = averaged(objective, z, _GRADIENT_KEYS), objective.space.bounded
    scales = natural_scales(objective, current)
    longest = np.where(bounded, _MAX_LOG_STEP, 2 * scales)
    steps = np.diag(np.minimum(2 * scales / np.sqrt(objective.num_steps), longest))
    for _ in range(_MAX_NEWTON_STEPS):
        information = _estimate_information(objective, current.z, steps, _PILOT_KEYS)
        steps = information.better_steps(longest)
        step, gain = information.newton(current.gradient)
        if polish:
            trial = averaged(objective, current.z + step / max(1, np.max(np.abs(step) / longest) / 2), _GRADIENT_KEYS)
            if trial.is_finite and information.newton(trial.gradient)[1] < gain:
                current = trial
                objective.record(current)
        if gain < _POLISHED_GAIN or not polish:
            break

    work = 2 * len(z) * objective.num_steps * objective.method._particles_a_step
    information = _estimate_information(
        objective, current.z, steps, int(np.clip(_PARTICLE_STEP_BUDGET / work, *_KEY_LIMITS))
    )
    step, gain = information.newton(averaged(objective, current.z, _FINAL_GRADIENT_KEYS).gradient)
    if gain > _CONVERGED_GAIN:
        return Outcome(
            current.z, False, f"the log-likelihood could still rise by about {gain:.1f}; fit again from here"
        )
    z = current.z + step / max(1, np.max(np.abs(step) / longest)) if polish else current.z

    matrix, errors = information.in_coordinates()
    curvatures = np.diagonal(matrix)
    least = np.maximum(_BOUNDARY_ERRORS * np.diagonal(errors), _BOUNDARY_CURVATURE)
    at_boundary = on_boundary(z, curvatures, bounded, least)
    inside = ~at_boundary & (curvatures != 0)
    relative = np.diagonal(errors)[inside] / np.abs(curvatures[inside])
    floor = max(_FLAT_ERRORS * relative.min(initial=1), _FLAT_EIGENVALUE)
    return Outcome(z, True, "converged", uncertainty_from(matrix, at_boundary, floor))
