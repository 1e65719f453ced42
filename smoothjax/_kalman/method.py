"""The `Kalman` method."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inference.method import Estimates, Likelihood, Method
from .._inference.modes.multistart import NUM_DISPERSED
from .._inference.modes.search import find_path_modes
from .._inference.modes.state_equation import has_gaussian_posterior, is_twice_differentiable
from .._inference.prediction import Predicted, predict_gaussian
from .._inference.problem import Problem
from .._model.distributions.continuous import Gaussian
from .._model.series import as_count
from .._model.status import Status, flag, root_cause
from .._model.stored import Stored
from .._numerics.memory import check_memory
from .._numerics.random_streams import RandomStream
from .._numerics.trees import detach
from .._numerics.types import Codes, Key, Paths
from .._pickling import public
from .square_root.backward import draw_paths, smoothed_moments
from .square_root.forward import FilterRecord, run_filter
from .square_root.likelihood import likelihood, standardised_innovation
from .square_root.value_rounding import smoothed_variance_status


@public
class KalmanDiagnostics(Stored):
    """The diagnostics of `Kalman`.

    Attributes:
        standardised_innovations: The one-step prediction errors, shaped like an observation, each given the earlier
            components. They are independent standard normals if the model is right; NaN where `y` is missing.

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

    Example:
        ```python
        model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
        result = sj.smooth(model, y, method=sj.Kalman())
        ```

    References:
        - Kalman (1960). A new approach to linear filtering and prediction problems. Journal of Basic Engineering 82.
        - Rauch, Tung and Striebel (1965). Maximum likelihood estimates of linear dynamic systems. AIAA Journal 3.
        - Bierman (1977). Factorization Methods for Discrete Sequential Estimation. Academic Press.
    """

    num_starts: int = eqx.field(static=True, default=NUM_DISPERSED, kw_only=True)

    _reports_failures: ClassVar[bool] = True
    _ignores_trailing_gaps: ClassVar[bool] = True
    _forecasts_by_drawing: ClassVar[bool] = False

    def __check_init__(self) -> None:
        object.__setattr__(self, "num_starts", as_count("num_starts", self.num_starts, 0))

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
        return self._likelihood(problem, run_filter(problem))

    def smooth(self, problem: Problem, key: Key) -> Estimates:
        forward = run_filter(problem, smoothing=True)
        found = self._likelihood(problem, forward)
        state, cov, lag_one_cov = smoothed_moments(forward)
        state_status = smoothed_variance_status(problem, forward, cov)
        return Estimates(state, cov, *found, state_status, None, lag_one_cov, _diagnostics(problem, forward))

    def filter(self, problem: Problem, key: Key) -> Estimates:
        forward = run_filter(problem)
        mean, cov, found = forward.mean, forward.posterior.cov, self._likelihood(problem, forward)
        return Estimates(mean, cov, *found, diagnostics=_diagnostics(problem, forward))

    def sample(self, problem: Problem, key: Key, num_paths: int) -> tuple[Paths, Codes]:
        forward = run_filter(problem, smoothing=True, for_draws=True)
        paths = draw_paths(forward, RandomStream.split(key, (problem.length,)), num_paths)
        return (paths, self._likelihood(problem, forward).status)

    def _forecast(self, past: Problem, whole: Problem, key: Key) -> Predicted:
        forward = run_filter(past)
        return predict_gaussian(
            whole, self._likelihood(past, forward).status, forward.mean[-1], forward.posterior.cov[-1]
        )

    def _likelihood(self, problem: Problem, forward: FilterRecord) -> Likelihood:
        value, status = likelihood(problem, forward)
        if self.num_starts == 0 or has_gaussian_posterior(problem) or not is_twice_differentiable(problem):
            return Likelihood(value, status)
        modes = find_path_modes(detach(problem.factored()), self.num_starts, first_start=detach(forward.mean))
        # Other modes are reported only where the filter itself went well, since its failure is the likelier cause.
        elsewhere = (modes.ambiguous | modes.first_is_elsewhere) & ~status.any()
        return Likelihood(value, root_cause(status, flag(elsewhere, Status.MULTIPLE_MODES)))

    def _for_gradient_steps(self, problems: list[Problem]) -> "Kalman":
        return self if all(map(has_gaussian_posterior, problems)) else Kalman(num_starts=0)


def _diagnostics(problem: Problem, forward: FilterRecord) -> KalmanDiagnostics:
    errors = jnp.where(jnp.isnan(problem.steps.y), jnp.nan, jax.vmap(standardised_innovation)(detach(forward)))
    return KalmanDiagnostics(errors.reshape(-1, *problem.observation_shape))
