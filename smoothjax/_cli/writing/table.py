"""The table that the command writes."""

from typing import Any

import numpy as np
import pandas as pd

import smoothjax as sj

from ..reading.dataset import Label, Table


def _named(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    return frame.drop(columns="status", errors="ignore").add_prefix(f"{name}_").rename(columns={f"{name}_mean": name})


def as_frame(analysis: Any, table: Table, future: list[Label]) -> pd.DataFrame:
    """A row for each time: the states and the status, then the signal. Forecast rows go on with the states."""
    smoothed, forecast, past = analysis.smoothed, analysis.forecast, len(table.times)
    series = table.names if len(table.names) > 1 else None
    if analysis.parts is not None:
        frame = pd.concat([_named(part.to_frame(), name) for name, part in analysis.parts.items()], axis=1)
    else:
        rows = [smoothed] if forecast is None else [smoothed, forecast.state]
        frame = pd.concat([each.to_frame(names=analysis.state_names) for each in rows], ignore_index=True)
        frame = frame.drop(columns="status")
    status = np.asarray(smoothed.status)
    if forecast is not None:
        frame = frame.join(_named(forecast.to_frame(range(past, len(frame)), series), "forecast"))
        status = np.append(status, forecast.status[past:])
    frame["status"] = [sj.Status(code).name.lower() for code in status]
    if analysis.signal is not None:
        signal = analysis.signal.to_frame(names=series)
        # The status column is the states', so where the signal alone has failed it is left out.
        alone = (signal["status"] != 0) & (status[:past] == 0)
        if alone.any():
            cause = sj.Status(int(signal["status"][alone].iloc[0])).message
            table.notes.append(f"the signal is left out at {alone.sum():,} steps: {cause}")
        frame = pd.concat([frame, _named(signal[~alone], "signal")], axis=1)
    return frame.set_axis(pd.Index([*table.times, *future], name=table.time_name, dtype=object))
