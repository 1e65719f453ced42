"""Ways to give a value a derivative other than that of the code that computed it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float

_COSTLY = "smoothjax_costly"


@jax.custom_jvp
def with_derivative_of(value: Float[Array, "*shape"], twin: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`value`, differentiated to any order as `twin` is. The compiler drops `twin` where no derivative is taken."""
    # The idle `where` batches the value whenever `vmap` batches the twin, as a derivative rule requires.
    return jnp.where(False, twin, value)


@with_derivative_of.defjvp
def _twin_rule(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_derivative_of(*primals), tangents[1]


def derivative_only(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero, with the derivatives of `x`."""
    return with_derivative_of(jnp.zeros_like(x), x)


def void(x: Float[Array, "*shape"], failed: Bool[Array, "..."], value: Any = jnp.nan) -> Float[Array, "*shape"]:
    """Replace what could not be computed. Its derivative becomes NaN, since `where` alone would give a plausible 0."""
    failed = failed.reshape(failed.shape + (1,) * (x.ndim - failed.ndim))
    return with_derivative_of(
        jnp.where(failed, value, x).astype(x.dtype), x * jnp.where(failed, jnp.nan, 1).astype(x.dtype)
    )


def sqrt_or_zero(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with derivative zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def keep(x: Array) -> Array:
    """Mark a small result of costly work, so that `recomputed` stores it."""
    return checkpoint_name(x, _COSTLY)


def recomputed(function: Callable) -> Callable:
    """The body of a scan, run again in reverse mode in place of storing its intermediate arrays."""
    policy = jax.checkpoint_policies.save_only_these_names(_COSTLY)
    return jax.checkpoint(function, policy=policy, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
