"""Choosing where an iteration starts, so that it climbs the highest mode."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._numerics.trees import select
from ..._numerics.types import Scalar, Vector, Weights
from .mixture import Mixture, below_peak
from .objective import Objective

AnyMixture = TypeVar("AnyMixture", bound=Mixture)
# Enough components to rank the starts roughly. It affects speed, and which two starts get a full evaluation.
_SCREENING_SIZE = 128


def rough_weights(log_terms: Weights) -> tuple[Float[Array, " M"], Scalar]:
    """Weights scaled to a largest of one, and the log of the scale. They only ever choose among starts.

    So they are float32 and good to 1 part in 5000, at a third of the cost of `exp`: 2^x is a cubic in x's fraction,
    with x's whole part written into the exponent's bits.
    """
    log_weights, peak = below_peak(jax.lax.stop_gradient(log_terms))
    x = log_weights.astype(jnp.float32) * math.log2(math.e)
    whole = jnp.floor(x)
    fraction = x - whole
    power = jax.lax.bitcast_convert_type(whole + (2.0**23 + 127), jnp.int32) << 23
    cubic = 1 + fraction * (0.695424 + fraction * (0.226308 + fraction * 0.078268))
    return jnp.where(x < -126, 0, cubic * jax.lax.bitcast_convert_type(power, jnp.float32)), peak


def screening_part(mixture: AnyMixture, ancestors: Int[Array, " M"]) -> AnyMixture:
    """A small, evenly weighted resample of the mixture."""
    stride = max(1, len(ancestors) // _SCREENING_SIZE)
    return mixture.thinned(ancestors[stride // 2 :: stride])  # pyright: ignore[reportReturnType]


def best_start(objective: Objective, part: Mixture, candidates: Float[Array, "n p"]) -> tuple[Vector, Scalar]:
    """The candidate with the highest g, and the backward effective sample size there.

    To try every candidate on every particle would cost more than the iteration. So a resampled part of the mixture
    picks a leader and a runner-up elsewhere, and the whole mixture decides between the two.
    """
    direct = jax.vmap(objective.direct)(candidates)

    def evaluate(mixture: Mixture, x: Vector, direct: Scalar) -> tuple[Scalar, Scalar]:
        weights, peak = rough_weights(mixture.log_terms(x))
        total = weights.sum()
        value = direct + jnp.where(objective.step.k == 0, 0, peak + jnp.log(total))
        return jnp.where(jnp.isnan(value), -jnp.inf, value), total**2 / jnp.sum(weights**2)

    if len(candidates) == 1:
        return candidates[0], evaluate(objective.mixture, candidates[0], direct[0])[1]
    rough, _ = jax.vmap(lambda *each: evaluate(part, *each))(candidates, direct)
    leader = jnp.argmax(rough)
    offsets = (candidates - candidates[leader][None]) ** 2
    # The runner-up lies at least half the candidates' mean squared distance from the leader, in some component.
    runner_up = jnp.argmax(
        jnp.where(jnp.any(offsets > offsets.mean(axis=0, keepdims=True) / 2, axis=1), rough, -jnp.inf)
    )
    finalists = jnp.stack([leader, runner_up])
    points = candidates[finalists]
    values, ess = jax.vmap(lambda *each: evaluate(objective.mixture, *each))(points, direct[finalists])
    return select(values[1] > values[0], (points[1], ess[1]), (points[0], ess[0]))
