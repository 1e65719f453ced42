"""Where the table is among the rows: below titles and the header, above footers."""

import re
from collections import Counter
from collections.abc import Sequence

from ...errors import InputError, quoted
from ..cells import is_missing, is_text, looks_like_value, name_key
from ..text.splitting import HEAD, Row

_SUMMARY = re.compile(r"(?:grand )?(?:totals?|totale|sum|summe|gesamt|mean|average|count)\b", re.IGNORECASE)
# Spreadsheet errors such as #N/A and #DIV/0! are cells, not comments.
_COMMENT = re.compile(r"#(?!#*$|N/?[AV]$|[A-Z/0]+[!?]$)|#$", re.IGNORECASE)


def split_header(rows: list[Row], wanted: Sequence[str], notes: list[str]) -> tuple[list[str], list[Row]]:
    """The column names and the rows below them. `wanted` names tell the header from rows that resemble it."""
    filled = [row for row in rows[:HEAD] if any(row.cells)]
    header = _find_header(filled, {name_key(name) for name in wanted})
    if header is None:
        start = next(row for row in filled if any(map(looks_like_value, row.cells)))
        body = [row for row in rows if row.line >= start.line]
        width = max(_width(row.cells) for row in filled if row.line >= start.line)
        notes.append("no header row: the columns are named 'column 1', 'column 2' and so on")
        names = [""] * width
    else:
        # Joined exports repeat their header.
        body = [row for row in rows if row.line > header.line and row.cells != header.cells]
        names = _names(header.cells)
        if header is not filled[0]:
            notes.append(f"line {header.line} is taken as the header, and the lines above it are left out")
    body = [row for row in body if not (row.cells and _COMMENT.match(row.cells[0]))]
    first = next((row for row in body if any(row.cells)), None)
    if first and _is_units(first.cells, len(names)):
        notes.append(f"line {first.line} ({_shown(first)}) is left out as a row of units")
        body.remove(first)
    return [name or f"column {i}" for i, name in enumerate(names, 1)], body


def _find_header(rows: list[Row], wanted: set[str]) -> Row | None:
    values = [{i for i, cell in enumerate(row.cells[:100]) if looks_like_value(cell)} for row in rows]
    counts = Counter(i for found in values for i in found)
    if not counts:
        raise InputError("found no rows of numbers")
    usual = {i for i, count in counts.items() if count > max(counts.values()) / 2}
    # Only rows above the data may be the header, so that a bad row further down cannot hide those before it.
    end = next((i for i, found in enumerate(values[:-1]) if usual <= found and usual & values[i + 1]), len(rows) - 1)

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
    names = [" ".join(cell.split()) for cell in cells[: _width(cells)]]
    # numpy.savetxt writes its header as a comment.
    return [names[0].removeprefix("# "), *names[1:]]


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
