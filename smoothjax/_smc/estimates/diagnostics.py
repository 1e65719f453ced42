"""What `Particle` reports of its own computation."""

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._model.stored import Stored
from ..._numerics.linalg import wrap
from ..._numerics.trees import detach, namespace
from ..._numerics.types import Scalar
from ..._pickling import public
from ..._problem.problem import Problem
from ..._results.report import name_steps
from ..backward.modes import Modes
from ..filter import FilterSummary
from ..pooling import Pooled, RepeatMask, average, resolved_variance

# A Gaussian has 0.3% of its mass beyond three standard errors. A tenth there is twice a 95% interval's error rate,
# and well clear of the noise in the paths that estimate it.
_FAR, _SECOND_MODE_MASS = 3.0, 0.1


@public
class ParticleDiagnostics(Stored):
    """The diagnostics of `Particle`. N is the number of repeats; the informations are averages over them.

    Attributes:
        filter_ess: The effective sample size of the filter's weights, `(N, T)`.
        backward_ess: That of the backward weights at the mode, `(N, T)`.
        iterations: The points that the search tried after its start, `(N, T)`.
        widened: Where the mixture was widened, `(N, T)`.
        repeat_states: Each repeat's estimate, `(N, T, ...)`.
        repeat_log_likelihoods: Each repeat's log-likelihood, `(N,)`.
        monte_carlo_stderr: The Monte Carlo standard error of `state`; NaN with one repeat.
        log_likelihood_stderr: The root mean square error of `log_likelihood`, its downward bias included.
        observed_information: Minus the Hessian of each step's objective. Under a guide, a direction that the
            next state fixes gets about a thousand times the inverse of its variance, in place of infinity.
        complete_information: The same with the backward weights held fixed.
        cross_information: Between `x[k]` (rows) and `x[k+1]`, with T - 1 entries; `None` from `filter`.
        far_mass: The posterior probability beyond 3 standard errors of `state`, in the worst component, `(T,)`.
        second_mode: Where `far_mass` is over 0.1, so that a Gaussian interval misleads, `(T,)`.
        guided: Whether the guided filter gave this result, and not the bootstrap filter.

    Example:
        ```python
        model, y = sj.models.PaperTanh(), [0.3, -1.2, 0.8, 2.1, -0.4]
        error = sj.smooth(model, y, key=jax.random.key(0)).diagnostics.log_likelihood_stderr
        ```
    """

    filter_ess: Float[Array, "N T"]
    backward_ess: Float[Array, "N T"]
    iterations: Int[Array, "N T"]
    widened: Bool[Array, "N T"]
    repeat_states: Float[Array, "N T *state"]
    repeat_log_likelihoods: Float[Array, " N"]
    monte_carlo_stderr: Float[Array, "T *state"]
    log_likelihood_stderr: Scalar
    observed_information: Float[Array, "T *states"]
    complete_information: Float[Array, "T *states"]
    cross_information: Float[Array, "T-1 *states"] | None
    far_mass: Float[Array, " T"]
    second_mode: Bool[Array, " T"]
    guided: Bool[Array, ""] | bool = False

    def _summary(self) -> list[str]:
        least = [np.asarray(ess).mean(axis=0).min() for ess in (self.filter_ess, self.backward_ess)]
        lines = [
            f"Monte Carlo error {np.median(self.monte_carlo_stderr):.2g} in the state (median), "
            f"{self.log_likelihood_stderr:.2g} in the log-likelihood",
            f"least effective sample size {least[0]:.0f} (filter), "
            + f"{least[1]:.0f} (backward), " * bool(np.isfinite(least[1]))
            + f"as the mean of {len(self.filter_ess)} {'guided' if self.guided else 'bootstrap'} repeats",
        ]
        if self.second_mode.any():
            lines.append(
                f"a second mode or a long tail at {name_steps(self.second_mode)}: "
                "estimate +- 1.96 stderr misleads there; use sample() for intervals"
            )
        return lines


def diagnose(
    problem: Problem,
    summary: FilterSummary,
    modes: Modes,
    cross: Float[Array, "N T p p"] | None,
    draws: Float[Array, "N n T p"],
    included: RepeatMask,
    pooled: Pooled,
    log_likelihood_stderr: Scalar,
    guided: bool,
) -> ParticleDiagnostics:
    xp = namespace(summary)
    spread = average(wrap(modes.state - pooled.state[None], problem.period) ** 2, included)
    variance = resolved_variance(pooled.state, pooled.cov)
    far = wrap(draws - pooled.state[None, None], problem.period) ** 2 > _FAR**2 * variance[None, None]
    far_mass = average(far.astype(problem.dtype).mean(axis=1), included).max(axis=-1)
    return ParticleDiagnostics(
        filter_ess=summary.ess,
        backward_ess=modes.backward_ess,
        iterations=modes.iterations,
        widened=modes.widened,
        repeat_states=problem.to_state_shape(modes.state),
        repeat_log_likelihoods=summary.log_increment.sum(axis=1),
        monte_carlo_stderr=problem.to_state_shape(detach(xp.sqrt(spread / (included.sum(axis=0)[:, None] - 1)))),
        log_likelihood_stderr=log_likelihood_stderr,
        observed_information=problem.to_cov_shape(average(modes.observed_information, pooled.members)),
        complete_information=problem.to_cov_shape(average(modes.complete_information, pooled.members)),
        cross_information=None if cross is None else problem.to_cov_shape(average(cross, pooled.members)[:-1]),
        far_mass=far_mass,
        second_mode=far_mass > _SECOND_MODE_MASS,
        guided=xp.array(guided),
    )


def diagnose_moments(
    problem: Problem,
    summary: FilterSummary,
    mean: Float[Array, "T p"],
    included: RepeatMask,
    log_likelihood_stderr: Scalar,
) -> ParticleDiagnostics:
    """For a simulator, which has no backward pass. What belongs to one is NaN."""
    xp = namespace(summary)
    variance = average((summary.mean - mean[None]) ** 2, included) / (included.sum(axis=0)[:, None] - 1)
    unknown = problem.to_cov_shape(xp.full((*mean.shape, problem.size), np.nan, problem.dtype))
    return ParticleDiagnostics(
        filter_ess=summary.ess,
        backward_ess=xp.full_like(summary.ess, np.nan),
        iterations=xp.zeros(summary.ess.shape, np.int32),
        widened=xp.zeros(summary.ess.shape, bool),
        repeat_states=problem.to_state_shape(summary.mean),
        repeat_log_likelihoods=summary.log_increment.sum(axis=1),
        monte_carlo_stderr=problem.to_state_shape(detach(xp.sqrt(variance))),
        log_likelihood_stderr=log_likelihood_stderr,
        observed_information=unknown,
        complete_information=unknown,
        cross_information=None,
        far_mass=xp.full(len(mean), np.nan, problem.dtype),
        second_mode=xp.zeros(len(mean), bool),
        guided=xp.array(False),
    )
