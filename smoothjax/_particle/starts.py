"""Choosing where an iteration starts, so that it climbs the highest mode."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.trees import select
from .._core.types import Scalar, Vector
from .mixture import Mixture, exponentiate
from .objective import Objective

AnyMixture = TypeVar("AnyMixture", bound=Mixture)
_SCREENING_SIZE = 128


def screening_part(mixture: AnyMixture, survivors: Int[Array, " M"]) -> AnyMixture:
    """A small, evenly weighted resample of the mixture."""
    stride = max(1, len(survivors) // _SCREENING_SIZE)
    return mixture.thinned(survivors[stride // 2 :: stride])  # pyright: ignore[reportReturnType]


def best_start(objective: Objective, part: Mixture, candidates: Float[Array, "n p"]) -> tuple[Vector, Scalar]:
    """The candidate with the highest g, and the backward effective sample size there.

    To try every candidate on every particle would cost more than the iteration. So a resampled part of the mixture
    picks a leader and its best rival elsewhere, and the whole mixture decides between the two.
    """
    direct = jax.vmap(objective.direct)(candidates)

    def judge(mixture: Mixture, x: Vector, direct: Scalar) -> tuple[Scalar, Scalar]:
        weights, total, log_density = exponentiate(mixture.log_terms(x))
        value = direct + jnp.where(objective.step.k == 0, 0, log_density)
        return jnp.where(jnp.isnan(value), -jnp.inf, value), total**2 / jnp.sum(weights**2)

    if len(candidates) == 1:
        return candidates[0], judge(objective.mixture, candidates[0], direct[0])[1]
    rough, _ = jax.vmap(lambda *each: judge(part, *each))(candidates, direct)
    leader = jnp.argmax(rough)
    offsets = (candidates - candidates[leader]) ** 2
    # A rival lies at least half the candidates' mean squared distance from the leader, in some component.
    rival = jnp.argmax(jnp.where(jnp.any(offsets > offsets.mean(axis=0) / 2, axis=1), rough, -jnp.inf))
    (first, first_ess), (second, second_ess) = (
        judge(objective.mixture, candidates[i], direct[i]) for i in (leader, rival)
    )
    return select(second > first, (candidates[rival], second_ess), (candidates[leader], first_ess))
