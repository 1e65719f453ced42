"""From a column of cells to dates and timestamps."""

import re
from datetime import datetime
from typing import Literal, NamedTuple

from ...errors import InputError
from ..cells import WEEKDAY, Column, plain
from ..months import month_number

Unit = Literal["quarter", "month", "day"]

_ISO = re.compile(r"\d{4}-(?:\d\d-\d\d(?:[T ]\d\d:.*)?|W\d\d(?:-\d)?)|\d{8}T\d{4,6}Z?")
_CLOCK = re.compile(
    r"(?:^|[t ,]+)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)? ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)


class Dates(NamedTuple):
    """Moments, and the finest unit that their cells name."""

    moments: list[datetime]
    unit: Unit


class _Parts(NamedTuple):
    year: str
    month: int
    day: int
    unit: Unit
    clock: str = ""


def has_two_orders(cell: str) -> bool:
    """Whether the cell begins with a day and month whose order differs between countries."""
    return re.match(r"\d\d?[-/. ]+\d\d?[-/. ]+\d\d", WEEKDAY.sub("", plain(cell))) is not None


def parse_dates(column: Column, order: str, notes: list[str]) -> Dates:
    """The column's dates, with `order` ("dmy" or "mdy") for those like 01/02/2024."""
    parts: list[_Parts | datetime] = []
    for i, cell in enumerate(column.cells):
        try:
            parts.append(_parts(plain(cell), order))
        except ValueError:
            raise _not_a_date(column, i, order) from None
    years = _full_years({part.year for part in parts if isinstance(part, _Parts) and len(part.year) == 2})
    units: list[Unit] = [part.unit if isinstance(part, _Parts) else "day" for part in parts]
    moments = []
    for i, part in enumerate(parts):
        if units[i] != units[0]:
            raise InputError(f"{column.at(i)} is a {units[i]}, but line {column.lines[0]} has a {units[0]}")
        try:
            if isinstance(part, _Parts):
                year = years.get(part.year, part.year)
                part = datetime.fromisoformat(f"{year}-{part.month:02}-{part.day:02}{part.clock}")
        except ValueError:
            raise _not_a_date(column, i, order) from None
        moments.append(part)
    if years:
        notes.append(f"two-digit years are read as {min(years.values())} to {max(years.values())}")
    return Dates(moments, units[0])


def _not_a_date(column: Column, i: int, order: str) -> InputError:
    if has_two_orders(column.cells[i]):
        first = "day" if order == "dmy" else "month"
        return InputError(f"{column.at(i)} is not a date with the {first} first; correct it, or check --date-order")
    return InputError(f"{column.at(i)} is not a time; write it like 2024-01-31, or choose a column with --time")


def _parts(text: str, order: str) -> _Parts | datetime:
    if _ISO.fullmatch(text):
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            pass  # It may yet end in PM or UTC.
    text, clock = _split_clock(WEEKDAY.sub("", text).lower())
    if match := re.fullmatch(r"(\d{4})[-/ :]*q([1-4])", text):
        return _Parts(match[1], 3 * int(match[2]) - 2, 1, "quarter")
    if match := re.fullmatch(r"(?:q([1-4])|([1-4])q)[-/ ']*(\d{4}|\d\d)", text):
        return _Parts(match[3], 3 * int(match[1] or match[2]) - 2, 1, "quarter")
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?", text):
        text = "-".join(filter(None, match.groups()))
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|(?<=[\d -])m(?=\d)|[年月日]", " ", text)
    words = re.findall(r"\d+|[^\W\d]+|[^-/.,' ]", text)
    named = [month for word in words if (month := month_number(word))]
    match named, [word for word in words if not month_number(word)]:
        case [month], [year] if len(year) == 4 or words[1] == year:
            return _Parts(year, month, 1, "month")
        case [month], [first, second]:
            year, day = (first, second) if len(first) == 4 else (second, first)
            return _Parts(year, month, int(day), "day", clock)
        case [], [first, second] if 4 in (len(first), len(second)):
            year, month = (first, second) if len(first) == 4 else (second, first)
            return _Parts(year, int(month), 1, "month")
        case [], [year, month, day] if len(year) == 4:
            return _Parts(year, int(month), int(day), "day", clock)
        case [], [first, second, year]:
            day, month = (first, second) if order == "dmy" else (second, first)
            return _Parts(year, int(month), int(day), "day", clock)
    raise ValueError(text)


def _split_clock(text: str) -> tuple[str, str]:
    """The date, and any time of day in ISO form."""
    match = _CLOCK.search(text) if len(text) < 100 else None
    if not match:
        return text, ""
    hour, minute, second, half, zone = match.groups("")
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    return text[: match.start()], f"T{hours:02}:{minute}:{second or '00'}{'Z' if zone.isalpha() else zone}"


def _full_years(short: set[str]) -> dict[str, str]:
    """Centuries that keep two-digit years together, with the last no later than 2040."""
    years = sorted(int(year) for year in short if year.isdecimal())
    if not years:
        return {}
    gaps = {year: (later - year) % 100 for year, later in zip(years, years[1:] + years[:1], strict=True)}
    last = max(years, key=gaps.__getitem__)
    end = last + (2000 if last <= 40 else 1900)
    return {f"{year:02}": str(end - (last - year) % 100) for year in years}
