"""What `Particle` reports of its own computation."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._inference.problem import Problem
from .._model.stored import Stored
from .._numerics.linalg import wrap
from .._numerics.trees import detach
from .._numerics.types import Matrices, Scalar
from .._pickling import public
from .._results.report import name_steps
from .backward.modes import Modes
from .forward import FilterSummary
from .paths import Paths
from .pooling import Pooled, RepeatMask, average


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
        log_likelihood_stderr: That of `log_likelihood`, by the jackknife; NaN with one repeat.
        observed_information: Minus the Hessian of each step's objective.
        complete_information: The same with the backward weights held fixed.
        cross_information: Between `x[k]` (rows) and `x[k+1]`, with T - 1 entries; `None` from `filter`.
        far_mass: The posterior probability beyond 3 standard errors of `state`, in the worst component, `(T,)`.
        second_mode: Where `far_mass` is over 0.1, so that a Gaussian interval misleads, `(T,)`.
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

    def _summary(self) -> list[str]:
        least = [np.asarray(ess).mean(axis=0).min() for ess in (self.filter_ess, self.backward_ess)]
        lines = [
            f"Monte Carlo error {np.median(self.monte_carlo_stderr):.2g} in the state (median), "
            f"{self.log_likelihood_stderr:.2g} in the log-likelihood",
            f"least effective sample size {least[0]:.0f} (filter), {least[1]:.0f} (backward), "
            f"as the mean of {len(self.filter_ess)} repeats",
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
    draws: Paths,
    is_finite_repeat: RepeatMask,
    pooled: Pooled,
    cov: Matrices,
    cross: Matrices | None,
) -> ParticleDiagnostics:
    spread = average(wrap(modes.state - pooled.state, problem.period) ** 2, is_finite_repeat)
    far = wrap(draws - pooled.state, problem.period) ** 2 > 9 * jnp.diagonal(cov, axis1=1, axis2=2)
    far_mass = average(far.astype(problem.dtype).mean(axis=1), is_finite_repeat).max(axis=-1)
    each = summary.log_increment.sum(axis=1)
    return ParticleDiagnostics(
        filter_ess=summary.ess,
        backward_ess=modes.backward_ess,
        iterations=modes.iterations,
        widened=modes.widened,
        repeat_states=problem.vectors(modes.state),
        repeat_log_likelihoods=each,
        monte_carlo_stderr=problem.vectors(detach(jnp.sqrt(spread / (is_finite_repeat.sum(axis=0)[:, None] - 1)))),
        log_likelihood_stderr=_jackknife_stderr(detach(each)),
        observed_information=problem.matrices(pooled.information),
        complete_information=problem.matrices(average(modes.complete_information, is_finite_repeat)),
        cross_information=None if cross is None else problem.matrices(cross),
        far_mass=far_mass,
        second_mode=far_mass > 0.1,
    )


def _jackknife_stderr(log_likelihoods: Float[Array, " N"]) -> Scalar:
    """Of the log of the mean. Unlike the delta method, it grows without bound when one repeat dominates."""
    logs = log_likelihoods - log_likelihoods.max()
    top = jnp.arange(len(logs)) == jnp.argmax(logs)
    without_top = jax.nn.logsumexp(jnp.where(top, -jnp.inf, logs))
    left_out = jnp.where(top, without_top, jnp.log(jnp.exp(logs).sum() - jnp.exp(logs)))
    return jnp.sqrt((len(logs) - 1) * jnp.var(left_out))
