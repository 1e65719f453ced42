"""Each verb, put together from the passes, for one choice of proposal."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._inference.drawing import follow_weights
from .._inference.method import Estimates, Likelihood
from .._inference.modes.guide import Guide, can_be_guided, filtering_guide, smoothing_guide
from .._inference.prediction import NUM_DRAWS, Margins, Predicted, predict_by_drawing
from .._inference.problem import Problem
from .._inference.residuals import NUM_RESIDUAL_DRAWS, AtMode, FilterDraws
from .._inference.signal import NUM_SIGNAL_DRAWS, signal_of_paths
from .._model.status import Status, first_failure, flag, is_fatal, root_cause, with_diffuse_failure
from .._numerics.linalg import diagonal
from .._numerics.trees import take
from .._numerics.types import Codes, Key, Paths
from . import pooling
from .estimates.diagnostics import diagnose, diagnose_moments
from .estimates.moments import filter_covariances, pooled_moments
from .estimates.paths import (
    distinct_count,
    simulate_backwards,
    trace_ancestors,
    weighted_filter_draws,
    with_score_derivative,
)
from .estimates.states import Options, Repeat, find_states, pool_states
from .forward import Cloud, FilterSummary, inherited, run_filter
from .guided.forward import run_guided_filter
from .guided.twisting import GuidedStage
from .keys import PATHS, StepKeys
from .likelihood import PooledLikelihood, pool_likelihood
from .repeats import over_repeats
from .selection import Guidable, Quality

# The parents that a path tries at each step, beside its ancestor. With it they fill a vector of 32.
_SAMPLE_PROPOSALS = 31
# With fewer distinct states than this, the ends of a 95% interval are just the extreme ones. A small sample is held
# to a share of its size.
_LEAST_DISTINCT, _LEAST_DISTINCT_SHARE = 20, 1 / 3


class _Repeats(NamedTuple):
    summary: FilterSummary
    outputs: Any
    likelihood: PooledLikelihood
    guide: Guide | None
    has_guide: bool  # Whether the model could have one.

    @property
    def status(self) -> Codes:
        """The filter's and the guide's. A guide fails where the model does, but only the filter can say why."""
        status = self.likelihood.status
        return (
            status
            if self.guide is None
            else root_cause(status, jnp.where(is_fatal(status).any(), 0, self.guide.status))
        )

    @property
    def likelihood_status(self) -> Codes:
        return root_cause(self.status, self.likelihood.noisy)

    def quality(self, *statuses: Codes) -> Quality:
        found, status = self.likelihood, jnp.stack(statuses)
        trusted = (
            jnp.array(False)
            if self.guide is None
            else ~(self.guide.status.any() | jnp.any(status == Status.MULTIPLE_MODES))
        )
        return Quality(
            log_likelihood=jax.lax.stop_gradient(found.value),
            stderr=found.stderr,
            ok=~status.any(),
            noiseless=found.no_density.any(),
            lacks_density=jnp.any((status == Status.NO_DENSITY) | (status == Status.DIFFUSE_START)),
            imprecise=jnp.any(status == Status.LOW_PRECISION),
            trusted=trusted,
            model=Guidable(self.has_guide),
        )


def _run(
    options: Options, problem: Problem, key: Key, finish: Callable[[Repeat], Any], filtering: bool = False
) -> _Repeats:
    """Every repeat's filter, and what `finish` makes of it."""
    factored, has_guide = problem.factored(), can_be_guided(problem)
    guide = (filtering_guide if filtering else smoothing_guide)(factored) if options.guided and has_guide else None

    def repeat(shared: tuple[Problem, GuidedStage | None], keys: StepKeys) -> tuple[FilterSummary, Any]:
        problem, stages = shared
        if stages is None:
            history, summary = run_filter(problem, keys, options.num_particles, options.discount)
        else:
            history, summary = run_guided_filter(
                problem, stages, keys, options.num_particles, options.discount, filtering
            )
        return summary, finish(Repeat(problem, stages, history, summary, keys))

    shared = factored, None if guide is None else GuidedStage.all(factored, guide.psi)
    keys = StepKeys.split(key, options.num_repeats, problem.length)
    summary, outputs = over_repeats(repeat, shared, keys, options.num_particles, options.batch_size, options.mesh)
    likelihood = pool_likelihood(problem, summary, options.num_particles)
    if guide is not None:
        likelihood = likelihood._replace(value=likelihood.value + guide.noiseless_slope)
    failed = problem.is_diffuse if guide is None else guide.improper
    likelihood = likelihood._replace(
        status=with_diffuse_failure(likelihood.status, failed), noisy=jnp.where(failed, 0, likelihood.noisy)
    )
    return _Repeats(summary, outputs, likelihood, guide, has_guide)


