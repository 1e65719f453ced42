"""The particle filter, one step at a time, and the backward pass over a window of its clouds.

Either proposal leaves a weighted sample of the filter, so `"auto"` chooses afresh at each step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._inference.modes.guide import Psi, can_be_guided, filtering_guide
from .._inference.prediction import Predicted
from .._inference.problem import Problem
from .._inference.recursion import Recent, RunningSum, Totals, pushed
from .._model.status import Status, first_failure, flag, is_fatal, root_cause
from .._numerics.derivatives import with_derivative_of
from .._numerics.linalg import diagonal, row_products, wrap
from .._numerics.rows import as_rows
from .._numerics.trees import detach, take
from .._numerics.types import Codes, Flag, Key, Matrix, Scalar, Vector, Vectors
from . import pooling, verbs
from .estimates.moments import filter_covariances, pooled_moments
from .estimates.states import Options, Repeat, find_states, pool_states
from .forward import Cloud, FilterSummary, History, run_filter
from .guided.forward import run_guided_filter
from .guided.twisting import GuidedStage
from .keys import StepKeys
from .likelihood import error_of_log_mean, pool_likelihood, sample_variance
from .repeats import over_repeats
from .selection import Guidable, Quality

# A bootstrap step is kept while this share of its particles is effective. With 1000 particles it then adds under
# 0.004 to a repeat's variance in the log-likelihood, much as an ordinary step does.
_HEALTHY_SHARE = 0.2


class _Row(NamedTuple):
    """What the backward pass needs of a step. Arrays of the repeats have those as their first axis."""

    parents: Cloud
    means: Vectors
    psi: Psi  # Zero about the mean after a bootstrap step.
    stderr: Vector  # Of the Gaussian approximation behind it.
    guided: Flag
    no_density: Flag


class _Step(NamedTuple):
    row: _Row
    last: Cloud
    increments: Float[Array, " N"]
    variance: Scalar  # What the weights say that the step adds to one repeat's.
    status: Codes


class _Carry(NamedTuple):
    rows: _Row
    last: Cloud
    log_likelihoods: RunningSum
    variance: RunningSum

    @property
    def is_finite(self) -> Bool[Array, " N"]:
        return self.log_likelihoods.high > -jnp.inf

    @property
    def summary(self) -> Any:
        """As much of one as pooling reads."""
        return FilterSummary(self.log_likelihoods.high[:, None], *[None] * 6)  # pyright: ignore[reportArgumentType]


def _dense(cloud: Cloud) -> Cloud:
    return cloud._replace(particles=jnp.asarray(cloud.particles))


def _moments(problem: Problem, carry: _Carry) -> tuple[Vector, Matrix]:
    """Of all the finite repeats' particles together."""
    mean = pooling.average_state(problem, carry.rows.means[-1][:, None], carry.is_finite[:, None])[0]
    offsets = wrap(carry.last.particles.mT - mean[None, None], problem.period).reshape(-1, len(mean)).T  # pyright: ignore
    weights = (jax.nn.softmax(carry.last.log_weights) * carry.is_finite[:, None]).ravel()
    return mean, row_products(offsets * weights[None], offsets) / weights.sum()


def _quality(
    problem: Problem, value: Scalar, stderr: Scalar, ok: Flag, noiseless: Flag, trusted: Flag, status: Codes
) -> Quality:
    lacks_density = jnp.any((status == Status.NO_DENSITY) | (status == Status.DIFFUSE_START))
    imprecise, guidable = jnp.any(status == Status.LOW_PRECISION), Guidable(can_be_guided(problem))
    return Quality(jax.lax.stop_gradient(value), stderr, ok, noiseless, lacks_density, imprecise, trusted, guidable)


def _step(method: Any, operands: tuple[_Carry, Problem, Key]) -> tuple[_Step, Quality]:
    (carry, newest, key), options = operands, method._options(operands[1])
    problem, count = newest.factored(), options.num_particles
    guide = (
        filtering_guide(problem, _moments(problem, detach(carry)))
        if options.guided and can_be_guided(problem)
        else None
    )

    def repeat(shared: tuple[Problem, GuidedStage | None], own: tuple[StepKeys, Cloud]) -> tuple:
        (problem, stages), (keys, before) = shared, own
        if stages is None:
            history, summary = run_filter(problem, keys, count, options.discount, before)
        else:
            history, summary = run_guided_filter(problem, stages, keys, count, options.discount, True, before)
        return _dense(history.last), summary

    shared = problem, guide and GuidedStage.all(problem, guide.psi)
    own = StepKeys.split(key, options.num_repeats, 1), carry.last
    last, summary = over_repeats(repeat, shared, own, count, options.batch_size, options.mesh)
    summary = summary._replace(log_increment=jnp.where(carry.is_finite[:, None], summary.log_increment, -jnp.inf))
    found, included = pool_likelihood(newest, summary, count), pooling.finite_repeats(summary)
    status = root_cause(found.status, jnp.where(is_fatal(found.status), 0, 0 if guide is None else guide.status))
    improper = (newest.steps.k == 0) & (newest.is_diffuse if guide is None else guide.improper)
    status = jnp.where(improper, Status.DIFFUSE_START, status).astype(jnp.int32)

    mean, ess = detach(
        (pooling.average_state(problem, summary.mean, included), pooling.average(summary.ess, included)[0])
    )
    psi = (
        Psi(mean, jnp.zeros_like(mean), jnp.zeros((1, problem.size, problem.size), mean.dtype))
        if guide is None
        else guide.psi
    )
    stderr = jnp.zeros_like(mean) if guide is None else guide.stderr
    row = _Row(
        carry.last, summary.mean[:, 0], take(psi, 0), stderr[0], jnp.array(guide is not None), found.no_density[0] != 0
    )
    variance = jnp.maximum(1 / ess - 1 / count, 0)
    step = _Step(row, last, summary.log_increment[:, 0], variance, status)
    ok = ~status.any() & (ess > _HEALTHY_SHARE * count)
    trusted = jnp.array(False) if guide is None else ~guide.status.any()
    error = jnp.sqrt(variance / options.num_repeats)
    return step, _quality(problem, found.value, error, ok, row.no_density, trusted, status)


