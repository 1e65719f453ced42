"""The base class of inference methods, and what its verbs return."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.model import Model
from .._model.status import first_failure
from .._model.stored import Stored
from .._numerics.linalg import diagonal
from .._numerics.types import Codes, Key, Matrices, Scalar, Vectors
from .._pickling import public
from .prediction import Margins, Predicted, predict_from_gaussian
from .problem import Problem
from .recursion import Recursion
from .residuals import AtMode, FilterDraws, FilterMoments, Innovations
from .signal import signal_of_gaussian
from .validation import as_shaped, as_status, failure_status


@public
class Estimates(NamedTuple):
    """What a method's `smooth` and `filter` return. States are flat: `(T, p)` even where the user's is a scalar.

    Attributes:
        state: The estimate at each step, `(T, p)`.
        cov: Its covariance, `(T, p, p)`.
        log_likelihood: The log density of all the observations.
        status: A `Status` code for each step, for failures that spoil the log-likelihood and the states alike.
        state_status: The same for failures that spoil the states alone.
        mean: From `filter`: the mean, where it differs from `state`.
        lag_one_cov: From `smooth`: `Cov(x[k], x[k+1])`, `(T - 1, p, p)`. Left out, the result holds NaN.
        diagnostics: Any pytree, which the result passes on.

    Example:
        ```python
        found = sj.Estimates(state=jnp.zeros((5, 1)), cov=jnp.ones((5, 1, 1)), log_likelihood=-7.0)
        ```
    """

    state: Vectors
    cov: Matrices
    log_likelihood: Scalar
    status: Codes | None = None
    state_status: Codes | None = None
    mean: Vectors | None = None
    lag_one_cov: Float[Array, "T-1 p p"] | None = None
    diagnostics: Any = None


class Likelihood(NamedTuple):
    value: Scalar
    status: Codes


Run = Callable[["Method", Any], tuple[Any, Any]]


@public
class Method(Stored):
    """The base class of inference methods. A subclass implements the verbs that it can, as pure JAX functions.

    The library checks the arguments, compiles the call, adds statuses for bad data, an invalid model and numbers
    that are not finite, and builds the result. `filter` or `smooth` is enough for `log_likelihood`, `forecast`,
    `residuals` and `fit` too, and `smooth` for `signal`.
    Any other verb that is left out raises a `ValueError`. Fields are options; mark those that set a
    shape with `equinox.field(static=True)`.

    Attributes:
        is_random: Whether the method uses its `key`. If so, callers must give one, and `fit` averages over keys.

    Example:
        ```python
        class FlatFilter(sj.Method):  # The manual has a useful one: an ensemble Kalman filter.
            def filter(self, problem, key):
                state = jnp.zeros((problem.length, problem.size))
                log_likelihood = jax.vmap(problem.log_observation)(state, problem.steps).sum()
                return sj.Estimates(state, jnp.zeros((*state.shape, problem.size)), log_likelihood)

        assert sj.filter(sj.models.PaperTanh(), [0.3, 0.1], method=FlatFilter()).ok
        ```
    """

    is_random: ClassVar[bool] = False
    _reports_failures: ClassVar[bool] = False  # Whether its own statuses cover an invalid model and NaN.
    _ignores_trailing_gaps: ClassVar[bool] = False  # Whether missing steps at the end leave the likelihood alone.
    _takes_diffuse: ClassVar[bool] = False
    _forecasts_by_drawing: ClassVar[bool] = True

    def check(self, problem: Problem, verb: str) -> None:
        """Raise a `ValueError` if the method cannot run `verb` on this problem, whose arrays are traced."""

    def filter(self, problem: Problem, key: Key) -> Estimates:
        """Each state given the observations up to its step."""
        raise self._missing("filter")

    def smooth(self, problem: Problem, key: Key) -> Estimates:
        """Each state given all the observations."""
        raise self._missing("smooth")

    def sample(self, problem: Problem, key: Key, num_paths: int) -> tuple[Float[Array, "paths T p"], Codes | None]:
        """Paths from the joint posterior, and a status for each step or `None`."""
        raise self._missing("sample")

    def log_likelihood(self, problem: Problem, key: Key) -> tuple[Scalar, Codes | None]:
        """The log-likelihood, and a status for each step or `None`. By default, that of `filter` or `smooth`."""
        found = self._estimate(problem, key, "log_likelihood")
        return found.log_likelihood, found.status

    def _forecast(self, past: Problem, whole: Problem, key: Key) -> Predicted:
        """`whole` is `past` followed by the future steps. By default the last state is taken to be Gaussian."""
        found = self._estimate(past, key, "forecast")
        mean = found.state if found.mean is None else found.mean
        return predict_from_gaussian(
            whole, first_failure(found.status, found.state_status), mean[-1], found.cov[-1], jax.random.fold_in(key, 1)
        )

    def _signal(self, problem: Problem, key: Key) -> tuple[Margins, Codes]:
        if not self._implements("smooth"):
            raise self._missing("smooth, which signal needs")
        found = completed(self, problem, self.smooth(problem, key), "smooth")
        margins = signal_of_gaussian(problem, found.state, found.cov, jax.random.fold_in(key, 1))
        return margins, first_failure(found.status, found.state_status)

    def _one_step(self, problem: Problem, key: Key) -> Innovations | AtMode | FilterDraws | FilterMoments:
        """What the residuals' one-step predictions come from."""
        found = self._estimate(problem, key, "residuals")
        status = first_failure(found.status, found.state_status)
        return (
            FilterMoments(found.mean, found.cov, status) if self._implements("filter") else AtMode(found.state, status)
        )

    def _recursion(self) -> Recursion:
        raise ValueError(
            f"{type(self).__name__} cannot take one step at a time, as a stream needs; use method=Kalman() or "
            "method=Particle()."
        )

    def _may_pad(self, problem: Problem) -> bool:
        """Whether missing steps at the end leave every earlier result alone, random numbers included."""
        return False

    def _for_model(self, model: Model) -> "Method":
        """The same method, with whatever a model that is not traced lets it leave uncompiled."""
        return self

    def _run(self, verb: str, *arguments: Any) -> tuple[Any, Any]:
        """The verb's output, and any measure of its quality that `_select` needs."""
        return getattr(self, verb)(*arguments), None

    def _select(self, run: Run, operands: Any) -> tuple[Any, Any]:
        """`run(self, operands)`. A method with several variants may run each, and return the better."""
        return run(self, operands)

    def _estimate(self, problem: Problem, key: Key, needed_for: str) -> Any:
        for verb in ("filter", "smooth"):
            if self._implements(verb):
                return completed(self, problem, getattr(self, verb)(problem, key), verb)
        raise self._missing(needed_for)

    def _implements(self, verb: str) -> bool:
        return getattr(type(self), verb) is not getattr(Method, verb)

    def _missing(self, verb: str) -> ValueError:
        own = ", ".join(filter(self._implements, ("filter", "smooth", "sample", "log_likelihood"))) or "no verb"
        return ValueError(f"{type(self).__name__} has no {verb}; it implements {own}. Use another method.")

    @property
    def _particles_a_step(self) -> int:
        return 1

    def _for_gradient_steps(self, problems: list[Problem]) -> "Method":
        """A cheaper version for an optimiser's steps near these concrete problems. This one checks its result."""
        return self


