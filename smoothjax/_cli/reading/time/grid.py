"""Placing times on steps: an evenly spaced grid where there is one, and otherwise a step for each time."""

import contextlib
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...errors import InputError, RepeatedTimeError, UnevenTimesError, quoted
from ...limits import MAX_ROWS
from ..cells import Column
from ..dataset import Label, Labeller, Spacing
from .dates import Dates

Ticks = NDArray[np.int64]
Labels = Callable[[NDArray[Any]], list[Label]]  # Of times, where a `Labeller` is of steps.
Unit = tuple[str, float]  # Its name, and its length in the numbers that hold the times.
_SECOND, _DAY = ("second", 1e6), ("day", 86_400e6)
# Times are rounded when they are written, so a gap may be off by that rounding, with a margin, but by no more than
# `_MOST_JITTER` of a step. Two gaps may differ by twice that. Past it the times are truly uneven.
_SLACK_MARGIN, _MOST_JITTER = 1.5, 0.02
_SAME_GAP = 2 * _MOST_JITTER
# For a model that needs even steps, a gap may be off by this share of one. At a half, its length would be a guess.
_MOST_SNAPPING = 0.25
# Decimal years are the middles of months if all lie within this share of a month of one; February's is 0.06 off.
_MID_MONTH = 0.12


class Grid(NamedTuple):
    """The step that each row falls on, counted from 0, and the labels of steps."""

    steps: Ticks
    label: Labeller
    spacing: Spacing = Spacing("step", 1.0)

    @property
    def size(self) -> int:
        return int(self.steps.max()) + 1


def row_grid(rows: int) -> Grid:
    return Grid(np.arange(rows, dtype=np.int64), lambda steps: (steps + 1).tolist())


def number_grid(column: Column, times: NDArray[np.float64], uneven: bool, notes: list[str]) -> Grid:
    """`uneven` is whether the model can take the real time steps."""
    if np.abs(times).max() > 4e18:
        raise InputError(f"{column.at(int(np.abs(times).argmax()))} is too large for a time")
    whole, unit = (times == times.round()).all(), f"unit of {quoted(column.name)}"
    digits = next((n for n in range(1, 12) if np.allclose(times, times.round(n), rtol=1e-14, atol=0)), 12)
    ticks = times.astype(np.int64) if whole else times

    def labels(at: NDArray[Any]) -> list[Label]:
        return at.tolist() if whole else [round(time, digits) for time in at.tolist()]

    if not whole and 1600 < times.min() < times.max() < 2200 and np.abs(12 * times % 1 - 0.5).max() < _MID_MONTH:
        steps = _steps(column, (12 * times).astype(np.int64), slack=0)
    else:
        try:  # Twelfths of a year and the like are saved rounded.
            steps = _steps(column, ticks, 0 if whole else max(10.0**-digits, 1e-6 * float(np.ptp(times)) / len(times)))
        except UnevenTimesError as error:
            return _irregular_grid(ticks, labels, (unit, 1), None if uneven else error, notes)
    return _grid_through(ticks, steps, labels, (unit, 1))


def _grid_through(times: NDArray[Any], steps: Ticks, labels: Labels, unit: Unit, uneven: bool = False) -> Grid:
    """Steps that have a row keep its time. The others follow the last of those at the typical spacing."""
    order = np.argsort(steps)
    known, times = steps[order], times[order]
    width = float(np.median(np.diff(times)) if uneven else np.ptp(times) / known[-1])

    def label(at: Ticks) -> list[Label]:
        before = np.searchsorted(known, at, side="right") - 1
        added = (at - known[before]) * width
        exact = labels(times[before] + (added if times.dtype.kind == "f" else np.rint(added).astype(np.int64)))
        own = times[before].tolist() if times.dtype.kind == "f" else exact
        return [time if step == 0 else later for time, later, step in zip(own, exact, added.tolist(), strict=True)]

    gaps = np.append(width, np.diff(times)) / unit[1] if uneven else None
    return Grid(steps, label, Spacing(unit[0], width / unit[1], gaps))


def _irregular_grid(
    times: NDArray[Any], labels: Labels, unit: Unit, refusal: InputError | None, notes: list[str]
) -> Grid:
    """A step for each time; or with a `refusal`, the nearest even grid if there is no doubt of it."""
    ranks = np.argsort(np.argsort(times))
    if refusal is None:
        return _grid_through(times, ranks, labels, unit, uneven=True)
    gaps = np.diff(np.sort(times))
    ratios = gaps / np.quantile(gaps, 0.5, method="lower")
    counts = np.maximum(np.rint(ratios), 1)
    if np.abs(ratios - counts).max() > _MOST_SNAPPING or counts.sum() >= MAX_ROWS:
        raise refusal
    notes.append(f"the times are up to {np.abs(ratios - counts).max():.2%} of a step uneven, and are taken as even")
    return _grid_through(times, np.append(0, np.cumsum(counts)).astype(np.int64)[ranks], labels, unit)


