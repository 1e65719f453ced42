"""Comparing fits to one series."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._api.verbs import log_likelihood
from .._extras import require
from .._pickling import public
from .._results.report import Printable, describe_status
from .diffuse_start import diffuse_start
from .result import FitResult


@public
class Comparison(Printable):
    """Fits side by side, in the order given. Printed, it is a table.

    Attributes:
        names: Each model's class, numbered.
        log_likelihood: Of the observations after the first `skipped` steps, given those.
        aic: Twice the number of free parameters, less twice that. The lowest is best.
        num_parameters: The free parameters of each fit.
        ok: Whether each fit is ok, and its likelihood could be divided.
        skipped: The length of the longest diffuse start, summed over the series of a `Batch`.

    Example:
        ```python
        best = sj.compare(sj.fit(model, y, free="noise_var")).aic.argmin()
        ```
    """

    names: tuple[str, ...]
    log_likelihood: Float[np.ndarray, " n"]
    aic: Float[np.ndarray, " n"]
    num_parameters: np.ndarray
    ok: np.ndarray
    skipped: int

    def to_frame(self) -> Any:
        """A DataFrame with each fit's `num_parameters`, `log_likelihood`, `aic` and `ok`."""
        columns = {name: getattr(self, name) for name in ("num_parameters", "log_likelihood", "aic", "ok")}
        return require("pandas", "pandas").DataFrame(columns, index=list(self.names))

    def _summary(self) -> list[str]:
        width = max(len("model"), *map(len, self.names))
        counted = (
            f"after the first {self.skipped} steps, the longest diffuse start" if self.skipped else "on all the data"
        )
        lines = [
            f"Comparison of {len(self.names)} fits, {counted}",
            f"  {'model':<{width}}  parameters  log-likelihood  {'AIC':>12}  above best",
        ]
        best = np.nanmin(self.aic, initial=np.inf)
        for name, count, value, aic, ok in zip(
            self.names, self.num_parameters, self.log_likelihood, self.aic, self.ok, strict=True
        ):
            lines.append(
                f"  {name:<{width}}  {count:>10}  {value:>14.3f}  {aic:>12.3f}  {aic - best:>10.3f}"
                + "  NOT OK" * (not ok)
            )
        return lines


@public
def compare(*fits: FitResult) -> Comparison:
    """Compare fits to the same data by their log-likelihood and AIC.

    Diffuse likelihoods of different orders cannot be compared, since their difference moves with the units of `y`. So
    each fit counts only the observations after the longest diffuse start among them.

    Args:
        *fits: Results of `fit`.

    Returns:
        The log-likelihoods and AICs, in the order given.

    Example:
        ```python
        other = sj.models.PaperLinear(process_var=[0.1, 0.1, 0.1])
        print(sj.compare(sj.fit(model, y, free="noise_var"), sj.fit(other, y, free="noise_var")))
        ```
    """
    _check_comparable(fits)
    values, ok = np.array([fit.log_likelihood for fit in fits]), np.array([fit.ok for fit in fits])
    skipped = 0
    for series in range(len(fits[0]._series)) if any(fit._diffuse for fit in fits) else ():
        arguments = [(fit.model, *fit._series[series]) for fit in fits]
        starts = [diffuse_start(*given) if fit._diffuse else None for fit, given in zip(fits, arguments, strict=True)]
        length = max(start[0] for start in starts if start is not None)
        skipped += length
        for i, (fit, own, (model, y, inputs)) in enumerate(zip(fits, starts, arguments, strict=True)):
            if own is not None:
                value, status = own[1](length)
                ok[i] &= not describe_status(status)
            else:
                start = np.array(y, np.result_type(y.dtype, np.float32))
                start[length:] = np.nan
                value = log_likelihood(model, start, method=fit._method, inputs=inputs, key=jax.random.key(0))
            values[i] -= float(value)
    if skipped and skipped == sum(len(y) for y, _ in fits[0]._series):
        raise ValueError("A diffuse start takes up the whole series, which leaves nothing to compare the fits on.")
    counts = np.array([fit._num_free for fit in fits])
    names = tuple(f"{i} {type(fit.model).__name__}" for i, fit in enumerate(fits))
    return Comparison(names, values, 2 * counts - 2 * values, counts, ok & np.isfinite(values), skipped)


def _check_comparable(fits: tuple[FitResult, ...]) -> None:
    if not fits or not all(isinstance(fit, FitResult) for fit in fits):
        raise ValueError("compare needs one or more results of fit, each as an argument of its own.")
    if any(not fit._series for fit in fits):
        raise ValueError("A fit was stored by a release that kept no data with it; fit again from its model.")
    for i, fit in enumerate(fits):
        first, own = ([np.ravel(np.asarray(y, float)) for y, _ in each._series] for each in (fits[0], fit))
        # To float32's digits, since a fit may have been given the same data in either type.
        same = len(first) == len(own) and all(
            a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True)
            for a, b in zip(first, own, strict=True)
        )
        if not same:
            raise ValueError(
                f"Fit {i} is to other data than fit 0, or has other gaps; their likelihoods cannot be compared."
            )
