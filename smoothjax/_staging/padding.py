"""Round lengths, so that series of nearby lengths share their compiled stages."""

import collections
import math
from typing import Any

import jax
from jaxtyping import Array

from .._numerics.trees import Tree, namespace, take

# Up to this many added numbers, a series is padded to a power of two: filling them takes under a millisecond. Beyond
# it, padding adds at most `1 / _STEPS_AN_OCTAVE` of the length. Below `_LEAST_LENGTH` all lengths share one.
_MOST_ADDED, _STEPS_AN_OCTAVE, _LEAST_LENGTH = 200_000, 8, 16
_MOST_REUSED = 1.5  # Padding by half adds a fifth to the time of a particle smoother, whose history it lengthens.


_used: dict[int, set[int]] = collections.defaultdict(set)  # The round lengths so far, for each width.


def round_length(length: int, width: int) -> int:
    """For a series whose steps each hold `width` numbers. A single step has no transition, and is left alone.

    No result depends on the length, so one that is in use already is preferred: its stages may have been compiled.
    """
    power = max(1 << (length - 1).bit_length(), _LEAST_LENGTH)
    step = min(power, max(power // (2 * _STEPS_AN_OCTAVE), 1 << max((_MOST_ADDED // width).bit_length() - 1, 0)))
    own = step * math.ceil(length / step)
    chosen = min(
        (each for each in tuple(_used[width]) if own <= each <= min(power, _MOST_REUSED * length)), default=own
    )
    _used[width].add(chosen)
    return length if length == 1 else chosen


def shared_lengths(lengths: set[int]) -> dict[int, int]:
    """For each of a batch's lengths, one of at most twice its size, chosen so that few need compiling."""
    targets, target = {}, 0
    for length in sorted(lengths, reverse=True):
        target = targets[length] = target if 2 * length >= target >= length > 1 else length
    return targets


def pad(tree: Tree, length: int, axis: int = 0, repeat: bool = True) -> Tree:
    """With the last row repeated up to `length`, or else with zeros."""

    def one(x: Array) -> Array:
        if x.shape[axis] == length:
            return x
        xp, shape = namespace(x), (*x.shape[:axis], length - x.shape[axis], *x.shape[axis + 1 :])
        last = x[(slice(None),) * axis + (slice(-1, None),)]
        return xp.concatenate([x, last.repeat(shape[axis], axis) if repeat else xp.zeros(shape, x.dtype)], axis=axis)

    return jax.tree.map(one, tree)


def trim(tree: Tree, count: Any, axis: int = 0) -> Tree:
    """The first `count` rows, which is concrete; or all of them, if it is None."""
    return tree if count is None else take(tree, (slice(None),) * axis + (slice(int(count)),))
