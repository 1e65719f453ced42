"""Ways to give a value a derivative other than that of the code that computed it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float

from .trees import Tree, take

_COSTLY = "smoothjax_costly"


# A primitive, not a `custom_jvp`: JAX 0.10 drops those rules from a scan that it has differentiated once, which makes
# second derivatives silently wrong. For the same reason, a function here that has a rule of its own also has the
# right first derivative without it.
_with_derivative_of_p = Primitive("with_derivative_of")
_with_derivative_of_p.def_impl(lambda value, surrogate: value)
_with_derivative_of_p.def_abstract_eval(lambda value, surrogate: value)
mlir.register_lowering(_with_derivative_of_p, lambda context, value, surrogate: [value])
ad.primitive_jvps[_with_derivative_of_p] = lambda primals, tangents: (_with_derivative_of_p.bind(*primals), tangents[1])
batching.defbroadcasting(_with_derivative_of_p)


def with_derivative_of(value: Tree, surrogate: Tree) -> Tree:
    """`value`, differentiated to any order as `surrogate` is, which is compiled away if no derivative is taken."""

    def one(value: Array, surrogate: Array) -> Array:
        # The `where`s change no value. They give both operands the same batch axes and sharding.
        return _with_derivative_of_p.bind(
            jnp.where(False, surrogate, value).astype(value.dtype),
            jnp.where(True, surrogate, value).astype(value.dtype),
        )

    return jax.tree.map(one, value, surrogate)


def derivative_only(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero, with the derivatives of `x`."""
    return with_derivative_of(jnp.zeros_like(x), x)


def mask_failed(
    x: Float[Array, "*shape"], failed: Bool[Array, "..."], sources: Any, value: Any = jnp.nan
) -> Float[Array, "*shape"]:
    """Replace what could not be computed. Its derivative by all `sources` is NaN, not the plausible 0 of a `where`."""
    failed = failed.reshape(failed.shape + (1,) * (x.ndim - failed.ndim))
    return with_derivative_of(jnp.where(failed, value, x).astype(x.dtype), mask_failed_derivative(x, failed, sources))


def mask_failed_derivative(
    x: Float[Array, "*shape"], failed: Bool[Array, "..."], sources: Any
) -> Float[Array, "*shape"]:
    """The same value, whose derivative by all `sources` is NaN where it could not be computed."""
    everything = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(sources) if eqx.is_inexact_array(leaf))
    return with_derivative_of(x, x + jnp.where(failed, jnp.nan, 0) * everything)


def sqrt_or_zero(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with derivative zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def save_for_gradient(x: Array) -> Array:
    """Mark a small result of costly work, so that `recomputed` stores it."""
    return checkpoint_name(x, _COSTLY)


def recomputed(function: Callable) -> Callable:
    """The body of a scan, run again in reverse mode in place of storing its intermediate arrays."""
    policy = jax.checkpoint_policies.save_only_these_names(_COSTLY)
    return jax.checkpoint(function, policy=policy, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


# Reverse mode may store a scan's carry at every step. Past this many bytes, it stores a square root of the steps.
_MOST_STORED_BYTES = 100e6


def scan_in_chunks(body: Callable, start: Any, scanned: Any) -> Any:
    """The outputs of `lax.scan`. A long one with a large carry is run again, a chunk at a time, in reverse mode."""
    length = len(jax.tree.leaves(scanned)[0])
    if length * sum(leaf.nbytes for leaf in jax.tree.leaves(start)) <= _MOST_STORED_BYTES:
        return jax.lax.scan(body, start, scanned)[1]
    size = math.isqrt(length)
    # The last step is repeated to fill the last chunk, and those outputs are dropped.
    index = np.minimum(np.arange(-(-length // size) * size), length - 1).reshape(-1, size)
    chunks = jax.lax.scan(recomputed(functools.partial(jax.lax.scan, body)), start, take(scanned, index))[1]
    return jax.tree.map(lambda x: x.reshape(index.size, *x.shape[2:])[:length], chunks)
