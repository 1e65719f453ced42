"""Which columns hold the times and the series."""

import re
from collections.abc import Callable, Sequence
from datetime import date, timedelta

import numpy as np

from ...errors import InputError, UnknownColumnError, listed, quoted
from ..cells import Column, is_missing, looks_like_value, looks_numeric, name_key
from ..months import month_number

YEAR = r"(?:1[6-9]|2[01])\d\d"
_YEARS = ("year", "yr", "yy", "yyyy", "jahr", "annee", "ano", "anno", "jaar", "год", "年")
_QUARTERS = ("quarter", "qtr", "quartal", "trimestre")
_MONTHS = ("month", "mon", "mo", "mm", "mn", "mth", "monat", "mois", "mes", "mese", "maand", "月")
_DAYS = ("day", "dd", "dy", "da", "tag", "jour", "dia", "giorno", "dag", "日")
_DAYS_OF_YEAR = ("doy", "dayofyear", "day-of-year", "jday", "julianday", "yday", "ddd", *_DAYS)
_HOURS, _MINUTES = ("hour", "hr", "hh", "stunde", "heure", "hora"), ("minute", "mm", "mn", "mi")
_DATES = ("date", "datetime", "timestamp", "datum", "fecha", "дата", "日期", "日付", "yearmonth", "yyyymm", "yyyymmdd")
_CLOCKS = ("time", "zeit", "uhrzeit", "temps", "heure", "hora", "hour")
# A column is judged by this many of its cells.
_SAMPLE = 200
_MOST_WEEKS, _MOST_DAYS = 53, 366
# In order of preference. Short names such as mm and mon count only beside a year.
_TIME_NAMES = (*_DATES, *_YEARS, *_CLOCKS, "period", "t", "quarter", "month", "monat", "week", "day", "step", "index")


def find_column(names: list[str], wanted: str, flag: str) -> int:
    """The position of a column: by its exact name, or else in any letter case and spacing."""
    matches = [i for i, name in enumerate(names) if name == wanted.strip()]
    matches = matches or [i for i, name in enumerate(names) if name_key(name) == name_key(wanted)]
    if not matches:
        raise UnknownColumnError(f"{flag} {quoted(wanted)} is not in the file, whose columns are {listed(names)}")
    if len(matches) > 1:
        raise InputError(f"{flag} {quoted(wanted)} matches columns {matches[0] + 1} and {matches[1] + 1}; rename one")
    return matches[0]


def _mostly(test: Callable[[str], object], column: Column) -> bool:
    cells = [cell for cell in column.cells if not is_missing(cell)][:_SAMPLE]
    return sum(bool(test(cell)) for cell in cells) >= max(len(cells) / 2, 1)


def _is_date(cell: str) -> bool:
    return bool(re.fullmatch(r"\d+\. ?\d\d?\. ?\d+", cell)) or (looks_like_value(cell) and not looks_numeric(cell))


def _is_clock(cell: str) -> bool:
    return re.match(r"\d\d?:\d\d", cell) is not None


def _key(name: str) -> str:
    """The name without a unit in brackets."""
    return re.sub(r"[(\[].*", "", name_key(name))


def is_time_name(name: str) -> bool:
    return _key(name) in _TIME_NAMES


def _is_year(column: Column) -> bool:
    return all(re.fullmatch(YEAR, cell) for cell in column.cells[:_SAMPLE] if cell[:1].isdigit()) and _mostly(
        looks_numeric, column
    )


def _cycles(column: Column, least: int, most: int) -> bool:
    """Whether it counts in ones, up to between `least` and `most`, as months and days do."""
    values = [int(cell) for cell in column.cells if cell.isdecimal() and len(cell) < 4]
    return bool(values) and least <= max(values) <= most and _counts(column)


