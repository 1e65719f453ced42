"""Searching from dispersed starts, and judging whether the best mode is the only one with real mass.

A long series may be ambiguous in many separate places, and a search from a random start then goes wrong in several
at once, so its total density says nothing. Two modes are therefore compared stretch by stretch: the model is Markov,
so between two steps at which they agree, either one's stretch can replace the other's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.ascent import Termination
from ..._numerics.linalg import epsilon, wrap
from ..._numerics.trees import join, select, take
from ..._numerics.types import Code, Flag, Paths, Vector, Vectors
from ..problem import Problem
from .recombination import Trellis, recombined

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
# few starts to have seen them all. It is a judgement: outliers are rarer, and the growth benchmark is well above it.
_RUGGED_SHARE = 0.25
# Starts are searched together, so the slowest sets the cost. The best is taken up again if this stops it short.
_FIRST_ROUND_ITERATIONS = 60
# Of two searches that end within this many nats of each other, the one that converged is preferred.
_CONVERGED_BONUS = 0.01
# A noiseless component has no standard error, so distances in it are measured in this many floating-point spacings.
_ROUNDING_SPACINGS = 1000


class Mode(NamedTuple):
    """Where one search ended."""

    path: Vectors
    noise: Vectors | None  # The noises behind the path, where the search works on those.
    log_density: Float[Array, " T"]  # Each step's share.
    log_mass: Float[Array, " T"]  # The same for Laplace's approximation to the mass, up to a constant.
    stderr: Vectors
    status: Code
    iterations: Int[Array, ""]


class Modes(NamedTuple):
    best: Mode
    ambiguous: Bool[Array, " T"]  # Where another mode with real mass differs from the best.
    first_is_elsewhere: Bool[Array, " T"]  # Where the search from the first start ended at another mode.


class _Rounds(NamedTuple):
    number: Int[Array, ""]
    starts: Paths
    found: Mode  # The first round's modes, then the latest round's.
    best: Mode
    again: Flag


def is_real_mass(log_ratio: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    return log_ratio > _LOG_REAL_MASS


def dispersed_normals(problem: Problem, count: int) -> Float[Array, "count+1 T p"]:
    """Zeros, then standard normals in mirrored pairs. They are fixed, so the methods that use them need no key."""
    half = np.random.default_rng(0).normal(size=(problem.length, (count + 1) // 2, problem.size)).swapaxes(0, 1)
    half = jnp.asarray(half, problem.dtype)
    return jnp.concatenate([jnp.zeros((1, *half.shape[1:]), half.dtype), half, -half])[: count + 1]


def dispersed_starts(normals: Float[Array, "count+1 T p"]) -> Float[Array, "count+1 T p"]:
    """Points on the sides that `dispersed_normals` chose, at fixed distances so that no step goes unprobed."""
    pairs = np.arange(len(normals) - 1) % max(len(normals) // 2, 1)
    radii = np.append(0, np.take(_RADII, pairs, mode="wrap")).astype(normals.dtype)
    return jnp.sign(normals) * radii[:, None, None]


def with_median_path(paths: Paths) -> Paths:
    """Add a constant path at the median of the first, which no outlier can lead astray."""
    return jnp.concatenate([paths, jnp.broadcast_to(jnp.nanmedian(paths[0], axis=0), paths[:1].shape)])


def search_from(
    starts: Paths,
    search: Callable[[Vectors, Array], Mode],
    trellis: Callable[[Paths, Vectors], Trellis],
    max_iterations: int,
    period: Vector | None,
) -> Modes:
    """`search(start, limit)` from every start; and, unless they all agree, again from recombinations of their modes.

    `trellis(paths, slack)` may blur a noiseless transition by the standard deviations `slack`.
    """

    def one_round(state: _Rounds) -> _Rounds:
        first = state.number == 0
        limit = jnp.where(first, min(max_iterations, _FIRST_ROUND_ITERATIONS), max_iterations)
        found = jax.vmap(search, (0, None))(state.starts, limit)
        both = join(select(first, found, take(state.found, slice(len(starts)))), found)
        best = take(both, jnp.argmax(jax.vmap(_merit)(both)))

        unit = _unit(best)
        distances = _distance(found.path[:, None], found.path[None], unit[None, None], period)
        cut_short = (best.status == Termination.NOT_CONVERGED) & (best.iterations == limit) & (limit < max_iterations)
        disagree = jnp.any((distances > _DISTINCT) & jnp.isfinite(found.log_density).all(axis=1)[:, None, None])
        new = recombined(found.path, trellis(found.path, unit), distances > _DISTINCT_UNCONVERGED)
        return _Rounds(state.number + 1, new, both, best, first & (cut_short | disagree))

    # A loop, so that the search is compiled once.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(jax.vmap(search, (0, None)), starts, jnp.asarray(0)))
    state = _Rounds(jnp.int32(0), starts, join(blank, blank), take(blank, 0), jnp.array(True))
    state = jax.lax.while_loop(lambda state: state.again, one_round, state)
    distinct, log_ratio = jax.vmap(lambda other: _compare(state.best, other, period))(state.found)
    ambiguous = jnp.any(distinct & is_real_mass(log_ratio), axis=0)
    missed = distinct[: len(starts)]
    rugged = missed.any(axis=1).all() & (missed.any(axis=0).mean() > _RUGGED_SHARE) & ~ambiguous.any()
    return Modes(state.best, ambiguous | (rugged & missed.any(axis=0)), distinct[0])


def _merit(mode: Mode) -> Array:
    total = mode.log_density.sum() + _CONVERGED_BONUS * (mode.status == Termination.CONVERGED)
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def _unit(mode: Mode) -> Vectors:
    unit = mode.stderr + _ROUNDING_SPACINGS * epsilon(mode.path) * jnp.abs(mode.path).max(axis=0, keepdims=True)
    return jnp.where(unit == 0, 1, unit)


def _distance(a: Array, b: Array, unit: Array, period: Vector | None) -> Array:
    return jnp.max(jnp.abs(wrap(a - b, period)) / unit, axis=-1)


def _compare(best: Mode, other: Mode, period: Vector | None) -> tuple[Bool[Array, " T"], Float[Array, " T"]]:
    """At each step, whether `other` is distinct from `best`, and the log ratio of their masses over that stretch."""
    distance = _distance(other.path, best.path, _unit(best), period)
    apart = jnp.pad(distance > _AGREE, 1)
    inside = apart[:-2] | apart[1:-1] | apart[2:]  # A state also enters its neighbours' terms.
    stretch = jnp.cumsum(inside != jnp.roll(inside, 1), dtype=jnp.int32)
    distinct = distance > jnp.where(other.status == Termination.CONVERGED, _DISTINCT, _DISTINCT_UNCONVERGED)
    return distinct, jax.ops.segment_sum(other.log_mass - best.log_mass, stretch, len(stretch) + 1)[stretch]
