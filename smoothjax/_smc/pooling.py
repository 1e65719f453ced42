"""From the repeats' states to one answer, and one status a step. Arrays here have the N repeats as their first axis."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._gaussian.markov import Markov, covariances, is_lost_in_rounding
from .._model.status import Status, flag, root_cause
from .._numerics.linalg import diagonal, epsilon, inverse_if_positive, wrap
from .._numerics.random_streams import shuffled
from .._numerics.trees import detach, namespace
from .._numerics.types import Codes, Matrices, Paths, Vectors
from .._problem.problem import Problem
from .backward.modes import Modes
from .filter import FilterSummary, unwrapped
from .unimodality import is_bimodal, variance_and_is_bell

RepeatMask = Bool[Array, "N #T"]

# With fewer effective components than two, a mixture's curvature is that of one component.
_LEAST_BACKWARD_ESS = 2.0
# A failed search is reported once it affects this share of the repeats. Fewer move the average by less than its
# Monte Carlo error.
_COMMON_FAILURE = 0.1
# Repeats within this many standard errors of each other are at one mode. Healthy ones differ by a tenth of one.
_SAME_MODE = 2.0
# Only this many repeats are tried as the centre of the heaviest mode, which keeps the cost linear in their number.
_CENTRES = 16
# A repeat's error should be a small part of the posterior variance. Past this share the repeats have each kept a
# different few particles, and the standard errors are a tenth too small or worse. Under the bootstrap filter a flat or
# double peak scatters them too, so there it must hold over the whole series, at steps that were widened.
_MOST_REPEAT_VARIANCE = 0.25
# With fewer repeats than this their spread says little, so the variance is held to the same share of the guide's.
_FEW_REPEATS = 4
# Sampled paths contradict the standard errors of a slow state: one whose variance is this many times a step's. Their
# variance is noisy, so it must be `_VERY_WIDE` times the estimate, or `_WIDE` times at `_WIDESPREAD` of the steps.
# They are set on random walks with little noise, whose standard errors can be 0.1 to 0.6 of the truth.
_SLOW, _VERY_WIDE, _WIDE, _WIDESPREAD = 20.0, 5.0, 2.5, 0.25
# Differences of up to this many floating-point spacings are rounding, which is all that a known component shows.
_ROUNDING_SPACINGS = 16


class Pooled(NamedTuple):
    state: Vectors
    cov: Matrices
    lag_one_cov: Float[Array, "T-1 p p"]
    members: Bool[Array, "N T"]  # The repeats that were averaged.
    status: Codes


def finite_repeats(summary: FilterSummary) -> RepeatMask:
    """False from the step at which none of a repeat's particles explains the observation."""
    return (summary.log_increment == -np.inf).cumsum(axis=1) == 0


def average(values: Float[Array, "N T ..."], included: RepeatMask) -> Float[Array, "T ..."]:
    xp = namespace(values, included)
    count = xp.maximum(included.sum(axis=0), 1).astype(values.dtype)
    trailing = (..., *(None,) * (values.ndim - included.ndim))
    return xp.where(included[trailing], values, 0).sum(axis=0) / count[trailing]


def average_state(problem: Problem, states: Float[Array, "N T p"], included: RepeatMask) -> Vectors:
    xp = namespace(states)
    if problem.period is not None:
        first = xp.broadcast_to(xp.argmax(included, axis=0), states.shape[1:2])
        states = unwrapped(states, xp.take_along_axis(states, first[None, :, None], axis=0), problem.period)
    return average(states, included)


def resolved_variance(state: Vectors, cov: Matrices) -> Vectors:
    """The variances, raised to what rounding alone gives a component that is known exactly."""
    return diagonal(cov) + (_ROUNDING_SPACINGS * epsilon(state) * state) ** 2


def _heaviest_mode(problem: Problem, states: Float[Array, "N T p"], variance: Vectors, included: Array) -> Array:
    """At each step, the largest group of repeats that lie together."""
    xp = namespace(states)
    offsets = wrap(states[:_CENTRES, None] - states[None], problem.period)
    together = ~xp.any(offsets**2 > _SAME_MODE**2 * variance[None, None], axis=-1) & included[None]
    centre = xp.argmax(xp.where(included[:_CENTRES], together.sum(axis=1), 0), axis=0)
    members = xp.take_along_axis(together, centre[None, None], axis=0)[0]
    return xp.where(members.any(axis=0, keepdims=True), members, included)


def _search_status(modes: Modes, included: RepeatMask) -> Codes:
    def common(status: Status) -> Codes:
        return flag(average((modes.status == status).astype(modes.state.dtype), included) > _COMMON_FAILURE, status)

    thin = flag(average(modes.backward_ess, included) < _LEAST_BACKWARD_ESS, Status.THIN_BACKWARD_SAMPLE)
    return root_cause(thin, *map(common, (Status.KINK_OR_EDGE, Status.NOT_CONVERGED, Status.NOT_POSITIVE_DEFINITE)))


