"""Random numbers in bulk.

`jax.random` runs Threefry on a CPU as a loop over its rounds, each a pass over memory. Written out, the same
generator (Salmon, Moraes, Dror and Shaw 2011) fuses into one vectorised pass, several times as fast.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from .trees import is_traced, namespace
from .types import Key

Words = UInt32[Any, "..."]
Singles = Float[Array, "..."]  # float32 in either precision, so that a key gives the same draws in both.
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)


def threefry(seed: UInt32[Array, "2 ..."], left: Words, right: Words) -> tuple[Words, Words]:
    """Threefry-2x32 with 20 rounds: two random words for each pair of counters."""
    return (_rounds if namespace(seed, left, right) is np else _jitted_rounds)(seed, left, right)


def _rounds(seed: UInt32[Array, "2 ..."], left: Words, right: Words) -> tuple[Words, Words]:
    schedule = (seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA))
    left, right = left + schedule[0], right + schedule[1]
    for round_index in range(20):
        bits = _ROTATIONS[round_index % 8]
        left = left + right
        right = left ^ ((right << bits) | (right >> (32 - bits)))
        if round_index % 4 == 3:
            injection = round_index // 4 + 1
            left, right = left + schedule[injection % 3], right + schedule[(injection + 1) % 3] + injection
    return left, right


_jitted_rounds = jax.jit(_rounds)  # Traced once for all its uses.


class RandomStream(NamedTuple):
    """A source of random numbers. Like a key, it gives the same numbers each time it is asked."""

    seed: UInt32[Any, "2"]

    @staticmethod
    def of(key: Key) -> "RandomStream":
        """The key's own words, which stay on the host if the key is concrete."""
        words = jax.random.key_data(key)
        seed = words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
        return RandomStream(seed if is_traced(seed) else np.asarray(seed))

    def at(self, index: Any) -> "RandomStream":
        """An independent stream for each index. The indices' axes follow any that this stream has."""
        xp = namespace(self.seed, index)
        index, leading = xp.asarray(index).astype(np.uint32), self.seed.shape[:-1]
        seed = xp.moveaxis(self.seed, -1, 0).reshape(2, *leading, *[1] * index.ndim)
        # The last lane, which `jax.random` never reaches: it counts up from zero with the same generator.
        words = threefry(seed, ~index.reshape((1,) * len(leading) + index.shape), ~np.uint32(0))
        return RandomStream(xp.stack(words, axis=-1))

    def offsets(self, lanes: Sequence[int]) -> Singles:
        """`uniform((), lane)` for each lane, along a last axis, of each of many streams."""
        seed = namespace(self.seed).moveaxis(self.seed, -1, 0)[..., None]
        counters = np.array(lanes, np.uint32).reshape((1,) * (seed.ndim - 2) + (-1,))
        return _to_unit_interval(threefry(seed, np.uint32(0), counters + 1)[0])

    def keys(self, count: int) -> Key:
        return jax.random.split(jax.random.wrap_key_data(self.seed, impl="threefry2x32"), count)

    def _uniforms(self, shape: tuple[int, ...], lane: int | Words) -> tuple[Singles, Singles]:
        counters = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
        left, right = threefry(self.seed, counters, jnp.uint32(lane + 1))
        return _to_unit_interval(left), _to_unit_interval(right)

    def uniform(self, shape: tuple[int, ...], lane: int | Words = 0) -> Singles:
        """Numbers strictly between 0 and 1. Lanes are independent of each other."""
        return self._uniforms(shape, lane)[0]

    def polar(self, shape: tuple[int, ...]) -> tuple[Singles, Singles]:
        """A uniform number, and the sine of a uniform angle: by its series, since `sin` may not be vectorised."""
        uniform, fraction = self._uniforms(shape, 0)
        angle, ratio = math.pi * (fraction - 0.5), 1.0
        for n in range(12, 0, -2):
            ratio = 1 - angle * angle * ratio * (1 / (n * (n + 1)))
        return uniform, angle * ratio

    def normal(self, shape: tuple[int, ...]) -> Singles:
        """Box and Muller's transform."""
        uniform, sine = self.polar(shape)
        return jnp.sqrt(-2 * jnp.log(uniform)) * sine


def _to_unit_interval(word: Words) -> Singles:
    return ((word >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def shuffled(count: int) -> np.ndarray:
    """A fixed order that breaks up antithetic pairs and runs, so that they line up with no later draw's."""
    return np.random.default_rng(0).permutation(count)


def antithetic(half: Float[Array, "p half"], count: int) -> Float[Array, "p count"]:
    """Symmetric noise followed by its negative: half the random numbers, and no error in the mean."""
    signs = jnp.where(jnp.arange(count) < half.shape[-1], 1, -1).astype(half.dtype)
    return jnp.concatenate([half, half], axis=-1)[..., :count] * signs[None]
