"""The picture that `--plot` writes."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from smoothjax import models, plot

from ..reading.dataset import Label, Table

_MOST_SERIES, _MOST_STATES = 3, 6
# In inches.
_WIDTH, _ROW_HEIGHT = 9, 2.1


def draw(analysis: Any, table: Table, future: list[Label], file_format: str) -> bytes:
    """Any path in the plane; the signal over the data; the parts or the states; and the first series' residuals."""
    times, past, model = _times([*table.times, *future]), len(table.times), analysis.model
    is_target = isinstance(model, models.ConstantVelocity | models.RangeBearing)
    in_plane = is_target and len(analysis.state_names) > 2
    states = list(analysis.parts or analysis.state_names)[:_MOST_STATES]
    if is_target:
        states = [name for name in states if name.startswith("velocity")]
    elif isinstance(model, models.Structural) and analysis.parts is None and table.covariates is None:
        states = []  # A level alone is the signal.
    series = range(min(len(table.names), _MOST_SERIES))
    checked = (
        analysis.residuals is not None
        and np.isfinite(np.asarray(analysis.residuals.values).reshape(past, -1)[:, 0]).sum() > 1
    )
    rows = [["plane"] * 2] * (2 * in_plane) + [[("y", i)] * 2 for i in series] + [[("x", name)] * 2 for name in states]
    rows += [["residuals"] * 2, ["lags", "quantiles"]] * bool(checked)
    figure = Figure(figsize=(_WIDTH, 0.8 + _ROW_HEIGHT * len(rows)), layout="constrained")
    axes = figure.subplot_mosaic([[str(name) for name in row] for row in rows])
    if in_plane:
        plot.track(analysis.smoothed, _positions(model, table), ax=axes["plane"])
    over_time = [axes[str(("y", i))] for i in series] + [axes[str(("x", name))] for name in states]
    for i, ax in zip(series, over_time, strict=False):
        ax.set_ylabel(table.names[i], parse_math=False)
        if analysis.signal is None:
            ax.plot(times[:past], table.values[:, i], ".", color="0.25", markersize=3)
        else:
            plot.signal(analysis.signal, table.values, component=i, index=times[:past], ax=ax)
        if analysis.forecast is not None:
            plot.forecast(analysis.forecast, component=i, index=times, ax=ax)
    if analysis.parts is not None:
        plot.parts(model, analysis.smoothed, names=states, index=times[:past], axes=over_time[len(series) :])
    else:
        for name, ax in zip(states, over_time[len(series) :], strict=True):
            component = analysis.state_names.index(name)
            plot.states(analysis.smoothed, component=component, index=times[:past], label=name, ax=ax)
    if checked and analysis.residuals is not None:
        over_time.append(axes["residuals"])
        plot.residuals(
            analysis.residuals, index=times[:past], axes=[axes[name] for name in ("residuals", "lags", "quantiles")]
        )
    for ax in over_time[1:]:
        ax.sharex(over_time[0])
    over_time[-1].set_xlabel(table.time_name, parse_math=False)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # Matplotlib warns of each character that its font lacks, which a column's name may hold.
        warnings.simplefilter("ignore", UserWarning)
        figure.savefig(buffer, format=file_format, dpi=130)
    return buffer.getvalue()


def _positions(model: Any, table: Table) -> np.ndarray:
    if isinstance(model, models.ConstantVelocity):
        return table.values[:, :2]
    distance, bearing = table.values.T
    return np.asarray(model.sensor) + (distance * [np.cos(bearing), np.sin(bearing)]).T


def _times(labels: list[Label]) -> np.ndarray:
    if not isinstance(labels[0], str):
        return np.array(labels, float)
    if "Q" in labels[0]:
        return np.array([int(str(label)[:-3]) + (int(str(label)[-1]) - 1) / 4 for label in labels])
    if "-" not in labels[0]:
        return np.asarray(pd.to_timedelta(labels).total_seconds() / 3600)
    return np.array([str(label).removesuffix("Z") for label in labels], "datetime64[us]")
