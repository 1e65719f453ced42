"""Where the table is among the rows: below titles and the header, above footers."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence

from ...errors import InputError, quoted
from ..cells import is_missing, is_text, looks_like_value, name_key
from ..text.splitting import HEAD, Row
from .columns import is_time_name
from .reshaping import time_headings

_SUMMARY = re.compile(r"(?:grand )?(?:totals?|totale|sum|summe|gesamt|mean|average|count)\b", re.IGNORECASE)
_PROSE = frozenset(["an", "and", "are", "at", "by", "for", "from", "in", "is", "of", "on", "the", "to", "was", "with"])


def split_header(
    rows: list[Row], comments: list[Row], wanted: Sequence[str], notes: list[str]
) -> tuple[list[str], list[Row]]:
    """The column names and the rows below them. `wanted` names tell the header from rows that resemble it."""
    filled = [row for row in rows[:HEAD] if any(row.cells)]
    header = _wide_header(filled) or _find_header(filled, {name_key(name) for name in wanted})
    if header is None:
        start = next(row for row in filled if any(map(looks_like_value, row.cells)))
        body = [row for row in rows if row.line >= start.line]
        width = max(_width(row.cells) for row in filled if row.line >= start.line)
        names = _names_in_comment([row for row in comments if row.line < start.line], width, notes)
    else:
        # Joined exports repeat their header.
        body = [row for row in rows if row.line > header.line and row.cells != header.cells]
        names = _names(header.cells)
        if header is not filled[0]:
            notes.append(f"line {header.line} is taken as the header, and the lines above it are left out")
    first = next((row for row in body if any(row.cells)), None)
    if first and _is_units(first.cells, len(names)):
        notes.append(f"line {first.line} ({_shown(first)}) is left out as a row of units")
        body.remove(first)
    return [name or f"column {i}" for i, name in enumerate(names, 1)], body


def _find_header(rows: list[Row], wanted: set[str]) -> Row | None:
    values = [{i for i, cell in enumerate(row.cells[:100]) if looks_like_value(cell)} for row in rows]
    counts = Counter(i for row in values for i in row)
    if not counts:
        raise InputError("found no rows of numbers")
    usual = {i for i, count in counts.items() if count > max(counts.values()) / 2}
    # Only rows above the data may be the header, so that a bad row further down cannot hide those before it.
    end = next((i for i, row in enumerate(values[:-1]) if usual <= row and usual & values[i + 1]), len(rows) - 1)

    def merit(row: Row) -> tuple[int, int, int, int]:
        names = _names(row.cells)
        cells = [names[i] for i in usual if i < len(names)]
        named = len(wanted & set(map(name_key, names))) if len(names) > max(usual) else 0
        units = sum(cell.startswith(("(", "[")) for cell in cells)
        return named, sum(map(is_text, cells)) - units, -sum(map(looks_like_value, cells)), row.line

    best = max(rows[:end], key=merit, default=None)
    if best and any(merit(best)[:2]):
        return best
    # pandas heads unnamed columns with their numbers.
    numbered = ["", *map(str, range(len(rows[0].cells) - 1))]
    return rows[0] if rows[0].cells == numbered else None


def _names(cells: list[str]) -> list[str]:
    return [" ".join(cell.split()) for cell in cells[: _width(cells)]]


def _wide_header(rows: list[Row]) -> Row | None:
    """The first row of the table's full width, if its headings are times. It would otherwise pass for data."""
    widest = max((len(row.cells) for row in rows), default=0)
    first = next((row for row in rows if _width(row.cells) > widest / 2), None)
    return first if first is not None and time_headings(first.cells) else None


def _names_in_comment(comments: list[Row], width: int, notes: list[str]) -> list[str]:
    """The last comment heads the columns if it has a name for each and is no prose, as `numpy.savetxt` writes it."""
    worded = [row for row in comments if any(character.isalpha() for cell in row.cells for character in cell)]
    fitting = list(itertools.takewhile(lambda row: _width(row.cells) == width, reversed(worded)))
    # A line of units may follow the names.
    for row in [row for row in fitting[1:2] if any(map(is_time_name, row.cells))] + fitting[:1]:
        names = _names(row.cells)
        text, timed = " ".join(names), any(map(is_time_name, names))
        is_sentence = width > 1 and (
            text == text.capitalize() != text.lower() and not timed or text.endswith((".", ":"))
        )
        prose = _PROSE.intersection(names[1:-1])
        if not (is_sentence or prose or any(map(looks_like_value, names))):
            notes.append(f"the comment on line {row.line} is taken as the header")
            return names
    notes.append("no header row: the columns are named 'column 1', 'column 2' and so on")
    return [""] * width


def _width(cells: list[str]) -> int:
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1]), 0)


def _is_units(cells: list[str], width: int) -> bool:
    if width == 1:
        return cells[0].startswith(("(", "[")) and is_text(cells[0])
    return any(map(is_text, cells)) and not any(map(looks_like_value, cells))


def _shown(row: Row) -> str:
    return quoted(" ".join(filter(None, row.cells)))


def without_footer(rows: list[Row], width: int, time: int | None, notes: list[str]) -> list[Row]:
    """The rows down to the last that holds data. `time` is the position of the time column."""
    end = len(rows)
    while end and (not any(rows[end - 1].cells) or _is_footer(rows[end - 1].cells, width, time)):
        end -= 1
    if footer := [row for row in rows[end:] if any(row.cells)]:
        more = f", with {len(footer) - 1} more below it" if len(footer) > 1 else ""
        notes.append(f"line {footer[0].line} ({_shown(footer[0])}) is left out as a footer{more}")
    return rows[:end]


def _is_footer(cells: list[str], width: int, time: int | None) -> bool:
    when = cells[time] if time is not None and time < len(cells) else ""
    # A time that starts with a digit is data even if it is mistyped.
    if when[:1].isdigit() or looks_like_value(when):
        return False
    first = next(filter(None, cells))
    if _SUMMARY.match(first) or not is_missing(when):
        return True
    if width == 1:
        return re.match(r"[^\W\d][^:]*: ", first) is not None
    # A full row of text may be data with a bad cell.
    return is_text(first) and sum(map(bool, cells)) < width and not any(map(looks_like_value, cells))


def padded_data_rows(rows: list[Row], width: int, separator: str, timed: bool, notes: list[str]) -> list[Row]:
    """The rows that are observations, each with at least `width` cells."""
    filled = [row for row in rows if any(row.cells)]
    if timed:
        filled = [row for row in filled if not all(map(is_missing, row.cells))]
    else:
        # With no times to go by, a row of empty cells is how a missing observation is saved.
        double_spaced = len(filled) > 2 and not any(row.cells for row in rows[-2::-2])
        kept = [row for row in rows if len(row.cells) >= width or any(row.cells) or (width == 1 and not double_spaced)]
        if empty := [row for row in kept if not any(row.cells)]:
            notes.append(f"empty rows are treated as missing ({len(empty):,}, the first on line {empty[0].line})")
        filled = kept
    for row in filled:
        if any(row.cells[width:]) or (separator == " " and len(row.cells) < width):
            raise InputError(
                f"line {row.line} has {_width(row.cells)} cells but the header has {width}; "
                "name every column, and put quotation marks around cells that contain the separator"
            )
    if short := [row for row in filled if any(row.cells) and len(row.cells) < width]:
        notes.append(f"short rows end in missing values ({len(short):,}, the first on line {short[0].line})")
    return [row if len(row.cells) >= width else Row(row.line, row.cells + [""] * width) for row in filled]