def log_likelihood(options: Options, problem: Problem, key: Key) -> tuple[Likelihood, Quality]:
    found = _run(options, problem, key, lambda _: None)
    return Likelihood(found.likelihood.value, found.likelihood_status), found.quality(found.likelihood_status)


def smooth(options: Options, problem: Problem, key: Key) -> tuple[Estimates, Quality]:
    return _estimate(options, problem, key, smoothing=True)


def filter(options: Options, problem: Problem, key: Key) -> tuple[Estimates, Quality]:
    if problem.is_simulator:
        return _filter_moments(options, problem, key)
    return _estimate(options, problem, key, smoothing=False)


def _filter_moments(options: Options, problem: Problem, key: Key) -> tuple[Estimates, Quality]:
    found = _run(options, problem, key, lambda repeat: filter_covariances(repeat.history, repeat.summary.mean))
    included = pooling.finite_repeats(found.summary)
    mean, cov = pooled_moments(found.summary.mean, found.outputs, included)
    diagnostics = diagnose_moments(problem, found.summary, mean, included, found.likelihood.stderr)
    estimates = Estimates(mean, cov, found.likelihood.value, found.likelihood_status, diagnostics=diagnostics)
    return estimates, found.quality(found.likelihood_status)


def _estimate(options: Options, problem: Problem, key: Key, smoothing: bool) -> tuple[Estimates, Quality]:
    found = _run(options, problem, key, functools.partial(find_states, options, smoothing), filtering=not smoothing)
    (modes, _, cross, draws), summary = found.outputs, found.summary
    included = pooling.finite_repeats(summary)[:, -1:] if smoothing else pooling.finite_repeats(summary)
    pooled = pool_states(problem, found.outputs, included, found.guide and found.guide.stderr, smoothing)
    status = first_failure(found.likelihood.no_density, pooled.status) if found.guide is None else pooled.status
    guided = found.guide is not None
    estimates = Estimates(
        state=pooled.state,
        cov=pooled.cov,
        log_likelihood=found.likelihood.value,
        status=found.likelihood_status,
        state_status=status,
        mean=None if smoothing else pooling.average_state(problem, summary.mean, included),
        lag_one_cov=pooled.lag_one_cov if smoothing else None,
        diagnostics=diagnose(problem, summary, modes, cross, draws, included, pooled, found.likelihood.stderr, guided),
    )
    return estimates, found.quality(found.likelihood_status, status)


