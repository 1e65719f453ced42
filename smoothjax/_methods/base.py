"""The base class of inference methods, and what its verbs return."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks.validity import failure_status
from .._model.status import Status, first_failure, flag, root_cause
from .._model.stored import PlainMethods, Stored
from .._numerics.control import is_bare
from .._numerics.linalg import diagonal
from .._numerics.random_streams import RandomStream
from .._numerics.trees import namespace
from .._numerics.types import Codes, Key, Matrices, Paths, Scalar, Vectors
from .._pickling import public
from .._problem.approximating import residuals_about
from .._problem.prediction import Margins, Predicted, predict_from_gaussian
from .._problem.problem import Problem
from .._problem.residuals import quantile_residuals
from .._problem.signal import signal_of_gaussian
from .stream import Recursion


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
        estimates = sj.Estimates(state=jnp.zeros((5, 1)), cov=jnp.ones((5, 1, 1)), log_likelihood=-7.0)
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


class NoisyLikelihood(Likelihood):
    """The same pair, with the value's Monte Carlo error beside it."""

    stderr: Scalar


class Differentiator(Protocol):
    """What a fit gives a method, for one series."""

    memory: dict[str, Any]  # Kept from one evaluation to the next.

    def gradient(
        self, function: Callable[..., tuple[Scalar, Any]], problem: Problem, *arguments: Any
    ) -> tuple[Any, Any]:
        """`function(problem, *arguments)` as one stage: its second result, and the gradient of its first."""
        ...

    def varies(self, function: Callable[[Problem], Any], problem: Problem) -> bool:
        """Whether any result of `function` depends on a free parameter."""
        ...


_VERBS = ("filter", "smooth", "sample", "log_likelihood")


@public
class Method(Stored, PlainMethods):
    """The base class of inference methods. A subclass implements the verbs that it can, as pure JAX functions.

    The library checks the arguments, compiles the call, adds statuses for bad data, an invalid model and numbers
    that are not finite, and builds the result. `filter` or `smooth` is enough for `log_likelihood`, `forecast`,
    `residuals` and `fit` too, and `smooth` for `signal`. Any other verb that is left out raises a `ValueError`.
    The built-in methods implement the same verbs, so a subclass of one may override them and call `super()`.
    Fields are options; mark those that set a shape with `equinox.field(static=True)`.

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
    # Whether its own statuses cover an invalid model, a diffuse start and numbers that are not finite.
    _checks_model: ClassVar[bool] = False

    def check(self, problem: Problem, verb: str) -> None:
        """Raise a `ValueError` if the method cannot run `verb` on this problem, whose arrays are traced."""

    def filter(self, problem: Problem, key: Key) -> Estimates:
        """Each state given the observations up to its step."""
        raise _missing(self, "filter")

    def smooth(self, problem: Problem, key: Key) -> Estimates:
        """Each state given all the observations."""
        raise _missing(self, "smooth")

    def sample(self, problem: Problem, key: Key, num_paths: int) -> tuple[Float[Array, "paths T p"], Codes | None]:
        """Paths from the joint posterior, and a status for each step or `None`."""
        raise _missing(self, "sample")

    def log_likelihood(self, problem: Problem, key: Key) -> tuple[Scalar, Codes | None]:
        """The log-likelihood, and a status for each step or `None`. By default, that of `filter` or `smooth`."""
        estimates = _estimate(self, problem, key, "log_likelihood")
        return estimates.log_likelihood, estimates.status

    # The rest follow from the verbs above. A built-in method replaces one where it has an exact or a faster way.

    def _forecast(self, problem: Problem, future: Problem, key: Key) -> tuple[Predicted, Codes]:
        """Also the statuses of the past. The last state is taken to be Gaussian."""
        estimates = _estimate(self, problem, key, "forecast")
        predicted = predict_from_gaussian(future, estimates.mean[-1], estimates.cov[-1], RandomStream.of(key).at(1))
        return predicted, first_failure(estimates.status, estimates.state_status)

    def _signal(self, problem: Problem, key: Key) -> tuple[Margins, Codes]:
        if not _implements(self, "smooth"):
            raise _missing(self, "smooth, which signal needs")
        estimates = completed(self, problem, self.smooth(problem, key), "smooth")
        margins = signal_of_gaussian(problem, estimates.state, estimates.cov, RandomStream.of(key).at(1))
        return margins, first_failure(estimates.status, estimates.state_status)

    def _residuals(self, problem: Problem, key: Key) -> tuple[Float[Array, "T q"], Codes]:
        estimates = _estimate(self, problem, key, "residuals")
        status, stream = first_failure(estimates.status, estimates.state_status), RandomStream.of(key).at(1)
        if _implements(self, "filter"):
            return quantile_residuals(problem, (estimates.mean, estimates.cov), stream), status
        return residuals_about(problem, estimates.state, status, stream)

    def _score(self, problem: Problem, key: Key, by: Differentiator) -> tuple[Likelihood, Any]:
        """For a fit: the log-likelihood, and its gradient in the free parameters."""
        return by.gradient(_differentiated, problem, self, key)

    def _for_search(self, problems: list[Problem]) -> "Method":
        """A cheaper version for a fit's steps near these concrete problems. This one then checks the result."""
        return self

    def _ignores_trailing_gaps(self, problem: Problem) -> bool:
        """Whether missing steps at the end leave the likelihood alone, so that series can share a traced length."""
        return False

    def _recursion(self) -> Recursion:
        raise ValueError(
            f"{type(self).__name__} cannot take one step at a time, as a stream needs; use method=Kalman() or "
            "method=Particle()."
        )


