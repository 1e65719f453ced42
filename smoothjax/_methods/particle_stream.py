"""The particle filter, one step at a time, and the backward pass over a window of its clouds.

Either proposal leaves a weighted sample of the filter, so `"auto"` chooses afresh at each step.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._model.status import Status, first_failure, flag, is_fatal, root_cause
from .._modes.guide import Psi, filtering_guide
from .._numerics.derivatives import with_derivative_of
from .._numerics.linalg import diagonal, row_products, wrap
from .._numerics.random_streams import RandomStream
from .._numerics.rows import as_rows
from .._numerics.trees import detach, take
from .._numerics.types import Codes, Flag, Key, Matrix, Scalar, Vector, Vectors
from .._problem.prediction import Predicted
from .._problem.problem import Problem
from .._problem.structure import Structure
from .._smc import pooling
from .._smc.estimates.moments import pooled_moments
from .._smc.estimates.states import find_states, pool_states
from .._smc.filter import Cloud, FilterSummary, History
from .._smc.guided.twisting import guided_rows
from .._smc.keys import StepKeys
from .._smc.likelihood import error_of_log_mean, log_mean_exp, pool_likelihood, sample_variance
from .._smc.repeats import Repeat, Settings, Shared, filter_repeats, over_repeats
from .particle_choice import Quality, run_better
from .particle_verbs import last_draws, predict_from_draws, repeat_covariances
from .stream import Recent, RunningSum, Totals, pushed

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

    def mean(self, problem: Problem) -> Vector:
        """The filter's, over the finite repeats."""
        return pooling.average_state(problem, self.rows.means[-1][:, None], self.is_finite[:, None])[0]


def _dense(cloud: Cloud) -> Cloud:
    return cloud._replace(particles=jnp.asarray(cloud.particles))


def _moments(problem: Problem, carry: _Carry) -> tuple[Vector, Matrix]:
    """Of all the finite repeats' particles together."""
    mean = carry.mean(problem)
    offsets = wrap(carry.last.particles.mT - mean[None, None], problem.period).reshape(-1, len(mean)).T  # pyright: ignore
    weights = (jax.nn.softmax(carry.last.log_weights) * carry.is_finite[:, None]).ravel()
    return mean, row_products(offsets * weights[None], offsets) / weights.sum()


def _one_step(shared: Shared, own: tuple[StepKeys, Cloud]) -> tuple[Cloud, FilterSummary]:
    history, summary = filter_repeats(shared, own, True, False)
    return jax.vmap(_dense)(history.last), summary


def _backward(shared: Shared, own: tuple[StepKeys, Cloud, Cloud, Vectors], smoothing: bool) -> Any:
    keys, parents, last, means = own
    if shared.rows is None:  # The bootstrap filter's own layout.
        parents = parents._replace(particles=jax.vmap(jax.vmap(as_rows))(parents.particles))
        last = last._replace(particles=jax.vmap(as_rows)(last.particles))
    repeat = Repeat(History(parents, last), FilterSummary(None, None, means, *[None] * 4), keys)  # pyright: ignore
    return repeat_covariances(shared, repeat) if shared.problem.is_simulator else find_states(shared, repeat, smoothing)


def _step(options: Settings, operands: tuple[_Carry, Problem, Key]) -> tuple[_Step, Quality]:
    (carry, problem, key), count = operands, options.num_particles
    guide = filtering_guide(problem, _moments(problem, detach(carry))) if options.guided else None
    shared = Shared(problem, options, guide and guided_rows(problem, guide.psi))
    last, summary = over_repeats(
        _one_step, shared, (StepKeys.of(RandomStream.of(key), options.num_repeats, 1), carry.last)
    )
    summary = summary._replace(log_increment=jnp.where(carry.is_finite[:, None], summary.log_increment, -jnp.inf))
    likelihood, included = pool_likelihood(problem, summary, count), pooling.finite_repeats(summary)
    status = root_cause(
        likelihood.status, jnp.where(is_fatal(likelihood.status), 0, 0 if guide is None else guide.status)
    )
    improper = (problem.steps.k == 0) & (problem.is_diffuse if guide is None else guide.improper)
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
        carry.last,
        summary.mean[:, 0],
        take(psi, 0),
        stderr[0],
        jnp.array(guide is not None),
        likelihood.no_density[0] != 0,
    )
    variance = jnp.maximum(1 / ess - 1 / count, 0)
    step = _Step(row, last, summary.log_increment[:, 0], variance, status)
    error, trusted = jnp.sqrt(variance / options.num_repeats), guide is not None and ~guide.status.any()
    quality = Quality.of(likelihood.value, error, status, row.no_density, trusted)
    return step, quality._replace(ok=quality.ok & (ess > _HEALTHY_SHARE * count))


