"""One series drawn from a model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.distributions.gaussians import gaussian_mean
from .._numerics.control import scan
from .._numerics.types import Key, Vector
from .._staging.padding import trim
from .._staging.stage import stage
from .problem import Problem, Step


def simulate_series(problem: Problem, key: Key) -> tuple[Float[Array, "T p"], Array]:
    problem = problem._padded()
    return trim(_simulate(problem, key), problem._count)


@stage
def _simulate(problem: Problem, key: Key) -> tuple[Float[Array, "T p"], Array]:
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

    # The observations' keys count on from the real length, so that padding changes no draw.
    k = problem.steps.k
    keys = jax.vmap(jax.vmap(functools.partial(jax.random.fold_in, key)))(jnp.stack([k, k + k[-1] + 1]))
    start = sample(problem.initial(), keys[0, 0], (problem.size,)).astype(problem.dtype)
    if problem.diffuse is not None:
        start = jnp.where(problem.diffuse, gaussian_mean(problem.initial()), start)
    _, states = scan(forward_step, start, (problem.transition_steps._replace(k=k), keys[0]), problem._count)
    return states, jax.vmap(observe)(states, problem.steps, keys[1])
