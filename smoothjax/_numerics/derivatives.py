"""Ways to give a value a derivative other than that of the code that computed it."""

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

from .trees import Tree, detach, is_traced, namespace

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
    if not is_traced(surrogate):
        return detach(value)

    def one(value: Array, surrogate: Array) -> Array:
        # The `where`s change no value. They give both operands the same batch axes and sharding.
        return _with_derivative_of_p.bind(
            jnp.where(False, surrogate, value).astype(value.dtype),
            jnp.where(True, surrogate, value).astype(value.dtype),
        )

    return jax.tree.map(one, value, surrogate)


def derivative_only(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero, with the derivatives of `x`."""
    return with_derivative_of(namespace(x).zeros_like(x), x)


def mask_failed(
    x: Float[Array, "*shape"], failed: Bool[Array, "..."], sources: Any, value: Any = jnp.nan
) -> Float[Array, "*shape"]:
    """Replace what could not be computed. Its derivative by all `sources` is NaN, not the plausible 0 of a `where`."""
    if not is_traced(failed) and not np.any(failed):
        return x
    failed = failed.reshape(failed.shape + (1,) * (x.ndim - failed.ndim))
    masked = namespace(x, failed).where(failed, value, x).astype(x.dtype)
    return with_derivative_of(masked, mask_failed_derivative(x, failed, sources))


def mask_failed_derivative(
    x: Float[Array, "*shape"], failed: Bool[Array, "..."], sources: Any
) -> Float[Array, "*shape"]:
    """The same value, whose derivative by all `sources` is NaN where it could not be computed."""
    if not is_traced((x, failed)):
        return x
    everything = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(sources) if eqx.is_inexact_array(leaf))
    return with_derivative_of(x, x + jnp.where(failed, jnp.nan, 0) * everything)


def sqrt_or_zero(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with derivative zero at zero."""
    xp = namespace(x)
    return xp.where(x == 0, 0, xp.sqrt(xp.where(x == 0, 1, x)))


def save_for_gradient(x: Array) -> Array:
    """Mark a small result of costly work, so that `recomputed` stores it."""
    return checkpoint_name(x, _COSTLY)


def recomputed(function: Callable) -> Callable:
    """The body of a scan, run again in reverse mode in place of storing its intermediate arrays."""
    policy = jax.checkpoint_policies.save_only_these_names(_COSTLY)
    return jax.checkpoint(function, policy=policy, prevent_cse=False)