class ParticleRecursion(NamedTuple):
    method: Any

    def start(self, first: Problem, length: int) -> _Carry:
        options, size, dtype = self.method._settings(first), first.size, first.dtype
        repeats, count = options.num_repeats, options.num_particles
        indices = jnp.broadcast_to(jnp.arange(count, dtype=jnp.int32), (repeats, count))
        cloud = Cloud(jnp.zeros((repeats, size, count), dtype), jnp.zeros((repeats, count), dtype), indices)
        vector, no = jnp.zeros(size, dtype), jnp.array(False)
        row = _Row(cloud, jnp.zeros((repeats, size), dtype), Psi(vector, vector, jnp.diag(vector)), vector, no, no)
        rows = jax.tree.map(lambda x: jnp.broadcast_to(x[None], (length, *x.shape)), row)
        return _Carry(rows, cloud, RunningSum(*jnp.zeros((2, repeats), dtype)), RunningSum(*jnp.zeros(2, dtype)))

    def advance(self, carry: _Carry, newest: Problem, key: Key) -> tuple[_Carry, Codes]:
        (row, last, increments, variance, status), _ = self.method._choose(_step, newest, (carry, newest, key))
        is_first = newest.steps.k[0] == 0
        # Step 0 has no parents. Its own particles stand in, since the model is valid there.
        row = row._replace(parents=jax.tree.map(lambda own, old: jnp.where(is_first, own, old), last, row.parents))
        totals = carry.log_likelihoods.plus(increments), carry.variance.plus(variance)
        return _Carry(pushed(carry.rows, row, is_first), last, *totals), status

    def totals(self, carry: _Carry, newest: Problem) -> Totals:
        each, is_finite = carry.log_likelihoods.value, carry.is_finite
        variance = jnp.maximum(sample_variance(detach(each), is_finite), carry.variance.value)
        mean = carry.mean(newest)
        stderr = error_of_log_mean(detach(variance)[None], len(each))[0]
        return Totals(mean, with_derivative_of(log_mean_exp(detach(each)), pooling.average(each, is_finite)), stderr)

    def recent(self, carry: _Carry, window: Problem, key: Key) -> tuple[Recent, Quality]:
        options, smoothing = self.method._settings(window), window.length > 1
        rows, included = take(carry.rows, slice(-window.length, None)), carry.is_finite[:, None]
        guided, is_real = options.guided, jnp.arange(-window.length, 0) >= -1 - window.steps.k[-1]
        if smoothing:
            window.require_density("lagged")
        parents, means = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), (rows.parents, rows.means))
        own = StepKeys.of(RandomStream.of(key), options.num_repeats, window.length), parents, carry.last, means
        outputs = over_repeats(
            _backward, Shared(window, options, guided_rows(window, rows.psi) if guided else None), own, smoothing
        )
        if window.is_simulator:
            recent = Recent(*pooled_moments(means, outputs, included), jnp.zeros(1, jnp.int32))
        else:
            pooled = pool_states(
                window, outputs, included, rows.stderr * (not smoothing) if guided else None, smoothing
            )
            no_density = flag(rows.no_density & is_real & (not guided), Status.NO_DENSITY)
            recent = Recent(pooled.state, pooled.cov, first_failure(no_density, jnp.where(is_real, pooled.status, 0)))
        # As for a whole series, the guided backward pass is preferred wherever the guide was needed.
        trusted = (
            guided & ~jnp.any(recent.status == Status.MULTIPLE_MODES) & jnp.isfinite(diagonal(recent.cov)[-1]).all()
        )
        zero = jnp.zeros((), window.dtype)
        return recent, Quality.of(zero, zero, recent.status, (rows.guided | rows.no_density).any(), trusted)

    def choose(self, run: Callable[[Any, Any], Any], form: Structure, operands: Any) -> Any:
        method = self.method
        if not method._chooses(form):
            return run(method, operands)[0]
        return run_better(
            run,
            dataclasses.replace(method, proposal="bootstrap"),
            dataclasses.replace(method, proposal="guided"),
            operands,
        )[0]

    def forecast(self, carry: _Carry, newest: Problem, future: Problem, key: Key) -> Predicted:
        options = self.method._settings(newest)
        repeats = Repeat(History(None, carry.last), None, StepKeys.of(RandomStream.of(key), options.num_repeats, 1))  # pyright: ignore
        return predict_from_draws(
            future, over_repeats(last_draws, Shared(newest, options, None), repeats), carry.summary, key
        )
