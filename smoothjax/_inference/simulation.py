"""One series drawn from a model."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.distributions.gaussians import gaussian_mean
from .._numerics.types import Key, Vector
from .problem import Problem, Step


def simulate_series(problem: Problem, key: Key) -> tuple[Float[Array, "T p"], Array]:
    def sample(distribution: Any, key: Key, shape: tuple[int, ...]) -> Array:
        if not hasattr(distribution, "sample"):
            raise ValueError(f"{type(distribution).__name__} has no method sample(key), which simulate needs.")
        return jnp.asarray(distribution.sample(key)).reshape(shape)

    def forward_step(x: Vector, scanned: tuple[Step, Key]) -> tuple[Vector, Vector]:
        step, key = scanned
        x = jnp.where(step.k == 0, x, sample(problem.transition(x, step._replace(k=step.k.clip(1))), key, x.shape))
        return x.astype(problem.dtype), x.astype(problem.dtype)

    def observe(x: Vector, step: Step, key: Key) -> Array:
        return sample(problem.observation(x, step), key, problem.observation_shape)

    keys = jax.random.split(key, (2, problem.length))
    start = sample(problem.initial(), keys[0, 0], (problem.size,)).astype(problem.dtype)
    if problem.diffuse is not None:
        start = jnp.where(problem.diffuse, gaussian_mean(problem.initial()), start)
    _, states = jax.lax.scan(forward_step, start, (problem.transition_steps._replace(k=problem.steps.k), keys[0]))
    return states, jax.vmap(observe)(states, problem.steps, keys[1])
