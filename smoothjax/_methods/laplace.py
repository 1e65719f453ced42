"""The `Laplace` method."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._checks.linearity import linearity_status, needs_linearity_check
from .._checks.validity import validity
from .._gaussian.information import Policy, Quadratic, is_undetermined
from .._gaussian.markov import is_lost_in_rounding
from .._model.series import as_count, as_tolerance
from .._model.status import Status, first_failure, flag, is_fatal, root_cause, with_diffuse_failure
from .._model.stored import Stored
from .._modes.expansion import Trajectory
from .._modes.laplace import Approximation, Held, approximate, draw_about_mode, hold, surrogate
from .._modes.multistart import NUM_DISPERSED
from .._modes.search import MAX_ITERATIONS, Options, PathMode, find_path_mode
from .._numerics.ascent import Termination
from .._numerics.control import is_bare
from .._numerics.derivatives import mask_failed
from .._numerics.linalg import diagonal, factorise_covariance, row_sums
from .._numerics.random_streams import RandomStream
from .._numerics.trees import detach, namespace, previous
from .._numerics.types import Codes, Key, Matrices, Paths, Scalar, Vectors
from .._pickling import public
from .._problem.problem import Problem
from .._staging.memory import check_memory
from .._staging.padding import pad, trim
from .._staging.stage import stage
from .base import Differentiator, Estimates, Likelihood, Method

# In standard errors, and as fine as each type resolves on ordinary data. A last Newton step about squares them.
_TOLERANCE = {"float32": 1e-2, "float64": 1e-5}
# A failed search is reported at the steps whose score is at least this share of the worst, in squared standard errors.
_UNSETTLED_SHARE = 0.25


@public
class LaplaceDiagnostics(Stored):
    """The diagnostics of `Laplace`.

    Attributes:
        iterations: The paths that the search tried after its start.

    Example:
        ```python
        iterations = sj.smooth(model, y, method=sj.Laplace()).diagnostics.iterations
        ```
    """

    iterations: Int[Array, ""]

    def _summary(self) -> list[str]:
        return [f"{int(self.iterations)} iterations"]


@public
class Laplace(Method):
    """The mode of the whole path and a Gaussian about it, for models whose posterior has one mode.

    It uses no particles, so it suits states of many components. It has no `filter`. Where `initial` and
    `transition` are built-in Gaussians whose covariance does not depend on the state, components may be noiseless.

    Attributes:
        tolerance: The distance from the mode, in standard errors, at which the search takes a last Newton step and
            stops. By default 0.01 in float32 and 0.00001 in float64.
        max_iterations: The most paths that the search may try.
        num_starts: The dispersed starts from which other modes are sought, beside two that follow the data. A
            model whose posterior is seen to be log-concave needs none.

    Example:
        ```python
        result = sj.smooth(model, y, method=sj.Laplace())
        ```

    References:
        - Durbin and Koopman (2012). Time Series Analysis by State Space Methods, second edition, chapter 10.
        - Jacobson and Mayne (1970). Differential Dynamic Programming.
    """

    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=MAX_ITERATIONS, kw_only=True)
    num_starts: int = eqx.field(static=True, default=NUM_DISPERSED, kw_only=True)

    _checks_model: ClassVar[bool] = True

    def __check_init__(self) -> None:
        object.__setattr__(self, "tolerance", as_tolerance(self.tolerance))
        object.__setattr__(self, "max_iterations", as_count("max_iterations", self.max_iterations))
        object.__setattr__(self, "num_starts", as_count("num_starts", self.num_starts, 0))

    def check(self, problem: Problem, verb: str) -> None:
        problem.require_density("Laplace")
        needed = 12 * problem.length * problem.size**2 * problem.dtype.itemsize
        check_memory(needed, "the length of y or the size of the state")

    def log_likelihood(self, problem: Problem, key: Key) -> Likelihood:
        mode, padded = self._find_mode(problem)
        return (_likelihood_at if is_bare() or problem._form.has_traced_closure else _with_surrogate)(padded, mode)

    def smooth(self, problem: Problem, key: Key) -> Estimates:
        mode, padded = self._find_mode(problem)
        laplace = _approximate(padded, mode)
        moments = laplace.covariances()
        indefinite = ~namespace(laplace).isfinite(laplace.policy.noise.log_determinant).all()
        cov, lag_one_cov = (mask_failed(x, indefinite, problem) for x in moments)
        likelihood, diagnostics = _likelihood(padded, mode, laplace, moments[0]), LaplaceDiagnostics(mode.iterations)
        return Estimates(laplace.trajectory.path, cov, *likelihood, lag_one_cov=lag_one_cov, diagnostics=diagnostics)

    def filter(self, problem: Problem, key: Key) -> Estimates:
        raise ValueError(
            "Laplace has no filter, since it finds all the states at once; use method=Particle() or method=Kalman()."
        )

    filter.refuses = True  # pyright: ignore[reportFunctionMemberAccess]

    def sample(self, problem: Problem, key: Key, num_paths: int) -> tuple[Paths, Codes]:
        mode, padded = self._find_mode(problem)
        laplace = _approximate(padded, mode)
        paths, status = (
            draw_about_mode(padded, laplace, RandomStream.of(key), num_paths),
            _likelihood(padded, mode, laplace).status,
        )
        # A draw that follows a noiseless equation may leave the region where the transition is defined.
        invalid = ~namespace(paths).isfinite(paths).all(axis=(0, 2)) & ~status.any()
        return paths, root_cause(status, flag(invalid, Status.INVALID_MODEL))

    def _score(self, problem: Problem, key: Key, by: Differentiator) -> tuple[Likelihood, Any]:
        mode, padded = self._find_mode(problem, by.memory.get("mode"))
        by.memory["mode"] = mode.trajectory if mode.status == Termination.CONVERGED else None
        laplace = _approximate(padded, mode)
        cov, lag_one_cov = laplace.covariances()
        held = hold(padded, laplace, cov, lag_one_cov, mode.width)
        return _likelihood(padded, mode, laplace, cov), by.gradient(_surrogate, padded, held)[1]

    def _for_search(self, problems: list[Problem]) -> "Laplace":
        return self if all(each._form.is_log_concave for each in problems) else dataclasses.replace(self, num_starts=0)

    def _ignores_trailing_gaps(self, problem: Problem) -> bool:
        return problem._form.has_additive_noise

    def _find_mode(self, problem: Problem, near: Trajectory | None = None) -> tuple[PathMode, Problem]:
        tolerance, padded = self.tolerance or _TOLERANCE[problem.dtype.name], problem._padded()
        options = Options(problem._form.has_additive_noise, self.num_starts, tolerance, self.max_iterations)
        return find_path_mode(padded, options, near=near), padded


def _approximate(problem: Problem, mode: PathMode) -> Approximation:
    return approximate(problem, mode, problem._form.has_additive_noise)


def _likelihood(problem: Problem, mode: PathMode, laplace: Approximation, cov: Matrices | None = None) -> Likelihood:
    (path, _, _), quadratic, policy, _ = fixed = detach(laplace)
    xp, cov = namespace(path), fixed.covariances()[0] if cov is None else detach(cov)
    unsettled, indefinite = (
        xp.nan_to_num((policy.noise_score * policy.noise_step).max(axis=1)),
        ~xp.isfinite(policy.noise.log_determinant),
    )
    # The recursion runs backwards, so it fails first at the latest such step.
    failed = root_cause(
        xp.where(unsettled >= _UNSETTLED_SHARE * unsettled.max(), mode.status, 0),
        flag(indefinite & ~xp.append(indefinite[1:], False), Status.NOT_POSITIVE_DEFINITE),
    )
    information = diagonal(policy.information if quadratic.pair is None else quadratic.pair[1])[:, -problem.size :]
    imprecise = flag(is_lost_in_rounding(information, diagonal(cov)), Status.LOW_PRECISION)
    # Without a proper mode to compare with, other modes say nothing more.
    later = root_cause(failed, imprecise, flag(mode.ambiguous & ~failed.any(), Status.MULTIPLE_MODES))
    if needs_linearity_check(problem):
        spread = pad((path, cov), problem.length)
        later = xp.where(later.any(), later, trim(_linearity_status(problem, *spread), problem._count))
    value = mask_failed(laplace.log_likelihood, failed.any(), problem)
    return Likelihood(value, first_failure(_model_status(problem, path, quadratic, policy), later))


@stage
def _linearity_status(problem: Problem, path: Vectors, cov: Matrices) -> Codes:
    spread = path, jax.vmap(lambda each: factorise_covariance(each).root)(cov)
    return linearity_status(problem, spread, previous(spread))


def _model_status(problem: Problem, path: Vectors, quadratic: Quadratic, policy: Policy) -> Codes:
    xp, (state, observed, *_) = namespace(path), validity(problem, path, previous(path))
    terms = quadratic.log_density
    if quadratic.pair is None:  # A noiseless component is no fault, and a transition's NaN shows in the defect.
        state, terms = xp.where(state == Status.NO_DENSITY, 0, state), terms + 0 * row_sums(quadratic.defect)
    finite = xp.isfinite(terms)
    code = root_cause(state, xp.where(finite & (observed == Status.NO_DENSITY), 0, observed))
    failure = xp.where(terms == -np.inf, Status.IMPOSSIBLE_OBSERVATION, Status.INVALID_MODEL)
    status = xp.where(finite | (code == Status.NO_DENSITY), code, failure).astype(np.int32)
    if quadratic.pair is not None or not problem.may_be_diffuse:
        return status
    return with_diffuse_failure(
        status, is_undetermined(policy.information[0], quadratic.precision[0] == 0) & ~is_fatal(status).any()
    )


def _surrogate(problem: Problem, held: Held) -> tuple[Scalar, None]:
    return surrogate(problem, held), None


def _likelihood_at(problem: Problem, mode: PathMode) -> Likelihood:
    return _likelihood(problem, mode, _approximate(problem, mode))


_with_surrogate = eqx.filter_custom_jvp(_likelihood_at)


@_with_surrogate.def_jvp
def _(primals: tuple[Problem, PathMode], tangents: tuple[Problem, None]) -> tuple[Likelihood, Likelihood]:
    """What the surrogate holds is computed by plain code, so a second derivative goes through it."""
    problem, mode = primals
    laplace = _approximate(problem, mode)
    moments = laplace.covariances()
    likelihood, held = _likelihood(problem, mode, laplace, moments[0]), hold(problem, laplace, *moments, 1)
    slope = eqx.filter_jvp(lambda problem: surrogate(problem, held), (problem,), tangents[:1])[1]
    slope = (
        jnp.zeros_like(likelihood.value)
        if slope is None
        else slope * jnp.where(jnp.isnan(likelihood.value), jnp.nan, 1)
    )
    return likelihood, Likelihood(slope.astype(problem.dtype), None)  # pyright: ignore[reportArgumentType]
