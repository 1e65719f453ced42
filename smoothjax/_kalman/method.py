"""The `Kalman` method."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inference.method import Estimates, Likelihood, Method
from .._inference.prediction import Predicted, predict_gaussian
from .._inference.problem import Problem
from .._model.distributions.continuous import Gaussian
from .._model.stored import Stored
from .._numerics.memory import check_memory
from .._numerics.random_streams import RandomStream
from .._numerics.trees import detach
from .._numerics.types import Codes, Key, Paths
from .._pickling import public
from .backward import draw_paths, smoothed_moments
from .forward import FilterRecord, run_filter
from .likelihood import likelihood, standardised_innovation
from .value_rounding import smoothed_variance_status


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
    Any covariance may be singular. It has no options.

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

    _reports_failures: ClassVar[bool] = True
    _ignores_trailing_gaps: ClassVar[bool] = True
    _forecasts_by_drawing: ClassVar[bool] = False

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
        return likelihood(problem, run_filter(problem))

    def smooth(self, problem: Problem, key: Key) -> Estimates:
        forward = run_filter(problem, smoothing=True)
        found = likelihood(problem, forward)
        state, cov, lag_one_cov = smoothed_moments(forward)
        state_status = smoothed_variance_status(problem, forward, cov)
        return Estimates(state, cov, *found, state_status, None, lag_one_cov, _diagnostics(problem, forward))

    def filter(self, problem: Problem, key: Key) -> Estimates:
        forward = run_filter(problem)
        mean, cov, found = forward.mean, forward.posterior.cov, likelihood(problem, forward)
        return Estimates(mean, cov, *found, diagnostics=_diagnostics(problem, forward))

    def sample(self, problem: Problem, key: Key, num_paths: int) -> tuple[Paths, Codes]:
        forward = run_filter(problem, smoothing=True, for_draws=True)
        paths = draw_paths(forward, RandomStream.split(key, (problem.length,)), num_paths)
        return (paths, likelihood(problem, forward).status)

    def _forecast(self, past: Problem, whole: Problem, key: Key) -> Predicted:
        forward = run_filter(past)
        return predict_gaussian(whole, likelihood(past, forward).status, forward.mean[-1], forward.posterior.cov[-1])


def _diagnostics(problem: Problem, forward: FilterRecord) -> KalmanDiagnostics:
    errors = jnp.where(jnp.isnan(problem.steps.y), jnp.nan, jax.vmap(standardised_innovation)(detach(forward)))
    return KalmanDiagnostics(errors.reshape(-1, *problem.observation_shape))
