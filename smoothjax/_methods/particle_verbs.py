"""Each verb of `Particle`, put together from the passes, for one choice of proposal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.status import Status, first_failure, flag, is_fatal, root_cause, with_diffuse_failure
from .._modes.guide import Guide, filtering_guide, smoothing_guide
from .._modes.search import Options, PathMode, find_path_mode
from .._numerics.ascent import Termination
from .._numerics.linalg import diagonal
from .._numerics.random_streams import RandomStream
from .._numerics.trees import detach, namespace, take
from .._numerics.types import Codes, Key, Matrices, Paths, Scalar
from .._problem.approximating import residuals_about
from .._problem.drawing import follow_weights
from .._problem.prediction import NUM_DRAWS, Predicted, predict_by_drawing
from .._problem.problem import Problem
from .._problem.residuals import NUM_RESIDUAL_DRAWS, quantile_residuals
from .._smc import pooling
from .._smc.estimates.diagnostics import diagnose, diagnose_moments
from .._smc.estimates.moments import filter_covariances, pooled_moments
from .._smc.estimates.paths import (
    distinct_count,
    simulate_backwards,
    trace_ancestors,
    weighted_filter_draws,
    with_score_derivative,
)
from .._smc.estimates.states import find_states, pool_states
from .._smc.filter import FilterSummary, inherited
from .._smc.guided.twisting import guided_rows
from .._smc.keys import PATHS, StepKeys
from .._smc.likelihood import PooledLikelihood, pool_likelihood
from .._smc.repeats import Repeat, Settings, Shared, filter_repeats, over_repeats, per_repeat
from .._staging.padding import pad, trim
from .base import Differentiator, Estimates, Likelihood
from .particle_choice import Quality

# The parents that a path tries at each step, beside its ancestor. With it they fill a vector of 32.
_SAMPLE_PROPOSALS = 31
# With fewer distinct states than this, the ends of a 95% interval are just the extreme ones. A small sample is held
# to a share of its size.
_LEAST_DISTINCT, _LEAST_DISTINCT_SHARE = 20, 1 / 3
_SPARE_STREAM = 2**31 - 1  # The repeats count up from zero.


class Filters(NamedTuple):
    """All the repeats' filters, at the series' real length."""

    summary: FilterSummary
    likelihood: PooledLikelihood
    guide: Guide | None

    @staticmethod
    def pooled(options: Settings, problem: Problem, summary: FilterSummary, guide: Guide | None) -> "Filters":
        likelihood = pool_likelihood(problem, summary, options.num_particles)
        failed = likelihood.is_diffuse if guide is None else guide.improper
        status, value = likelihood.status, likelihood.value + (0 if guide is None else guide.noiseless_slope)
        if guide is not None:  # A guide fails where the model does, but only the filter can say why.
            status = root_cause(status, guide.status * ~is_fatal(status).any())
        status, noisy = with_diffuse_failure(status, failed), likelihood.noisy * ~failed
        return Filters(summary, likelihood._replace(value=value, status=status, noisy=noisy), guide)

    @property
    def status(self) -> Codes:
        return self.likelihood.status

    @property
    def likelihood_status(self) -> Codes:
        return root_cause(self.status, self.likelihood.noisy)

    def quality(self, *statuses: Codes) -> Quality:
        likelihood, status = self.likelihood, namespace(statuses).stack(statuses)
        trusted = self.guide is not None and ~(self.guide.status.any() | (status == Status.MULTIPLE_MODES).any())
        return Quality.of(likelihood.value, likelihood.stderr, status, likelihood.no_density.any(), trusted)


def guide_of(problem: Problem) -> Guide:
    padded = problem._padded()
    return smoothing_guide(padded, find_path_mode(padded, Options()))


def _filter_then(shared: Shared, keys: StepKeys, finish: Callable | None, filtering: bool, *options: Any) -> tuple:
    history, summary = filter_repeats(shared, (keys, None), filtering, finish not in (None, last_draws))
    return summary, finish and finish(shared, Repeat(history, summary, keys), *options)


def _run(
    options: Settings, problem: Problem, key: Key, finish: Callable | None = None, *rest: Any, filtering: bool = False
) -> tuple[Filters, Any]:
    """Every repeat's filter, and what `finish` makes of it, which is still padded."""
    guide = None
    if options.guided:
        guide = filtering_guide(problem._padded()) if filtering else guide_of(problem)
    padded = problem._padded(options.num_particles * min(options.num_repeats, options.batch_size))
    shared = Shared(padded, options, guide and guided_rows(padded, pad(guide.psi, padded.length)))
    keys = pad(StepKeys.of(RandomStream.of(key), options.num_repeats, problem.length), padded.length, axis=1)
    summary, outputs = over_repeats(_filter_then, shared, keys, finish, filtering and options.guided, *rest)
    return Filters.pooled(options, problem, trim(summary, problem.length, axis=1), guide), outputs


