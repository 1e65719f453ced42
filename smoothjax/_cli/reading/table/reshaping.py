"""From a long or a wide table to one with a row for each time."""

import re
from collections.abc import Sequence
from itertools import pairwise

from ...errors import InputError, listed, quoted
from ..cells import is_missing, is_text, looks_like_value, looks_numeric, name_key
from ..months import month_number
from ..text.splitting import HEAD, Row
from .columns import YEAR, find_column

# With fewer headings that are times, they may be values or names by chance.
_LEAST_TIME_HEADINGS = 3
_YEAR_CELL = rf"{YEAR}(?:[.,]0+)?"
# As the World Bank, the FAO and R write them too: 1960 [YR1960], Y1960 and X1960.
_YEAR_HEADING = re.compile(rf"(?:[XY]|YR)?({YEAR})(?: \[\w+\])?")


def chosen_rows(names: list[str], rows: list[Row], conditions: Sequence[str]) -> list[Row]:
    """The rows that meet each `COLUMN=VALUE`: exactly, or else in any letter case and spacing."""
    for condition in conditions:
        # A column's name may hold an equals sign too.
        splits = [(condition[: m.start()], condition[m.end() :].strip()) for m in re.finditer("=", condition)]
        if not splits:
            raise InputError(f"--where {quoted(condition)} needs the form COLUMN=VALUE")
        name, value = next((each for each in splits if each[0] in names), splits[0])
        column = find_column(names, name, "--where")
        cells = [_cell(row, column) for row in rows]
        spellings = {value} if value in cells else {cell for cell in set(cells) if name_key(cell) == name_key(value)}
        if len(spellings) != 1:
            choices = listed([cell for cell in dict.fromkeys(cells) if cell])
            raise InputError(f"no row has {quoted(value)} in column {quoted(names[column])}, which holds {choices}")
        rows = [row for row, cell in zip(rows, cells, strict=True) if cell in spellings]
    return rows


def where_choices(names: list[str], rows: list[Row], candidates: Sequence[int]) -> str:
    """Advice on the columns that could tell series apart: those of text, or else of few values."""
    values = {i: list(dict.fromkeys(filter(None, (_cell(row, i) for row in rows)))) for i in candidates}
    varied = {i: cells for i, cells in values.items() if len(cells) > 1}
    labels = [i for i, cells in varied.items() if is_text(cells[0])]
    labels = labels or [i for i, cells in varied.items() if 2 * len(cells) <= len(rows)]
    choices = "; or ".join(f"{quoted(names[i])} is one of {listed(varied[i])}" for i in labels[:3])
    return choices and f"choose one series with --where COLUMN=VALUE, where {choices}"


def time_headings(names: list[str]) -> dict[int, str]:
    """The time that heads each column, if after its labels the table has one for each year or date."""
    years = {i: match[1] for i, name in enumerate(names) if (match := _YEAR_HEADING.fullmatch(name))}
    dates = {i: name for i, name in enumerate(names) if looks_like_value(name) and not looks_numeric(name)}
    moves = {int(later) - int(year) for year, later in pairwise(years.values())}
    # Without a column of labels, only even spacing tells years from a first row of values.
    rising = {move > 0 for move in moves} if len(years) < sum(map(bool, names)) else moves
    times = dates if len(dates) > len(years) else years if len(rising) == 1 else {}
    labels = [name for i, name in enumerate(names) if name and i not in times]
    is_wide = len(set(times.values())) == len(times) >= _LEAST_TIME_HEADINGS and all(map(is_text, labels))
    return times if is_wide else {}


def unstacked(names: list[str], rows: list[Row], notes: list[str]) -> tuple[list[str], list[Row]]:
    """A wide table as one series, without the empty times at its ends. Any other table is left as it is."""
    filled = [row for row in rows if any(row.cells)]
    if times := time_headings(names):
        filled = [row for row in filled if len(row.cells) > min(times) and any(row.cells[min(times) :])] or filled
        if len(filled) > 1:
            advice = where_choices(names, filled, [i for i in range(len(names)) if i not in times])
            raise InputError(
                f"the times are across the top, and there are {len(filled):,} rows; {advice or 'keep one'}"
            )
        cells = [Row(row.line, [time, _cell(row, i)]) for row in filled for i, time in times.items()]
        notes.append("the times are read from the header")
    elif (within := _parts_of_a_year(names, filled)) and (year := _year_column(filled, len(names), within)) is not None:
        dated = [row for row in filled if re.fullmatch(_YEAR_CELL, _cell(row, year))]
        cells = [
            Row(row.line, [row.cells[year][:4] + part, _cell(row, i)]) for row in dated for i, part in within.items()
        ]
        if len({row.cells[year] for row in dated}) < len(dated) and (
            advice := where_choices(names, dated, range(min(within)))
        ):
            raise InputError(f"the years repeat; {advice}")
        notes.append(f"columns {quoted(names[min(within)])} to {quoted(names[max(within)])} are read as one series")
        if len(dated) < len(filled):
            first = next(row for row in filled if not re.fullmatch(_YEAR_CELL, _cell(row, year)))
            notes.append(
                f"rows without a year are left out ({len(filled) - len(dated):,}, the first on line {first.line})"
            )
    else:
        return names, rows
    seen = [i for i, row in enumerate(cells) if not is_missing(row.cells[1])]
    return ["time", "value"], cells[seen[0] : seen[-1] + 1] if seen else cells


def _parts_of_a_year(names: list[str], rows: list[Row]) -> dict[int, str]:
    """What each column adds to the year, if they are its twelve months or its four quarters."""
    months = {i: f"-{month:02}" for i, name in enumerate(names) if (month := month_number(name))}
    quarters = {i: f"-{name.upper()}" for i, name in enumerate(names) if re.fullmatch(r"[Qq][1-4]", name)}
    if names == [f"column {i}" for i in range(1, 14)] and len({row.cells[0] for row in rows[:HEAD]}) == len(
        rows[:HEAD]
    ):
        months = {i: f"-{i:02}" for i in range(1, 13)}
    is_whole = sorted(months.values()) == [f"-{month:02}" for month in range(1, 13)]
    parts = months if is_whole else quarters if len(set(quarters.values())) == len(quarters) == 4 else {}
    return dict(sorted(parts.items(), key=lambda part: part[1]))


def _year_column(rows: list[Row], width: int, parts: dict[int, str]) -> int | None:
    counts = [sum(bool(re.fullmatch(_YEAR_CELL, _cell(row, i))) for row in rows[:HEAD]) for i in range(width)]
    return next((i for i, count in enumerate(counts) if i not in parts and count > len(rows[:HEAD]) / 2), None)


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""
