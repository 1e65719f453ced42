"""What the verbs return. Under `vmap` every array gains leading axes, and the methods here follow them."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

from .._model.stored import Stored
from .._numerics.trees import is_traced
from .._numerics.types import Scalar
from .._pickling import public
from .._staging.stage import runs_on_host, to_device, to_host
from .report import Printable, as_frame, describe_status

States = Float[Array, "T *state"]
Covariances = Float[Array, "T *states"]
Names = Sequence[str] | str | None


def _tail(level: float) -> float:
    if not is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level is {level}; it needs to be between 0 and 1, such as 0.95.")
    return (1 - level) / 2


def gaussian_interval(centre: States, stderr: States, level: float) -> tuple[States, States]:
    half = -ndtri(_tail(level)).astype(stderr.dtype) * stderr
    return centre - half, centre + half


def quantile_interval(draws: Array, axis: int, level: float, method: str) -> tuple[States, States]:
    tail = _tail(level)
    low, high = jnp.quantile(draws, jnp.array([tail, 1 - tail], draws.dtype), axis=axis, method=method)
    return low, high


class Result(Printable):
    """What all results have.

    Attributes:
        status: One `Status` code a step.
    """

    status: Int[Array, " T"]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether every step is fine."""
        return (
            to_device((to_host(self.status) == 0).all(axis=-1))
            if runs_on_host(self.status) and not is_traced(self.status)
            else jnp.all(self.status == 0, axis=-1)
        )

    def _details(self) -> list[str]:
        return []

    def _summary(self) -> list[str]:
        title = f"{type(self).__name__}: {self.status.shape[-1]} steps"
        if self.status.ndim > 1:
            return [f"{title} in each of {self.ok.size} series, of which {int(self.ok.sum())} are ok"]
        lines = describe_status(self.status) + self._details()
        return [f"{title}, {'ok' if self.ok else 'NOT OK'}", *(f"  {line}" for line in lines)]

    def _require_one_series(self) -> None:
        if self.status.ndim > 1:
            raise ValueError("This result holds several series; pick one with jax.tree.map(lambda a: a[i], result).")


