"""Stages: the units that are compiled, and kept for every later call with the same shapes."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._numerics.control import is_bare
from .._numerics.trees import Tree, array_kind
from .memory_maps import Releasable, make_room_when_compiled
from .sharding import sharded_automatically

Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def _is_array(leaf_type: type) -> bool:
    return array_kind(leaf_type) is not None or issubclass(leaf_type, np.ndarray | np.generic | jax.ShapeDtypeStruct)


def split_arrays(tree: Any) -> tuple[list[Any], tuple]:
    """The arrays, and a hashable record of all else."""
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple([None if _is_array(type(leaf)) else (type(leaf), leaf) for leaf in leaves])
    return [leaf for leaf, other in zip(leaves, rest, strict=True) if other is None], (structure, rest)


def join_arrays(arrays: Sequence[Any], static: tuple) -> Any:
    remaining = iter(arrays)
    return static[0].unflatten([next(remaining) if other is None else other[1] for other in static[1]])


def to_host(tree: Tree) -> Tree:
    """Concrete arrays as NumPy's, which on a CPU copies nothing."""

    def one(leaf: Any) -> Any:
        return np.asarray(leaf) if array_kind(type(leaf)) is jax.Array and isinstance(leaf.dtype, np.dtype) else leaf

    return jax.tree.map(one, tree)


def to_device(tree: Tree) -> Tree:
    arrays, static = split_arrays(tree)
    return join_arrays(jax.device_put(arrays), static)


def stage(function: Function, on_device: bool = False) -> Function:
    """`function`, compiled. What is not an array is static. A bare call gets NumPy arrays, unless `on_device`."""

    def compile_anew() -> Callable:
        def run(static: tuple, arrays: list[Array]) -> Any:
            return make_room_when_compiled(function(*join_arrays(arrays, static)))

        run.__name__ = run.__qualname__ = function.__name__
        return jax.jit(run, static_argnums=0)

    compiled = Releasable(compile_anew)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not is_bare():
            return function(*arguments)
        arrays, static = split_arrays(arguments)
        outputs = compiled.function(static, arrays)
        return outputs if on_device else to_host(outputs)

    return call  # pyright: ignore[reportReturnType]


@contextlib.contextmanager
def settings() -> Iterator[None]:
    """What every call runs under.

    Results hold NaN and infinity on purpose, as at a gap or in a diffuse start, and a failure has its status. A GPU
    rounds the operands of a float32 matrix product unless told not to, in the user's functions too.
    """
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        np.errstate(all="ignore"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def program(function: Function) -> Function:
    """`function` with all its stages as one compiled program, for a transformation or for placed arrays."""

    @functools.wraps(function)
    def guarded(*arguments: Any) -> Any:
        return make_room_when_compiled(function(*arguments))

    compiled = Releasable(lambda: eqx.filter_jit(sharded_automatically(guarded)))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with settings():
            return compiled.function(*arguments)

    return call  # pyright: ignore[reportReturnType]


def runs_on_host(*arguments: Any) -> bool:
    """Whether a driver may run in Python: nothing is traced, and the user has placed no array on a device."""
    if not (is_bare() and jax.sharding.get_abstract_mesh().empty):
        return False
    return not any(isinstance(leaf, jax.Array) and leaf.committed for leaf in jax.tree.leaves(arguments))
