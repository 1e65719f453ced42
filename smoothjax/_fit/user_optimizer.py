"""A user's optax optimiser, run on the unconstrained parameters until the loss stops falling."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .objective import Evaluation, Objective, Stopped
from .space import Point
from .stochastic import NAN_REASON

# The search stops once the mean loss over `_WINDOW` steps falls, from one window to the next, by less than its noise
# plus `_MIN_PROGRESS` times `Objective.unit`. Judgements: the window is long enough to average out the oscillation of
# an optimiser with momentum, and whether the end is the optimum is checked afterwards.
_WINDOW = 50
_MIN_PROGRESS = 1e-4


def minimise(objective: Objective, current: Evaluation, optimizer: Any) -> Point:
    z = jnp.asarray(current.z, objective.dtype)
    state, previous = optimizer.init(z), np.inf

    @jax.jit
    def update_with_search(gradient: Array, state: Any, z: Array, value: Array, key_index: Array) -> tuple[Any, Any]:
        return optimizer.update(
            gradient, state, z, value=value, grad=gradient, value_fn=lambda z: objective.traceable(z, key_index)
        )

    searches, key_index = False, np.asarray(0, np.uint32)
    while True:
        visited = []
        for _ in range(_WINDOW):
            gradient = jnp.asarray(current.gradient, objective.dtype)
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
                updates, state = update_with_search(gradient, state, z, jnp.asarray(current.value, z.dtype), key_index)
            z, key_index = z + updates, objective.next_key_index()
            current = objective(np.asarray(z), key_index)
            objective.record(current)
            if not current.is_finite:
                raise Stopped(NAN_REASON)
            visited.append(current)
        values = np.array([one.value for one in visited])
        noise = np.std(np.diff(values)) / np.sqrt(_WINDOW) if objective.method.is_random else 0
        if previous - values.mean() < noise + _MIN_PROGRESS * objective.unit:
            assert objective.best is not None
            return np.mean([one.z for one in visited], axis=0) if objective.method.is_random else objective.best.z
        previous = values.mean()