def particle_likelihood(options: Settings, problem: Problem, key: Key) -> tuple[tuple[Scalar, Codes], Quality]:
    filters = _run(options, problem, key)[0]
    return (filters.likelihood.value, filters.likelihood_status), filters.quality(filters.likelihood_status)


def _mean_log_likelihood(
    problem: Problem, options: Settings, keys: StepKeys, mode: PathMode | None
) -> tuple[Scalar, tuple]:
    """It has the derivative of the pooled log-likelihood."""
    guide = mode and smoothing_guide(problem, mode)
    shared = Shared(problem, options, guide and guided_rows(problem, guide.psi))
    summary = over_repeats(_filter_then, shared, keys, None, False)[0]
    value = pooling.average(summary.log_increment.sum(axis=1), pooling.finite_repeats(summary)[:, -1])
    return value + (0 if guide is None else guide.noiseless_slope), (summary, guide)


def particle_score(options: Settings, problem: Problem, key: Key, by: Differentiator) -> tuple[Likelihood, Any]:
    """Only the particles' pass is differentiated. The search for the guide's mode, and the checks, are not."""
    mode, keys = None, StepKeys.of(RandomStream.of(key), options.num_repeats, problem.length)
    if options.guided:
        mode = find_path_mode(problem._padded(), Options(), near=by.memory.get("mode"))
        by.memory["mode"] = mode.trajectory if mode.status == Termination.CONVERGED else None
        mode = mode._replace(trajectory=trim(mode.trajectory, problem.length))
    (summary, guide), gradient = by.gradient(_mean_log_likelihood, problem, options, keys, mode)
    filters = Filters.pooled(options, problem, summary, guide)
    return Likelihood(filters.likelihood.value, filters.likelihood_status), gradient


@per_repeat
def repeat_covariances(shared: Shared, repeat: Repeat) -> Matrices:
    return filter_covariances(shared.problem, repeat.history, repeat.summary.mean)


def _filter_moments(options: Settings, problem: Problem, key: Key) -> tuple[Estimates, Quality]:
    filters, covs = _run(options, problem, key, repeat_covariances)
    summary, included = filters.summary, pooling.finite_repeats(filters.summary)
    mean, cov = pooled_moments(summary.mean, trim(covs, problem.length, axis=1), included)
    diagnostics = diagnose_moments(problem, summary, mean, included, filters.likelihood.stderr)
    estimates = Estimates(mean, cov, filters.likelihood.value, filters.likelihood_status, diagnostics=diagnostics)
    return estimates, filters.quality(filters.likelihood_status)


def particle_estimates(options: Settings, problem: Problem, key: Key, smoothing: bool) -> tuple[Estimates, Quality]:
    if problem.is_simulator:
        return _filter_moments(options, problem, key)
    filters, states = _run(options, problem, key, find_states, smoothing, filtering=not smoothing)
    (modes, _, cross, draws) = states = states.trimmed(problem.length)
    (summary, likelihood, guide), included = filters, pooling.finite_repeats(filters.summary)
    included = included[:, -1:] if smoothing else included
    pooled = pool_states(problem, states, included, guide and guide.stderr, smoothing)
    status = first_failure(likelihood.no_density, pooled.status) if guide is None else pooled.status
    estimates = Estimates(
        state=pooled.state,
        cov=pooled.cov,
        log_likelihood=likelihood.value,
        status=filters.likelihood_status,
        state_status=status,
        mean=None if smoothing else pooling.average_state(problem, summary.mean, included),
        lag_one_cov=pooled.lag_one_cov if smoothing else None,
        diagnostics=diagnose(
            problem, summary, modes, cross, draws, included, pooled, likelihood.stderr, guide is not None
        ),
    )
    return estimates, filters.quality(filters.likelihood_status, status)


