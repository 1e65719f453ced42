"""Pictures of results, with matplotlib. Each function draws on `ax`, or on new axes, and returns the axes."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from ._extras import require
from ._fit.result import FitResult
from ._model.series import as_observations
from ._model.status import Status
from ._results.checks import ResidualResult, SignalResult, autocorrelations
from ._results.posterior import require_one_series
from ._results.results import Estimate, ForecastResult, SampleResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["diagnostics", "forecast", "history", "parts", "paths", "residuals", "signal", "states", "track"]

# Two years of monthly data, so that a missed season shows; fewer lags for a short series.
_MOST_LAGS = 25
# More ellipses than this hide the path.
_MOST_ELLIPSES = 40


def states(
    result: Estimate,
    y: Any = None,
    *,
    component: int = 0,
    index: Any = None,
    level: float = 0.95,
    label: str = "state",
    ax: "Axes | None" = None,
) -> "Axes":
    """One component of the state with its band, the data, their gaps, and flagged steps.

    Args:
        result: From `smooth` or `filter`.
        y: The observations, to draw as points.
        component: Which component to draw.
        index: The times. By default those of a pandas `y`, or the steps.
        level: The probability that the band covers.
        label: The line's name in the legend.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        ```python
        ax = sj.plot.states(sj.smooth(model, y), y, component=1)
        ```
    """
    require_one_series(result.status.ndim - 1)
    ax, times = _axes(ax), _times(index, y, len(result.status))
    _band(ax, times, result.state, result.interval(level), component, level, label, "C0")
    _data(ax, times, y, component)
    _flags(ax, times, result.status)
    return _finish(ax)


def paths(
    result: SampleResult,
    y: Any = None,
    *,
    component: int = 0,
    index: Any = None,
    level: float = 0.95,
    count: int = 20,
    ax: "Axes | None" = None,
) -> "Axes":
    """Some sampled paths, over the mean and the interval of them all.

    Args:
        result: From `sample`.
        y: The observations, to draw as points.
        component: Which component to draw.
        index: The times. By default those of a pandas `y`, or the steps.
        level: The probability that the band covers.
        count: How many paths to draw.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        ```python
        result = sj.sample(model, y, num_paths=100, key=jax.random.key(0))
        ax = sj.plot.paths(result, count=10)
        ```
    """
    require_one_series(result.status.ndim - 1)
    ax, times = _axes(ax), _times(index, y, len(result.status))
    for i, path in enumerate(np.asarray(result.paths[:count])):
        ax.plot(times, _pick(path, component), color="C0", alpha=0.25, linewidth=0.6, label=None if i else "paths")
    _band(ax, times, result.paths.mean(axis=0), result.interval(level), component, level, "mean", "C0")
    _data(ax, times, y, component)
    _flags(ax, times, result.status)
    return _finish(ax)


def forecast(
    result: ForecastResult,
    y: Any = None,
    *,
    component: int = 0,
    index: Any = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """The forecast of one component of the observation, after the data.

    Args:
        result: From `forecast`.
        y: The observations, to draw as points.
        component: Which component to draw.
        index: The times of the past and the future steps together. By default a pandas `y`'s index goes on, if it is
            evenly spaced; otherwise the axis counts steps.
        level: The probability that the band covers.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        ```python
        ax = sj.plot.forecast(sj.forecast(model, y, steps=2), y)
        ```
    """
    require_one_series(result.status.ndim - 1)
    ahead = result.observation
    past = len(result.status) - len(ahead.mean)
    ax, times = _axes(ax), _times(_continued(y, len(ahead.mean)) if index is None else index, None, len(result.status))
    _band(ax, times[past:], ahead.mean, ahead.interval(level), component, level, "forecast", "C1")
    _data(ax, times[:past], y, component)
    _flags(ax, times, result.status)
    return _finish(ax)


def diagnostics(result: Estimate, *, index: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Effective sample sizes under `Particle`, innovations under `Kalman`, else standard errors; and flagged steps.

    Args:
        result: From `smooth` or `filter`.
        index: The times. By default, the steps.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        ```python
        ax = sj.plot.diagnostics(sj.smooth(model, y))
        ```
    """
    require_one_series(result.status.ndim - 1)
    ax, times, measures = _axes(ax), _times(index, None, len(result.status)), result.diagnostics
    if hasattr(measures, "filter_ess"):
        ax.semilogy(times, np.mean(measures.filter_ess, axis=0), label="filter")
        ax.semilogy(times, np.mean(measures.backward_ess, axis=0), label="backward")
        ax.set_ylabel("effective sample size")
        _shade(ax, times, measures.second_mode, "second mode", "C4")
    elif hasattr(measures, "standardised_innovations"):
        ax.plot(times, np.asarray(measures.standardised_innovations), ".")
        ax.axhspan(-1.96, 1.96, color="C0", alpha=0.1, linewidth=0, label="95% if the model is right")
        ax.set_ylabel("standardised innovation")
    else:
        ax.plot(times, np.asarray(result.stderr))
        ax.set_ylabel("standard error")
    _flags(ax, times, result.status)
    return _finish(ax)


def history(result: FitResult, *, ax: "Axes | None" = None) -> "Axes":
    """The loss at each step of a fit.

    Args:
        result: From `fit`.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        ```python
        fitted = sj.fit(model, y, free="noise_var")
        ax = sj.plot.history(fitted)
        ```
    """
    ax = _axes(ax)
    ax.plot(result.history, marker="." if len(result.history) < 60 else None)
    ax.set(xlabel="step", ylabel="loss" if result.stderr is None else "minus log-likelihood")
    ax.xaxis.get_major_locator().set_params(integer=True)  # pyright: ignore[reportCallIssue]
    return ax


def signal(
    result: SignalResult,
    y: Any = None,
    *,
    component: int = 0,
    index: Any = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """The data, with the fitted signal and its band.

    Args:
        result: From `signal`.
        y: The observations, to draw as points.
        component: Which series to draw.
        index: The times. By default those of a pandas `y`, or the steps.
        level: The probability that the band covers.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        ```python
        ax = sj.plot.signal(sj.signal(model, y), y)
        ```
    """
    require_one_series(result.status.ndim - 1)
    ax, times = _axes(ax), _times(result.index if index is None else index, y, len(result.status))
    _band(ax, times, result.mean, result.interval(level), component, level, "signal", "C0")
    _data(ax, times, y, component)
    _flags(ax, times, result.status)
    return _finish(ax)


def residuals(result: ResidualResult, *, component: int = 0, index: Any = None, axes: Any = None) -> list["Axes"]:
    """The residuals over time, their autocorrelation, and their quantiles against a standard normal's.

    Args:
        result: From `residuals`.
        component: Which series to draw.
        index: The times. By default those of a pandas `y`, or the steps.
        axes: Three axes to draw on. By default, new ones.

    Returns:
        The three axes.

    Example:
        ```python
        over_time, autocorrelation, quantiles = sj.plot.residuals(sj.residuals(model, y))
        ```
    """
    require_one_series(result.status.ndim - 1)
    values = _pick(result.values, component)
    seen, bound = np.sort(values[~np.isnan(values)]), NormalDist().inv_cdf(0.975)
    if len(seen) < 2:
        raise ValueError(f"There are {len(seen)} residuals outside gaps and the diffuse start; a picture needs two.")
    if axes is None:
        axes = (
            require("matplotlib.pyplot", "plot")
            .subplot_mosaic("aa;bc", figsize=(8, 5.5), layout="constrained")[1]
            .values()
        )
    over_time, correlogram, quantiles = axes
    times = _times(result.index if index is None else index, None, len(values))
    over_time.plot(times, values, ".", color="0.25", markersize=4 if len(values) < 300 else 1.5)
    over_time.axhspan(-bound, bound, color="C0", alpha=0.15, linewidth=0, label="95% if the model is right")
    over_time.set_ylabel("residual")
    _flags(over_time, times, result.status)

    correlations, _ = autocorrelations(values, min(_MOST_LAGS, len(seen) // 2))
    correlogram.vlines(np.arange(1, len(correlations) + 1), 0, correlations, color="0.25")
    correlogram.axhspan(-bound / len(seen) ** 0.5, bound / len(seen) ** 0.5, color="C0", alpha=0.15, linewidth=0)
    correlogram.set(xlabel="lag", ylabel="autocorrelation")

    expected = [NormalDist().inv_cdf((rank + 0.5) / len(seen)) for rank in range(len(seen))]
    quantiles.plot(expected, seen, ".", color="0.25", markersize=3)
    quantiles.axline((0, 0), slope=1, color="C0")
    quantiles.set(xlabel="standard normal quantile", ylabel="residual")
    return [_finish(over_time), correlogram, quantiles]


def parts(
    model: Any,
    result: Estimate,
    *,
    inputs: Any = None,
    names: Any = None,
    index: Any = None,
    level: float = 0.95,
    axes: Any = None,
) -> dict[str, "Axes"]:
    """The parts of a `Structural` model, each with its band.

    Args:
        model: The model.
        result: From `smooth` or `filter` of it.
        inputs: The covariates, to draw the regression too.
        names: The part or parts to draw. By default, all.
        index: The times. By default the steps.
        level: The probability that each band covers.
        axes: One axes for each part. By default, new ones.

    Returns:
        The axes of each part, by name.

    Example:
        ```python
        model = sj.models.Structural.from_data(y)
        ax = sj.plot.parts(model, sj.smooth(model, y))["level"]
        ```
    """
    by_name = model.parts(result, inputs)
    names = list(by_name) if names is None else [names] if isinstance(names, str) else list(names)
    if not set(names) <= set(by_name):
        raise ValueError(f"names is {names}; the model's parts are {list(by_name)}.")
    if axes is None:
        size, pyplot = (8, 1 + 1.8 * len(names)), require("matplotlib.pyplot", "plot")
        axes = pyplot.subplots(len(names), figsize=size, sharex=True, layout="constrained")[1]
    panels, times = dict(zip(names, np.ravel(axes), strict=True)), _times(index, None, len(result.status))
    for name, ax in panels.items():
        _band(ax, times, by_name[name].mean, by_name[name].interval(level), 0, level, name, "C0")
        _flags(ax, times, result.status)
        ax.set_ylabel(name)
    return panels


def track(
    result: Estimate,
    positions: Any = None,
    *,
    components: tuple[int, int] = (0, 2),
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Two components of the state as a path in the plane, with ellipses about some of its steps.

    Args:
        result: From `smooth` or `filter`.
        positions: Observed positions, `(T, 2)`, to draw as points.
        components: Which two to draw. By default, the positions of the tracking models.
        level: The probability that each ellipse covers.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        ```python
        ax = sj.plot.track(sj.smooth(model, y), components=(0, 1))
        ```
    """
    require_one_series(result.status.ndim - 1)
    if not 0 < level < 1:
        raise ValueError(f"level is {level}; it needs to be between 0 and 1, such as 0.95.")
    ax, path = _axes(ax), np.column_stack([_pick(result.state, component) for component in components])
    cov, angles = np.asarray(result.cov, float)[:, components][:, :, components], np.linspace(0, 2 * np.pi, 49)
    circle, label = (
        np.sqrt(-2 * np.log1p(-level)) * np.array([np.cos(angles), np.sin(angles)]),
        f"{100 * level:g}% region",
    )
    ax.plot(*path.T, color="C0", label="path", zorder=3)
    for k in range(0, len(path), -(-len(path) // _MOST_ELLIPSES)):
        if np.isfinite(cov[k]).all():
            values, vectors = np.linalg.eigh(cov[k])
            outline = path[k][:, None] + vectors * np.sqrt(np.maximum(values, 0)) @ circle
            ax.fill(*outline, color="C0", alpha=0.25, linewidth=0, label=label)
            label = None
    if positions is not None:
        ax.plot(*np.asarray(as_observations(positions)).T, ".", color="0.25", markersize=3, label="data")
    if (flagged := np.asarray(result.status) != 0).any():
        ax.plot(*path[flagged].T, "x", color="C3", label="not ok")
    ax.set_aspect("equal", adjustable="datalim")
    return _finish(ax)


def _axes(ax: "Axes | None") -> "Axes":
    return (
        require("matplotlib.pyplot", "plot").subplots(figsize=(8, 3.5), layout="constrained")[1] if ax is None else ax
    )


def _times(index: Any, y: Any, length: int) -> np.ndarray:
    if index is None:
        index = y.index if hasattr(y, "to_numpy") else np.arange(length)
    if len(index) != length:
        raise ValueError(f"There are {len(index)} times; the result needs {length}.")
    return np.asarray(index.to_timestamp() if hasattr(index, "to_timestamp") else index)


def _continued(y: Any, steps: int) -> Any:
    if not hasattr(y, "to_numpy") or len(y) < 3:
        return None
    pandas, index = require("pandas", "pandas"), y.index
    if isinstance(index, pandas.PeriodIndex):
        return index.append(pandas.period_range(index[-1] + 1, periods=steps))
    if isinstance(index, pandas.DatetimeIndex) and (frequency := index.freq or index.inferred_freq):
        return pandas.date_range(index[0], periods=len(index) + steps, freq=frequency)
    if index.dtype.kind in "iuf" and np.allclose(np.diff(index), index[1] - index[0]):
        return index[0] + (index[1] - index[0]) * np.arange(len(index) + steps)
    return None


def _pick(values: Any, component: int) -> np.ndarray:
    table = np.asarray(values, float).reshape(len(values), -1)
    if not -table.shape[1] <= component < table.shape[1]:
        raise ValueError(f"component is {component}, but there are only {table.shape[1]}.")
    return table[:, component]


def _band(
    ax: "Axes", times: np.ndarray, centre: Any, ends: Any, component: int, level: float, label: str, colour: str
) -> None:
    middle, low, high = (_pick(values, component) for values in (centre, *ends))
    ax.plot(times, middle, color=colour, label=label, marker="o" if len(times) == 1 else None, zorder=3)
    style: Any = dict(color=colour, alpha=0.25, label=f"{100 * level:g}% interval")
    if len(times) == 1:
        ax.vlines(times, low, high, linewidth=6, **style)
    else:
        ax.fill_between(times, low, high, linewidth=0, **style)


def _data(ax: "Axes", times: np.ndarray, y: Any, component: int) -> None:
    """A `y` with one column goes with any component of the state."""
    if y is None:
        return
    y = as_observations(y)
    if len(y) != len(times):
        raise ValueError(f"y has {len(y)} steps; the result needs {len(times)}.")
    values = _pick(y, component if y.size > len(y) else 0)
    ax.plot(times, values, ".", color="0.25", markersize=4 if len(y) < 300 else 1.5, label="data")
    _shade(ax, times, np.isnan(values), "missing", "0.5")


def _flags(ax: "Axes", times: np.ndarray, status: Any) -> None:
    status = np.asarray(status)
    for code, colour in zip(np.unique(status[status != 0]), ("C3", "C5", "C6", "C8") * 3, strict=False):
        where = times[status == code]
        name = Status(int(code)).name.lower().replace("_", " ")
        ax.vlines(where, 0, 1, transform=ax.get_xaxis_transform(), color=colour, alpha=0.6, label=name)


def _shade(ax: "Axes", times: np.ndarray, mask: Any, label: str, colour: str) -> None:
    """Each run of steps, out to halfway to its neighbours."""
    edges = np.flatnonzero(np.diff(np.asarray(mask, int), prepend=0, append=0)).reshape(-1, 2)
    if not len(edges):
        return
    places = np.asarray(ax.convert_xunits(times), float)
    bounds = np.concatenate([places[:1], (places[:-1] + places[1:]) / 2, places[-1:]])
    spans = [(float(bounds[start]), float(bounds[stop] - bounds[start])) for start, stop in edges]
    ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), color=colour, alpha=0.2, linewidth=0, label=label)


def _finish(ax: "Axes") -> "Axes":
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, frameon=False, fontsize="small", borderaxespad=0)
    return ax