def date_grid(column: Column, dates: Dates, uneven: bool, notes: list[str]) -> Grid:
    moments, zone = _without_zones(column, dates.moments, notes)
    stamps = pd.Series(moments, dtype="datetime64[us]")
    exact = stamps.to_numpy()
    days, months = exact.astype("datetime64[D]"), exact.astype("datetime64[M]").astype(np.int64)
    if dates.unit != "day":
        ticks, names = (months, _month_labels) if dates.unit == "month" else (months // 3, _quarter_labels)
        try:
            return _tick_grid(column, ticks, names)
        except UnevenTimesError as error:
            return _irregular_grid(ticks, names, (dates.unit, 1), None if uneven else error, notes)
    clocks = exact - days
    unit = next(unit for unit in ("D", "s", "ms", "us") if (exact.astype(f"datetime64[{unit}]") == exact).all())

    def labels(at: NDArray[np.datetime64]) -> list[Label]:
        return [text + zone for text in at.astype(f"datetime64[{unit}]").astype(str).tolist()]

    if (clocks == clocks[0]).all():
        day, length = stamps.dt.day.to_numpy(), stamps.dt.days_in_month.to_numpy()
        anchor = 31 if (day == length).all() else int(day.max())
        if (day == np.minimum(anchor, length)).all():
            with contextlib.suppress(UnevenTimesError):
                return _tick_grid(column, months, lambda ticks: labels(_day_of_months(ticks, anchor) + clocks[0]))
        gaps = np.diff(np.sort(days)).astype(np.int64)
        if gaps.min() > 20 and (gaps % 7).any() and (np.ptp(day) < 4 or (length - day < 4).all()):
            with contextlib.suppress(UnevenTimesError):
                grid = _tick_grid(column, months, _month_labels)
                notes.append("the dates are at the start, middle or end of months, and are labelled by month")
                return grid
        workdays = np.busday_count(days.min(), days).astype(np.int64)
        if np.is_busday(days).all() and gaps.min() == 1 and workdays.max() < gaps.sum():
            with contextlib.suppress(UnevenTimesError):
                grid = _tick_grid(column, workdays, lambda at: labels(np.busday_offset(days.min(), at) + clocks[0]))
                notes.append("no date is on a weekend: Monday is taken as one step after Friday")
                return grid
    ticks, daily = exact.astype(np.int64), (clocks == clocks[0]).all()

    def tick_labels(at: Ticks) -> list[Label]:
        return labels(at.astype("datetime64[us]"))

    try:
        grid = _grid_through(ticks, _steps(column, ticks, slack=0), tick_labels, _SECOND)
    except UnevenTimesError as error:
        return _irregular_grid(ticks, tick_labels, _DAY if daily else _SECOND, None if uneven else error, notes)
    return Grid(grid.steps, grid.label) if daily else grid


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


def _quarter_labels(quarters: Ticks) -> list[Label]:
    return [f"{1970 + q // 4}-Q{q % 4 + 1}" for q in quarters.tolist()]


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
        raise RepeatedTimeError(f"{column.at(order[i + 1])} repeats line {column.lines[order[i]]}")
    # The shortest gap is the step only if it is common. Otherwise one stray time would halve the step.
    width = np.sort(gaps)[(len(gaps) - 1) // 4]
    if slack:
        width = gaps[np.abs(gaps - width) <= min(2 * slack, _SAME_GAP * width)].mean()
    if gaps.sum() > (MAX_ROWS - 0.5) * float(width):
        far = column.at(order[np.argmax(gaps) + 1])
        raise UnevenTimesError(f"{far} leaves a gap that takes the series over the limit of {MAX_ROWS:,} rows")
    counts = np.maximum(np.rint(gaps / width), 1).astype(np.int64)
    if slack and np.abs(gaps / counts / width - 1).max() < _SAME_GAP:
        width = gaps.sum() / counts.sum()
    if len(uneven := np.flatnonzero(np.abs(gaps - counts * width) > min(_SLACK_MARGIN * slack, _MOST_JITTER * width))):
        raise UnevenTimesError(
            f"{column.at(int(order[uneven[0] + 1]))} breaks the even spacing of the times, "
            "which this model needs; correct it, use a level, trend or tracking model without --period, "
            "or give --time none to take the rows as evenly spaced"
        )
    steps = np.zeros(len(times), np.int64)
    steps[order[1:]] = np.cumsum(counts)
    return steps
