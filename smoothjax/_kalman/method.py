"""The `Kalman` method."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inference.method import Filtered, Likelihood, Method, Predicted, Sampled, Smoothed
from .._inference.prediction import predict_gaussian
from .._inference.problem import Problem
from .._model.checks import check_memory
from .._model.distributions.continuous import Gaussian
from .._numerics.random_streams import Stream
from .._numerics.trees import detach
from .._numerics.types import Key
from .backward import draw_paths, smoothed_moments
from .forward import Pass, run_filter
from .likelihood import likelihood, standardised_innovation
from .value_rounding import cancelled_variance


class KalmanDiagnostics(eqx.Module):
    """The diagnostics of `Kalman`.

    Attributes:
        standardised_innovations: The one-step prediction errors, shaped like an observation, each given the earlier
            components. They are independent standard normals if the model is right; NaN where `y` is missing.
    """

    standardised_innovations: Float[Array, "T *q"]

    def _summary(self) -> list[str]:
        errors = np.asarray(self.standardised_innovations)
        if np.isnan(errors).all():
            return []
        rms, largest = np.sqrt(np.nanmean(errors**2)), np.nanmax(np.abs(errors))
        return [f"standardised innovations: root mean square {rms:.2f}, largest {largest:.1f}"]


class Kalman(Method):
    """The Kalman filter and RTS smoother, for Gaussian models.

    It is exact where the means are linear in the state, and linearises them at the filter's estimate otherwise.
    Any covariance may be singular.
    """

    _forecasts_by_drawing: ClassVar[bool] = False

    def _check(self, problem: Problem, verb: str) -> None:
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

    def _log_likelihood(self, problem: Problem, key: Key) -> Likelihood:
        return likelihood(problem, run_filter(problem))

    def _smooth(self, problem: Problem, key: Key) -> Smoothed:
        forward = run_filter(problem, linking=True)
        found = likelihood(problem, forward)
        moments = smoothed_moments(forward)
        return Smoothed(
            *moments, found, cancelled_variance(problem, forward, moments.cov), _diagnostics(problem, forward)
        )

    def _filter(self, problem: Problem, key: Key) -> Filtered:
        forward = run_filter(problem)
        mean, cov, found = forward.mean, forward.posterior.cov, likelihood(problem, forward)
        return Filtered(mean, cov, mean, found, found.status, _diagnostics(problem, forward))

    def _sample(self, problem: Problem, key: Key, num_paths: int) -> Sampled:
        forward = run_filter(problem, linking=True, for_draws=True)
        paths = draw_paths(forward, Stream.split(key, (problem.length,)), num_paths)
        return Sampled(paths, likelihood(problem, forward).status)

    def _forecast(self, past: Problem, whole: Problem, key: Key) -> Predicted:
        forward = run_filter(past)
        return predict_gaussian(whole, likelihood(past, forward).status, forward.mean[-1], forward.posterior.cov[-1])


def _diagnostics(problem: Problem, forward: Pass) -> KalmanDiagnostics:
    errors = jnp.where(jnp.isnan(problem.steps.y), jnp.nan, jax.vmap(standardised_innovation)(detach(forward)))
    return KalmanDiagnostics(errors.reshape(-1, *problem.observation_shape))
