"""Running the independent repeats: in batches that suit the backend, and across devices."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._numerics.control import is_bare, map_rows
from .._numerics.derivatives import recomputed
from .._numerics.trees import take
from .._problem.problem import Problem
from .._staging.stage import join_arrays, split_arrays, stage, to_host
from .backward.modes import Search
from .filter import Bootstrap, Cloud, FilterSummary, History, particle_filter
from .guided.proposal import Guided
from .guided.twisting import GuidedRow
from .keys import StepKeys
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


def choose_batch_size(history: int, num_particles: int, platform: str) -> int:
    if platform == "cpu":
        fitting = min(_CPU_BATCH_PARTICLES / num_particles, _CPU_HISTORY_BYTES / history)
    else:
        fitting = _ACCELERATOR_HISTORY_BYTES / history
    return max(1, int(fitting))


class Settings(NamedTuple):
    """The options of `Particle`, for one problem and one proposal."""

    guided: bool
    num_particles: int
    num_repeats: int
    discount: Any
    search: Search
    batch_size: int
    mesh: Mesh | None

    def share(self, total: int) -> int:
        return math.ceil(total / self.num_repeats)


class Shared(NamedTuple):
    """What all repeats have in common. `rows` is None under the bootstrap filter."""

    problem: Problem
    options: Settings
    rows: GuidedRow | None


class Repeat(NamedTuple):
    """One repeat after its forward pass; or a batch of them."""

    history: History
    summary: FilterSummary
    keys: StepKeys


def per_repeat(function: Callable[..., Output]) -> Callable[..., Output]:
    """A stage that runs `function(shared, own, *options)` for each repeat of a batch, whose `own` are stacked.

    Its results stay on the device, since the particles of every step may be among them.
    """

    @functools.wraps(function)
    def batch(shared: Shared, own: Any, *options: Any) -> Output:
        shared = shared._replace(problem=shared.problem.factored())
        return jax.vmap(lambda own: function(shared, own, *options), axis_name=REPEAT_AXIS)(own)

    return stage(batch, on_device=True)


@per_repeat
def filter_repeats(shared: Shared, own: tuple[StepKeys, Cloud | None], filtering: bool, keeps_history: bool) -> tuple:
    (problem, _, rows), sizes = shared, (shared.options.num_particles, shared.options.discount)
    proposal = Bootstrap(*sizes) if rows is None else Guided(*sizes, rows, filtering)
    history, summary = particle_filter(problem, proposal, *own)
    return history if keeps_history else history._replace(parents=None), summary


def over_repeats(function: Callable[..., Output], shared: Shared, own: Any, *options: Any) -> Output:
    """`function(shared, batch, *options)` for batches of the rows of `own`, and its results for each row.

    Repeats added to fill the last batch or device are dropped.
    """
    settings, count = shared.options, len(jax.tree.leaves(own)[0])
    devices = 1 if settings.mesh is None else settings.mesh.size
    share = math.ceil(count / devices)
    batches = math.ceil(share / min(settings.batch_size, _MOST_INDICES // settings.num_particles))
    width = math.ceil(share / batches)
    if devices * batches * width > count:
        own = take(own, np.arange(devices * batches * width) % count)
    own = jax.tree.map(lambda x: x.reshape(devices * batches, width, *x.shape[1:]), own)
    outputs = (_on_one_device if settings.mesh is None else _on_mesh)(function, shared, own, *options)
    return jax.tree.map(lambda x: x.reshape(devices * batches * width, *x.shape[2:])[:count], outputs)


def _on_one_device(function: Callable[..., Output], shared: Shared, batches: Any, *options: Any) -> Output:
    def batch(own: Any) -> Output:
        return to_host(function(shared, own, *options))

    number, width = jax.tree.leaves(batches)[0].shape[:2]
    # Reverse mode would otherwise hold every batch's history at once.
    is_large = (
        number > 1 and number * width * history_bytes(shared.problem, shared.options.num_particles) > _CPU_HISTORY_BYTES
    )
    return map_rows(recomputed(batch) if is_large and not is_bare() else batch, batches)


@stage
def _on_mesh(function: Callable[..., Output], shared: Shared, batches: Any, *options: Any) -> Output:
    (arrays, static), mesh = split_arrays(shared), shared.options.mesh
    assert mesh is not None
    # The same names, to match the mesh of `jax.set_mesh` or of the data; but automatic axes, as in every verb.
    auto, split = Mesh(mesh.devices, mesh.axis_names), PartitionSpec(mesh.axis_names)
    sharded = jax.shard_map(
        lambda arrays, batches: _on_one_device(function, join_arrays(arrays, static), batches, *options),
        mesh=auto,
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )
    # The outputs are small. With a copy on every device, every process can read the result.
    return jax.lax.with_sharding_constraint(sharded(arrays, batches), NamedSharding(auto, PartitionSpec()))
