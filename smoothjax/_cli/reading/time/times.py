"""From a time column to a grid: whether it holds numbers or dates, and in which order."""

import re
from collections.abc import Callable
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, quoted
from ..cells import Column, is_missing, looks_like_value, looks_numeric, name_key, plain
from ..table.columns import YEAR
from .dates import Dates, has_two_orders, parse_dates
from .grid import Grid, date_grid, number_grid

_MONTH = r"(?:0[1-9]|1[0-2])"
_DIGIT_DATE = re.compile(rf"{YEAR}{_MONTH}(?:[0-3]\d)?|{_MONTH}\.{YEAR}|\d\d?\. ?\d\d?\. ?\d+|\d{{4}}\.\d\d?\.\d\d?")
_DATE_NAMES = ("date", "datum", "fecha")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


def time_grid(
    column: Column,
    date_order: str | None,
    uneven: bool,
    numbers: Callable[[Column], NDArray[np.float64]],
    notes: list[str],
) -> Grid:
    """The grid of a time column. With `uneven`, times may be off any even one.

    `numbers` reads a column of numbers as this file writes them.
    """
    for i, cell in enumerate(column.cells):
        if is_missing(cell):
            raise InputError(f"line {column.lines[i]} has no time in column {quoted(column.name)}; add it")
    column = _spelled_out(column)
    cells = [plain(cell) for cell in column.cells]
    if all(re.fullmatch(r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?", cell) for cell in cells):
        grid = _calendar_grid(column._replace(cells=[f"2000-01-01 {cell}" for cell in cells]), None, uneven, notes)
        grid = grid._replace(label=lambda steps, label=grid.label: [str(stamp)[11:] for stamp in label(steps)])
    elif not _holds_numbers(cells):
        grid = _calendar_grid(column, date_order, uneven, notes)
    else:
        times = numbers(column)
        if any(name in name_key(column.name) for name in _DATE_NAMES) and 1e4 < times.min() <= times.max() < 8e4:
            moments = [_SPREADSHEET_EPOCH + timedelta(seconds=round(day * 86400)) for day in times.tolist()]
            notes.append(f"{column.at(0)} is read as the spreadsheet date {moments[0].date()}")
            grid = date_grid(column, Dates(moments, "day"), uneven, notes)
        else:
            grid = number_grid(column, times, uneven, notes)
    notes.extend(_remarks(grid))
    return grid


def _holds_numbers(cells: list[str]) -> bool:
    head = [cell for cell in cells[:200] if looks_like_value(cell)]
    numeric = sum(map(looks_numeric, head)) > len(head) / 2
    # A counter can pass through numbers that look like 202401, but a column of dates has little else.
    return numeric and sum(bool(_DIGIT_DATE.fullmatch(cell)) for cell in cells) < 0.8 * len(cells)


def _spelled_out(column: Column) -> Column:
    """Turn 1970.1 to 1970.4 into quarters and 1970.01 to 1970.12 into months, which are not fractions of a year."""
    cells = column.cells
    if all(re.fullmatch(rf"{YEAR}\.[1-4]", cell) for cell in cells):
        return column._replace(cells=[cell.replace(".", "-Q") for cell in cells])
    # A spreadsheet shortens October, 1970.10, to 1970.1.
    if all(re.fullmatch(rf"{YEAR}\.(?:{_MONTH}|1)", cell) for cell in cells):
        return column._replace(cells=[cell.replace(".", "-").ljust(7, "0") for cell in cells])
    return column


def _calendar_grid(column: Column, date_order: str | None, uneven: bool, notes: list[str]) -> Grid:
    if date_order or not any(map(has_two_orders, column.cells)):
        return date_grid(column, parse_dates(column, date_order or "dmy", notes), uneven, notes)
    readings: dict[str, tuple[Dates, list[str]]] = {}
    errors: list[InputError] = []
    for order in ("dmy", "mdy"):
        try:
            remarks: list[str] = []
            readings[order] = parse_dates(column, order, remarks), remarks
        except InputError as error:
            errors.append(error)
    if not readings:
        # Report the fault under the order that suits more of the column.
        pairs = [re.findall(r"\d+", cell)[:2] for cell in column.cells if has_two_orders(cell)]
        raise errors[sum((int(second) > 12) - (int(first) > 12) for first, second in pairs) > 0]
    order = next(iter(readings))
    # No country puts the month first in 01.02.2024.
    if len(readings) == 2 and not re.match(r"\d+\.", column.cells[0]):
        order = _regular_order(column, readings["dmy"][0], readings["mdy"][0], notes)
    dates, remarks = readings[order]
    notes.extend(remarks)
    return date_grid(column, dates, uneven, notes)


def _regular_order(column: Column, dmy: Dates, mdy: Dates, notes: list[str]) -> str:
    """The order under which dates that are valid in both make a regular series, as monthly ones do."""
    if dmy == mdy:
        return "dmy"
    regular = []
    for order, dates in (("dmy", dmy), ("mdy", mdy)):
        try:
            if date_grid(column, dates, False, []).size < 2 * len(column.cells):
                regular.append(order)
        except InputError:
            continue
    i = next(i for i, moment in enumerate(dmy.moments) if moment != mdy.moments[i])
    days = {"dmy": dmy.moments[i].date(), "mdy": mdy.moments[i].date()}
    if len(regular) != 1:
        raise InputError(f"{column.at(i)} may be {days['dmy']} or {days['mdy']}; give --date-order dmy or mdy")
    notes.append(f"{column.at(i)} is read as {days[regular[0]]}, which spaces the dates evenly; see --date-order")
    return regular[0]


def _remarks(grid: Grid) -> list[str]:
    remarks = []
    moves = np.diff(grid.steps)
    if (moves < 0).any():
        remarks.append("rows were newest first" if (moves < 0).all() else "rows were out of order and are sorted")
    if skipped := grid.size - len(grid.steps):
        steps = np.sort(grid.steps)
        i = int(np.diff(steps).argmax())
        before, after = grid.label(steps[i : i + 2])
        count = "1 skipped time is" if skipped == 1 else f"{skipped:,} skipped times are"
        remarks.append(f"{count} treated as missing (the longest gap is between {before} and {after})")
    return remarks
