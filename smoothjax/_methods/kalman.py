"""The `Kalman` method."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._gaussian.inference import (
    Forward,
    Marginals,
    Needs,
    Summary,
    filter_chain,
    last_state,
    sample_chain,
    smooth_chain,
    summarise_chain,
)
from .._gaussian.score import chain_log_likelihood, chain_score, has_score_pass
from .._gaussian.smoother import System
from .._model.series import as_count
from .._model.status import Status, first_failure, flag, root_cause
from .._model.stored import Stored
from .._modes.multistart import NUM_DISPERSED
from .._modes.search import Options, find_path_mode
from .._numerics.linalg import SMALL
from .._numerics.random_streams import RandomStream
from .._numerics.trees import detach, namespace
from .._numerics.types import Codes, Key, Paths, Scalar, Vectors
from .._pickling import public
from .._problem.linearise import linearise, system
from .._problem.prediction import Margins, Predicted
from .._problem.problem import Problem
from .._problem.signal import signal_of_gaussian
from .._staging.memory import check_memory
from .base import Differentiator, Estimates, Likelihood, Method, users_verbs
from .extended import predict_from_last, run_chain
from .kalman_stream import KalmanRecursion


@public
class KalmanDiagnostics(Stored):
    """The diagnostics of `Kalman`.

    Attributes:
        standardised_innovations: The one-step prediction errors, shaped like an observation, each given the earlier
            components. They are independent standard normals if the model is right; NaN where `y` is missing,
            and during a diffuse start.

    Example:
        ```python
        result = sj.smooth(model, y)
        outliers = jnp.abs(result.diagnostics.standardised_innovations) > 3
        ```
    """

    standardised_innovations: Float[Array, "T *q"]

    def _summary(self) -> list[str]:
        errors = np.asarray(self.standardised_innovations)
        if np.isnan(errors).all():
            return []
        rms, largest = np.sqrt(np.nanmean(errors**2)), np.nanmax(np.abs(errors))
        return [f"standardised innovations: root mean square {rms:.2f}, largest {largest:.1f}"]


@public
class Kalman(Method):
    """The Kalman filter and RTS smoother, for Gaussian models.

    It is exact where the means are linear in the state, and linearises them at the filter's estimate otherwise.
    Any covariance may be singular.

    Attributes:
        num_starts: For a nonlinear model, the dispersed starts from which other modes are sought. That check takes
            far longer than the filter; 0 turns it off. A linear model needs none.
        square_root: Whether to carry square roots of the covariances at every size. By default a linear model in
            float64 with over 8 states or series carries the covariances, which is faster and needs twice the digits.
            Outside `jit` so does a smaller one, wherever those digits are enough.

    Example:
        ```python
        result = sj.smooth(model, y, method=sj.Kalman())
        ```

    References:
        - Kalman (1960). A new approach to linear filtering and prediction problems. Journal of Basic Engineering 82.
        - Rauch, Tung and Striebel (1965). Maximum likelihood estimates of linear dynamic systems. AIAA Journal 3.
        - Bierman (1977). Factorization Methods for Discrete Sequential Estimation. Academic Press.
        - de Jong (1991). The diffuse Kalman filter. Annals of Statistics 19.
    """

    num_starts: int = eqx.field(static=True, default=NUM_DISPERSED, kw_only=True)
    square_root: bool = eqx.field(static=True, default=False, kw_only=True)

    _checks_model: ClassVar[bool] = True
    _retired: ClassVar = ("_proper_start",)

    def __check_init__(self) -> None:
        object.__setattr__(self, "num_starts", as_count("num_starts", self.num_starts, 0))
        if not isinstance(self.square_root, bool):
            raise ValueError(f"square_root is {self.square_root!r}; it needs to be True or False.")

    def check(self, problem: Problem, verb: str) -> None:
        for name in ("initial", "transition", "observation"):
            if not getattr(problem._form, name).is_gaussian:
                kind = type(problem.initial() if name == "initial" else getattr(problem, name)(*problem.example))
                raise ValueError(
                    f"{name} returned a {kind.__name__} from {kind.__module__}; Kalman needs smoothjax's Normal or "
                    "MultivariateNormal. Use method=Particle() or method=Laplace()."
                )
        if verb != "log_likelihood":
            needed = 3 * problem.length * problem.size**2 * problem.dtype.itemsize
            check_memory(needed, "the length of y or the size of the state")

    def log_likelihood(self, problem: Problem, key: Key) -> Likelihood:
        if problem._form.is_linear and not self._seeks_modes(problem):
            return Likelihood(*chain_log_likelihood(linearise(problem._padded()), self.square_root))
        return Likelihood(*self._run(summarise_chain, problem)[1][:2])

    def smooth(self, problem: Problem, key: Key) -> Estimates:
        return _estimates(problem, *self._run(smooth_chain, problem))

    def filter(self, problem: Problem, key: Key) -> Estimates:
        return _estimates(problem, *self._run(filter_chain, problem))

    def sample(self, problem: Problem, key: Key, num_paths: int) -> tuple[Paths, Codes]:
        paths, summary = self._run(
            functools.partial(sample_chain, stream=RandomStream.of(key), num_paths=num_paths), problem
        )
        return paths, summary.status

    def _forecast(self, problem: Problem, future: Problem, key: Key) -> tuple[Predicted, Codes]:
        last, summary = self._run(last_state, problem)
        return predict_from_last(future, *last, is_checked=problem.length > 1), summary.status

    def _signal(self, problem: Problem, key: Key) -> tuple[Margins, Codes]:
        if "smooth" in users_verbs(type(self)):
            return super()._signal(problem, key)
        smoothed, summary = self._run(functools.partial(smooth_chain, of_signal=True), problem)
        margins = signal_of_gaussian(problem, smoothed.state, smoothed.cov, RandomStream.of(key))
        variance = namespace(margins).where(smoothed.undetermined, np.inf, margins.variance)
        return margins._replace(variance=variance), first_failure(summary.status, smoothed.status)

    def _residuals(self, problem: Problem, key: Key) -> tuple[Float[Array, "T q"], Codes]:
        summary = self._run(functools.partial(summarise_chain, innovations=True), problem)[1]
        return summary.innovations, summary.status

    def _score(self, problem: Problem, key: Key, by: Differentiator) -> tuple[Likelihood, Any]:
        if problem._form.is_linear and not self._seeks_modes(problem):
            if "padded" not in by.memory:
                by.memory["padded"] = problem._padded()
            padded = by.memory["padded"]._replace(model=problem.model)
            chain, of_matrices = linearise(padded), problem.size <= SMALL or by.varies(_matrices, problem)
            if has_score_pass(chain, of_matrices):
                score, summary = chain_score(chain, self.square_root, of_matrices)
                return Likelihood(*summary[:2]), by.gradient(_along_score, padded, score)[1]
        return super()._score(problem, key, by)

    def _for_search(self, problems: list[Problem]) -> "Kalman":
        return dataclasses.replace(self, num_starts=0) if any(map(self._seeks_modes, problems)) else self

    def _ignores_trailing_gaps(self, problem: Problem) -> bool:
        return True

    def _recursion(self) -> KalmanRecursion:
        return KalmanRecursion(self)

    def _seeks_modes(self, problem: Problem) -> bool:
        return (
            self.num_starts > 0 and not problem._form.has_gaussian_posterior and problem._form.is_twice_differentiable
        )

    def _run(self, verb: Callable[[Forward], tuple[Any, Summary]], problem: Problem) -> tuple[Any, Summary]:
        """`verb` of the chain. For a nonlinear model, flagged where another mode has real mass."""

        def with_means(forward: Forward) -> tuple[tuple[Any, Vectors], Summary]:
            output, summary = verb(forward)
            return (output, output.state if isinstance(output, Marginals) else forward.means), summary

        problem, name = problem._padded(), getattr(verb, "func", verb)
        needs = Needs(
            name not in (summarise_chain, last_state), name in (smooth_chain, sample_chain), name is sample_chain
        )
        (output, path), summary = run_chain(with_means, problem, self.square_root, needs)
        if not self._seeks_modes(problem):
            return output, summary
        mode = find_path_mode(problem, Options(num_dispersed=self.num_starts), first_start=path)
        # Other modes are reported only where the filter itself went well, since its failure is the likelier cause.
        elsewhere = (mode.ambiguous | mode.first_is_elsewhere) & ~summary.status.any()
        return output, summary._replace(status=root_cause(summary.status, flag(elsewhere, Status.MULTIPLE_MODES)))


def _matrices(problem: Problem) -> tuple[Array, Array]:
    arrays = system(problem)
    return arrays.transition_matrix, arrays.observation_matrix


def _along_score(problem: Problem, score: System) -> tuple[Scalar, None]:
    return system(problem).dot(score), None


def _estimates(problem: Problem, marginals: Marginals, summary: Summary) -> Estimates:
    xp = namespace(summary)
    errors = xp.where(xp.isnan(problem.steps.y), np.nan, detach(summary.innovations))
    diagnostics = KalmanDiagnostics(errors.reshape(-1, *problem.observation_shape))
    state, cov, lag_one_cov = marginals.state, marginals.cov_or_infinite, marginals.lag_one_cov
    return Estimates(state, cov, *summary[:2], marginals.status, lag_one_cov=lag_one_cov, diagnostics=diagnostics)
