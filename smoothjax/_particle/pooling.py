"""From the repeats to one answer, and one verdict a step. Arrays here have the N repeats as their first axis."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._inference.method import Likelihood
from .._inference.problem import Problem, Step, inspect
from .._model.distributions.continuous import Distribution
from .._model.status import Status, first_failure, flag, from_first, root_cause
from .._numerics.derivatives import with_derivative_of
from .._numerics.linalg import diagonal, factorise
from .._numerics.trees import detach, select
from .._numerics.types import Code, Codes, Key, Matrices, Vector, Vectors
from .backward.modes import Modes
from .forward import FilterSummary, unwrapped
from .paths import Paths
from .unimodality import variance_and_shape

RepeatMask = Bool[Array, "N #T"]
# The thresholds are counts, not shares of M: the error of a weighted average depends on the count alone.
_LEAST_POOLED_ESS, _LEAST_FILTER_ESS, _LEAST_BACKWARD_ESS = 5.0, 1.2, 2.0


def finite_repeats(summary: FilterSummary) -> RepeatMask:
    """A repeat dies where none of its particles explains an observation, and has no say from there on."""
    return ~jax.vmap(from_first)(summary.log_increment == -jnp.inf)


def average(values: Float[Array, "N T ..."], is_finite_repeat: RepeatMask) -> Float[Array, "T ..."]:
    count = jnp.maximum(is_finite_repeat.sum(axis=0), 1).astype(values.dtype)
    trailing = (..., *(None,) * (values.ndim - is_finite_repeat.ndim))
    return jnp.where(is_finite_repeat[trailing], values, 0).sum(axis=0) / count[trailing]


def average_state(problem: Problem, states: Float[Array, "N T p"], is_finite_repeat: RepeatMask) -> Vectors:
    return average(unwrapped(states, states[0], problem.period), is_finite_repeat)


def pool_likelihood(problem: Problem, summary: FilterSummary) -> Likelihood:
    """The log of the mean likelihood. Its derivative weighs the repeats equally, as else one would swamp the rest."""
    is_finite_repeat, each = finite_repeats(summary), summary.log_increment.sum(axis=1)
    value = jax.nn.logsumexp(detach(each)) - jnp.log(len(each)).astype(each.dtype)
    value = with_derivative_of(value, average(each, is_finite_repeat[:, -1]))

    summary = detach(summary)
    shares = jax.nn.softmax(jnp.where(is_finite_repeat, summary.log_increment, -jnp.inf), axis=0)
    pooled_ess = 1 / jnp.sum(jnp.where(is_finite_repeat, shares**2 / summary.ess, 0), axis=0)
    collapsed = (pooled_ess < _LEAST_POOLED_ESS) | (average(summary.ess, is_finite_repeat) < _LEAST_FILTER_ESS)
    invalid, impossible = summary.invalid.any(axis=0), ~is_finite_repeat.any(axis=0)
    moving, observing = inspect_model(problem, summary)
    status = root_cause(
        jnp.where(moving == Status.NO_DENSITY, 0, moving),  # The filter only draws from the transition.
        jnp.where(invalid | impossible | (observing != Status.NO_DENSITY), observing, 0),
        flag(invalid & (observing != Status.NO_DENSITY), Status.INVALID_MODEL),
        flag(impossible, Status.IMPOSSIBLE_OBSERVATION),
        flag(collapsed, Status.FILTER_COLLAPSED),
    )
    # Low precision would hide an impossible observation that it caused, and with it that there is no answer.
    return Likelihood(
        value, jnp.where(impossible & (status == Status.LOW_PRECISION), Status.IMPOSSIBLE_OBSERVATION, status)
    )


@eqx.filter_jit  # So that it is traced once for both of its uses.
def inspect_model(problem: Problem, summary: FilterSummary) -> tuple[Codes, Codes]:
    """The status of each step's transition (the initial distribution at step 0) and observation, at one particle."""
    problem, summary = detach((problem.factored(), summary))

    def inspect_state(distribution: object, x: Vector) -> Code:
        if isinstance(distribution, Distribution):
            return inspect(distribution, x)
        first, second = (distribution.sample(jax.random.key(seed)) for seed in (0, 1))  # pyright: ignore
        broken = jnp.where(jnp.any(first == second), Status.NO_DENSITY, Status.INVALID_MODEL)
        return jnp.where(jnp.isfinite(problem.log_density(distribution, x)), Status.OK, broken).astype(jnp.int32)

    def one(x: Vector, parent: Vector, step: Step, transition_step: Step) -> tuple[Code, Code]:
        moving = select(
            step.k == 0,
            inspect_state(problem.initial(), x),
            inspect_state(problem.transition(parent, transition_step), x),
        )
        return moving, jnp.where(jnp.isnan(step.y).all(), 0, inspect(problem.observation(x, step), step.y))

    return jax.vmap(one)(
        summary.example_particle[0], summary.example_parent[0], problem.steps, problem.transition_steps
    )


