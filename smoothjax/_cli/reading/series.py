"""Reading series from a delimited text file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, RepeatedTimeError, UnknownColumnError, quoted
from ..limits import MAX_ROWS
from .cells import Column, name_key
from .dataset import Table
from .table.codes import without_conventional, without_named
from .table.columns import find_column, find_time, joined_time, only_series
from .table.layout import padded_data_rows, split_header, without_footer
from .table.numbers import parse_numbers
from .table.reshaping import chosen_rows, unstacked, where_choices
from .text.decoding import GUESSED_ENCODING_NOTE, read_text
from .text.splitting import HEAD, Row, split_rows
from .time.grid import Grid, row_grid
from .time.times import time_grid


class Options(NamedTuple):
    """As the command's options of the same names. Each that is left out is detected."""

    columns: Sequence[str] | None
    time: str | None = None  # Or "none", to take the rows as evenly spaced.
    covariates: Sequence[str] = ()
    where: Sequence[str] = ()
    missing: Sequence[str] = ()
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    uneven: bool = False  # Whether the model can take uneven time steps.


def read_series(path: str | Path, **given: Any) -> Table:
    """Read series and place them on steps. Raises `InputError` if the file is unreadable, faulty or ambiguous."""
    options = Options(**given)
    decimal, date_order = options.decimal, options.date_order
    if decimal not in (None, ".", ","):
        raise InputError("--decimal must be . or ,")
    if date_order not in (None, "dmy", "mdy"):
        raise InputError("--date-order must be dmy or mdy")
    notes: list[str] = []
    try:
        return _read(read_text(Path(path), options.encoding, notes), options, notes)
    except InputError as error:
        # A name may be absent only because the code page was guessed wrongly.
        garbled = isinstance(error, UnknownColumnError) and GUESSED_ENCODING_NOTE in notes
        raise InputError(f"{path}: {error}" + ("; if these look wrong, give --encoding" if garbled else "")) from None


def _read(text: str, options: Options, notes: list[str]) -> Table:
    columns, covariates, time = options.columns or (), options.covariates, options.time
    rows, comments, separator = split_rows(text)
    names, rows = split_header(rows, comments, [*columns, *covariates, *([time] if time else [])], notes)
    rows = chosen_rows(names, rows, options.where)
    if not {*map(name_key, columns)} & {*map(name_key, names)}:
        names, rows = unstacked(names, rows, notes)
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
    table = [
        each if i == when else without_named(each, options.missing) for i, each in enumerate(_columns(names, rows))
    ]
    times, used = (None, []) if when is None else joined_time(table, when, series)
    series = series or [only_series(table, used + inputs)]
    others = [cell for i, column in enumerate(table) if i not in used for cell in column.cells[:50]]

    def numbers(column: Column) -> NDArray[np.float64]:
        return parse_numbers(column, options.decimal, separator, others, notes)

    def data(i: int) -> NDArray[np.float64]:
        return numbers(table[i]) if "" in options.missing else without_conventional(names[i], numbers(table[i]), notes)

    if times is None:
        notes.append("no time column: rows taken as evenly spaced, oldest first")
    try:
        grid = (
            row_grid(len(rows))
            if times is None
            else time_grid(times, options.date_order, options.uneven, numbers, notes)
        )
    except RepeatedTimeError as error:
        advice = where_choices(names, rows, [i for i in range(len(names)) if i not in used + series])
        raise InputError(f"{error}; {advice or 'keep one row for each time'}") from None
    return Table(
        values=np.column_stack([_series(table[i], data(i), grid) for i in series]),
        names=[names[i] for i in series],
        covariates=np.column_stack([_covariate(table[i], data(i), grid) for i in inputs]) if inputs else None,
        covariate_names=[names[i] for i in inputs],
        time_name="t" if times is None else times.name,
        times=grid.label(np.arange(grid.size, dtype=np.int64)),
        notes=notes,
        label=grid.label,
        spacing=grid.spacing,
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
