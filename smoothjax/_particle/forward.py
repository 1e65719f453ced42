"""One run of the bootstrap particle filter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._inference.drawing import draw
from .._inference.problem import Problem, Step, is_pathwise
from .._model.distributions.continuous import Distribution
from .._numerics.derivatives import derivative_only, mask_failed_derivative, recomputed
from .._numerics.linalg import wrap
from .._numerics.rows import as_rows, component_sum, first_particle, weighted_sum
from .._numerics.trees import select, take
from .._numerics.types import Rows, Scalar, Vector, Vectors, Weights
from .._numerics.unrolling import over_particles
from .keys import RESAMPLING, StepKeys
from .resampling import as_weights, evenly_spaced, gather, systematic

# Without pathwise draws, all of the transition's derivative passes through the weights, and a discount was found to
# cost five times the bias. So its fifth root is used.
_SCORE_DISCOUNT_EXPONENT = 0.2


class Cloud(NamedTuple):
    """One step's weighted particles."""

    particles: Rows
    log_weights: Weights  # Under the bootstrap filter the largest is zero.
    ancestors: Int[Array, " M"]  # The resampled indices, in order: the parents of the next step's particles.

    def at(self, index: Int[Array, "*n"]) -> Float[Array, "p *n"]:
        return jnp.asarray(gather(self.particles, index))

    def spread_out(self, count: int, offset: Scalar) -> Int[Array, " count"]:
        """The indices of `count` draws from the cloud."""
        places = evenly_spaced(count, offset) * len(self.ancestors)
        return gather(self.ancestors, places.astype(jnp.int32))


class History(NamedTuple):
    """What the backward passes need. Entry k is the cloud from which step k was drawn; entry 0 is a placeholder."""

    parents: Cloud
    last: Cloud


class FilterSummary(NamedTuple):
    """What the filter says of each step."""

    # Terms that sum to the log-likelihood; minus infinity where no particle explains y[k]. Under the bootstrap filter
    # each is log f(y[k] | y[:k]).
    log_increment: Float[Array, " T"]
    ess: Float[Array, " T"]
    mean: Vectors  # Under a guide that looks ahead, its reference path.
    invalid: Bool[Array, " T"]  # Whether a particle or a weight is NaN.
    example_particle: Vectors  # One particle, at which to inspect the model.
    example_parent: Vectors
    resampled: Bool[Array, " T"]  # Whether these weights were spent in a resampling, or carried on.


def inherited(log_weights: Weights, index: Int[Array, " n"], discount: float) -> Float[Array, " n"]:
    """Zero log weights for resampled particles, through which the derivative of their parents' weights passes.

    Scibior and Wood (2021); the discount of Tan, Hooker and Ionides (2024) keeps the variance bounded in time.
    """
    return discount * gather(derivative_only(log_weights), index)


def observation_log_weights(problem: Problem, particles: Rows, step: Step) -> Weights:
    log_weights = over_particles(lambda x: problem.log_observation(x, step), particles)
    if isinstance(problem.observation(*problem.example), Distribution):
        return log_weights
    # A particle outside the support shows that it has an edge, whose movement no derivative here can see.
    return mask_failed_derivative(log_weights, jnp.any(log_weights == -jnp.inf), problem.model)


def run_filter(
    problem: Problem, keys: StepKeys, count: int, discount: float, before: Cloud | None = None
) -> tuple[History, FilterSummary]:
    """`keys` has one entry a step. `before` is the cloud that a window of a stream goes on from."""
    dtype, period = problem.dtype, problem.period
    if not is_pathwise(problem.transition(*problem.example)):
        discount **= _SCORE_DISCOUNT_EXPONENT

    def forward_step(parents: Cloud, scanned: tuple[Step, Step, StepKeys]) -> tuple[Cloud, tuple[Cloud, FilterSummary]]:
        step, transition_step, step_keys = scanned
        first, ancestors = step.k == 0, parents.ancestors
        resampled = gather(parents.particles, ancestors)
        moved, scores = draw(lambda x: problem.transition(x, transition_step), resampled, step_keys.stream)
        particles = select(first, parents.particles, moved)
        prior = jnp.where(first, parents.log_weights, inherited(parents.log_weights, ancestors, discount) + scores)
        prior = derivative_only(jax.nn.log_softmax(prior) + jnp.log(count).astype(dtype))

        log_weights = prior + observation_log_weights(problem, particles, step)
        # Infinity marks NaN here, since a maximum need not propagate NaN on every backend.
        # The parents are finite already, but a second use keeps XLA from fusing the model into their scalar gather.
        valid = (log_weights < jnp.inf) & jnp.isfinite(component_sum(particles)) & jnp.isfinite(resampled[0])
        log_weights = jnp.where(valid, log_weights, jnp.inf)
        peak = jax.lax.stop_gradient(jnp.max(log_weights))
        log_weights = jnp.where(jnp.isfinite(peak), log_weights - peak, 0)
        weights = as_weights(log_weights)
        total = weights.sum()
        summary = FilterSummary(
            log_increment=peak + jnp.log(total / count),
            ess=jnp.where(jnp.isfinite(peak), total**2 / jnp.sum(weights**2), 0),
            mean=weighted_sum(weights, _around_heaviest(particles, weights, period)) / total,
            invalid=peak == jnp.inf,
            example_particle=first_particle(particles),
            example_parent=first_particle(resampled),
            resampled=jnp.array(True),
        )
        ancestors = systematic(jax.lax.stop_gradient(weights), step_keys.offset(RESAMPLING).astype(dtype))
        return Cloud(particles, log_weights, ancestors), (parents, summary)

    drawn = draw(lambda _: problem.initial(), jnp.zeros((problem.size, count), dtype), take(keys.stream, 0))
    start = Cloud(*drawn, jnp.arange(count, dtype=jnp.int32))
    if before is not None:
        start = select(problem.steps.k[0] == 0, start, before._replace(particles=as_rows(before.particles)))
    last, (parents, summary) = jax.lax.scan(
        recomputed(forward_step), start, (problem.steps, problem.transition_steps, keys)
    )
    return History(parents, last), summary


def _around_heaviest(rows: Rows, weights: Weights, period: Vector | None) -> Rows:
    if period is None:
        return rows
    particles = jnp.asarray(rows).T
    return unwrapped(particles, particles[jnp.argmax(weights)][None], period).T


def unwrapped(x: Float[Array, "*batch p"], near: Float[Array, "*batch p"], period: Vector | None) -> Array:
    """Angles moved by whole periods to lie around `near`, so that they can be averaged."""
    return x if period is None else near + wrap(x - near, period)