@per_repeat
def _repeat_paths(shared: Shared, repeat: Repeat, count: int) -> tuple[tuple, Float[Array, " n"] | None]:
    """The paths; for a simulator also their indices, and where its particles differ; and zero log weights."""
    problem, (history, summary, keys) = shared.problem, repeat
    if shared.rows is None and not problem.is_simulator:
        return (simulate_backwards(problem, history, keys, count, _SAMPLE_PROPOSALS),), None
    paths, log_weights, indices = trace_ancestors(problem, history, keys, count)
    if not problem.is_simulator:
        return (paths,), log_weights
    varies = diagonal(filter_covariances(problem, history, summary.example_particle)).any(axis=1)
    return (paths, indices, jnp.broadcast_to(varies, indices.shape)), log_weights


def particle_paths(
    options: Settings, problem: Problem, key: Key, num_paths: int
) -> tuple[tuple[Paths, Codes], Quality]:
    filters, (parts, log_weights) = _run(options, problem, key, _repeat_paths, options.share(num_paths))
    parts, least = trim(parts, problem.length, axis=2), min(_LEAST_DISTINCT, _LEAST_DISTINCT_SHARE * num_paths)
    if problem.is_simulator:  # Counts are often equal by chance, so particles are told apart by repeat and index.
        repeats = options.num_particles * np.arange(options.num_repeats, dtype=np.int32)[:, None, None]
        parts = parts[0], (parts[1] + repeats).astype(problem.dtype)[..., None], parts[2]
    parts, log_weights = jax.tree.map(
        lambda x: pooling.pool_draws(x, filters.summary)[:num_paths], (parts, log_weights)
    )
    duplicated = distinct_count(detach(parts[1 if problem.is_simulator else 0])) < least
    if problem.is_simulator:
        duplicated &= parts[2].any(axis=0)
    elif filters.guide is not None:
        duplicated &= filters.guide.stderr.any(axis=1)  # A state that is known exactly has one value.
    if log_weights is None:
        paths = with_score_derivative(problem, parts[0], options.discount)
    else:
        paths = follow_weights(parts[0], log_weights[:, None, None])
    status = first_failure(filters.status, flag(duplicated, Status.THIN_BACKWARD_SAMPLE))
    return (paths, status), filters.quality(status)


@per_repeat
def _filter_draws(shared: Shared, repeat: Repeat) -> tuple[Paths, Float[Array, "n T"]]:
    return weighted_filter_draws(shared.problem, repeat.history, repeat.keys, shared.options.share(NUM_RESIDUAL_DRAWS))


def particle_residuals(options: Settings, problem: Problem, key: Key) -> tuple[tuple[Array, Codes], Quality]:
    """A guided filter's particles lie near the later data too, so there the mode stands in for them."""
    stream = RandomStream.of(key).at(_SPARE_STREAM)
    if options.guided:
        guide = guide_of(problem)
        status, unknown = with_diffuse_failure(guide.status, guide.improper), np.full((), np.inf, problem.dtype)
        quality = Quality.of(unknown, np.zeros_like(unknown), status, False, ~status.any())  # It has no likelihood.
        return residuals_about(problem, guide.psi.reference, status, stream), quality._replace(
            lacks_density=quality.noiseless
        )
    filters, outputs = _run(options, problem, key, _filter_draws)
    draws, log_weights = (pooling.pool_draws(x, filters.summary) for x in trim(outputs, problem.length, axis=2))
    values = quantile_residuals(problem, follow_weights(draws, log_weights[..., None]).transpose(1, 2, 0), stream)
    return (values, filters.status), filters.quality(filters.status)


@per_repeat
def last_draws(shared: Shared, repeat: Repeat) -> tuple[Array, Array]:
    last = repeat.history.last
    index = last.spread_out(shared.options.share(NUM_DRAWS), take(repeat.keys, 0).offset(PATHS))
    return last.at(index).T, jax.nn.log_softmax(inherited(last.log_weights, index, 1.0))


def predict_from_draws(future: Problem, draws: tuple[Array, Array], summary: FilterSummary, key: Key) -> Predicted:
    states, log_weights = (pooling.pool_draws(x, summary) for x in draws)
    return predict_by_drawing(future, states.T, log_weights, RandomStream.of(key).at(_SPARE_STREAM))


def particle_forecast(
    options: Settings, problem: Problem, key: Key, future: Problem
) -> tuple[tuple[Predicted, Codes], Quality]:
    filters, draws = _run(options, problem, key, last_draws)
    return (predict_from_draws(future, draws, filters.summary, key), filters.status), filters.quality(filters.status)
