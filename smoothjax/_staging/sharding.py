"""Calls on arrays whose sharding is part of their type, as it is on a mesh from `jax.make_mesh`."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import PartitionSpec


def sharded_automatically(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with the compiler left to shard its inside. Its results are sharded only where `vmap` maps them.

    With explicit axes, every gather and every loop's first carry would have to state its own sharding.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        arrays, static = eqx.partition(arguments, eqx.is_array)
        if any(jax.typeof(x).manual_axis_type.varying for x in jax.tree.leaves(arrays)):
            # Every loop's first carry, the user's too, would have to be cast to vary over the devices.
            raise ValueError("Inside jax.shard_map, smoothjax needs check_vma=False; pass that to shard_map.")
        meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays))]
        mesh = next((mesh for mesh in meshes if not mesh.empty), meshes[0])
        if not mesh.explicit_axes:
            return function(*arguments)

        def of_arrays(arrays: Any) -> Any:
            return function(*eqx.combine(arrays, static))

        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(of_arrays, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(arrays)

    return call
