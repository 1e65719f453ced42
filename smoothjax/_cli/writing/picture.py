"""The picture that `--plot` writes."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from smoothjax import models, plot

from ..reading.dataset import Label, Table

_MOST_PANELS = 6


def draw(analysis: Any, table: Table, future: list[Label], file_format: str) -> bytes:
    """A panel for each state. The data go with a state that is on their scale, or else in panels of their own."""
    times, past, model = _times([*table.times, *future]), len(table.times), analysis.model
    is_level = isinstance(model, models.Structural) and table.covariates is None
    apart = [] if is_level else table.names[:_MOST_PANELS]
    names = analysis.names[:_MOST_PANELS]
    figure = Figure(figsize=(9, 1.2 + 2.4 * (len(apart) + len(names))), layout="constrained")
    axes = figure.subplots(len(apart) + len(names), sharex=True, squeeze=False)[:, 0]
    for column, (ax, name) in enumerate(zip(axes, apart or table.names[:1], strict=False)):
        ax.set_ylabel(name, parse_math=False)
        if apart:
            ax.plot(times[:past], table.values[:, column], ".", color="0.25", markersize=3)
    for component, (ax, name) in enumerate(zip(axes[len(apart) :], names, strict=True)):
        y = table.values if is_level and component == 0 else None
        plot.states(analysis.smoothed, y, component=component, index=times[:past], label=name, ax=ax)
    if analysis.forecast is not None:
        for column in range(max(1, len(apart))):
            plot.forecast(analysis.forecast, component=column, index=times, ax=axes[column])
    axes[-1].set_xlabel(table.time_name, parse_math=False)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # Matplotlib warns of each character that its font lacks, which a column's name may hold.
        warnings.simplefilter("ignore", UserWarning)
        figure.savefig(buffer, format=file_format, dpi=130)
    return buffer.getvalue()


def _times(labels: list[Label]) -> np.ndarray:
    if not isinstance(labels[0], str):
        return np.array(labels, float)
    if "Q" in labels[0]:
        return np.array([int(str(label)[:-3]) + (int(str(label)[-1]) - 1) / 4 for label in labels])
    if "-" not in labels[0]:
        return np.asarray(pd.to_timedelta(labels).total_seconds() / 3600)
    return np.array([str(label).removesuffix("Z") for label in labels], "datetime64[us]")
