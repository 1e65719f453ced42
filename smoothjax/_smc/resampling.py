"""Choosing particles in proportion to their weights, which need not be normalised."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int, Shaped

from .._numerics.trees import Tree
from .._numerics.types import Scalar, Weights

REPEAT_AXIS = "smoothjax_repeat"
MAX_PARTICLES = 2**22
_BLOCK = 16


def as_weights(log_weights: Weights) -> Weights:
    """Of log weights whose largest is zero. Without the `where`, XLA squares a weight by a second `exp`."""
    return jnp.where(log_weights == -jnp.inf, 0, jnp.exp(log_weights))


def _as_index(whole: Float[Array, " n"]) -> Int[Array, " n"]:
    """A whole number below 2**23, read from the float's bits: a conversion saturates, and is not vectorised."""
    return jax.lax.bitcast_convert_type(whole.astype(jnp.float32) + 2.0**23, jnp.int32) & (MAX_PARTICLES * 2 - 1)


def _running_sums(x: Float[Array, "*rows n"], inclusive: bool = True) -> Float[Array, "*rows n"]:
    triangle = np.triu(np.ones((x.shape[-1],) * 2, x.dtype), 0 if inclusive else 1)
    return jnp.matmul(x, triangle, precision="highest")


def cumulative_sum(x: Float[Array, " n"], inclusive: bool = True) -> Float[Array, " n"]:
    """By products with a triangular matrix, block by block: XLA's own is several times as slow on a CPU."""
    if len(x) <= 8 * _BLOCK:
        return _running_sums(x, inclusive)
    blocks = jnp.pad(x, (0, -len(x) % _BLOCK)).reshape(-1, _BLOCK)
    within = _running_sums(blocks, inclusive)
    totals = within[:, -1] if inclusive else within[:, -1] + blocks[:, -1]
    return (within + cumulative_sum(totals, inclusive=False)[:, None]).ravel()[: len(x)]


def gather(tree: Tree, index: Int[Array, "*shape"]) -> Tree:
    """Along the last axis of each array, within one of the repeats that `REPEAT_AXIS` maps over.

    A batch's repeats are laid end to end and read by one index, as XLA would else build pairs of indices first.
    """

    def one(x: Shaped[Array, "*rows M"]) -> Array:
        joined = jax.lax.all_gather(x, REPEAT_AXIS, axis=x.ndim - 1, tiled=True)
        places = jnp.minimum(index, x.shape[-1] - 1) + jax.lax.axis_index(REPEAT_AXIS) * x.shape[-1]
        return joined.at[..., places].get(mode="clip", wrap_negative_indices=False)

    return jax.tree.map(one, tree)


def _count(places: Int[Array, " n"]) -> Float[Array, " n"]:
    """How often each place occurs. Those past the end are left out."""
    return jnp.zeros(len(places), jnp.float32).at[places].add(1.0, mode="drop", wrap_negative_indices=False)


_tally = custom_vmap(_count)


@_tally.def_vmap
def _tally_end_to_end(rows: int, _: Any, places: Int[Array, "rows n"]) -> tuple[Float[Array, "rows n"], bool]:
    length = places.shape[1]
    joined = jnp.where(places < length, places + length * jnp.arange(rows, dtype=places.dtype)[:, None], places.size)
    return _count(joined.ravel()).reshape(places.shape), True


def systematic(weights: Weights, uniform: Scalar) -> Int[Array, " M"]:
    """Ancestors, in order, at M evenly spaced points. Counting where each particle's share ends avoids a search."""
    count, cumulative = len(weights), cumulative_sum(weights)
    ends = _as_index(jnp.floor(cumulative * (count / cumulative[-1]) + uniform))
    return jnp.minimum(_as_index(cumulative_sum(_tally(ends))), count - 1)


def pick(weights: Weights, uniforms: Float[Array, " n"]) -> Int[Array, " n"]:
    """The particle at each quantile in `uniforms`, for a few of them: first its block, then its place there."""
    width = min(range(32, 65, 8), key=lambda width: -len(weights) % width)  # Padding is slow, so none if possible.
    blocks = jnp.pad(weights, (0, -len(weights) % width)).reshape(-1, width)
    totals = blocks.sum(axis=1)
    ends = cumulative_sum(totals)
    targets = uniforms * ends[-1]
    block = jnp.sum(ends[None, :-1] <= targets[:, None], axis=1, dtype=jnp.int32)
    within = _running_sums(blocks[block])
    place = jnp.sum(within[:, :-1] <= (targets - (ends - totals)[block])[:, None], axis=1, dtype=jnp.int32)
    return jnp.minimum(block * width + place, len(weights) - 1)


def evenly_spaced(count: int, uniform: Scalar) -> Float[Array, " count"]:
    return (jnp.arange(count, dtype=uniform.dtype) + uniform) / max(count, 1)
