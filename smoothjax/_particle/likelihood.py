"""The log-likelihood of all the repeats together: its value, its Monte Carlo error, and the filter's statuses."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._inference.problem import Problem, Step, distribution_status, state_status
from .._model.distributions.continuous import Distribution
from .._model.status import Status, flag, is_fatal, root_cause
from .._numerics.derivatives import with_derivative_of
from .._numerics.linalg import epsilon
from .._numerics.trees import detach, select
from .._numerics.types import Code, Codes, Scalar, Vector
from .forward import FilterSummary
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


def pool_likelihood(problem: Problem, summary: FilterSummary, num_particles: int) -> PooledLikelihood:
    """The log of the mean likelihood. Its derivative weighs the repeats equally, as else one would swamp the rest."""
    is_finite_repeat, each = finite_repeats(summary), summary.log_increment.sum(axis=1)
    value = jax.nn.logsumexp(detach(each)) - jnp.log(len(each)).astype(each.dtype)
    value = with_derivative_of(value, average(each, is_finite_repeat[:, -1]))

    summary = detach(summary)
    shares = jax.nn.softmax(jnp.where(is_finite_repeat, summary.log_increment, -jnp.inf), axis=0)
    pooled_ess = 1 / jnp.sum(jnp.where(is_finite_repeat, shares**2 / summary.ess, 0), axis=0)
    ess = average(summary.ess, is_finite_repeat)
    collapsed = (pooled_ess < _LEAST_POOLED_ESS) | (ess < _LEAST_FILTER_ESS)
    invalid, impossible = summary.invalid.any(axis=0), ~is_finite_repeat.any(axis=0)
    of_state, observation_status = _inspect_model(problem, summary)
    has_density = observation_status != Status.NO_DENSITY
    status = root_cause(
        jnp.where(of_state == Status.NO_DENSITY, 0, of_state),
        jnp.where(invalid | impossible | has_density, observation_status, 0),
        flag(invalid & has_density, Status.INVALID_MODEL),
        flag(impossible, Status.IMPOSSIBLE_OBSERVATION),
        flag(collapsed, Status.FILTER_COLLAPSED),
    )
    # Low precision would hide an impossible observation that it caused, and with it that there is no answer.
    status = jnp.where(impossible & (status == Status.LOW_PRECISION), Status.IMPOSSIBLE_OBSERVATION, status)
    stderr, thin = _monte_carlo_error(summary, is_finite_repeat[:, -1], ess, num_particles)
    noisy = flag(thin & ~(is_fatal(status) | collapsed).any(), Status.NOISY_LIKELIHOOD)
    return PooledLikelihood(value, stderr, status, noisy, flag(of_state == Status.NO_DENSITY, Status.NO_DENSITY))


def _monte_carlo_error(
    summary: FilterSummary, is_finite: RepeatMask, ess: Float[Array, " T"], num_particles: int
) -> tuple[Scalar, Bool[Array, " T"]]:
    """The error of the pooled value, and the thin steps if they make it too large.

    One repeat's variance is read both from its weights and from the spread of the repeats. The first misses what
    carries over between steps, and the second is noisy, so the larger is taken.
    """
    count, dtype = is_finite.sum().astype(ess.dtype), ess.dtype
    from_weights = summary.resampled.astype(dtype).mean(axis=0) * jnp.maximum(1 / ess - 1 / num_particles, 0)
    each = jnp.where(is_finite, summary.log_increment.sum(axis=1), jnp.inf)
    offsets = jnp.where(is_finite, each - jax.lax.sort(each)[(is_finite.sum() - 1) // 2], 0)
    upper_variance = jnp.maximum(2 * jnp.sum(jnp.maximum(offsets, 0) ** 2) / count, from_weights.sum())
    offsets = jnp.maximum(offsets, -_WINSORISED_DEVIATIONS * jnp.sqrt(upper_variance))
    variance = jnp.maximum(sample_variance(offsets, is_finite), from_weights.sum())

    thin = ess < min(_THIN_ESS, _THIN_SHARE * num_particles)
    from_thin = jnp.where(thin, jnp.maximum(from_weights, sample_variance(summary.log_increment, is_finite)), 0)
    thin_variance = jnp.minimum(from_thin.sum(), variance)
    error, thin_error = error_of_log_mean(jnp.stack([variance, thin_variance]), len(is_finite))
    error = jnp.sqrt(error**2 + (1 / count - 1 / len(is_finite)))  # How many repeats stay finite is random too.
    to_blame = (thin_error > _NOISY_ERROR) | (thin_variance > _THIN_BLAME * variance)
    return error, thin & to_blame & (error > _NOISY_ERROR)


def sample_variance(values: Float[Array, "N ..."], is_finite: Bool[Array, " N"]) -> Array:
    count = is_finite.sum().astype(values.dtype)
    return average((values - average(values, is_finite)[None]) ** 2, is_finite) * count / jnp.maximum(count - 1, 1)


def error_of_log_mean(variances: Float[Array, " n"], repeats: int) -> Float[Array, " n"]:
    """`_error_curve`, interpolated as a sum of ramps, which compiles to one kernel where `jnp.interp` takes ten."""
    deviations, errors = (table.astype(variances.dtype)[None] for table in _error_curve(repeats))
    ramps = jnp.clip((jnp.sqrt(variances)[:, None] - deviations[:, :-1]) / np.diff(deviations), 0, 1)
    # Past the table the error is nearly all bias, which grows as half the variance.
    return jnp.sum(ramps * np.diff(errors), axis=1) + jnp.maximum(variances - deviations[0, -1] ** 2, 0) / 2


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


def _inspect_model(problem: Problem, summary: FilterSummary) -> tuple[Codes, Codes]:
    """The status of each step's transition (the initial distribution at step 0) and observation, at one particle."""
    problem = detach(problem.factored())

    def inspect_state(distribution: object, x: Vector) -> Code:
        if isinstance(distribution, Distribution):
            return distribution_status(distribution, x)
        if problem.is_simulator:  # Floats hold its counts, and are exact only up to a size.
            inexact = (problem.whole_type is not None) & jnp.any(epsilon(x) * jnp.abs(x) > 2)
            return flag(inexact, Status.LOW_PRECISION)
        atoms = state_status(distribution, x)
        broken = ~jnp.isfinite(problem.log_density(distribution, x))
        return jnp.where(atoms != 0, atoms, flag(broken, Status.INVALID_MODEL))

    def one(x: Vector, parent: Vector, step: Step, transition_step: Step) -> tuple[Code, Code]:
        moved = inspect_state(problem.transition(parent, transition_step), x)
        observed = jnp.where(jnp.isnan(step.y).all(), 0, distribution_status(problem.observation(x, step), step.y))
        return select(step.k == 0, inspect_state(problem.initial(), x), moved), observed

    examples = summary.example_particle[0], summary.example_parent[0]
    return jax.vmap(one)(*examples, problem.steps, problem.transition_steps)