def completed(method: Method, problem: Problem, found: Estimates, verb: str) -> Any:
    """`found` with its shapes checked and every optional array filled in."""
    source = f"{type(method).__name__}.{verb}"
    if not isinstance(found, Estimates):
        raise ValueError(f"{source} returned a {type(found).__name__}; it needs to return smoothjax.Estimates.")
    length, size = problem.length, problem.size
    state = as_shaped(found.state, (length, size), problem, f"state from {source}")
    cov = as_shaped(found.cov, (length, size, size), problem, f"cov from {source}")
    value = as_shaped(found.log_likelihood, (), problem, f"log_likelihood from {source}")
    mean = as_shaped(state if found.mean is None else found.mean, state.shape, problem, f"mean from {source}")
    lag_one_cov = jnp.full_like(cov[1:], jnp.nan) if found.lag_one_cov is None else found.lag_one_cov
    lag_one_cov = as_shaped(lag_one_cov, cov[1:].shape, problem, f"lag_one_cov from {source}")
    status, state_status = (as_status(codes, problem, source) for codes in (found.status, found.state_status))
    if not method._reports_failures:
        sound = jnp.all(jnp.isfinite(state + mean + jnp.sqrt(diagonal(cov))) & jnp.isfinite(cov).all(axis=2), axis=1)
        status = first_failure(status, failure_status(problem, state, sound, value))
    return Estimates(state, cov, value, status, state_status, mean, lag_one_cov, found.diagnostics)
