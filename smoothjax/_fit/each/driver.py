"""Advancing many searches together, with one compiled evaluation for all of them.

A fixed number of searches run at a time, and one that ends gives its place to the next. So none waits for the slowest.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int

from ..._methods.base import Method
from ..._model.model import Model
from ..._problem.binding import bind
from ..._staging.memory import default_device
from ..._staging.stage import program
from ..objective import Prior, Term, log_prior
from ..record import Evaluation, Search
from ..space import Space

# The searches that one CPU device advances at a time. Local linear trends took the least time per gradient from about
# here on, and more would leave places idle at the end. An accelerator takes all that fit.
_CPU_WIDTH = 64
# A gradient stores about this many matrices for each step, and all the searches together may take this many bytes.
_MATRICES_A_STEP, _MOST_BYTES = 20, 2e9


class Group(NamedTuple):
    """Series of one padded shape, with their starting models. Each array has a leading axis over them."""

    model: Model
    y: Float[np.ndarray, "series T *q"]
    inputs: Any
    length: Int[np.ndarray, " series"]
    may_be_diffuse: bool


def choose_width(group: Group, state_size: int, mesh: Mesh | None) -> int:
    devices = 1 if mesh is None else mesh.size
    platform = (default_device() if mesh is None else mesh.devices.flat[0]).platform
    each = _MATRICES_A_STEP * group.y[0].nbytes * state_size**2
    most = min(_CPU_WIDTH if platform == "cpu" else math.inf, max(1, _MOST_BYTES // each))
    return devices * int(min(most, math.ceil(len(group.y) / devices)))


@program
def _evaluate(
    space: Space, method: Method, prior: Prior | None, mesh: Mesh | None, with_gradient: bool, group: Group, z: Any
) -> tuple:
    arrays, static = eqx.partition((group, z), eqx.is_array)

    def one(arrays: Any) -> tuple:
        (model, y, inputs, length, may_be_diffuse), z = eqx.combine(arrays, static)
        problem = bind(model, y, inputs, len(y))._replace(may_be_diffuse=may_be_diffuse)
        # The padding repeats the last index, so that the model is asked nothing new.
        problem = problem._replace(steps=problem.steps._replace(k=jnp.minimum(problem.steps.k, length - 1)))
        term = Term(space, problem, method, jax.random.key(0), None)

        def loss(z: Array) -> tuple:
            value, status = term.value(z, None)
            extra = 0 * z.sum() if prior is None else log_prior(space, model, prior, z)
            return value - extra, (status, extra)

        return jax.value_and_grad(loss, has_aux=True)(z) if with_gradient else (loss(z), 0 * z)

    if mesh is None:
        return jax.vmap(one)(arrays)
    auto, split = Mesh(mesh.devices, mesh.axis_names), PartitionSpec(mesh.axis_names)
    outputs = jax.shard_map(jax.vmap(one), mesh=auto, in_specs=split, out_specs=split, check_vma=False)(arrays)
    return jax.lax.with_sharding_constraint(outputs, jax.NamedSharding(auto, PartitionSpec()))


class Driver(NamedTuple):
    space: Space
    prior: Prior | None
    mesh: Mesh | None
    group: Group
    width: int

    def run(
        self,
        method: Method,
        searches: Iterable[tuple[int, Search]],
        finished: Callable[[int, Any], None],
        with_gradient: bool = True,
    ) -> None:
        """Each search comes with its row of the group, and `finished` gets that row and what it returned."""
        waiting, running = iter(searches), []
        arrays, structure = jax.tree.flatten(self.group)

        def advance(row: int, search: Search, evaluation: Any) -> list[tuple]:
            try:
                return [(row, search, search.send(evaluation))]
            except StopIteration as stop:
                finished(row, stop.value)
                return []

        while True:
            while len(running) < self.width and (new := next(waiting, None)) is not None:
                running += advance(*new, None)
            if not running:
                return
            rows, _, points = zip(*running, *[running[0]] * (self.width - len(running)), strict=True)
            rows, z = np.array(rows), np.array(points, self.group.y.dtype)
            group = structure.unflatten([leaf[rows] if isinstance(leaf, np.ndarray) else leaf for leaf in arrays])
            outputs = _evaluate(self.space, method, self.prior, self.mesh, with_gradient, group, z)
            (values, (statuses, log_priors)), gradients = jax.tree.map(np.asarray, outputs)
            own = zip(
                z.astype(float), values.tolist(), gradients.astype(float), statuses, log_priors.tolist(), strict=True
            )
            running = [
                still
                for (row, search, _), (point, value, gradient, status, extra) in zip(running, own, strict=False)
                for still in advance(row, search, Evaluation(point, value, gradient, [status], extra))
            ]
