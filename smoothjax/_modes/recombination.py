"""New starts from the states of the modes found so far, by the Viterbi algorithm.

Each search from a dispersed start is right in some places and wrong in others. Between them they usually hold the
right state at every step, so the best path through their states is far better than any one of them.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.types import Paths
from .._staging.stage import stage

# Entry [k, i, j] is the log density of path j's state and the observation at step k, given path i's previous state.
Trellis = Float[Array, "T n n"]


def _max_marginals(trellis: Trellis) -> Float[Array, "T n"]:
    """How far the best path through each state falls short of the best of all."""

    def step(carried: Array, scores: Array) -> tuple[Array, Array]:
        reached = jnp.max(carried[:, None] + scores, axis=0)
        reached -= reached.max()
        return reached, reached

    start = jnp.zeros_like(trellis[0, 0])
    past = jax.lax.scan(step, start, trellis)[1]
    future = jnp.concatenate([jax.lax.scan(step, start, trellis[1:].mT, reverse=True)[1], start[None]])
    return past + future - jnp.max(past + future, axis=1, keepdims=True)


@stage
def recombined(paths: Paths, trellis: Trellis, apart: Bool[Array, "n n T"]) -> Paths:
    """The best path through the states of `paths`; then, for each but the first, the closest runner-up that uses it.

    `apart[i, j, k]` says whether paths i and j lie in different basins at step k. Padded steps are zero in both.
    """
    trellis, steps = jnp.where(jnp.isnan(trellis), -jnp.inf, trellis), jnp.arange(paths.shape[1])
    marginals = _max_marginals(trellis)
    elsewhere = apart[jnp.argmax(marginals, axis=1), :, steps]
    closest = jnp.argmax(jnp.where(elsewhere, marginals, -jnp.inf), axis=0)

    def through(index: Array, step: Array) -> Array:
        excluded = (index > 0) & (steps == step)[:, None, None] & (jnp.arange(len(paths)) != index)[None, None]
        return paths[jnp.argmax(_max_marginals(jnp.where(excluded, -jnp.inf, trellis)), axis=1), steps]

    return jax.vmap(through)(jnp.arange(len(paths)), closest)
