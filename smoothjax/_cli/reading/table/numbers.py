"""From a column of cells to numbers, with either decimal mark."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, quoted
from ..cells import Column, is_missing, plain

_MARK_NAMES = {".": "point", ",": "comma"}
_UNIT = re.compile(r" ?([%$€£¥₹]) ?")
_UNGROUP = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_NUMBER = {
    # The third form is the Indian grouping, 12,34,567.
    ".": re.compile(
        r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:[, ']\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
    ),
    ",": re.compile(r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:[. ']\d{3})+)(?:,\d*)?|,\d+)(?:[eE][-+]?\d+)?"),
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def parse_numbers(
    column: Column, decimal: str | None, separator: str, others: Sequence[str], notes: list[str]
) -> NDArray[np.float64]:
    """The column's numbers, with NaN where missing. `others` are cells elsewhere that may show the decimal mark."""
    texts = ["" if is_missing(cell) else _bare(cell) for cell in column.cells]
    mark = decimal or _shown_mark(texts) or _likely_mark(column, texts, separator, others, notes)
    values = np.full(len(texts), np.nan)
    for i, text in enumerate(texts):
        if _NUMBER[mark].fullmatch(text) and math.isfinite(value := float(text.translate(_UNGROUP[mark]))):
            values[i] = value
        elif not is_missing(column.cells[i]):
            raise InputError(f"{column.at(i)} {_fault(text, mark)}")
    units = {match[1]: i for i, cell in enumerate(column.cells) if (match := _UNIT.search(plain(cell)))}
    if len(units) > 1:
        raise InputError(f"{column.at(max(units.values()))} is not in the same unit as the rest of the column")
    if "%" in units:
        for i, cell in enumerate(column.cells):
            if texts[i] and values[i] != 0 and "%" not in plain(cell):
                raise InputError(f"{column.at(i)} has no % sign, unlike other cells; write them all one way")
        notes.append(f"{quoted(column.name)} is read in per cent: 5% is 5")
    return values


def _bare(cell: str) -> str:
    """The cell without a unit sign, and with an accountant's minus moved to the front."""
    text = plain(cell)
    if text[:1].isdigit() and text[-1:].isdigit():
        return text
    text = _UNIT.sub("", text, count=1)
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip()
    return "-" + text[:-1] if text.endswith("-") else text


def _shown_mark(texts: Sequence[str]) -> str | None:
    """The mark of most of the cells that can be read in only one way."""
    marked = [text for text in texts if "." in text or "," in text][:1000]
    points, commas = (sum(bool(_NUMBER[mark].fullmatch(text)) for text in marked) for mark in ".,")
    either = sum(bool(_EITHER.fullmatch(text)) for text in marked)
    if max(points, commas) == either:
        return None
    return "." if points >= commas else ","


def _likely_mark(column: Column, texts: list[str], separator: str, others: Sequence[str], notes: list[str]) -> str:
    """The decimal mark of a column whose only marked cells are like 1.234 or 1,234."""
    doubtful = [i for i, text in enumerate(texts) if _EITHER.fullmatch(text)]
    if not doubtful:
        return "."
    first = doubtful[0]
    seen = texts[first][-4]
    other = "," if seen == "." else "."
    elsewhere = _shown_mark([_bare(cell) for cell in others if cell])
    if seen == "." and (elsewhere == "." or (separator == "," and not elsewhere)):
        return "."
    # 1,120 beside 963: a fixed format would have written 963,000, and a free one 1,12.
    whole = [len(text.lstrip("+-")) for text in texts if text.lstrip("+-").isdigit()]
    grouped = max(whole, default=0) == 3 and any(texts[i].endswith("0") for i in doubtful)
    if elsewhere:
        mark = elsewhere
    elif grouped or separator == ",":
        mark = other
    elif (seen == ",") == (separator == ";") and 3 not in whole:
        mark = seen
    else:
        mark = None
    if mark is None or len({texts[i][-4] for i in doubtful}) > 1:
        raise InputError(f"{column.at(first)} may have a decimal or a thousands mark; give --decimal . or --decimal ,")
    reading = texts[first].translate(_UNGROUP[mark])
    notes.append(f"{column.at(first)} is read as {reading}; if that is wrong, give --decimal")
    return mark


def _fault(text: str, mark: str) -> str:
    if _NUMBER[mark].fullmatch(text) or text.lower().lstrip("+-") in ("inf", "infinity", "∞"):
        return "is infinite; correct it, or empty the cell if the value is missing"
    if any(pattern.fullmatch(text) for pattern in _NUMBER.values()):
        return f"is not a number with a decimal {_MARK_NAMES[mark]}; use one mark throughout, or check --decimal"
    return "is not a number; correct it, or empty the cell if the value is missing"
