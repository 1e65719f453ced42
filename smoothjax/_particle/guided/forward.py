"""One run of the guided particle filter.

Parents are chosen by alpha Z, their filter weight times the integral of the next psi, and moved by the twisted
transition. With the weights alpha the particles are still a sample of the filter, but alpha Z shows their health.
"""

import jax
import jax.numpy as jnp

from ..._inference.modes.state_equation import noise_precision
from ..._inference.problem import Problem
from ..._numerics.derivatives import derivative_only, recomputed
from ..._numerics.random_streams import antithetic
from ..._numerics.rows import as_rows
from ..._numerics.trees import join, select, take
from ..._numerics.types import Flag, Particles, Scalar, Weights
from ..forward import Cloud, FilterSummary, History, inherited, observation_log_weights
from ..keys import RESAMPLING, StepKeys
from ..resampling import REPEAT_AXIS, as_weights, systematic
from .twisting import GuidedStage, twist

# Resample only below this share of the particles, the usual rule. A noiseless component never regains the variety
# that a resampling takes from it, and under a good guide the weights seldom call for one. At 0.95 the
# log-likelihood of 945 daily returns has a quarter of the variance, but `sample` draws on the ancestral paths.
_RESAMPLE_BELOW = 0.5


def _normalised(log_weights: Weights) -> tuple[Weights, Scalar, Scalar]:
    """Weights of mean one, the log of their former mean, and their effective sample size."""
    peak = jax.lax.stop_gradient(jnp.max(log_weights))
    weights = as_weights(log_weights - peak)
    total = weights.sum()
    return weights * (len(weights) / total), peak + jnp.log(total / len(weights)), total**2 / jnp.sum(weights**2)


def _uniform_if_failed(log_weights: Weights, valid: Weights | Flag) -> tuple[Weights, Flag, Flag]:
    """The log weights, made uniform if they failed so that the run goes on; whether by NaN; whether all are zero."""
    peak = jax.lax.stop_gradient(jnp.max(jnp.where(valid & (log_weights < jnp.inf), log_weights, jnp.inf)))
    return jnp.where(jnp.isfinite(peak), log_weights, 0), peak == jnp.inf, peak == -jnp.inf


def run_guided_filter(
    problem: Problem,
    stages: GuidedStage,
    keys: StepKeys,
    count: int,
    discount: float,
    filtering: bool,
    before: Cloud | None = None,
) -> tuple[History, FilterSummary]:
    """With `filtering`, nothing reported for a step depends on a later one, and each cloud's `ancestors` are drawn
    by alpha. Otherwise they are the parents that were used. `before` is the cloud that a stream goes on from."""
    dtype, identity = problem.dtype, jnp.arange(count, dtype=jnp.int32)

    def resample(weights: Weights, step_keys: StepKeys) -> jax.Array:
        return systematic(jax.lax.stop_gradient(weights), step_keys.offset(RESAMPLING).astype(dtype))

    def forward_step(cloud: tuple[Particles, Weights], scanned: tuple[GuidedStage, StepKeys]) -> tuple:
        (parents, log_alpha), (guided, step_keys) = cloud, scanned
        twisted = twist(problem, guided, parents)
        log_weights, invalid_parent, unreachable = _uniform_if_failed(
            log_alpha + twisted.log_normaliser, jnp.array(True)
        )
        weights, log_increment, ess = _normalised(log_weights)
        resampled = ess < _RESAMPLE_BELOW * count

        def resampling() -> tuple:
            ancestors = jnp.where(resampled, resample(weights, step_keys), identity)
            prior = derivative_only(jax.nn.log_softmax(inherited(log_weights, ancestors, discount)))
            return ancestors, jnp.where(resampled, prior, log_weights - log_increment), twisted.resampled(ancestors)

        # Under `vmap` a branch would run both ways, so the repeats of a batch branch together.
        anywhere = jax.lax.pmax(resampled.astype(jnp.int32), REPEAT_AXIS) > 0
        ancestors, prior, twisted = jax.lax.cond(
            anywhere, resampling, lambda: (identity, log_weights - log_increment, twisted)
        )
        normals = antithetic(step_keys.stream.normal((problem.size, (count + 1) // 2)), count).astype(dtype)
        offsets, log_ratio = twisted.draw(normals, noise_precision(problem, guided.stage))
        particles = guided.psi.reference[:, None] + offsets
        observed = observation_log_weights(problem, as_rows(particles), guided.stage.step)
        new_alpha, invalid, impossible = _uniform_if_failed(
            prior + observed + (log_ratio - twisted.log_normaliser), jnp.isfinite(particles.sum(axis=0))
        )

        mean = guided.psi.reference
        if filtering:
            alpha, _, own_ess = _normalised(new_alpha)
            mean, ess = mean + jnp.mean(offsets * alpha[None], axis=1), jnp.minimum(ess, own_ess)
        log_increment = jnp.where(impossible | unreachable, -jnp.inf, log_increment)
        example_parent = parents[:, 0]
        summary = FilterSummary(
            log_increment, ess, mean, invalid | invalid_parent, particles[:, 0], example_parent, resampled
        )
        kept = resample(_normalised(log_alpha)[0], step_keys) if filtering else ancestors
        return (particles, new_alpha), (Cloud(parents, log_alpha, kept), summary)

    start = jnp.broadcast_to(stages.psi.reference[0][:, None], (problem.size, count)), jnp.zeros(count, dtype)
    if before is not None:
        log_alpha = before.log_weights - _normalised(before.log_weights)[1]
        start = select(problem.steps.k[0] == 0, start, (jnp.asarray(before.particles), log_alpha))
    (particles, log_alpha), (parents, summary) = jax.lax.scan(recomputed(forward_step), start, (stages, keys))
    weights, log_mean, ess = _normalised(log_alpha)
    # Step 0 resamples nothing, so its random number is free for the last cloud.
    last = Cloud(particles, log_alpha - log_mean, resample(weights, take(keys, 0)))
    if filtering:
        ess, resampled = summary.ess, summary.resampled.at[-1].set(True)
    else:  # The weights that an observation leaves are judged in the step after it.
        ess, resampled = join((summary.ess[1:], summary.resampled[1:]), (ess[None], jnp.array([True])))
    log_increment = summary.log_increment.at[-1].add(log_mean)
    return History(parents, last), summary._replace(log_increment=log_increment, ess=ess, resampled=resampled)