def find_time(columns: list[Column], taken: Sequence[int]) -> int | None:
    """The time column among those not `taken`: one of dates, one named as a time, or a first one that counts."""
    free = [i for i in range(len(columns)) if i not in taken]
    dated = [i for i in free if _mostly(_is_date, columns[i])]
    named = [i for name in _TIME_NAMES for i in free if _key(columns[i].name) == name and any(columns[i].cells)]
    if dated:
        return min(dated, key=lambda i: (_mostly(_is_clock, columns[i]), i not in named))
    if len(columns) == 1:
        return None
    if named:
        return named[0]
    if 0 in free and 1 in free and _is_year(columns[0]) and _cycles(columns[1], 2, _MOST_DAYS):
        return 0
    return 0 if 0 in free and _counts(columns[0]) and any(_mostly(looks_numeric, c) for c in columns[1:]) else None


def _counts(column: Column) -> bool:
    """Whether the column mostly rises or falls by one, as years and row numbers do."""
    moves = np.diff([int(cell) for cell in column.cells[:_SAMPLE] if re.fullmatch(r"\d{1,15}", cell)])
    return max((moves == 1).sum(), (moves == -1).sum()) > max(len(column.cells[:_SAMPLE]) - 1, 0) / 2


def joined_time(columns: list[Column], time: int, taken: Sequence[int]) -> tuple[Column, list[int]]:
    """The times, completed from columns of months, days or hours if they repeat, and the columns used."""
    base = columns[time]
    if len(set(base.cells)) == len(base.cells) or any(map(is_missing, base.cells)):
        return base, [time]
    cells, used = base.cells, [time]

    def add(names: Sequence[str], join: Callable[[str, str], str], counts_to: tuple[int, int] = (1, 0)) -> bool:
        """A column of one of these names; or else, while the times repeat, the next if it counts as they do."""
        nonlocal cells
        free = [i for i in range(len(columns)) if i not in (*used, *taken)]
        matches = [i for i in free if _key(columns[i].name) in names]
        if not matches and len(set(cells)) < len(cells):
            matches = [i for i in free if i == used[-1] + 1 and _cycles(columns[i], *counts_to)]
        if matches:
            cells = list(map(join, cells, columns[matches[0]].cells))
            used.append(matches[0])
        return bool(matches)

    has_day = not (_key(base.name) in _YEARS or _is_year(base))
    if not has_day:
        if add(_MONTHS, lambda year, month: f"{year}-{month_number(month) or month:0>2}", (5, 12)):
            has_day = add(_DAYS, lambda month, day: f"{month}-{day:0>2}", (2, 31))
        elif not add(_QUARTERS, lambda year, quarter: f"{year}-Q{quarter.lstrip('Qq')}"):
            has_day = add(_DAYS_OF_YEAR, _day_of_year, (_MOST_WEEKS + 1, _MOST_DAYS))
    clocks = [_key(each.name) for i, each in enumerate(columns) if i != time and _mostly(_is_clock, each)]
    if not add(clocks, lambda day, clock: f"{day} {clock}") and has_day and len(set(cells)) < len(cells):
        is_dated = len(used) > 1 or _mostly(_is_date, base)
        if is_dated and add(_HOURS, lambda day, hour: f"{day} {hour:0>2}:00"):
            add(_MINUTES, lambda hour, minute: f"{hour[:-2]}{minute:0>2}")
    return Column(base.name if len(used) == 1 else "date", cells, base.lines), used


def _day_of_year(year: str, day: str) -> str:
    """The date; or the two cells as they are if they make none, for the reader of dates to refuse."""
    if re.fullmatch(YEAR, year) and re.fullmatch(r"\d{1,3}", day):
        day_of_year = date(int(year), 1, 1) + timedelta(int(day) - 1)
        if day_of_year.year == int(year):
            return day_of_year.isoformat()
    return f"day {day} of {year}"


def only_series(columns: list[Column], taken: Sequence[int]) -> int:
    """The one column of numbers that is not `taken`, a time or the row numbers."""
    free = [i for i in range(len(columns)) if i not in taken]
    numeric = [i for i in free if _mostly(looks_numeric, columns[i])]
    choices = [
        i for i in numeric if _key(columns[i].name) not in _TIME_NAMES and (i or not _counts(columns[i]))
    ] or numeric
    if len(choices) == 1:
        return choices[0]
    if choices:
        raise InputError(f"choose a series with --column: {listed([columns[i].name for i in choices])}")
    names = listed([column.name for column in columns])
    raise InputError(f"found no series of numbers; choose one with --column: {names}")
