"""The `Laplace` method."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._inference.method import Estimates, Likelihood, Method
from .._inference.modes.multistart import NUM_DISPERSED
from .._inference.modes.search import MAX_ITERATIONS
from .._inference.modes.state_equation import has_additive_noise, has_gaussian_posterior
from .._inference.prediction import Predicted, predict_from_gaussian
from .._inference.problem import Problem
from .._inference.residuals import AtMode
from .._model.series import as_count, as_tolerance
from .._model.status import Status, first_failure, flag, root_cause
from .._model.stored import Stored
from .._numerics.derivatives import mask_failed
from .._numerics.memory import check_memory
from .._numerics.random_streams import RandomStream
from .._numerics.types import Codes, Key, Paths
from .._pickling import public
from . import over_noises, over_states
from .approximation import Approximation, tangent_status

# In standard errors, and as fine as each type resolves on ordinary data. A last Newton step about squares them.
_TOLERANCE = {"float32": 1e-2, "float64": 1e-5}


@public
class LaplaceDiagnostics(Stored):
    """The diagnostics of `Laplace`.

    Attributes:
        iterations: The paths that the search tried after its start.

    Example:
        ```python
        model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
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
            linear Gaussian model needs none.

    Example:
        ```python
        model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
        result = sj.smooth(model, y, method=sj.Laplace())
        ```

    References:
        - Durbin and Koopman (2012). Time Series Analysis by State Space Methods, second edition, chapter 10.
        - Jacobson and Mayne (1970). Differential Dynamic Programming.
    """

    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=MAX_ITERATIONS, kw_only=True)
    num_starts: int = eqx.field(static=True, default=NUM_DISPERSED, kw_only=True)

    _reports_failures: ClassVar[bool] = True
    _takes_diffuse: ClassVar[bool] = True

    def __check_init__(self) -> None:
        object.__setattr__(self, "tolerance", as_tolerance(self.tolerance))
        object.__setattr__(self, "max_iterations", as_count("max_iterations", self.max_iterations))
        object.__setattr__(self, "num_starts", as_count("num_starts", self.num_starts, 0))

    def check(self, problem: Problem, verb: str) -> None:
        problem.require_density("Laplace")
        needed = 12 * problem.length * problem.size**2 * problem.dtype.itemsize
        check_memory(needed, "the length of y or the size of the state")

    def _approximate(self, problem: Problem) -> tuple[Approximation, Likelihood]:
        form = over_noises if has_additive_noise(problem) else over_states
        tolerance = self.tolerance or _TOLERANCE[problem.dtype.name]
        fit = form.approximate(problem.factored(), self.num_starts, tolerance, self.max_iterations)
        # Without a proper mode to compare with, other modes say nothing more.
        ambiguous = flag(fit.ambiguous & ~fit.search_status.any(), Status.MULTIPLE_MODES)
        later = root_cause(fit.search_status, flag(fit.imprecise, Status.LOW_PRECISION), ambiguous)
        later = jnp.where(later.any(), later, tangent_status(problem, fit.mode, fit.cov))
        value = mask_failed(fit.log_likelihood, fit.search_status.any(), problem)
        return fit, Likelihood(value, first_failure(fit.model_status, later))

    def log_likelihood(self, problem: Problem, key: Key) -> Likelihood:
        return self._approximate(problem)[1]

    def smooth(self, problem: Problem, key: Key) -> Estimates:
        fit, likelihood = self._approximate(problem)
        cov, lag_one_cov = (mask_failed(x, fit.indefinite, problem) for x in (fit.cov, fit.lag_one_cov))
        diagnostics = LaplaceDiagnostics(fit.iterations)
        return Estimates(fit.mode, cov, *likelihood, lag_one_cov=lag_one_cov, diagnostics=diagnostics)

    def filter(self, problem: Problem, key: Key) -> Estimates:
        raise ValueError(
            "Laplace has no filter, since it finds all the states at once; use method=Particle() or method=Kalman()."
        )

    def sample(self, problem: Problem, key: Key, num_paths: int) -> tuple[Paths, Codes]:
        fit, likelihood = self._approximate(problem)
        normals = jax.vmap(lambda s: s.normal((problem.size, num_paths)))(RandomStream.split(key, (problem.length,)))
        paths = fit.draw(normals.astype(problem.dtype))
        # A draw that follows a noiseless equation may leave the region where the transition is defined.
        invalid = ~jnp.isfinite(paths).all(axis=(0, 2)) & ~likelihood.status.any()
        return paths, root_cause(likelihood.status, flag(invalid, Status.INVALID_MODEL))

    def _for_gradient_steps(self, problems: list[Problem]) -> "Laplace":
        return self if all(map(has_gaussian_posterior, problems)) else dataclasses.replace(self, num_starts=0)

    def _may_pad(self, problem: Problem) -> bool:
        return has_additive_noise(problem)

    def _one_step(self, problem: Problem, key: Key) -> AtMode:
        fit, likelihood = self._approximate(problem)
        return AtMode(fit.mode, likelihood.status)

    def _forecast(self, past: Problem, whole: Problem, key: Key) -> Predicted:
        fit, likelihood = self._approximate(past)
        return predict_from_gaussian(whole, likelihood.status, fit.mode[-1], fit.cov[-1], key)
