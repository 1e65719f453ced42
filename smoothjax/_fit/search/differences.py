"""Monte Carlo estimates of the score and the observed information, each with its error.

The particle score is right on average, but its own derivative is not the information: resampling is accounted for
only to first order. So the information comes from central differences, over many keys, along steps of about half a
standard error.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..objective import Objective
from ..record import NAN_REASON, Square, Stopped
from ..space import Point

Steps = Float[np.ndarray, "n m"]  # A column for each direction.
Sampler = Callable[[], np.ndarray]

# Keys are added until each curvature has this relative error, which is 2% in a standard error.
TARGET_ERROR = 0.04
# Newton's step takes a curvature to be at least this many Monte Carlo errors, lest noise in a flat direction promise
# a large gain.
_CURVATURE_ERRORS = 2
# From one round to the next a step grows at most this many times.
_MAX_GROWTH = 4


class Information(NamedTuple):
    """Along steps that make its mean diagonal."""

    steps: Steps
    samples: Float[np.ndarray, "keys m m"]

    @staticmethod
    def of(steps: Steps, samples: np.ndarray) -> "Information":
        vectors = np.linalg.eigh(samples.mean(axis=0))[1]
        return Information(steps @ vectors, vectors.T @ samples @ vectors)

    @property
    def curvatures(self) -> Point:
        return self.samples.mean(axis=0).diagonal()

    @property
    def errors(self) -> Point:
        return standard_error(self.samples).diagonal()

    def relative_error(self, flat: float) -> float:
        """The worst among the directions that may have a curvature over `flat`."""
        sizes = np.abs(self.curvatures)
        matters = sizes + _CURVATURE_ERRORS * self.errors > flat
        return float(np.max(self.errors[matters] / np.maximum(sizes[matters], np.finfo(float).tiny), initial=0))

    def safe_curvatures(self, flat: float) -> Point:
        return np.maximum(np.abs(self.curvatures), _CURVATURE_ERRORS * self.errors + flat + np.finfo(float).tiny)

    def rescaled(self, length: float, longest: Point) -> Steps:
        """Steps of `length` standard errors, but no longer than `longest` in any coordinate."""
        return limited(self.steps * np.minimum(length / np.sqrt(self.safe_curvatures(0)), _MAX_GROWTH), longest)


def limited(steps: Steps, longest: Point) -> Steps:
    return steps / np.max(np.abs(steps) / longest[:, None], axis=0, initial=1)


def standard_error(samples: np.ndarray) -> np.ndarray:
    return samples.std(axis=0, ddof=1) / np.sqrt(len(samples)) if len(samples) > 1 else np.zeros(samples.shape[1:])


def gather(sampler: Sampler, least: int, most: int, is_enough: Callable[[np.ndarray], bool]) -> np.ndarray:
    samples = []
    while len(samples) < least or (len(samples) < most and not is_enough(np.array(samples))):
        samples.append(sampler())
        if not np.isfinite(samples[-1]).all():
            raise Stopped(NAN_REASON)
    return np.array(samples)


class ByScores(NamedTuple):
    """Differences of the gradient, with one key for both ends.

    `control` is a close loss without noise, with its Hessian. Only the small difference from it is then taken over
    long steps, which removes most of their bias.
    """

    objective: Objective
    control: tuple[Objective, Square] | None = None

    @property
    def length(self) -> float:
        """In standard errors."""
        return 0.5

    def evaluations(self, size: int) -> int:
        return 2 * size

    def score(self, z: Point, along: Information) -> Sampler:
        return lambda: self.objective(z).gradient @ along.steps

    def information(self, z: Point, steps: Steps) -> Sampler:
        def difference(objective: Objective) -> np.ndarray:
            key = objective.next_key_index()
            changes = (
                np.array([objective(z + s, key).gradient - objective(z - s, key).gradient for s in steps.T]) @ steps
            )
            return (changes + changes.T) / 4

        offset = 0 if self.control is None else steps.T @ self.control[1] @ steps - difference(self.control[0])
        return lambda: difference(self.objective) + offset


class ByValues(NamedTuple):
    """Differences of the loss itself, for a simulator. They are noisier, so the steps are longer."""

    objective: Objective

    @property
    def length(self) -> float:
        return 1.0

    def evaluations(self, size: int) -> int:
        return size**2 + size + 2

    def score(self, z: Point, along: Information) -> Sampler:
        # Half a standard error each way at most, since skewness biases a difference by the square of its length.
        spans = 1 / np.sqrt(np.maximum(along.curvatures, 1))
        halves = (along.steps * spans / 2).T
        return lambda: np.array([self.objective(z + s).value - self.objective(z - s).value for s in halves]) / spans

    def information(self, z: Point, steps: Steps) -> Sampler:
        def sample() -> np.ndarray:
            centre = self.objective(z).value + self.objective(z).value

            def curvature(step: Point) -> float:
                return self.objective(z + step).value + self.objective(z - step).value - centre

            matrix = np.diag([curvature(step) for step in steps.T])
            for i, j in itertools.combinations(range(len(matrix)), 2):
                both = curvature(steps[:, i] + steps[:, j])
                matrix[i, j] = matrix[j, i] = (both - matrix[i, i] - matrix[j, j]) / 2
            return matrix

        return sample
