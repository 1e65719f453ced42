"""A user's optax optimiser, run on the unconstrained parameters until the loss stops falling."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .objective import Evaluation, Objective, Stopped
from .space import Point
from .stochastic import NAN_REASON

_WINDOW = 50


def minimise(objective: Objective, here: Evaluation, optimizer: Any) -> Point:
    z = jnp.asarray(here.z, objective.dtype)
    state, previous = optimizer.init(z), np.inf

    @jax.jit
    def update_with_search(gradient: Array, state: Any, z: Array, value: Array, draw: Array) -> tuple[Any, Any]:
        return optimizer.update(
            gradient, state, z, value=value, grad=gradient, value_fn=lambda z: objective.traceable(z, draw)
        )

    searches, draw = False, np.asarray(0, np.uint32)
    while True:
        visited = []
        for _ in range(_WINDOW):
            gradient = jnp.asarray(here.gradient, objective.dtype)
            updates = None
            if not searches:
                try:
                    updates, state = optimizer.update(gradient, state, z)
                except TypeError as error:
                    # A line search asks for the loss itself, by keyword.
                    if "value" not in str(error):
                        raise
                    searches = True
            if updates is None:
                updates, state = update_with_search(gradient, state, z, jnp.asarray(here.value, z.dtype), draw)
            z, draw = z + updates, objective.fresh_draw()
            here = objective(np.asarray(z), draw)
            objective.record(here)
            if not here.is_finite:
                raise Stopped(NAN_REASON)
            visited.append(here)
        values = np.array([one.value for one in visited])
        noise = np.std(np.diff(values)) / np.sqrt(_WINDOW) if objective.method.is_random else 0
        if previous - values.mean() < noise + 1e-4 * objective.unit:
            assert objective.best is not None
            return np.mean([one.z for one in visited], axis=0) if objective.method.is_random else objective.best.z
        previous = values.mean()
