"""Pytree and tracing helpers."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def select(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def take(tree: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def join(first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)


def detach(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def is_constant(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether `function`'s output is computed without its arguments, which is when `vmap` leaves it unbatched."""
    pairs = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((2, *leaf.shape), leaf.dtype), arguments)
    try:
        jax.eval_shape(jax.vmap(function, out_axes=None), *pairs)
    except ValueError:
        return False
    return True