class ParticleRecursion(NamedTuple):
    options: Callable[[Problem], Options]
    select: Callable[[Any, Any], tuple[Any, Any]]

    def start(self, first: Problem, length: int) -> _Carry:
        options, size, dtype = self.options(first), first.size, first.dtype
        repeats, count = options.num_repeats, options.num_particles
        indices = jnp.broadcast_to(jnp.arange(count, dtype=jnp.int32), (repeats, count))
        cloud = Cloud(jnp.zeros((repeats, size, count), dtype), jnp.zeros((repeats, count), dtype), indices)
        vector, no = jnp.zeros(size, dtype), jnp.array(False)
        row = _Row(cloud, jnp.zeros((repeats, size), dtype), Psi(vector, vector, jnp.diag(vector)), vector, no, no)
        rows = jax.tree.map(lambda x: jnp.broadcast_to(x[None], (length, *x.shape)), row)
        return _Carry(rows, cloud, RunningSum(*jnp.zeros((2, repeats), dtype)), RunningSum(*jnp.zeros(2, dtype)))

    def advance(self, carry: _Carry, newest: Problem, key: Key) -> tuple[_Carry, Codes]:
        (row, last, increments, variance, status), _ = self.select(_step, (carry, newest, key))
        is_first = newest.steps.k[0] == 0
        # Step 0 has no parents. Its own particles stand in, since the model is valid there.
        row = row._replace(parents=jax.tree.map(lambda own, old: jnp.where(is_first, own, old), last, row.parents))
        totals = carry.log_likelihoods.plus(increments), carry.variance.plus(variance)
        return _Carry(pushed(carry.rows, row, is_first), last, *totals), status

    def totals(self, carry: _Carry, newest: Problem) -> Totals:
        each, is_finite = carry.log_likelihoods.value, carry.is_finite
        value = jax.nn.logsumexp(detach(each)) - jnp.log(len(each)).astype(each.dtype)
        variance = jnp.maximum(sample_variance(detach(each), is_finite), carry.variance.value)
        mean = pooling.average_state(newest, carry.rows.means[-1][:, None], is_finite[:, None])[0]
        stderr = error_of_log_mean(detach(variance)[None], len(each))[0]
        return Totals(mean, with_derivative_of(value, pooling.average(each, is_finite)), stderr)

    def recent(self, carry: _Carry, window: Problem, key: Key) -> tuple[Recent, Quality]:
        options, problem, smoothing = self.options(window), window.factored(), window.length > 1
        rows, included = take(carry.rows, slice(-window.length, None)), carry.is_finite[:, None]
        guided, is_real = (
            options.guided and can_be_guided(problem),
            jnp.arange(-window.length, 0) >= -1 - window.steps.k[-1],
        )
        if smoothing:
            problem.require_density("lagged")

        def repeat(shared: tuple[Problem, GuidedStage | None], own: tuple[StepKeys, Cloud, Cloud, Vectors]) -> Any:
            keys, parents, last, means = own
            if not guided:  # The bootstrap filter's own layout.
                parents = parents._replace(particles=jax.vmap(as_rows)(parents.particles))
                last = last._replace(particles=as_rows(last.particles))
            history, summary = History(parents, last), carry.summary._replace(mean=means)
            if problem.is_simulator:
                return filter_covariances(history, means)
            return find_states(options, smoothing, Repeat(*shared, history, summary, keys))

        parents, means = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), (rows.parents, rows.means))
        own = StepKeys.split(key, options.num_repeats, window.length), parents, carry.last, means
        shared = problem, GuidedStage.all(problem, rows.psi) if guided else None
        found = over_repeats(repeat, shared, own, options.num_particles, options.batch_size, options.mesh)
        if problem.is_simulator:
            recent = Recent(*pooled_moments(means, found, included), jnp.zeros(1, jnp.int32))
        else:
            stderr = rows.stderr * (not smoothing) if guided else None
            pooled = pool_states(problem, found, included, stderr, smoothing)
            no_density = flag(rows.no_density & is_real & (not guided), Status.NO_DENSITY)
            recent = Recent(pooled.state, pooled.cov, first_failure(no_density, jnp.where(is_real, pooled.status, 0)))
        # As for a whole series, the guided backward pass is preferred wherever the guide was needed.
        ok, zero = ~recent.status.any(), jnp.zeros((), problem.dtype)
        trusted = (
            guided & ~jnp.any(recent.status == Status.MULTIPLE_MODES) & jnp.isfinite(diagonal(recent.cov)[-1]).all()
        )
        return recent, _quality(problem, zero, zero, ok, (rows.guided | rows.no_density).any(), trusted, recent.status)

    def forecast(self, carry: _Carry, whole: Problem, key: Key) -> Predicted:
        options = self.options(whole)
        own = StepKeys.split(key, options.num_repeats, 1), carry.last

        def repeat(_: tuple, own: tuple[StepKeys, Cloud]) -> tuple:
            return verbs.last_draws(options, own[1], take(own[0], 0))

        draws = over_repeats(repeat, (whole,), own, options.num_particles, options.batch_size, options.mesh)
        return verbs.predict(whole, jnp.zeros(1, jnp.int32), draws, carry.summary, key)
