"""What `fit_each` returns."""

import collections
import operator
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..._extras import require
from ..._methods.base import Method
from ..._model.model import Model
from ..._pickling import public
from ..._problem.binding import may_be_diffuse
from ..._results.report import Printable
from ..result import FitResult, Request, member

_MOST_ROWS, _MOST_REASONS = 40, 3


@public
class FitEachResult(Printable):
    """A fit for each series. `[i]` is one of them, as a `FitResult`.

    Attributes:
        model: The fitted models, as one whose arrays have a leading axis over the series.
        stderr: The same for the standard errors.
        log_likelihood: Each series' own; NaN where its fit could not start.
        aic: Each fit's AIC.
        ok: Each fit's verdict.
        reason: Why each search stopped.

    Example:
        ```python
        fits = sj.fit_each(model, sj.Batch([y, y[::-1]]), free="noise_var")
        variances, first = fits.model.noise_var, fits[0]
        ```
    """

    model: Model
    stderr: Any
    log_likelihood: Float[np.ndarray, " series"]
    aic: Float[np.ndarray, " series"]
    ok: Bool[np.ndarray, " series"]
    reason: tuple[str, ...]
    _labels: tuple[str, ...] = eqx.field(static=True)
    _estimates: Float[np.ndarray, "series entries"]
    _errors: Float[np.ndarray, "series entries"]
    _notes: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    _histories: tuple[np.ndarray, ...]
    _series: tuple[tuple[Any, Any] | None, ...]
    _method: Method
    _request: Request = eqx.field(static=True)

    def __len__(self) -> int:
        return len(self.reason)

    def __iter__(self) -> Iterator[FitResult]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> FitResult:
        index = range(len(self))[operator.index(index)]
        model, series = member(self.model, index), self._series[index]
        columns = self._estimates[index].tolist(), self._errors[index].tolist(), self._notes[index]
        return FitResult(
            model=model,
            stderr=member(self.stderr, index),
            log_likelihood=float(self.log_likelihood[index]),
            aic=float(self.aic[index]),
            history=self._histories[index],
            ok=bool(self.ok[index]),
            reason=self.reason[index],
            _rows=tuple(zip(self._labels, *columns, strict=True)),
            _series=() if series is None else (series,),
            _method=self._method,
            _diffuse=may_be_diffuse(model),
            _request=self._request,
        )

    def to_frame(self) -> Any:
        """A DataFrame with a row for each series: each parameter and its `_stderr`, then the fit's own figures."""
        pandas, columns = require("pandas", "pandas"), {}
        for label, estimates, errors in zip(self._labels, self._estimates.T, self._errors.T, strict=True):
            columns |= {label: estimates, f"{label}_stderr": errors}
        for name in ("log_likelihood", "aic", "ok", "reason"):
            columns[f"fit_{name}" if name in columns else name] = getattr(self, name)
        return pandas.DataFrame(columns, index=pandas.RangeIndex(len(self), name="series"))

    def _summary(self) -> list[str]:
        lines = [f"Fits of {type(self.model).__name__} to {len(self)} series: {self.ok.sum()} ok"]
        failures = collections.Counter(reason for reason, ok in zip(self.reason, self.ok, strict=True) if not ok)
        for reason, count in failures.most_common(_MOST_REASONS):
            lines.append(f"  {count} NOT OK, such as series {self.reason.index(reason)}: {reason}")
        if self.ok.any():
            width = max(map(len, ("parameter", *self._labels[:_MOST_ROWS])))
            lines.append(f"  {'parameter':<{width}}  {'least':>12}  {'median':>12}  {'greatest':>12}")
            quantiles = np.quantile(self._estimates[self.ok], [0, 0.5, 1], axis=0).T
            for label, row in zip(self._labels[:_MOST_ROWS], quantiles, strict=False):
                lines.append(f"  {label:<{width}}" + "".join(f"  {value:>12.6g}" for value in row))
        return lines
