"""The observed information under a noisy method, by central differences of the score over many keys.

The particle score is right on average, but its own derivative is not the information: resampling is accounted for
only to first order.
"""

from typing import NamedTuple

import numpy as np

from .curvature import Outcome, Square, assess, on_boundary
from .objective import Objective, Stopped
from .space import Point
from .stochastic import NAN_REASON, averaged, natural_scales

MAX_PARAMETERS = 30
# A difference across more than this in a log is biased by several per cent.
_LONGEST_LOG_STEP = 0.4
_TARGET_ERROR, _PARTICLE_STEPS = 0.04, 4e8


class _Information(NamedTuple):
    """Along the columns of `steps`, each about one standard error long where that is allowed."""

    steps: Square
    matrix: Square
    errors: Square

    def in_coordinates(self) -> tuple[Square, Square]:
        inverse = np.linalg.inv(self.steps)
        return inverse.T @ self.matrix @ inverse, np.sqrt(inverse.T**2 @ self.errors**2 @ inverse**2)

    def better_steps(self, longest: Point) -> Square:
        values, vectors = np.linalg.eigh(self.matrix)
        steps = self.steps @ vectors / np.sqrt(np.maximum(np.abs(values), 1 / 16))
        return steps / np.maximum(1, np.max(np.abs(steps) / longest[:, None], axis=0))

    def newton(self, gradient: Point) -> tuple[Point, float]:
        """A step and its expected gain, with the curvature kept above its noise."""
        values, vectors = np.linalg.eigh(self.matrix)
        along = vectors.T @ self.steps.T @ gradient
        lengths = along / np.maximum(np.abs(values), 2 * self.errors.max() + 0.01)
        return -self.steps @ vectors @ lengths, 0.5 * float(along @ lengths)


def _measure(objective: Objective, z: Point, steps: Square, most_keys: int) -> _Information:
    samples = []
    while True:
        draw = objective.fresh_draw()
        changes = [objective(z + step, draw).gradient - objective(z - step, draw).gradient for step in steps.T]
        if not np.isfinite(changes).all():
            raise Stopped(NAN_REASON)
        sample = np.array(changes) @ steps / 2
        samples.append((sample + sample.T) / 2)
        if len(samples) >= min(8, most_keys):
            matrix, errors = np.mean(samples, axis=0), np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))
            if len(samples) >= most_keys or np.all(np.diagonal(errors) < _TARGET_ERROR * np.diagonal(matrix)):
                return _Information(steps, matrix, errors)


def conclude(objective: Objective, z: Point, polish: bool) -> Outcome:
    """Standard errors at `z`, and whether it is the maximum. With `polish`, Newton's steps first bring it closer."""
    if not objective.is_likelihood or len(z) > MAX_PARAMETERS or objective.space.in_network.any():
        return Outcome(z, True, "the loss stopped falling")
    here, bounded = averaged(objective, z, 16), objective.space.bounded
    scales = natural_scales(objective, here)
    longest = np.where(bounded, _LONGEST_LOG_STEP, 2 * scales)
    steps = np.diag(np.minimum(2 * scales / np.sqrt(objective.num_steps), longest))
    for _ in range(6):
        information = _measure(objective, here.z, steps, 4)
        steps = information.better_steps(longest)
        step, gain = information.newton(here.gradient)
        if polish:
            there = averaged(objective, here.z + step / max(1, np.max(np.abs(step) / longest) / 2), 16)
            if there.is_finite and information.newton(there.gradient)[1] < gain:
                here = there
                objective.record(here)
        if gain < 0.1 or not polish:
            break

    work = 2 * len(z) * objective.num_steps * objective.method._particles_a_step
    information = _measure(objective, here.z, steps, int(np.clip(_PARTICLE_STEPS / work, 12, 100)))
    step, gain = information.newton(averaged(objective, here.z, 32).gradient)
    if gain > 0.5:
        return Outcome(here.z, False, f"the log-likelihood could still rise by about {gain:.1f}; fit again from here")
    z = here.z + step / max(1, np.max(np.abs(step) / longest)) if polish else here.z

    matrix, errors = information.in_coordinates()
    curvatures = np.diagonal(matrix)
    at_boundary = on_boundary(z, curvatures, bounded, np.maximum(3 * np.diagonal(errors), 0.05))
    inside = ~at_boundary & (curvatures != 0)
    relative = np.diagonal(errors)[inside] / np.abs(curvatures[inside])
    return Outcome(z, True, "converged", assess(matrix, at_boundary, max(2 * relative.min(initial=1), 0.01)))