def pool_modes(problem: Problem, modes: Modes, cross: Matrices | None, included: RepeatMask) -> Pooled:
    """The paper's averages of the states and informations, over the repeats at the heaviest mode.

    `cross` is each repeat's cross information, or None for the filter.
    """
    xp = namespace(modes)
    included = xp.broadcast_to(included, modes.status.shape)

    def pool(members: Array) -> tuple[Array, ...]:
        information = average(modes.observed_information, members)
        inverse = inverse_if_positive(information)
        moments = (
            (inverse, 0 * inverse[1:])
            if cross is None
            else covariances(Markov(-inverse @ average(cross, members), inverse), True)
        )
        return members, information, ~xp.isnan(inverse[:, 0, 0]), *moments

    # All the repeats together give the standard errors by which modes are told apart.
    together = detach(pool(included))
    members, information, definite, cov, lag_one_cov = pool(
        _heaviest_mode(problem, detach(modes.state), diagonal(together[3]), included)
    )
    state = average_state(problem, modes.state, members)
    spread = average(wrap(modes.state - state[None], problem.period) ** 2, members) / resolved_variance(state, cov)
    spread = xp.nan_to_num(detach(spread)) * average(modes.widened.astype(spread.dtype), members)[:, None]
    scattered = (spread > _MOST_REPEAT_VARIANCE) & (spread.mean(axis=0, keepdims=True) > _MOST_REPEAT_VARIANCE)
    status = root_cause(
        _search_status(modes, included),
        flag(scattered.any(axis=1), Status.THIN_BACKWARD_SAMPLE),
        flag(~definite, Status.NOT_POSITIVE_DEFINITE),
        flag(is_lost_in_rounding(diagonal(information), diagonal(cov)) & (cross is not None), Status.LOW_PRECISION),
    )
    return Pooled(state, cov, lag_one_cov, members, status)


def pool_guided_modes(
    problem: Problem, modes: Modes, chain: Markov, included: RepeatMask, guide_stderr: Vectors
) -> Pooled:
    """The gains and conditional covariances are averaged, since a noiseless component's information is infinite."""
    xp = namespace(modes)
    members = included & (modes.status != Status.NOT_POSITIVE_DEFINITE)
    definite = members.any(axis=0)[:, None, None]
    gain, conditional_cov = (average(part, members) for part in chain)
    cov, lag_one_cov = covariances(Markov(gain, xp.where(definite, conditional_cov, np.nan)), True)
    state = average(modes.state, included)
    variance = resolved_variance(state, cov)
    disagree = average((modes.state - state[None]) ** 2, included) > _MOST_REPEAT_VARIANCE * variance
    if len(members) < _FEW_REPEATS:
        disagree |= variance < _MOST_REPEAT_VARIANCE * guide_stderr**2
    status = root_cause(_search_status(modes, included), flag(disagree.any(axis=1), Status.THIN_BACKWARD_SAMPLE))
    return Pooled(state, cov, lag_one_cov, members, status)


def contradiction_status(draws: Float[Array, "N n T p"], cov: Matrices, step_variance: Vectors) -> Codes:
    """Where bell-shaped posterior draws are far wider than `cov` says, in a state that moves little in a step.

    Then the search has locked on to one bump of the mixture, however many near-identical particles make it up.
    """
    xp = namespace(draws)
    pooled: Paths = draws.reshape(-1, *draws.shape[2:])
    variance, bell = variance_and_is_bell(xp.moveaxis(pooled, 0, -1))
    suspect = bell & (variance > _SLOW * step_variance)
    wide, very_wide = (xp.any(suspect & (variance > ratio * diagonal(cov)), axis=-1) for ratio in (_WIDE, _VERY_WIDE))
    return flag(very_wide | (wide & (wide.mean() > _WIDESPREAD)), Status.THIN_BACKWARD_SAMPLE)


def bimodality_status(draws: Float[Array, "N n T p"], state: Vectors) -> Codes:
    """Where the particles have split between two modes, which the guided backward pass would merge."""
    xp = namespace(draws)
    rounding = (_ROUNDING_SPACINGS * epsilon(state) * state) ** 2
    pooled = xp.moveaxis(draws.reshape(-1, *draws.shape[2:]), 0, -1)
    return flag(is_bimodal(pooled, rounding).any(axis=1), Status.MULTIPLE_MODES)


def pool_draws(draws: Float[Array, "N n ..."], summary: FilterSummary) -> Float[Array, "N*n ..."]:
    """All the draws in a shuffled order, so that any part of them is a sample. Finite repeats replace the others."""
    xp = namespace(draws)
    is_finite = finite_repeats(summary)[:, -1]
    order = xp.argsort(~is_finite, stable=True)[xp.arange(len(is_finite)) % xp.maximum(is_finite.sum(), 1)]
    return draws[order].reshape(-1, *draws.shape[2:])[shuffled(draws.shape[0] * draws.shape[1])]