@functools.cache
def users_verbs(kind: type[Method]) -> frozenset[str]:
    """The hooks that a user's class has written. Those are promised traced arrays, at the series' own length."""
    users = [base for base in kind.__mro__ if base.__module__ != "smoothjax" and base not in Method.__mro__]
    return frozenset(name for name in ("check", *_VERBS) if any(name in vars(base) for base in users))


def _differentiated(problem: Problem, method: Method, key: Key) -> tuple[Scalar, Likelihood]:
    likelihood = own_likelihood(method, problem, key)
    return likelihood.value, Likelihood(*likelihood)


def _implements(method: Method, verb: str) -> bool:
    own = getattr(type(method), verb)
    return own is not getattr(Method, verb) and not getattr(own, "refuses", False)


def _missing(method: Method, verb: str) -> ValueError:
    own = ", ".join(name for name in _VERBS if _implements(method, name)) or "no verb"
    return ValueError(f"{type(method).__name__} has no {verb}; it implements {own}. Use another method.")


def _estimate(method: Method, problem: Problem, key: Key, needed_for: str) -> Any:
    for verb in ("filter", "smooth"):
        if _implements(method, verb):
            return completed(method, problem, getattr(method, verb)(problem, key), verb)
    raise _missing(method, needed_for)


def _as_shaped(value: Any, shape: tuple[int, ...], problem: Problem, name: str) -> Array:
    value = (np if is_bare() else jnp).asarray(value)
    if value.shape != shape:
        raise ValueError(f"The {name} has shape {value.shape}; it needs shape {shape}.")
    return value if value.dtype == problem.dtype and is_bare() else value.astype(problem.dtype)


def _as_status(codes: Any, problem: Problem, source: str) -> Codes:
    codes = (np if is_bare() else jnp).asarray(np.zeros(problem.length, np.int32) if codes is None else codes)
    if codes.shape != (problem.length,) or not jnp.issubdtype(codes.dtype, jnp.integer):
        raise ValueError(f"The status from {source} needs to be None, or a Status code for each of the steps.")
    return codes.astype(np.int32)


def completed(method: Method, problem: Problem, estimates: Estimates, verb: str) -> Any:
    """What `smooth` or `filter` returned, with its shapes checked and every optional array filled in."""
    source, length, size = f"{type(method).__name__}.{verb}", problem.length, problem.size
    if not isinstance(estimates, Estimates):
        raise ValueError(f"{source} returned a {type(estimates).__name__}; it needs to return smoothjax.Estimates.")

    def shaped(name: str, shape: tuple[int, ...], default: Any = None) -> Array:
        value = getattr(estimates, name)
        return _as_shaped(default if value is None else value, shape, problem, f"{name} from {source}")

    state, cov, value = (
        shaped("state", (length, size)),
        shaped("cov", (length, size, size)),
        shaped("log_likelihood", ()),
    )
    mean = shaped("mean", state.shape, state)
    lag_one_cov = shaped(
        "lag_one_cov", cov[1:].shape, namespace(cov).broadcast_to(cov.dtype.type(np.nan), cov[1:].shape)
    )
    status, state_status = (_as_status(codes, problem, source) for codes in (estimates.status, estimates.state_status))
    if not method._checks_model:
        sound = jnp.all(jnp.isfinite(state + mean + jnp.sqrt(diagonal(cov))) & jnp.isfinite(cov).all(axis=2), axis=1)
        status = first_failure(status, failure_status(problem, state, sound, value))
    elif verb in users_verbs(type(method)):  # A variance may be infinite, after a diffuse start.
        unsound = ~jnp.isfinite(state + mean + 0 * value).all(axis=1) | ~(diagonal(cov) >= 0).all(axis=1)
        status = root_cause(status, flag(unsound & ~(status | state_status).any(), Status.NOT_FINITE))
    return Estimates(state, cov, value, status, state_status, mean, lag_one_cov, estimates.diagnostics)


def own_likelihood(method: Method, problem: Problem, key: Key) -> NoisyLikelihood:
    """The same for `log_likelihood`."""
    source, returned = f"{type(method).__name__}.log_likelihood", method.log_likelihood(problem, key)
    value, status = (
        _as_shaped(returned[0], (), problem, f"value from {source}"),
        _as_status(returned[1], problem, source),
    )
    if not method._checks_model or "log_likelihood" in users_verbs(type(method)):
        status = jnp.where(status.any() | jnp.isfinite(value), status, status.at[-1].set(Status.NOT_FINITE))
    likelihood = NoisyLikelihood(value, status)
    likelihood.stderr = getattr(returned, "stderr", np.zeros((), problem.dtype))  # pyright: ignore
    return likelihood


def own_paths(method: Method, problem: Problem, key: Key, num_paths: int) -> tuple[Paths, Codes]:
    """The same for `sample`."""
    source, (paths, status) = f"{type(method).__name__}.sample", method.sample(problem, key, num_paths)
    paths = _as_shaped(paths, (num_paths, problem.length, problem.size), problem, f"array of paths from {source}")
    status = _as_status(status, problem, source)
    if not method._checks_model:
        status = first_failure(
            status, failure_status(problem, paths[0], jnp.isfinite(paths).all(axis=(0, 2)), jnp.zeros(()))
        )
    return paths, status
