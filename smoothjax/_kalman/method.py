"""The `Kalman` method."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inference.binding import may_be_diffuse
from .._inference.method import Estimates, Likelihood, Method
from .._inference.modes.multistart import NUM_DISPERSED
from .._inference.modes.search import find_path_modes
from .._inference.modes.state_equation import has_gaussian_posterior, is_twice_differentiable
from .._inference.prediction import Margins, Predicted
from .._inference.problem import Problem
from .._inference.residuals import Innovations
from .._inference.signal import signal_design, signal_of_gaussian
from .._model.distributions.continuous import Gaussian
from .._model.model import Model
from .._model.series import as_count
from .._model.status import Status, first_failure, flag, root_cause
from .._model.stored import Stored
from .._numerics.memory import check_memory
from .._numerics.trees import detach, is_traced
from .._numerics.types import Codes, Key, Paths, Vectors
from .._pickling import public
from . import verbs
from .recursion import KalmanRecursion


@public
class KalmanDiagnostics(Stored):
    """The diagnostics of `Kalman`.

    Attributes:
        standardised_innovations: The one-step prediction errors, shaped like an observation, each given the earlier
            components. They are independent standard normals if the model is right; NaN where `y` is missing,
            and during a diffuse start.

    Example:
        ```python
        model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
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

    Example:
        ```python
        model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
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
    _proper_start: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    _reports_failures: ClassVar[bool] = True
    _ignores_trailing_gaps: ClassVar[bool] = True
    _takes_diffuse: ClassVar[bool] = True
    _forecasts_by_drawing: ClassVar[bool] = False

    def __check_init__(self) -> None:
        object.__setattr__(self, "num_starts", as_count("num_starts", self.num_starts, 0))
        if not isinstance(self.square_root, bool):
            raise ValueError(f"square_root is {self.square_root!r}; it needs to be True or False.")

    def check(self, problem: Problem, verb: str) -> None:
        example = problem.example
        returned = {
            "initial": problem.initial(),
            "transition": problem.transition(*example),
            "observation": problem.observation(*example),
        }
        for name, distribution in returned.items():
            if not isinstance(distribution, Gaussian):
                raise ValueError(
                    f"{name} returned a {type(distribution).__name__} from {type(distribution).__module__}; Kalman "
                    "needs smoothjax's Normal or MultivariateNormal. Use method=Particle() or method=Laplace()."
                )
        if verb != "log_likelihood":
            needed = 3 * problem.length * problem.size**2 * problem.dtype.itemsize
            check_memory(needed, "the length of y or the size of the state")

    def log_likelihood(self, problem: Problem, key: Key) -> Likelihood:
        means, summary = verbs.summary(self._narrowed(problem), self.square_root)
        return Likelihood(summary.log_likelihood, self._status(problem, means, summary))

    def smooth(self, problem: Problem, key: Key) -> Estimates:
        moments, summary, state_status = verbs.smooth(self._narrowed(problem), self.square_root)
        return self._estimates(problem, moments, summary)._replace(state_status=state_status)

    def filter(self, problem: Problem, key: Key) -> Estimates:
        return self._estimates(problem, *verbs.filter(self._narrowed(problem), self.square_root))

    def sample(self, problem: Problem, key: Key, num_paths: int) -> tuple[Paths, Codes]:
        paths, means, summary = verbs.sample(self._narrowed(problem), key, num_paths)
        return paths, self._status(problem, means, summary)

    def _forecast(self, past: Problem, whole: Problem, key: Key) -> Predicted:
        predicted, means, summary = verbs.forecast(self._narrowed(past), whole, self.square_root)
        return predicted._replace(status=predicted.status.at[: past.length].set(self._status(past, means, summary)))

    def _signal(self, problem: Problem, key: Key) -> tuple[Margins, Codes]:
        design = signal_design(problem)
        moments, summary, state_status = verbs.smooth(self._narrowed(problem), self.square_root, design)
        margins = signal_of_gaussian(problem, moments.state, moments.cov, key)
        if design is not None:
            margins = margins._replace(variance=jnp.where(moments.undetermined, jnp.inf, margins.variance))
        return margins, first_failure(self._status(problem, moments.state, summary), state_status)

    def _one_step(self, problem: Problem, key: Key) -> Innovations:
        means, summary = verbs.summary(self._narrowed(problem), self.square_root, innovations=True)
        return Innovations(summary.innovations, self._status(problem, means, summary))

    def _estimates(self, problem: Problem, moments: verbs.Moments, summary: verbs.Summary) -> Estimates:
        state, cov, lag_one_cov, undetermined = moments
        if self._narrowed(problem).may_be_diffuse:
            cov = jnp.where(undetermined[:, None] & np.eye(problem.size, dtype=bool)[None], jnp.inf, cov)
        errors = jnp.where(jnp.isnan(problem.steps.y), jnp.nan, detach(summary.innovations))
        diagnostics = KalmanDiagnostics(errors.reshape(-1, *problem.observation_shape))
        status = self._status(problem, state, summary)
        return Estimates(state, cov, summary.log_likelihood, status, lag_one_cov=lag_one_cov, diagnostics=diagnostics)

    def _status(self, problem: Problem, path: Vectors, summary: verbs.Summary) -> Codes:
        """The filter's statuses; and for a nonlinear model, where `path` is not at the only mode with real mass."""
        status = summary.status
        if self.num_starts == 0 or has_gaussian_posterior(problem) or not is_twice_differentiable(problem):
            return status
        modes = find_path_modes(detach(problem.factored()), self.num_starts, first_start=detach(path))
        # Other modes are reported only where the filter itself went well, since its failure is the likelier cause.
        elsewhere = (modes.ambiguous | modes.first_is_elsewhere) & ~status.any()
        return root_cause(status, flag(elsewhere, Status.MULTIPLE_MODES))

    def _for_model(self, model: Model) -> "Kalman":
        try:
            return dataclasses.replace(self, _proper_start=not is_traced(model) and not may_be_diffuse(model))
        except (TypeError, AttributeError, IndexError):
            return self  # Binding the model meets the same error, and explains it.

    def _recursion(self) -> KalmanRecursion:
        return KalmanRecursion()

    def _may_pad(self, problem: Problem) -> bool:
        return True

    def _narrowed(self, problem: Problem) -> Problem:
        return dataclasses.replace(problem, may_be_diffuse=False) if self._proper_start else problem

    def _for_gradient_steps(self, problems: list[Problem]) -> "Kalman":
        return self if all(map(has_gaussian_posterior, problems)) else dataclasses.replace(self, num_starts=0)
