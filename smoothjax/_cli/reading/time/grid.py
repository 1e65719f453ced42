"""Placing times on an evenly spaced grid."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...errors import InputError
from ...limits import MAX_ROWS
from ..cells import Column
from ..dataset import Label, Labeller
from .dates import Dates

Ticks = NDArray[np.int64]
# Times are rounded when they are written, so a gap may be off by that rounding, with a margin, but by no more than
# `_MOST_JITTER` of a step. Two gaps may differ by twice that. A judgement: past it the times are truly uneven.
_SLACK_MARGIN, _MOST_JITTER = 1.5, 0.02
_SAME_GAP = 2 * _MOST_JITTER


class Grid(NamedTuple):
    """The step that each row falls on, counted from 0, and the labels of steps."""

    steps: Ticks
    label: Labeller

    @property
    def size(self) -> int:
        return int(self.steps.max()) + 1


def row_grid(rows: int) -> Grid:
    return Grid(np.arange(rows, dtype=np.int64), lambda steps: (steps + 1).tolist())


def number_grid(column: Column, times: NDArray[np.float64]) -> Grid:
    if np.abs(times).max() > 4e18:
        raise InputError(f"{column.at(int(np.abs(times).argmax()))} is too large for a time")
    if (times == times.round()).all():
        return _tick_grid(column, times.astype(np.int64), lambda ticks: ticks.tolist())
    digits = next((n for n in range(1, 12) if np.allclose(times, times.round(n), rtol=1e-14, atol=0)), 12)
    # Twelfths of a year and the like are saved rounded.
    steps = _steps(column, times, slack=max(10.0**-digits, 1e-6 * float(np.ptp(times)) / len(times)))
    start, width = times.min(), np.ptp(times) / steps.max()
    known = dict(zip(steps.tolist(), times.tolist(), strict=True))
    return Grid(steps, lambda at: [known.get(i, round(float(start + i * width), digits)) for i in at.tolist()])


def date_grid(column: Column, dates: Dates, notes: list[str]) -> Grid:
    moments, zone = _without_zones(column, dates.moments, notes)
    stamps = pd.Series(moments, dtype="datetime64[us]")
    exact = stamps.to_numpy()
    days, months = exact.astype("datetime64[D]"), exact.astype("datetime64[M]").astype(np.int64)
    if dates.unit == "quarter":
        return _tick_grid(column, months // 3, lambda ticks: [f"{1970 + q // 4}-Q{q % 4 + 1}" for q in ticks.tolist()])
    if dates.unit == "month":
        return _tick_grid(column, months, _month_labels)
    clocks = exact - days
    unit = next(unit for unit in ("D", "s", "ms", "us") if (exact.astype(f"datetime64[{unit}]") == exact).all())

    def labels(at: NDArray[np.datetime64]) -> list[Label]:
        return [text + zone for text in at.astype(f"datetime64[{unit}]").astype(str).tolist()]

    if (clocks == clocks[0]).all():
        day, length = stamps.dt.day.to_numpy(), stamps.dt.days_in_month.to_numpy()
        anchor = 31 if (day == length).all() else int(day.max())
        if (day == np.minimum(anchor, length)).all():
            return _tick_grid(column, months, lambda ticks: labels(_day_of_months(ticks, anchor) + clocks[0]))
        gaps = np.diff(np.sort(days)).astype(np.int64)
        if gaps.min() > 20 and (gaps % 7).any() and ((day <= 4).all() or (length - day < 4).all()):
            notes.append("the dates are the first or last working days of months, and are labelled by month")
            return _tick_grid(column, months, _month_labels)
        workdays = np.busday_count(days.min(), days).astype(np.int64)
        if np.is_busday(days).all() and gaps.min() == 1 and workdays.max() < gaps.sum():
            notes.append("no date is on a weekend: Monday is taken as one step after Friday")
            return _tick_grid(column, workdays, lambda ticks: labels(np.busday_offset(days.min(), ticks) + clocks[0]))
    return _tick_grid(column, exact.astype(np.int64), lambda ticks: labels(ticks.astype("datetime64[us]")))


def _without_zones(column: Column, moments: list[datetime], notes: list[str]) -> tuple[list[datetime], str]:
    """The moments on one clock, and the suffix that names it."""
    zoned = [moment.tzinfo is not None for moment in moments]
    if not any(zoned):
        return moments, ""
    if not all(zoned):
        raise InputError(f"{column.at(zoned.index(False))} has no time zone, unlike other rows")
    # Days stay one step apart when the clocks change.
    if len({moment.time() for moment in moments}) == 1:
        return [moment.replace(tzinfo=None) for moment in moments], ""
    if any(moment.utcoffset() for moment in moments):
        notes.append("times are converted to UTC")
    epoch = datetime(1970, 1, 1, tzinfo=UTC)
    return [epoch.replace(tzinfo=None) + (moment - epoch) for moment in moments], "Z"


def _month_labels(months: Ticks) -> list[Label]:
    return months.astype("datetime64[M]").astype(str).tolist()


def _day_of_months(months: Ticks, day: int) -> NDArray[np.datetime64]:
    first, following = ((months + i).astype("datetime64[M]").astype("datetime64[D]") for i in (0, 1))
    return np.minimum(first + np.timedelta64(day - 1, "D"), following - np.timedelta64(1, "D"))


def _tick_grid(column: Column, ticks: Ticks, label: Callable[[Ticks], list[Label]]) -> Grid:
    steps = _steps(column, ticks, slack=0)
    start, width = ticks.min(), np.ptp(ticks) // steps.max()
    return Grid(steps, lambda at: label(start + at * width))


def _steps(column: Column, times: Ticks | NDArray[np.float64], slack: float) -> Ticks:
    """Each time's step, where gaps may be off a whole number of steps by the rounding error `slack`."""
    order = np.argsort(times, kind="stable")
    gaps = np.diff(times[order])
    if not gaps.all():
        i = int(np.argmin(gaps))
        raise InputError(f"{column.at(order[i + 1])} repeats line {column.lines[order[i]]}; keep one row for each time")
    # The shortest gap is the step only if it is common. Otherwise one stray time would halve the step.
    width = np.sort(gaps)[(len(gaps) - 1) // 4]
    if slack:
        width = gaps[np.abs(gaps - width) <= min(2 * slack, _SAME_GAP * width)].mean()
    if gaps.sum() > (MAX_ROWS - 0.5) * float(width):
        far = column.at(order[np.argmax(gaps) + 1])
        raise InputError(f"{far} leaves a gap that takes the series over the limit of {MAX_ROWS:,} rows")
    counts = np.maximum(np.rint(gaps / width), 1).astype(np.int64)
    if slack and np.abs(gaps / counts / width - 1).max() < _SAME_GAP:
        width = gaps.sum() / counts.sum()
    if len(uneven := np.flatnonzero(np.abs(gaps - counts * width) > min(_SLACK_MARGIN * slack, _MOST_JITTER * width))):
        raise InputError(
            f"{column.at(int(order[uneven[0] + 1]))} breaks the even spacing of the times; "
            "correct it, or give --time none to take the rows as evenly spaced"
        )
    steps = np.zeros(len(times), np.int64)
    steps[order[1:]] = np.cumsum(counts)
    return steps
