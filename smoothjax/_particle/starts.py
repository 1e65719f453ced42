"""Choosing where an iteration starts, so that it climbs the highest mode."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.types import Scalar, Vector
from .mixture import Mixture, exponentiate
from .objective import Objective

_SCREENING_SIZE = 128


def best_start(
    objective: Objective, candidates: Float[Array, "n p"], ancestors: Int[Array, " M"]
) -> tuple[Vector, Scalar]:
    """The candidate with the highest g, and the backward effective sample size there.

    To try every candidate on every particle would cost more than the iteration. So a resampled part of the mixture
    picks a leader and its best rival elsewhere, and the whole mixture decides between the two.
    """
    direct = jax.vmap(objective.direct)(candidates)

    def judge(mixture: Mixture, x: Vector, direct: Scalar) -> tuple[Scalar, Scalar]:
        weights, total, log_density = exponentiate(mixture.log_terms(x))
        value = direct + jnp.where(objective.step.k == 0, 0, log_density)
        return jnp.where(jnp.isnan(value), -jnp.inf, value), total**2 / jnp.sum(weights**2)

    stride = len(ancestors) // _SCREENING_SIZE
    if stride > 1 and len(candidates) > 2:
        part = objective.mixture.thinned(ancestors[stride // 2 :: stride])
        rough, _ = jax.vmap(lambda *each: judge(part, *each))(candidates, direct)
        leader = jnp.argmax(rough)
        spread = jnp.var(candidates, axis=0)
        distance = jnp.sum((candidates - candidates[leader]) ** 2 / jnp.where(spread > 0, spread, 1), axis=1)
        rival = jnp.argmax(jnp.where(distance > jnp.mean(distance) / 2, rough, -jnp.inf))
        finalists = jnp.stack([leader, rival])
        candidates, direct = candidates[finalists], direct[finalists]
    values, ess = jax.vmap(lambda *each: judge(objective.mixture, *each))(candidates, direct)
    best = jnp.argmax(values)
    return candidates[best], ess[best]
