"""Reading series from a delimited text file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, UnknownColumnError, quoted
from ..limits import MAX_ROWS
from .cells import Column, name_key
from .dataset import Table
from .table.columns import find_column, find_time, joined_time, only_series
from .table.layout import padded_data_rows, split_header, without_footer
from .table.numbers import parse_numbers
from .text.decoding import GUESSED_ENCODING_NOTE, read_text
from .text.splitting import HEAD, Row, split_rows
from .time.grid import Grid, row_grid
from .time.times import time_grid


def read_series(
    path: str | Path,
    *,
    columns: Sequence[str] | None,
    time: str | None = None,
    covariates: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Table:
    """Read series and place them on evenly spaced times.

    Args:
        path: The file.
        columns: The series, or None for the only column of numbers.
        time: The time column, None to detect it, or "none" to take the rows as evenly spaced.
        covariates: Columns that must have a value at every time.
        encoding: The text encoding, or None to detect it.
        decimal: "." or ",", or None to detect it.
        date_order: "dmy" or "mdy", or None to detect it.

    Raises:
        InputError: If the file is unreadable, faulty or ambiguous.
    """
    if decimal not in (None, ".", ","):
        raise InputError("--decimal must be . or ,")
    if date_order not in (None, "dmy", "mdy"):
        raise InputError("--date-order must be dmy or mdy")
    notes: list[str] = []
    try:
        text = read_text(Path(path), encoding, notes)
        return _read(text, columns or (), time, covariates or (), decimal, date_order, notes)
    except InputError as error:
        # A name may be absent only because the code page was guessed wrongly.
        garbled = isinstance(error, UnknownColumnError) and GUESSED_ENCODING_NOTE in notes
        raise InputError(f"{path}: {error}" + ("; if these look wrong, give --encoding" if garbled else "")) from None


def _read(
    text: str,
    columns: Sequence[str],
    time: str | None,
    covariates: Sequence[str],
    decimal: str | None,
    date_order: str | None,
    notes: list[str],
) -> Table:
    rows, separator = split_rows(text)
    names, rows = split_header(rows, [*columns, *covariates, *([time] if time else [])], notes)
    series = [find_column(names, name, "--column") for name in columns]
    inputs = [find_column(names, name, "--covariate") for name in covariates]
    head = _columns(names, [row for row in rows[:HEAD] if any(row.cells)])
    if time is None:
        when = find_time(head, series + inputs)
        # A covariate may be the time itself, as in a trend.
        when = find_time(head, series) if when is None else when
    elif name_key(time) == "none" and "none" not in map(name_key, names):
        when = None
    else:
        when = find_column(names, time, "--time")
    for i in series:
        if [*series, *inputs, when].count(i) > 1:
            raise InputError(f"column {quoted(names[i])} is chosen twice among --column, --covariate and --time")

    rows = padded_data_rows(
        without_footer(rows, len(names), when, notes), len(names), separator, when is not None, notes
    )
    if len(rows) < 2:
        raise InputError("a series needs at least two rows of data")
    if len(rows) > MAX_ROWS:
        raise InputError(f"the file is over the limit of {MAX_ROWS:,} rows")
    table = _columns(names, rows)
    times, used = (None, []) if when is None else joined_time(table, when, series)
    series = series or [only_series(table, used + inputs)]
    others = [cell for i, column in enumerate(table) if i not in used for cell in column.cells[:50]]

    def numbers(column: Column) -> NDArray[np.float64]:
        return parse_numbers(column, decimal, separator, others, notes)

    if times is None:
        notes.append("no time column: rows taken as evenly spaced, oldest first")
    grid = row_grid(len(rows)) if times is None else time_grid(times, date_order, numbers, notes)
    return Table(
        values=np.column_stack([_series(table[i], numbers(table[i]), grid) for i in series]),
        names=[names[i] for i in series],
        covariates=np.column_stack([_covariate(table[i], numbers(table[i]), grid) for i in inputs]) if inputs else None,
        covariate_names=[names[i] for i in inputs],
        time_name="t" if times is None else times.name,
        times=grid.label(np.arange(grid.size, dtype=np.int64)),
        notes=notes,
        label=grid.label,
    )


def _columns(names: list[str], rows: list[Row]) -> list[Column]:
    lines = [row.line for row in rows]
    return [
        Column(name, [row.cells[i] if i < len(row.cells) else "" for row in rows], lines)
        for i, name in enumerate(names)
    ]


def _series(column: Column, values: NDArray[np.float64], grid: Grid) -> NDArray[np.float64]:
    if np.isnan(values).all():
        raise InputError(f"column {quoted(column.name)} has no values")
    placed = np.full(grid.size, np.nan)
    placed[grid.steps] = values
    return placed


def _covariate(column: Column, values: NDArray[np.float64], grid: Grid) -> NDArray[np.float64]:
    needs = f"--covariate {quoted(column.name)} needs a value at every time"
    if len(missing := np.flatnonzero(np.isnan(values))):
        raise InputError(f"{needs}, but line {column.lines[missing[0]]} has none")
    placed = _series(column, values, grid)
    if len(skipped := np.flatnonzero(np.isnan(placed))):
        raise InputError(f"{needs}, but there is no row for {grid.label(skipped[:1])[0]}")
    return placed
