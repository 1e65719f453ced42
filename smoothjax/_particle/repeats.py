"""Running the independent repeats: in batches that suit the backend, and across devices."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._inference.problem import Problem
from .._numerics.derivatives import recomputed
from .._numerics.trees import take
from .resampling import REPEAT_AXIS

Output = TypeVar("Output")
# A batch of this many particles is worth sharing between a CPU's threads, and still fits its last cache. An
# accelerator wants all that its memory allows.
_CPU_BATCH_PARTICLES = 100_000
_CPU_HISTORY_BYTES, _ACCELERATOR_HISTORY_BYTES = 250e6, 2e9
_MOST_INDICES = 2**31 - 1  # A batch's particles share one int32 index.


def history_bytes(problem: Problem, num_particles: int) -> int:
    """What one repeat stores for its backward pass."""
    return problem.length * num_particles * ((problem.size + 1) * problem.dtype.itemsize + 4)


def choose_batch_size(problem: Problem, num_particles: int, platform: str) -> int:
    if platform == "cpu":
        fitting = min(_CPU_BATCH_PARTICLES / num_particles, _CPU_HISTORY_BYTES / history_bytes(problem, num_particles))
    else:
        fitting = _ACCELERATOR_HISTORY_BYTES / history_bytes(problem, num_particles)
    return max(1, int(fitting))


def over_repeats(
    function: Callable[[Any, Any], Output],
    shared: Any,
    keys: Any,
    num_particles: int,
    batch_size: int,
    mesh: Mesh | None,
) -> Output:
    """`function(shared, row)` for each row of `keys`, which may come with other arrays of a repeat's own.

    `shared` is a tuple that starts with the problem. Repeats added to fill the last batch or device are dropped.
    """
    count, devices = len(jax.tree.leaves(keys)[0]), 1 if mesh is None else mesh.size
    share = math.ceil(count / devices)
    batches = math.ceil(share / min(batch_size, _MOST_INDICES // num_particles))
    width = math.ceil(share / batches)
    if devices * batches * width > count:
        keys = take(keys, np.arange(devices * batches * width) % count)
    keys = jax.tree.map(lambda x: x.reshape(devices * batches, width, *x.shape[1:]), keys)
    arrays, static = eqx.partition(shared, eqx.is_array)

    def on_one_device(arrays: Any, keys: Any) -> Output:
        batch = jax.vmap(lambda step_keys: function(eqx.combine(arrays, static), step_keys), axis_name=REPEAT_AXIS)
        # Reverse mode would otherwise hold every batch's history at once.
        if batches > 1 and share * history_bytes(shared[0], num_particles) > _CPU_HISTORY_BYTES:
            batch = recomputed(batch)
        return jax.lax.map(batch, keys)

    if mesh is None:
        outputs = on_one_device(arrays, keys)
    else:
        # The same names, to match the mesh of `jax.set_mesh` or of the data; but automatic axes, as in every verb.
        auto, split = Mesh(mesh.devices, mesh.axis_names), PartitionSpec(mesh.axis_names)
        sharded = jax.shard_map(
            on_one_device, mesh=auto, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
        )
        # The outputs are small. With a copy on every device, every process can read the result.
        outputs = jax.lax.with_sharding_constraint(sharded(arrays, keys), NamedSharding(auto, PartitionSpec()))
    return jax.tree.map(lambda x: x.reshape(devices * batches * width, *x.shape[2:])[:count], outputs)