def sample(options: Options, problem: Problem, key: Key, num_paths: int) -> tuple[tuple[Paths, Codes], Quality]:
    def finish(repeat: Repeat) -> Any:
        count = options.share(num_paths)
        if problem.is_simulator:
            varies = diagonal(filter_covariances(repeat.history, jnp.asarray(repeat.summary.example_particle))).any(
                axis=1
            )
            paths, log_weights, indices = trace_ancestors(repeat.history, repeat.keys, count)
            return paths, log_weights, indices, jnp.broadcast_to(varies, indices.shape)
        if repeat.stages is None:
            return simulate_backwards(repeat.problem, repeat.history, repeat.keys, count, _SAMPLE_PROPOSALS)
        return trace_ancestors(repeat.history, repeat.keys, count)[:2]

    found = _run(options, problem, key, finish)
    order = jax.random.fold_in(key, 1)
    outputs, least = found.outputs, min(_LEAST_DISTINCT, _LEAST_DISTINCT_SHARE * num_paths)
    if problem.is_simulator:  # Counts are often equal by chance, so particles are told apart by repeat and index.
        repeats = options.num_particles * jnp.arange(options.num_repeats)[:, None, None]
        outputs = *outputs[:2], (outputs[2] + repeats).astype(problem.dtype), outputs[3]
    drawn = jax.tree.map(lambda part: pooling.pool_draws(part, found.summary, order)[:num_paths], outputs)
    if problem.is_simulator:
        paths = follow_weights(drawn[0], drawn[1][:, None, None])
        duplicated = (distinct_count(drawn[2][..., None]) < least) & drawn[3].any(axis=0)
    elif found.guide is None:
        paths = with_score_derivative(problem, drawn, options.discount)
        duplicated = distinct_count(drawn) < least
    else:
        paths = follow_weights(drawn[0], drawn[1][:, None, None])
        duplicated = distinct_count(drawn[0]) < least
        duplicated &= found.guide.stderr.any(axis=1)  # A state that is known exactly has one value.
    status = first_failure(found.status, flag(duplicated, Status.THIN_BACKWARD_SAMPLE))
    return (paths, status), found.quality(status)


def signal(options: Options, problem: Problem, key: Key) -> tuple[tuple[Margins, Codes], Quality]:
    (paths, status), quality = sample(options, problem, key, NUM_SIGNAL_DRAWS)
    return (signal_of_paths(problem, paths), status), quality


def one_step(options: Options, problem: Problem, key: Key) -> tuple[FilterDraws | AtMode, Quality]:
    """A guided filter's particles lie near the later data too, so there the mode stands in for them."""
    if options.guided and can_be_guided(problem):
        guide = smoothing_guide(problem.factored())
        status = with_diffuse_failure(guide.status, guide.improper)
        fine, imprecise = ~status.any(), jnp.any(status == Status.LOW_PRECISION)
        unknown, no = jnp.full((), jnp.inf, problem.dtype), jnp.array(False)  # There is no likelihood to compare.
        quality = Quality(unknown, jnp.zeros_like(unknown), fine, no, no, imprecise, fine, Guidable(True))
        return AtMode(guide.psi.reference, status), quality

    def finish(repeat: Repeat) -> tuple:
        return weighted_filter_draws(repeat.history, repeat.keys, options.share(NUM_RESIDUAL_DRAWS))

    found = _run(options, problem, key, finish)
    draws, log_weights = (pooling.pool_draws(part, found.summary, jax.random.fold_in(key, 1)) for part in found.outputs)
    return FilterDraws(follow_weights(draws, log_weights[..., None]), found.status), found.quality(found.status)


def forecast(options: Options, past: Problem, whole: Problem, key: Key) -> tuple[Predicted, Quality]:
    found = _run(options, past, key, lambda repeat: last_draws(options, repeat.history.last, take(repeat.keys, 0)))
    return predict(whole, found.status, found.outputs, found.summary, key), found.quality(found.status)


def last_draws(options: Options, last: Cloud, step_keys: StepKeys) -> tuple[Array, Array]:
    index = last.spread_out(options.share(NUM_DRAWS), step_keys.offset(PATHS))
    return last.at(index).T, jax.nn.log_softmax(inherited(last.log_weights, index, 1.0))


def predict(whole: Problem, status: Codes, draws: tuple[Array, Array], summary: FilterSummary, key: Key) -> Predicted:
    states, log_weights = (pooling.pool_draws(x, summary, jax.random.fold_in(key, 1)) for x in draws)
    return predict_by_drawing(whole, status, states.T, log_weights, jax.random.fold_in(key, 2))
