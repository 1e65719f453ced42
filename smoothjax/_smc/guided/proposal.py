"""The guided proposal.

Parents are chosen by alpha Z, their filter weight times the integral of the next psi, and moved by the twisted
transition. With the weights alpha the particles are still a sample of the filter, but alpha Z shows their health.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._numerics.derivatives import derivative_only
from ..._numerics.random_streams import antithetic
from ..._numerics.rows import as_rows, component_sum
from ..._numerics.trees import following, select
from ..._numerics.types import Particles, Scalar, Weights
from ..._problem.problem import Problem
from ..._problem.state_equation import Row, noise_precision
from ..filter import Cloud, FilterSummary, Move, inherited, marked
from ..keys import RESAMPLING, StepKeys
from ..resampling import REPEAT_AXIS, as_weights, systematic
from .twisting import GuidedRow, twist

# Resample only below this share of the particles, the usual rule. A noiseless component never regains the variety
# that a resampling takes from it, and under a good guide the weights seldom call for one. More frequent
# resampling would lower the likelihood's variance, but `sample` draws on the ancestral paths.
_RESAMPLE_BELOW = 0.5


def _normalised(log_weights: Weights, peak: Scalar | None = None) -> tuple[Weights, Scalar, Scalar]:
    """Weights of mean one, the log of their former mean, and their effective sample size."""
    peak = jax.lax.stop_gradient(jnp.max(log_weights)) if peak is None else peak
    weights = as_weights(log_weights - peak)
    total = weights.sum()
    return weights * (len(weights) / total), peak + jnp.log(total / len(weights)), total**2 / jnp.sum(weights**2)


class Guided(NamedTuple):
    """With `filtering`, nothing reported for a step depends on a later one, and each cloud's `ancestors` are drawn
    by alpha. Otherwise they are the parents that were used."""

    num_particles: int
    discount: Any
    rows: GuidedRow
    filtering: bool

    def init(self, problem: Problem, keys: StepKeys, before: Cloud | None) -> tuple[Particles, Weights]:
        particles = jnp.broadcast_to(self.rows.psi.reference[0][:, None], (problem.size, self.num_particles))
        start = particles, jnp.zeros(self.num_particles, problem.dtype)
        if before is None:
            return start
        log_alpha = before.log_weights - _normalised(before.log_weights)[1]
        return select(problem.steps.k[0] == 0, start, (jnp.asarray(before.particles), log_alpha))

    def move(
        self, problem: Problem, carry: tuple[Particles, Weights], row: Row, own: GuidedRow, keys: StepKeys
    ) -> Move:
        (parents, log_alpha), count = carry, self.num_particles
        twisted, identity = twist(problem, own, parents), jnp.arange(count, dtype=jnp.int32)
        log_weights, peak = marked(log_alpha + twisted.log_normaliser)
        log_weights = _uniform_if_failed(log_weights, peak)
        weights, log_increment, ess = _normalised(log_weights, jnp.where(jnp.isfinite(peak), peak, 0))
        resampled, prior = ess < _RESAMPLE_BELOW * count, log_weights - log_increment

        def resampling() -> tuple:
            ancestors = jnp.where(resampled, _resample(weights, keys), identity)
            fresh = (
                derivative_only(jax.nn.log_softmax(inherited(log_weights, ancestors, self.discount)))
                if problem._count is None
                else 0
            )
            return ancestors, jnp.where(resampled, fresh, prior), twisted.resampled(ancestors)

        # Under `vmap` a branch would run both ways, so the repeats of a batch branch together.
        anywhere = jax.lax.pmax(resampled.astype(jnp.int32), REPEAT_AXIS) > 0
        ancestors, prior, twisted = jax.lax.cond(anywhere, resampling, lambda: (identity, prior, twisted))
        normals = antithetic(keys.stream.normal((problem.size, (count + 1) // 2)), count).astype(problem.dtype)
        offsets, log_ratio = twisted.draw(normals, noise_precision(problem, row))
        particles = own.psi.reference[:, None] + offsets
        log_increment = jnp.where(peak == -jnp.inf, peak, log_increment)
        summary = FilterSummary(
            log_increment, ess, own.psi.reference, peak == jnp.inf, particles[:, 0], parents[:, 0], resampled
        )
        kept = _resample(_normalised(log_alpha)[0], keys) if self.filtering else ancestors
        notes = Cloud(parents, log_alpha, kept), summary, offsets
        return Move(
            particles,
            prior + (log_ratio - twisted.log_normaliser),
            jnp.isfinite(component_sum(as_rows(particles))),
            notes,
        )

    def conclude(
        self, problem: Problem, move: Move, log_weights: Weights, peak: Scalar, keys: StepKeys
    ) -> tuple[tuple[Particles, Weights], Cloud, FilterSummary]:
        (parents, summary, offsets), log_alpha = move.notes, _uniform_if_failed(log_weights, peak)
        if self.filtering:
            alpha, _, ess = _normalised(log_alpha)
            summary = summary._replace(
                mean=summary.mean + jnp.mean(offsets * alpha[None], axis=1), ess=jnp.minimum(summary.ess, ess)
            )
        log_increment = jnp.where(peak == -jnp.inf, peak, summary.log_increment)
        summary = summary._replace(log_increment=log_increment, invalid=summary.invalid | (peak == jnp.inf))
        return (move.particles, log_alpha), parents, summary  # pyright: ignore[reportReturnType]

    def finish(
        self, problem: Problem, carry: tuple[Particles, Weights], summary: FilterSummary, keys: StepKeys
    ) -> tuple[Cloud, FilterSummary]:
        weights, log_mean, last_ess = _normalised(carry[1])
        is_last = jnp.arange(problem.length) == (problem.length if problem._count is None else problem._count) - 1
        ess, resampled = summary.ess, summary.resampled
        if not self.filtering:  # The weights that an observation leaves are judged in the step after it.
            ess, resampled = jnp.where(is_last, last_ess, following(ess)), following(resampled)
        log_increment = summary.log_increment + jnp.where(is_last, log_mean, 0)
        summary = summary._replace(log_increment=log_increment, ess=ess, resampled=resampled | is_last)
        # Step 0 resamples nothing, so its random number is free for the last cloud.
        return Cloud(carry[0], carry[1] - log_mean, _resample(weights, keys)), summary


def _uniform_if_failed(log_weights: Weights, peak: Scalar) -> Weights:
    """So that the run goes on."""
    return jnp.where(jnp.isfinite(peak), log_weights, 0)


def _resample(weights: Weights, keys: StepKeys) -> Int[Array, " M"]:
    return systematic(jax.lax.stop_gradient(weights), keys.offset(RESAMPLING).astype(weights.dtype))
