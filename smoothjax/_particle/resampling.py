"""Choosing particles in proportion to their weights, which need not be normalised."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Shaped

from .._core.types import Scalar, Weights

_BLOCK = 16


def cumulative_sum(x: Float[Array, " n"]) -> Float[Array, " n"]:
    """By products with a triangular matrix, block by block: XLA's own is several times as slow on a CPU."""
    n = len(x)
    if n <= _BLOCK:
        return jnp.matmul(x, jnp.triu(jnp.ones((n, n), x.dtype)), precision="highest")
    blocks = jnp.pad(x, (0, -n % _BLOCK)).reshape(-1, _BLOCK)
    within = jnp.matmul(blocks, jnp.triu(jnp.ones((_BLOCK, _BLOCK), x.dtype)), precision="highest")
    before = jnp.pad(cumulative_sum(within[:, -1])[:-1], (1, 0))
    return (within + before[:, None]).ravel()[:n]


def gather(x: Shaped[Array, "*rows M"], index: Int[Array, "*shape"]) -> Shaped[Array, "..."]:
    return x.at[..., index].get(mode="clip", wrap_negative_indices=False)


def systematic(weights: Weights, uniform: Scalar) -> Int[Array, " M"]:
    """Ancestors, in order, at M evenly spaced points. Counting where each particle's share ends avoids a search."""
    count, cumulative = len(weights), cumulative_sum(weights)
    ends = (cumulative * (count / cumulative[-1]) + uniform).astype(jnp.int32)
    ended = jnp.zeros(count, jnp.float32).at[ends].add(1.0, mode="drop", wrap_negative_indices=False)
    return jnp.minimum(cumulative_sum(ended).astype(jnp.int32), count - 1)


def pick(weights: Weights, uniforms: Float[Array, " n"]) -> Int[Array, " n"]:
    """The particle at each quantile in `uniforms`, for a few of them: first its block, then its place there."""
    width = 2 * _BLOCK
    blocks = jnp.pad(weights, (0, -len(weights) % width)).reshape(-1, width)
    totals = blocks.sum(axis=1)
    ends = cumulative_sum(totals)
    targets = uniforms * ends[-1]
    block = jnp.sum(ends[:-1] <= targets[:, None], axis=1, dtype=jnp.int32)
    within = jnp.matmul(blocks[block], jnp.triu(jnp.ones((width, width), weights.dtype)), precision="highest")
    place = jnp.sum(within[:, :-1] <= (targets - (ends - totals)[block])[:, None], axis=1, dtype=jnp.int32)
    return jnp.minimum(block * width + place, len(weights) - 1)


def evenly_spaced(count: int, uniform: Scalar) -> Float[Array, " count"]:
    return (jnp.arange(count, dtype=uniform.dtype) + uniform) / max(count, 1)
