"""Which columns hold the times and the series."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from ...errors import InputError, UnknownColumnError, listed, quoted
from ..cells import Column, is_missing, looks_like_value, looks_numeric, name_key
from ..months import month_number

_YEARS = ("year", "yr", "yyyy", "jahr", "annee", "ano", "anno", "jaar", "год", "年")
_QUARTERS = ("quarter", "qtr", "quartal", "trimestre")
_MONTHS = ("month", "mon", "mo", "mm", "monat", "mois", "mes", "mese", "maand", "月")
_DAYS = ("day", "dd", "tag", "jour", "dia", "giorno", "dag", "日")
_DATES = ("date", "datetime", "timestamp", "datum", "fecha", "дата", "日期", "日付", "yearmonth", "yyyymm", "yyyymmdd")
_CLOCKS = ("time", "zeit", "uhrzeit", "temps", "heure", "hora", "hour")
# In order of preference. Short names such as mm and mon count only beside a year.
_TIME_NAMES = (*_DATES, *_YEARS, *_CLOCKS, "period", "t", "quarter", "month", "monat", "week", "day", "step", "index")


def find_column(names: list[str], wanted: str, flag: str) -> int:
    """The position of a column: by its exact name, or else in any letter case and spacing."""
    found = [i for i, name in enumerate(names) if name == wanted.strip()]
    found = found or [i for i, name in enumerate(names) if name_key(name) == name_key(wanted)]
    if not found:
        raise UnknownColumnError(f"{flag} {quoted(wanted)} is not in the file, whose columns are {listed(names)}")
    if len(found) > 1:
        raise InputError(f"{flag} {quoted(wanted)} matches columns {found[0] + 1} and {found[1] + 1}; rename one")
    return found[0]


def _mostly(test: Callable[[str], object], column: Column) -> bool:
    cells = [cell for cell in column.cells if not is_missing(cell)][:200]
    return sum(bool(test(cell)) for cell in cells) >= max(len(cells) / 2, 1)


def _is_date(cell: str) -> bool:
    return bool(re.fullmatch(r"\d+\. ?\d\d?\. ?\d+", cell)) or (looks_like_value(cell) and not looks_numeric(cell))


def _is_clock(cell: str) -> bool:
    return re.match(r"\d\d?:\d\d", cell) is not None


def _key(column: Column) -> str:
    """The name without a unit in brackets."""
    return re.sub(r"[(\[].*", "", name_key(column.name))


def find_time(columns: list[Column], taken: Sequence[int]) -> int | None:
    """The time column among those not `taken`: one of dates, one named as a time, or a first one that counts."""
    free = [i for i in range(len(columns)) if i not in taken]
    dated = [i for i in free if _mostly(_is_date, columns[i])]
    named = [i for name in _TIME_NAMES for i in free if _key(columns[i]) == name and any(columns[i].cells)]
    if dated:
        return min(dated, key=lambda i: (_mostly(_is_clock, columns[i]), i not in named))
    if len(columns) == 1:
        return None
    if named:
        return named[0]
    return 0 if 0 in free and _counts(columns[0]) and any(_mostly(looks_numeric, c) for c in columns[1:]) else None


def _counts(column: Column) -> bool:
    """Whether the column mostly rises or falls by one, as years and row numbers do."""
    moves = np.diff([int(cell) for cell in column.cells[:200] if re.fullmatch(r"\d{1,15}", cell)])
    return max((moves == 1).sum(), (moves == -1).sum()) > max(len(column.cells[:200]) - 1, 0) / 2


def joined_time(columns: list[Column], time: int, taken: Sequence[int]) -> tuple[Column, list[int]]:
    """The times, completed from columns of months, days or hours if they repeat, and the columns used."""
    base = columns[time]
    if len(set(base.cells)) == len(base.cells) or any(map(is_missing, base.cells)):
        return base, [time]
    free = [i for i in range(len(columns)) if i != time and i not in taken]
    quarter, month, day = (
        next((i for i in free if _key(columns[i]) in names), None) for names in (_QUARTERS, _MONTHS, _DAYS)
    )
    clock = next((i for i in free if _mostly(_is_clock, columns[i])), None)
    cells, used = base.cells, [time]

    def add(i: int, piece: Callable[[str], str]) -> None:
        nonlocal cells
        cells = [start + piece(cell) for start, cell in zip(cells, columns[i].cells, strict=True)]
        used.append(i)

    if _key(base) in _YEARS and month is not None:
        add(month, lambda cell: f"-{month_number(cell) or cell:0>2}")
        if day is not None:
            add(day, lambda cell: f"-{cell:0>2}")
    elif _key(base) in _YEARS and quarter is not None:
        add(quarter, lambda cell: "-Q" + cell.lstrip("Qq"))
    if clock is not None:
        add(clock, lambda cell: " " + cell)
    return Column(base.name if len(used) == 1 else "date", cells, base.lines), used


def only_series(columns: list[Column], taken: Sequence[int]) -> int:
    """The one column of numbers that is not `taken`, a time or the row numbers."""
    free = [i for i in range(len(columns)) if i not in taken]
    numeric = [i for i in free if _mostly(looks_numeric, columns[i])]
    choices = [i for i in numeric if _key(columns[i]) not in _TIME_NAMES and (i or not _counts(columns[i]))] or numeric
    if len(choices) == 1:
        return choices[0]
    if choices:
        raise InputError(f"choose a series with --column: {listed([columns[i].name for i in choices])}")
    names = listed([column.name for column in columns])
    raise InputError(f"found no series of numbers; choose one with --column: {names}")
