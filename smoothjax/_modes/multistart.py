"""Searching from dispersed starts, and judging whether the best mode is the only one with real mass.

A long series may be ambiguous in many separate places, and a search from a random start then goes wrong in several
at once, so its total density says nothing. Two modes are therefore compared stretch by stretch: the model is Markov,
so between two steps at which they agree, either one's stretch can replace the other's.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._gaussian.information import Policy, Quadratic
from .._numerics.ascent import Termination
from .._numerics.linalg import epsilon, wrap
from .._numerics.trees import namespace
from .._numerics.types import Code, Flag, Vector, Vectors
from .._problem.problem import Problem
from .._staging.padding import trim

# The default number of dispersed starts. They come in mirrored pairs, so each pair tries both sides of every step.
NUM_DISPERSED = 6
# Each pair's searches start this many predictive standard deviations out in every component, in turn. The farthest is
# past any mode that the prediction leaves with real mass.
_RADII = (3.0, 1.5, 4.5)
# A second mode with a twentieth of the mass would use up the whole error rate of a 95% interval.
_LOG_REAL_MASS = math.log(0.05)
# In standard errors. Paths agree within the first distance, which is above any search's tolerance. Modes are distinct
# beyond the second. A search that did not converge may lie on the best mode's own slope, so it counts only beyond the
# third, where a Gaussian is 8 nats down.
_AGREE, _DISTINCT, _DISTINCT_UNCONVERGED = 0.05, 1.0, 4.0
# If no start reached the best mode, and they miss it at over this share of the steps, there are too many modes for a
# few starts to have seen them all. Outliers are rarer, and the growth benchmark is well above it.
_RUGGED_SHARE = 0.25
# Of two searches that end within this many nats of each other, the one that converged is preferred.
_CONVERGED_BONUS = 0.01
# A noiseless component has no standard error, so distances in it are measured in this many floating-point spacings.
_ROUNDING_SPACINGS = 1000


class Searches(NamedTuple):
    """Where each of several searches ended."""

    trajectory: Any
    quadratic: Quadratic
    policy: Policy
    status: Int[Array, " n"]
    iterations: Int[Array, " n"]


class Peak(NamedTuple):
    """What modes are compared by, at the series' real length; of one or of several."""

    path: Vectors
    log_density: Float[Array, " T"]  # Each step's share.
    log_mass: Float[Array, " T"]  # The same for Laplace's approximation to the mass, up to a constant.
    status: Code
    iterations: Int[Array, ""]

    @staticmethod
    def of(modes: Searches, count: Any) -> "Peak":
        log_density = modes.quadratic.log_density
        steps = modes.trajectory.path, log_density, log_density - 0.5 * modes.policy.noise.log_determinant
        return Peak(*trim(steps, count, axis=1), modes.status, modes.iterations)

    @property
    def merit(self) -> Array:
        total = self.log_density.sum(axis=-1) + _CONVERGED_BONUS * (self.status == Termination.CONVERGED)
        return namespace(total).where(total != total, -np.inf, total)


def is_real_mass(log_ratio: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    return log_ratio > _LOG_REAL_MASS


def dispersed_normals(problem: Problem, count: int) -> Float[Array, "count+1 T p"]:
    """Zeros, then standard normals in mirrored pairs. They are fixed, so the methods that use them need no key."""
    half = np.random.default_rng(0).normal(size=(problem.length, (count + 1) // 2, problem.size)).swapaxes(0, 1)
    return np.concatenate([np.zeros((1, *half.shape[1:])), half, -half])[: count + 1].astype(problem.dtype)  # pyright: ignore


def dispersed_starts(normals: Float[Array, "count+1 T p"]) -> Float[Array, "count+1 T p"]:
    """Points on the sides that `dispersed_normals` chose, at fixed distances so that no step goes unprobed."""
    pairs = np.arange(len(normals) - 1) % max(len(normals) // 2, 1)
    radii = np.append(0, np.take(_RADII, pairs, mode="wrap")).astype(normals.dtype)
    return np.sign(normals) * radii[:, None, None]  # pyright: ignore[reportReturnType]


def distance_unit(path: Vectors, stderr: Vectors) -> Vectors:
    unit = stderr + _ROUNDING_SPACINGS * epsilon(path) * abs(path).max(axis=0, keepdims=True)
    return namespace(unit).where(unit == 0, 1, unit)


def disagreement(peaks: Peak, unit: Vectors, period: Vector | None) -> tuple[Flag, Bool[Array, "n n T"]]:
    """Whether any two are distinct, and where each pair lies in different basins."""
    distances = (abs(wrap(peaks.path[:, None] - peaks.path[None], period)) / unit[None, None]).max(axis=-1)
    finite = namespace(peaks).isfinite(peaks.log_density).all(axis=1)
    return ((distances > _DISTINCT) & finite[:, None, None]).any(), distances > _DISTINCT_UNCONVERGED


def other_modes(
    best: Peak, others: Peak, unit: Vectors, period: Vector | None
) -> tuple[Bool[Array, " T"], Bool[Array, " T"]]:
    """Where another mode has real mass; and where the first of `others` is distinct from `best`.

    The first half of `others` came from the dispersed starts.
    """
    xp, distance = namespace(others), (abs(wrap(others.path - best.path[None], period)) / unit[None]).max(axis=-1)
    distinct = distance > xp.where(others.status == Termination.CONVERGED, _DISTINCT, _DISTINCT_UNCONVERGED)[:, None]
    apart = xp.pad(distance > _AGREE, ((0, 0), (1, 1)))
    inside = apart[:, :-2] | apart[:, 1:-1] | apart[:, 2:]  # A state also enters its neighbours' terms.
    begins = (inside != xp.roll(inside, 1, axis=1)) | (np.arange(inside.shape[1]) == 0)[None]
    stretch, gains = xp.cumsum(begins.ravel(), dtype=np.int32) - 1, (others.log_mass - best.log_mass[None]).ravel()
    totals = np.bincount(stretch, gains) if xp is np else jax.ops.segment_sum(gains, stretch, len(stretch))
    ambiguous = (distinct & is_real_mass(totals[stretch].reshape(inside.shape))).any(axis=0)  # pyright: ignore
    missed = distinct[: len(distinct) // 2]
    rugged = missed.any(axis=1).all() & (missed.any(axis=0).mean() > _RUGGED_SHARE) & ~ambiguous.any()
    return ambiguous | (rugged & missed.any(axis=0)), distinct[0]