class Pooled(NamedTuple):
    state: Vectors
    information: Matrices
    inverse_information: Matrices
    status: Codes


def pool_modes(problem: Problem, summary: FilterSummary, modes: Modes, is_finite_repeat: RepeatMask) -> Pooled:
    information = average(modes.observed_information, is_finite_repeat)
    inverse, definite = jax.vmap(lambda i: (factorise(i).inverse, factorise(i).is_positive_definite))(information)

    def is_common(status: Status) -> Bool[Array, " T"]:
        """One failed search in many moves the average by less than its Monte Carlo error."""
        return average((modes.status == status).astype(problem.dtype), is_finite_repeat) > 0.1

    status = root_cause(
        flag(average(modes.backward_ess, is_finite_repeat) < _LEAST_BACKWARD_ESS, Status.THIN_BACKWARD_SAMPLE),
        flag(is_common(Status.KINK_OR_EDGE), Status.KINK_OR_EDGE),
        flag(is_common(Status.NOT_CONVERGED), Status.NOT_CONVERGED),
        flag(~definite, Status.NOT_POSITIVE_DEFINITE),
    )
    state = average_state(problem, modes.state, is_finite_repeat)
    return Pooled(
        state,
        information,
        jnp.where(definite[:, None, None], inverse, jnp.nan),
        first_failure(density_status(problem, summary), status),
    )


def density_status(problem: Problem, summary: FilterSummary) -> Codes:
    return flag(inspect_model(problem, summary)[0] == Status.NO_DENSITY, Status.NO_DENSITY)


def is_contradicted(draws: Paths, cov: Matrices, step_variance: Vectors) -> Bool[Array, " T"]:
    """Whether bell-shaped posterior draws are far wider than `cov` says, in a state that moves little in a step.

    Then the search has locked on to one bump of the mixture, however many near-identical particles make it up.
    """
    draws = jnp.moveaxis(draws.reshape(-1, *draws.shape[2:]), 0, -1)
    variance, bell = variance_and_shape(draws)
    suspect = bell & (variance > 20 * step_variance)
    wide, very_wide = (jnp.any(suspect & (variance > ratio * diagonal(cov)), axis=-1) for ratio in (2.5, 5))
    # The draws are noisy too, so a mild excess counts only where it is widespread.
    return very_wide | (wide & (wide.mean() > 0.25))


def pool_draws(draws: Float[Array, "N n ..."], summary: FilterSummary, key: Key) -> Float[Array, "N*n ..."]:
    """All the draws in random order, so that any part of them is a sample. The living stand in for dead repeats."""
    is_finite_repeat = finite_repeats(summary)[:, -1]
    order = jnp.argsort(~is_finite_repeat)[jnp.arange(len(is_finite_repeat)) % jnp.maximum(is_finite_repeat.sum(), 1)]
    return jax.random.permutation(key, draws[order].reshape(-1, *draws.shape[2:]))
