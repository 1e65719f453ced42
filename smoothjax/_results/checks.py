"""What `signal` and `residuals` return."""

import pickle
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._pickling import public
from .posterior import Names, Posterior, Summarised, require_one_series
from .report import component_names
from .results import Result

Observations = Float[Array, "T *q"]

# Ljung and Box's test looks at this many lags, or a fifth of the series if that is less: the usual rule.
_MOST_LAGS, _LAG_SHARE = 10, 0.2
# With fewer residuals than this there is under two lags, and the tests' asymptotic distributions mean nothing.
_LEAST_TESTED = 10
# Printed tests are marked below the conventional level; and no more series than fit a screen are shown.
_SIGNIFICANCE, _MOST_PRINTED = 0.05, 6


class _Labelled(Result):
    """A result shaped like `y`, which keeps a pandas `y`'s labels."""

    # Pickled, since a static field must be hashable, and an index is not.
    _labels: bytes | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def index(self) -> Any:
        """The index of a pandas `y`; otherwise `None`."""
        return self._unpacked()[0]

    def _unpacked(self) -> tuple[Any, list[str] | None]:
        return (None, None) if self._labels is None else pickle.loads(self._labels)

    def _table(self, columns: dict[str, Any], index: Any, names: Names, default: str = "mean") -> Any:
        own_index, own_names = self._unpacked()
        index, names = own_index if index is None else index, own_names if names is None else names
        return super()._table(columns, index, names, default)


def labels_of(y: Any) -> bytes | None:
    if not (hasattr(y, "iloc") and hasattr(y, "index")):
        return None
    names = [str(name) for name in y.columns] if y.ndim == 2 and y.shape[1] > 1 and y.columns.is_unique else None
    return pickle.dumps((y.index, names))


@public
class SignalResult(_Labelled, Summarised):
    """The observation's mean given all the data, at every step. It leaves out the observation's own noise.

    Attributes:
        mean: The posterior mean of the signal, shaped like `y`.
        stderr: Its posterior standard deviation.

    Example:
        ```python
        low, high = sj.signal(model, y).interval(0.95)
        ```
    """

    mean: Observations
    stderr: Observations
    _draws: Float[Array, "draws T *q"] | None

    def _posterior(self) -> Posterior:
        return Posterior(self.mean, self.stderr, self.status.ndim - 1, self._draws)

    def _details(self) -> list[str]:
        return [f"median standard error {np.median(np.asarray(self.stderr)):.3g}"]


@public
class ResidualResult(_Labelled):
    """One-step-ahead errors, which are independent standard normals if the model is right. Printed, it tests that.

    Attributes:
        values: The residuals, shaped like `y`; NaN at gaps and during a diffuse start.

    Example:
        ```python
        print(sj.residuals(model, y))
        ```
    """

    values: Observations

    def to_frame(self, index: Any = None, names: Names = None) -> Any:
        """A DataFrame of each component's residual, and the step's `status`.

        Args:
            index: A label for each step. By default those of a pandas `y`, or the steps.
            names: A name for each component. By default the columns of a pandas `y`.

        Returns:
            A pandas DataFrame with a row for each step.
        """
        return self._table({"": self.values}, index, names, "residual")

    @property
    def p_values(self) -> dict[str, np.ndarray]:
        """Of the tests of `"autocorrelation"` (Ljung and Box), `"normality"` (Jarque and Bera) and `"constant
        variance"` (the last third against the first). Each has one entry for each component of `y`."""
        require_one_series(self.status.ndim - 1)
        table = np.asarray(self.values, float).reshape(len(self.status), -1)
        p_values = np.array([_tests(column) for column in table.T]).T.reshape(3, *self.values.shape[1:])
        return dict(zip(("autocorrelation", "normality", "constant variance"), p_values, strict=True))

    def _details(self) -> list[str]:
        table, lines = np.asarray(self.values, float).reshape(len(self.status), -1), []
        names, p_values = component_names(self._unpacked()[1], table.shape[1], "y"), self.p_values
        for i, name in enumerate(names[:_MOST_PRINTED]):
            seen = table[~np.isnan(table[:, i]), i]
            moments = f", mean {seen.mean():.2f}, standard deviation {seen.std():.2f}" if len(seen) else ""
            lines.append(f"{name}: {len(seen)} residuals{moments}")
            for test, values in p_values.items():
                p = values.ravel()[i]
                verdict = "too few to test" if np.isnan(p) else f"p = {p:.3f}" + "  rejected" * bool(p < _SIGNIFICANCE)
                lines.append(f"  {'no ' * (test == 'autocorrelation') + test:<20}{verdict}")
        return lines + [f"and {len(names) - _MOST_PRINTED} more series; see p_values"] * (len(names) > _MOST_PRINTED)


def autocorrelations(values: Float[np.ndarray, " T"], lags: int) -> tuple[np.ndarray, np.ndarray]:
    """At lags 1 to `lags`, and the number of pairs behind each. Gaps keep their places, so that a lag is a time."""
    seen = ~np.isnan(values)
    centred = np.where(seen, values - np.nanmean(values), 0)
    products = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)])
    pairs = np.array([np.sum(seen[lag:] & seen[:-lag]) for lag in range(1, lags + 1)])
    return products / (centred @ centred), pairs


def _tests(values: Float[np.ndarray, " T"]) -> tuple[Any, Any, Any]:
    from scipy import stats  # It takes half a second to import.

    seen = values[~np.isnan(values)]
    count = len(seen)
    if count < _LEAST_TESTED or not np.ptp(seen) > 0:
        return np.nan, np.nan, np.nan
    correlations, pairs = autocorrelations(values, min(_MOST_LAGS, int(_LAG_SHARE * count)))
    portmanteau = count * (count + 2) * np.sum(correlations[pairs > 0] ** 2 / pairs[pairs > 0])
    third = round(count / 3)
    ratio = stats.f(third, third).cdf(np.sum(seen[-third:] ** 2) / np.sum(seen[:third] ** 2))
    return stats.chi2.sf(portmanteau, np.sum(pairs > 0)), stats.jarque_bera(seen)[1], 2 * min(ratio, 1 - ratio)


@public
class LaggedResult(Result, Summarised):
    """A stream's last states given all that has arrived, oldest first.

    Attributes:
        k: Each row's step. Until enough have arrived the first are negative, and their rows are NaN.
        state: The estimates.
        cov: Their covariances.
        stderr: Their standard errors.

    Example:
        ```python
        recent = sj.stream(model, y[:3], lag=1).lagged
        assert recent.k.tolist() == [1, 2] and recent.state.shape == (2, 3)
        ```
    """

    k: Int[Array, " rows"]
    state: Float[Array, "rows *state"]
    cov: Float[Array, "rows *states"]
    stderr: Float[Array, "rows *state"]

    def _posterior(self) -> Posterior:
        return Posterior(self.state, self.stderr, self.status.ndim - 1)
