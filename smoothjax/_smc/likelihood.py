"""The log-likelihood of all the repeats together: its value, its Monte Carlo error, and the filter's statuses."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks.validity import validity
from .._model.status import Status, flag, is_fatal, root_cause
from .._numerics.derivatives import with_derivative_of
from .._numerics.trees import detach, namespace
from .._numerics.types import Codes, Flag, Scalar
from .._problem.problem import Problem
from .filter import FilterSummary
from .pooling import RepeatMask, average, finite_repeats

# The filter has collapsed where the effective sample size of all repeats together is under the first, or a typical
# repeat rests on one particle. They are counts, not shares: a weighted average's error depends on the count alone.
_LEAST_POOLED_ESS, _LEAST_FILTER_ESS = 5.0, 1.2
# A step's weights are thin below this effective sample size, or this share of the particles if that is less. There
# one step adds over 0.02 to the variance, and the weights begin to understate what it adds.
_THIN_ESS, _THIN_SHARE = 50.0, 0.2
# The root mean square error, in nats, from which thin weights are reported. At 0.6 an error of over a nat has a
# chance of about one in ten.
_NOISY_ERROR = 0.6
# Thin steps are to blame if they give that error alone, or this share of the variance. A long healthy series has a
# few by chance, with a far smaller share.
_THIN_BLAME = 1 / 3
# A repeat that lost track lies far below the rest and adds nothing to their mean, so it is counted as lying only this
# many deviations below the median. A Gaussian sample is hardly changed by that.
_WINSORISED_DEVIATIONS = 3.0


class PooledLikelihood(NamedTuple):
    value: Scalar
    stderr: Scalar  # The root mean square error, which includes the bias of taking a log.
    status: Codes
    noisy: Codes  # NOISY_LIKELIHOOD, kept apart since it does not concern paths or forecasts.
    no_density: Codes  # NO_DENSITY where a component of the state has no noise. The filter itself does not mind.
    is_diffuse: Flag


def pool_likelihood(problem: Problem, summary: FilterSummary, num_particles: int) -> PooledLikelihood:
    """The log of the mean likelihood. Its derivative weighs the repeats equally, as else one would swamp the rest."""
    xp = namespace(summary)
    is_finite_repeat, each = finite_repeats(summary), summary.log_increment.sum(axis=1)
    value = with_derivative_of(log_mean_exp(detach(each)), average(each, is_finite_repeat[:, -1]))

    summary = detach(summary)
    increments = xp.where(is_finite_repeat, summary.log_increment, -np.inf)
    shares = xp.exp(increments - increments.max(axis=0, keepdims=True))
    shares = shares / shares.sum(axis=0, keepdims=True)
    pooled_ess = 1 / xp.sum(xp.where(is_finite_repeat, shares**2 / summary.ess, 0), axis=0)
    ess = average(summary.ess, is_finite_repeat)
    collapsed = (pooled_ess < _LEAST_POOLED_ESS) | (ess < _LEAST_FILTER_ESS)
    invalid, impossible = summary.invalid.any(axis=0), ~is_finite_repeat.any(axis=0)
    of_state, observation_status, off_support, is_diffuse = validity(
        problem, summary.example_particle[0], summary.example_parent[0]
    )
    of_state = xp.where(of_state != 0, of_state, flag(off_support, Status.INVALID_MODEL))
    has_density = observation_status != Status.NO_DENSITY
    status = root_cause(
        xp.where(of_state == Status.NO_DENSITY, 0, of_state),
        xp.where(invalid | impossible | has_density, observation_status, 0),
        flag(invalid & has_density, Status.INVALID_MODEL),
        flag(impossible, Status.IMPOSSIBLE_OBSERVATION),
        flag(collapsed, Status.FILTER_COLLAPSED),
    )
    # Low precision would hide an impossible observation that it caused, and with it that there is no answer.
    status = xp.where(impossible & (status == Status.LOW_PRECISION), np.int32(Status.IMPOSSIBLE_OBSERVATION), status)
    stderr, thin = _monte_carlo_error(summary, is_finite_repeat[:, -1], ess, num_particles)
    noisy = flag(thin & ~(is_fatal(status) | collapsed).any(), Status.NOISY_LIKELIHOOD)
    return PooledLikelihood(
        value, stderr, status, noisy, flag(of_state == Status.NO_DENSITY, Status.NO_DENSITY), is_diffuse
    )


def _monte_carlo_error(
    summary: FilterSummary, is_finite: RepeatMask, ess: Float[Array, " T"], num_particles: int
) -> tuple[Scalar, Bool[Array, " T"]]:
    """The error of the pooled value, and the thin steps if they make it too large.

    One repeat's variance is read both from its weights and from the spread of the repeats. The first misses what
    carries over between steps, and the second is noisy, so the larger is taken.
    """
    xp = namespace(summary)
    count, dtype = is_finite.sum().astype(ess.dtype), ess.dtype
    from_weights = summary.resampled.astype(dtype).mean(axis=0) * xp.maximum(1 / ess - 1 / num_particles, 0)
    each = xp.where(is_finite, summary.log_increment.sum(axis=1), np.inf)
    offsets = xp.where(is_finite, each - xp.sort(each)[(is_finite.sum() - 1) // 2], 0)
    upper_variance = xp.maximum(2 * xp.sum(xp.maximum(offsets, 0) ** 2) / count, from_weights.sum())
    offsets = xp.maximum(offsets, -_WINSORISED_DEVIATIONS * xp.sqrt(upper_variance))
    variance = xp.maximum(sample_variance(offsets, is_finite), from_weights.sum())

    thin = ess < min(_THIN_ESS, _THIN_SHARE * num_particles)
    from_thin = xp.where(thin, xp.maximum(from_weights, sample_variance(summary.log_increment, is_finite)), 0)
    thin_variance = xp.minimum(from_thin.sum(), variance)
    error, thin_error = error_of_log_mean(xp.stack([variance, thin_variance]), len(is_finite))
    error = xp.sqrt(error**2 + (1 / count - 1 / len(is_finite)))  # How many repeats stay finite is random too.
    to_blame = (thin_error > _NOISY_ERROR) | (thin_variance > _THIN_BLAME * variance)
    return error, thin & to_blame & (error > _NOISY_ERROR)


def sample_variance(values: Float[Array, "N ..."], is_finite: Bool[Array, " N"]) -> Array:
    xp = namespace(values)
    count = is_finite.sum().astype(values.dtype)
    return average((values - average(values, is_finite)[None]) ** 2, is_finite) * count / xp.maximum(count - 1, 1)


def error_of_log_mean(variances: Float[Array, " n"], repeats: int) -> Float[Array, " n"]:
    """`_error_curve`, interpolated as a sum of ramps, which compiles to one kernel where `jnp.interp` takes ten."""
    xp = namespace(variances)
    deviations, errors = (table.astype(variances.dtype)[None] for table in _error_curve(repeats))
    ramps = xp.clip((xp.sqrt(variances)[:, None] - deviations[:, :-1]) / np.diff(deviations), 0, 1)
    # Past the table the error is nearly all bias, which grows as half the variance.
    return xp.sum(ramps * np.diff(errors), axis=1) + xp.maximum(variances - deviations[0, -1] ** 2, 0) / 2


@functools.cache
def _error_curve(repeats: int) -> tuple[np.ndarray, np.ndarray]:
    """The error of the log of a mean of lognormals whose true mean is one, at each standard deviation of their logs.

    A repeat's likelihood is unbiased and nearly lognormal (Bérard, Del Moral and Doucet 2014). Its mean is then
    carried by draws too rare to be seen, so a jackknife over the repeats understates the error. This simulates it,
    to about 5%, for up to 512 repeats; more of them are taken to lower it by the usual square root.
    """
    simulated, deviations = min(repeats, 512), np.array([0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 12])
    logs = deviations[:, None, None] * np.random.default_rng(0).normal(size=(400, simulated))
    errors = np.log(np.exp(logs).mean(axis=-1)) - deviations[:, None] ** 2 / 2
    return deviations, np.sqrt(np.mean(errors**2, axis=1) * simulated / repeats)


def log_mean_exp(values: Float[Array, " N"]) -> Scalar:
    xp = namespace(values)
    peak = xp.where(xp.isfinite(values.max()), values.max(), 0)
    return peak + xp.log(xp.mean(xp.exp(values - peak)))
