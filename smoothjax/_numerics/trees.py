"""Pytree and tracing helpers."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.tree_util import tree_leaves
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")


@functools.cache
def array_kind(leaf_type: type) -> type | None:
    """By the type, since `isinstance` takes a microsecond on JAX's classes, and a bare call asks thousands of times."""
    return Tracer if issubclass(leaf_type, Tracer) else jax.Array if issubclass(leaf_type, jax.Array) else None


def is_traced(tree: Any) -> bool:
    return any(array_kind(type(leaf)) is Tracer for leaf in tree_leaves(tree))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any array is JAX's, and otherwise NumPy.

    Code between the compiled stages is written over this module, as `xp`. A bare call then runs it in NumPy, where
    each eager JAX operation would compile.
    """
    for leaf in tree_leaves(trees):
        if array_kind(type(leaf)) is not None:
            return jnp
    return np


def select(condition: Bool[Array, "*batch"], if_true: Tree, if_false: Tree) -> Tree:
    """The condition's axes are the leading ones of every array."""
    xp, rank = namespace(condition, if_true, if_false), np.ndim(condition)
    if xp is np and (condition.all() or not condition.any()):
        return if_true if condition.all() else if_false

    def one(a: Array, b: Array) -> Array:
        return xp.where(condition[(..., *[None] * (a.ndim - rank))] if rank else condition, a, b)

    return jax.tree.map(one, if_true, if_false)


def take(tree: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def join(first: Tree, second: Tree) -> Tree:
    xp = namespace(first, second)
    return jax.tree.map(lambda a, b: xp.concatenate([a, b]), first, second)


def previous(tree: Tree) -> Tree:
    """The row before each. The first has none, and gets its own."""
    return join(take(tree, slice(1)), take(tree, slice(-1)))


def following(tree: Tree) -> Tree:
    """The row after each. The last has none, and gets its own."""
    return join(take(tree, slice(1, None)), take(tree, slice(-1, None)))


def detach(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, Tracer) else leaf, tree)