class Estimate(Result):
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

    def interval(self, level: float = 0.95) -> tuple[States, States]:
        """The low and high ends of the Gaussian interval about `state`.

        Args:
            level: The probability that the interval covers.

        Returns:
            `(low, high)`, each shaped like `state`.

        Example:
            ```python
            model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
            low, high = sj.smooth(model, y).interval(0.9)
            ```
        """
        return gaussian_interval(self.state, self.stderr, level)

    def to_frame(self, index: Any = None, names: Names = None, level: float = 0.95) -> Any:
        """A DataFrame of each component's estimate, `stderr`, `low` and `high`, and the step's `status`.

        Args:
            index: A label for each step. By default the steps are numbered.
            names: A name for each component.
            level: The probability between `low` and `high`.

        Returns:
            A pandas DataFrame with a row for each step.

        Example:
            ```python
            model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
            frame = sj.smooth(model, y).to_frame(index=range(2020, 2025), names=["a", "b", "c"])
            ```
        """
        self._require_one_series()
        low, high = self.interval(level)
        frame = as_frame({"": self.state, "stderr": self.stderr, "low": low, "high": high}, index, names, "state")
        return frame.assign(status=np.asarray(self.status))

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
        model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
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
        model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
        result = sj.filter(model, y)
        assert result.ok and result.mean.shape == (5, 3)
        ```
    """

    mean: States


@public
class SampleResult(Result):
    """Whole paths from the joint posterior.

    Attributes:
        paths: `(num_paths, T)` for a scalar state, `(num_paths, T, p)` for a vector.

    Example:
        ```python
        model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
        result = sj.sample(model, y, num_paths=100, key=jax.random.key(0))
        assert result.paths.shape == (100, 5, 3)
        ```
    """

    paths: Float[Array, "num_paths T *state"]

    def interval(self, level: float = 0.95) -> tuple[States, States]:
        """The low and high quantiles of the paths at each step.

        Args:
            level: The probability that the interval covers.

        Returns:
            `(low, high)`, each shaped like one path.

        Example:
            ```python
            model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
            result = sj.sample(model, y, num_paths=100, key=jax.random.key(0))
            low, high = result.interval(0.9)
            ```
        """
        return quantile_interval(self.paths, self.status.ndim - 1, level, "linear")

    def to_frame(self, index: Any = None, names: Names = None, level: float = 0.95) -> Any:
        """A DataFrame of each component's mean, `stderr`, `low` and `high` over the paths, and the step's `status`.

        Args:
            index: A label for each step. By default the steps are numbered.
            names: A name for each component.
            level: The probability between `low` and `high`.

        Returns:
            A pandas DataFrame with a row for each step.

        Example:
            ```python
            model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
            result = sj.sample(model, y, num_paths=100, key=jax.random.key(0))
            frame = result.to_frame(names=["a", "b", "c"])
            ```
        """
        self._require_one_series()
        low, high = self.interval(level)
        columns = {"": self.paths.mean(axis=0), "stderr": self.paths.std(axis=0), "low": low, "high": high}
        return as_frame(columns, index, names, "state").assign(status=np.asarray(self.status))

    def to_dict(self, name: str = "state") -> dict[str, np.ndarray]:
        """The paths as the posterior group that `arviz.from_dict` reads.

        Args:
            name: The variable's name.

        Returns:
            `{name: paths}`, with axes (chain, draw, step, ...).

        Example:
            ```python
            model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
            result = sj.sample(model, y, num_paths=100, key=jax.random.key(0))
            assert result.to_dict("x")["x"].shape == (1, 100, 5, 3)
            ```
        """
        self._require_one_series()
        return {name: np.asarray(self.paths)[None]}

    def _details(self) -> list[str]:
        return [f"{len(self.paths)} paths"]


@public
class Prediction(Stored):
    """The distribution of a quantity at each step: a forecast, or a part of a structural model.

    Attributes:
        mean: The mean, with one row a step.
        stderr: The standard deviation.

    Example:
        ```python
        model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
        result = sj.forecast(model, y, steps=2)
        mean, stderr = result.observation.mean, result.observation.stderr
        ```
    """

    mean: States
    stderr: States
    _draws: Float[Array, "draws steps *state"] | None = None
    _rank: int = eqx.field(static=True, default=1)

    def interval(self, level: float = 0.95) -> tuple[States, States]:
        """The low and high quantiles. They are values that the distribution can take: whole numbers for counts.

        Args:
            level: The probability that the interval covers.

        Returns:
            `(low, high)`, each shaped like `mean`.

        Example:
            ```python
            model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
            result = sj.forecast(model, y, steps=2)
            low, high = result.observation.interval(0.9)
            ```
        """
        if self._draws is None:
            return gaussian_interval(self.mean, self.stderr, level)
        return quantile_interval(self._draws, self.mean.ndim - self._rank, level, "nearest")

    def to_frame(self, index: Any = None, names: Names = None, level: float = 0.95) -> Any:
        """A DataFrame of each component's mean, `stderr`, `low` and `high`.

        Args:
            index: A label for each step. By default the steps are numbered.
            names: A name for each component.
            level: The probability between `low` and `high`.

        Returns:
            A pandas DataFrame with a row for each step.

        Example:
            ```python
            model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
            result = sj.forecast(model, y, steps=2)
            frame = result.state.to_frame(names=["a", "b", "c"])
            ```
        """
        if self.mean.ndim > self._rank:
            raise ValueError("This forecast holds several series; pick one with jax.tree.map(lambda a: a[i], result).")
        low, high = self.interval(level)
        return as_frame({"": self.mean, "stderr": self.stderr, "low": low, "high": high}, index, names, "mean")


@public
class ForecastResult(Result):
    """The steps after the last observation. `status` covers the past steps and then the future ones.

    Attributes:
        state: The future states.
        observation: The future observations.

    Example:
        ```python
        model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
        result = sj.forecast(model, y, steps=2)
        assert result.state.mean.shape == (2, 3) and result.observation.mean.shape == (2,)
        ```
    """

    state: Prediction
    observation: Prediction

    def to_frame(self, index: Any = None, names: Names = None, level: float = 0.95) -> Any:
        """The table of `observation`; `state` has a `to_frame` of its own.

        Args:
            index: A label for each step. By default the steps are numbered.
            names: A name for each component.
            level: The probability between `low` and `high`.

        Returns:
            A pandas DataFrame with a row for each step.

        Example:
            ```python
            model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
            result = sj.forecast(model, y, steps=2)
            frame = result.to_frame(index=[2025, 2026])
            ```
        """
        return self.observation.to_frame(index, names, level)

    def _details(self) -> list[str]:
        mean, stderr = (np.asarray(a[-1]) for a in (self.observation.mean, self.observation.stderr))
        mean, stderr = (np.array2string(a, precision=4, threshold=6) for a in (mean, stderr))
        return [f"the last {len(self.state.mean)} are forecast; the final observation is {mean} with stderr {stderr}"]
