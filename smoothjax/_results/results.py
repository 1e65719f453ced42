"""What the verbs return. Under `vmap` every array gains leading axes, and the methods here follow them."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._model.stored import Stored
from .._numerics.trees import is_traced
from .._numerics.types import Scalar
from .._pickling import public
from .._staging.stage import runs_on_host, to_device, to_host
from .posterior import Names, Posterior, States, Summarised, require_one_series
from .report import Printable, as_frame, describe_status

Covariances = Float[Array, "T *states"]


class Result(Printable):
    """What all results have.

    Attributes:
        status: One `Status` code a step.
    """

    status: Int[Array, " T"]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether every step is fine."""
        if is_traced(self.status) or not runs_on_host(self.status):
            return jnp.all(self.status == 0, axis=-1)
        return to_device((to_host(self.status) == 0).all(axis=-1))

    def _details(self) -> list[str]:
        return []

    def _summary(self) -> list[str]:
        title = f"{type(self).__name__}: {self.status.shape[-1]} steps"
        if self.status.ndim > 1:
            return [f"{title} in each of {self.ok.size} series, of which {int(self.ok.sum())} are ok"]
        lines = describe_status(self.status) + self._details()
        return [f"{title}, {'ok' if self.ok else 'NOT OK'}", *(f"  {line}" for line in lines)]

    def _table(self, columns: dict[str, Any], index: Any, names: Names, default: str = "state") -> Any:
        require_one_series(self.status.ndim - 1)
        return as_frame(columns, index, names, default).assign(status=np.asarray(self.status))


class Estimate(Result, Summarised):
    """What `smooth` and `filter` both return.

    Attributes:
        state: The estimate at each step: `(T,)` for a scalar state, `(T, p)` for a vector.
        cov: Its covariance, `(T,)` or `(T, p, p)`.
        stderr: Its standard errors, shaped like `state`.
        log_likelihood: The log density of all the observations.
        diagnostics: The method's own measures of how the computation went.
    """

    state: States
    cov: Covariances
    stderr: States
    log_likelihood: Scalar
    diagnostics: Any

    def _posterior(self) -> Posterior:
        return Posterior(self.state, self.stderr, self.status.ndim - 1)

    def _details(self) -> list[str]:
        stderr = np.atleast_1d(np.median(np.asarray(self.stderr), axis=0))
        shown = ", ".join(f"{value:.3g}" for value in stderr[:6]) + ", ..." * (len(stderr) > 6)
        lines = [f"log-likelihood {self.log_likelihood:.3f}", f"median standard error {shown}"]
        return lines + getattr(self.diagnostics, "_summary", list)()


@public
class SmoothResult(Estimate):
    """The states given all the observations.

    Attributes:
        lag_one_cov: `Cov(x[k], x[k+1])`, with T - 1 entries.

    Example:
        ```python
        result = sj.smooth(model, y)
        assert result.ok and result.state.shape == result.stderr.shape == (5, 3)
        ```
    """

    lag_one_cov: Covariances


@public
class FilterResult(Estimate):
    """Each state given the observations up to its step. `state` is the mode, and `cov` its inverse information.

    Attributes:
        mean: The filtering distribution's mean.

    Example:
        ```python
        result = sj.filter(model, y)
        assert result.ok and result.mean.shape == (5, 3)
        ```
    """

    mean: States


@public
class SampleResult(Result, Summarised):
    """Whole paths from the joint posterior.

    Attributes:
        paths: `(num_paths, T)` for a scalar state, `(num_paths, T, p)` for a vector.

    Example:
        ```python
        result = sj.sample(model, y, num_paths=100, key=jax.random.key(0))
        assert result.paths.shape == (100, 5, 3)
        ```
    """

    paths: Float[Array, "num_paths T *state"]

    def _posterior(self) -> Posterior:
        batch, xp = self.status.ndim - 1, jnp if is_traced(self) else np
        paths = xp.asarray(self.paths)
        return Posterior(paths.mean(axis=batch), paths.std(axis=batch), batch, self.paths)

    def to_dict(self, name: str = "state") -> dict[str, np.ndarray]:
        """The paths as the posterior group that `arviz.from_dict` reads.

        Args:
            name: The variable's name.

        Returns:
            `{name: paths}`, with axes (chain, draw, step, ...).

        Example:
            ```python
            result = sj.sample(model, y, num_paths=100, key=jax.random.key(0))
            assert result.to_dict("x")["x"].shape == (1, 100, 5, 3)
            ```
        """
        require_one_series(self.status.ndim - 1)
        return {name: np.asarray(self.paths)[None]}

    def _details(self) -> list[str]:
        return [f"{len(self.paths)} paths"]


@public
class Prediction(Stored, Summarised):
    """The distribution of a quantity at each step: a forecast, or a part of a structural model.

    The ends of its `interval` are values that it can take: whole numbers for counts.

    Attributes:
        mean: The mean, with one row a step.
        stderr: The standard deviation.

    Example:
        ```python
        result = sj.forecast(model, y, steps=2)
        mean, stderr = result.observation.mean, result.observation.stderr
        ```
    """

    mean: States
    stderr: States
    _draws: Float[Array, "draws steps *state"] | None = None
    _rank: int = eqx.field(static=True, default=1)

    def _posterior(self) -> Posterior:
        return Posterior(self.mean, self.stderr, self.mean.ndim - self._rank, self._draws, exact_values=True)


@public
class ForecastResult(Result):
    """The steps after the last observation. `status` covers the past steps and then the future ones.

    Attributes:
        state: The future states.
        observation: The future observations.

    Example:
        ```python
        result = sj.forecast(model, y, steps=2)
        assert result.state.mean.shape == (2, 3) and result.observation.mean.shape == (2,)
        ```
    """

    state: Prediction
    observation: Prediction

    def to_frame(self, index: Any = None, names: Names = None, level: float = 0.95) -> Any:
        """`observation.to_frame`; `state` has a table of its own."""
        return self.observation.to_frame(index, names, level)

    def _details(self) -> list[str]:
        mean, stderr = (np.asarray(a[-1]) for a in (self.observation.mean, self.observation.stderr))
        mean, stderr = (np.array2string(a, precision=4, threshold=6) for a in (mean, stderr))
        return [f"the last {len(self.state.mean)} are forecast; the final observation is {mean} with stderr {stderr}"]
