"""A user's optax optimiser, run on the unconstrained parameters until the loss stops falling."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..objective import Evaluation, Objective, Stopped
from ..space import Point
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
    def update_with_loss(gradient: Array, state: Any, z: Array, value: Array, key_index: Array) -> tuple[Any, Any]:
        return optimizer.update(
            gradient, state, z, value=value, grad=gradient, value_fn=lambda z: objective.traceable(z, key_index)
        )

    needs_loss, key_index = False, np.asarray(0, np.uint32)
    while True:
        visited = []
        for _ in range(_WINDOW):
            gradient = jnp.asarray(current.gradient, objective.dtype)
            updates = None
            if not needs_loss:
                try:  # Not compiled, so that the optimiser may use Python control flow.
                    updates, state = optimizer.update(gradient, state, z)
                except TypeError:
                    # A line search requires the loss by keyword, but `optax.chain` hides that behind `**extra_args`.
                    # So try again with it. A TypeError with any other cause is raised again by that call.
                    if not _accepts_loss(optimizer.update):
                        raise
                    needs_loss = True
            if updates is None:
                updates, state = update_with_loss(gradient, state, z, jnp.asarray(current.value, z.dtype), key_index)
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


def _accepts_loss(update: Callable) -> bool:
    try:
        inspect.signature(update).bind(None, None, None, value=None, grad=None, value_fn=None)
    except TypeError:
        return False
    return True
