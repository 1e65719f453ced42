"""One run of a particle filter, under any proposal; and the bootstrap proposal."""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._model.distributions.continuous import Distribution
from .._model.distributions.foreign import is_pathwise
from .._numerics.control import scan_recomputed
from .._numerics.derivatives import derivative_only, mask_failed_derivative
from .._numerics.linalg import wrap
from .._numerics.rows import as_rows, component_sum, first_particle, weighted_sum
from .._numerics.trees import join, select, take
from .._numerics.types import Rows, Scalar, Vector, Vectors, Weights
from .._numerics.unrolling import over_particles
from .._problem.drawing import draw
from .._problem.problem import Problem, Step
from .._problem.state_equation import Row
from .keys import RESAMPLING, StepKeys
from .resampling import as_weights, evenly_spaced, gather, systematic

# Without pathwise draws, all of the transition's derivative passes through the weights, and a discount
# costs five times the bias. So its fifth root is used.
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

    def clouds(self, problem: Problem) -> Cloud:
        """Each step's own cloud."""
        later = join(take(self.parents, slice(1, None)), take(self.last, None))
        count = problem._count
        return later if count is None else jax.tree.map(lambda x, last: x.at[count - 1].set(last), later, self.last)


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


class Move(NamedTuple):
    """A step's particles, before the observation weighs them."""

    particles: Rows  # None if each has a model of its own, under which the proposal has weighed it already.
    log_weights: Weights
    finite: Bool[Array, " M"]
    notes: Any  # For the proposal's own `conclude`.


class ParticleProposal(Protocol):
    """How parents are chosen and moved. `rows` is what each step needs beside the data."""

    @property
    def rows(self) -> Any: ...

    def init(self, problem: Problem, keys: StepKeys, before: Cloud | None) -> Any:
        """The carry before step 0; or where a stream goes on, after the cloud `before`."""
        ...

    def move(self, problem: Problem, carry: Any, row: Row, own: Any, keys: StepKeys) -> Move: ...

    def conclude(
        self, problem: Problem, move: Move, log_weights: Weights, peak: Scalar, keys: StepKeys
    ) -> tuple[Any, Cloud, FilterSummary]:
        """The next carry, the cloud that the step came from, and its summary."""
        ...

    def finish(
        self, problem: Problem, carry: Any, summary: FilterSummary, keys: StepKeys
    ) -> tuple[Cloud, FilterSummary]: ...


def marked(log_weights: Weights, finite: Any = True) -> tuple[Weights, Scalar]:
    """The log weights and their largest. Infinity marks NaN, since a maximum need not pass NaN on on every backend."""
    log_weights = jnp.where(finite & (log_weights < jnp.inf), log_weights, jnp.inf)
    return log_weights, jax.lax.stop_gradient(jnp.max(log_weights))


def particle_filter(
    problem: Problem, proposal: ParticleProposal, keys: StepKeys, before: Cloud | None = None
) -> tuple[History, FilterSummary]:
    """`keys` has one entry a step. A stream runs this on one step at a time."""

    def step(carry: Any, scanned: tuple[Row, Any, StepKeys]) -> tuple[Any, tuple[Cloud, FilterSummary]]:
        row, _, step_keys = scanned
        move = proposal.move(problem, carry, *scanned)
        log_weights = move.log_weights
        if move.particles is not None:
            log_weights += observation_log_weights(problem, as_rows(move.particles), row.step)
        carry, *outputs = proposal.conclude(problem, move, *marked(log_weights, move.finite), step_keys)
        return carry, tuple(outputs)  # pyright: ignore[reportReturnType]

    start, rows = proposal.init(problem, take(keys, 0), before), (Row.all(problem), proposal.rows, keys)
    carry, (parents, summary) = scan_recomputed(step, start, rows, problem._count)
    last, summary = proposal.finish(problem, carry, summary, take(keys, 0))
    return History(parents, last), summary


class Bootstrap(NamedTuple):
    """Particles are drawn from the transition, and resampled after every step."""

    num_particles: int
    discount: Any
    rows: None = None

    def init(self, problem: Problem, keys: StepKeys, before: Cloud | None) -> Cloud:
        drawn = draw(
            lambda _: problem.initial(), jnp.zeros((problem.size, self.num_particles), problem.dtype), keys.stream
        )
        start = Cloud(*drawn, jnp.arange(self.num_particles, dtype=jnp.int32))
        return (
            start
            if before is None
            else select(problem.steps.k[0] == 0, start, before._replace(particles=as_rows(before.particles)))
        )

    def move(self, problem: Problem, carry: Cloud, row: Row, own: None, keys: StepKeys) -> Move:
        pathwise = is_pathwise(problem.transition(*problem.example))
        first, discount = row.step.k == 0, self.discount ** (1 if pathwise else _SCORE_DISCOUNT_EXPONENT)
        resampled = gather(carry.particles, carry.ancestors)
        moved, scores = draw(lambda x: problem.transition(x, row.transition_step), resampled, keys.stream)
        particles, prior = select(first, carry.particles, moved), jnp.zeros_like(scores)
        if problem._count is None:
            prior = jnp.where(
                first, carry.log_weights, inherited(carry.log_weights, carry.ancestors, discount) + scores
            )
            prior = derivative_only(jax.nn.log_softmax(prior) + math.log(self.num_particles))
        # The parents are finite already, but a second use keeps XLA from fusing the model into their scalar gather.
        finite = jnp.isfinite(component_sum(particles)) & jnp.isfinite(resampled[0])
        return Move(particles, prior, finite, (carry, first_particle(resampled)))

    def conclude(
        self, problem: Problem, move: Move, log_weights: Weights, peak: Scalar, keys: StepKeys
    ) -> tuple[Cloud, Cloud, FilterSummary]:
        log_weights, particles = jnp.where(jnp.isfinite(peak), log_weights - peak, 0), move.particles
        weights = as_weights(log_weights)
        total = weights.sum()
        summary = FilterSummary(
            log_increment=peak + jnp.log(total / self.num_particles),
            ess=jnp.where(jnp.isfinite(peak), total**2 / jnp.sum(weights**2), 0),
            mean=weighted_sum(weights, _around_heaviest(particles, weights, problem.period)) / total,
            invalid=peak == jnp.inf,
            example_particle=first_particle(particles),
            example_parent=move.notes[1],
            resampled=jnp.array(True),
        )
        ancestors = systematic(jax.lax.stop_gradient(weights), keys.offset(RESAMPLING).astype(problem.dtype))
        return Cloud(particles, log_weights, ancestors), move.notes[0], summary

    def finish(
        self, problem: Problem, carry: Cloud, summary: FilterSummary, keys: StepKeys
    ) -> tuple[Cloud, FilterSummary]:
        return carry, summary


def _around_heaviest(rows: Rows, weights: Weights, period: Vector | None) -> Rows:
    if period is None:
        return rows
    particles = jnp.asarray(rows).T
    return unwrapped(particles, particles[jnp.argmax(weights)][None], period).T


def unwrapped(x: Float[Array, "*batch p"], near: Float[Array, "*batch p"], period: Vector | None) -> Array:
    """Angles moved by whole periods to lie around `near`, so that they can be averaged."""
    return x if period is None else near + wrap(x - near, period)
