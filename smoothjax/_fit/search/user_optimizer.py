"""A user's optax optimiser, run on the unconstrained parameters until the loss stops falling."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..objective import Objective
from ..record import NAN_REASON, Evaluation, Stopped
from ..space import Point

# The search stops once the mean loss over `_WINDOW` moves falls, from one window to the next, by less than its noise
# plus `_MIN_PROGRESS` times `Record.unit`. The window is long enough to average out the oscillation of
# an optimiser with momentum, and whether the end is the optimum is checked afterwards.
_WINDOW = 50
_MIN_PROGRESS = 1e-4
# Steps that do not move, as while `optax.MultiSteps` gathers gradients, do not count, up to this many in a row.
_MAX_IDLE_STEPS = 100


def is_optimizer(optimizer: Any) -> bool:
    return all(callable(getattr(optimizer, name, None)) for name in ("init", "update"))


def minimise(objective: Objective, current: Evaluation, optimizer: Any) -> Point:
    record, is_random = objective.record, objective.method.is_random
    z, key_index = np.asarray(current.z, record.dtype), np.asarray(0, np.uint32)
    state, previous = optimizer.init(jnp.asarray(z)), np.inf
    takes_loss = _accepts_loss(optimizer.update)

    def step(z: Array, state: Any, gradient: Array, value: Array, key_index: Array) -> tuple[Array, Any]:
        loss = dict(value=value, grad=gradient, value_fn=lambda z: objective.traceable(z, key_index))
        updates, state = optimizer.update(gradient, state, z, **(loss if takes_loss else {}))
        return z + updates, state

    # A Python number in the state would otherwise be static, and compile again at each new value.
    compiled: Callable = jax.jit(step) if all(map(eqx.is_array_like, jax.tree.leaves(state))) else step
    while True:
        visited, idle = [], 0
        while len(visited) < _WINDOW and idle < _MAX_IDLE_STEPS:
            arguments: tuple = (
                z,
                state,
                *(np.asarray(x, record.dtype) for x in (current.gradient, current.value)),
                key_index,
            )
            try:
                moved, state = compiled(*arguments)
            except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # It uses Python control flow, or NumPy.
                compiled = step
                moved, state = step(*jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, arguments))
            idle, z = idle + 1 if np.array_equal(moved, z) else 0, np.asarray(moved, record.dtype)
            key_index = objective.next_key_index()
            record.add(current := objective(z, key_index))
            if not current.is_finite:
                raise Stopped(NAN_REASON)
            if not idle:
                visited.append(current)
        values = np.array([one.value for one in visited])
        noise = np.std(np.diff(values)) / np.sqrt(_WINDOW) if is_random and not idle else 0
        if idle or previous - values.mean() < noise + _MIN_PROGRESS * record.unit:
            assert record.best is not None
            return np.mean([one.z for one in visited or [current]], axis=0) if is_random else record.best.z
        previous = values.mean()


def _accepts_loss(update: Callable) -> bool:
    """A line search needs the loss by keyword. Optax's other optimisers ignore it, or have no such keyword."""
    try:
        inspect.signature(update).bind(None, None, None, value=None, grad=None, value_fn=None)
    except (TypeError, ValueError):
        return False
    return True
