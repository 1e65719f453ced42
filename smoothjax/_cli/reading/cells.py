"""What a single cell looks like, before its column is known."""

import re
import unicodedata
from typing import NamedTuple

from ..errors import quoted
from .months import month_number

_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "nat", "null", "(null)", "\\n"}
    | {"none", "nil", "missing", "n.d.", "k.a.", "-", "--", "---", "—", ".", "..", "...", "…", "?", ":"}
)
# Not NFKC, which would turn 10² into 102.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2013\u2010\u2011\u2019\u00a0\u2009\u202f\u3000", "----'    "
)
_NUMERIC = re.compile(r"[-+($€£¥₹ ]*[.,]?\d[\d.,' ]*(?:e[-+]?\d+)?[-)%$€£¥₹ ]*", re.IGNORECASE)
_CLOCK_WORDS = frozenset({"t", "z", "am", "pm", "utc", "gmt", "q", "m", "w", "st", "nd", "rd", "th", "年", "月", "日"})
WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* ", re.IGNORECASE)


class Column(NamedTuple):
    """A column's cells, and the line of the file that each is on."""

    name: str
    cells: list[str]
    lines: list[int]

    def at(self, i: int) -> str:
        """Cell `i` and its place, to begin a message."""
        return f"line {self.lines[i]}: {quoted(self.cells[i])} in column {quoted(self.name)}"


def plain(cell: str) -> str:
    """The cell with ASCII for typographic signs, spaces and full-width forms."""
    return cell if cell.isascii() else cell.translate(_PLAIN).strip()


def name_key(name: str) -> str:
    """A column name without its letter case, accents and spacing."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    return re.sub(r"[\s_\u0300-\u036f]", "", letters)


def is_missing(cell: str) -> bool:
    return plain(cell).lower() in _MISSING or not cell.strip("*")


def looks_numeric(cell: str) -> bool:
    return len(cell) < 400 and _NUMERIC.fullmatch(plain(cell)) is not None


def looks_like_value(cell: str) -> bool:
    """Whether the cell could be a number, date or time of day rather than a name or remark."""
    if looks_numeric(cell):
        return True
    text = WEEKDAY.sub("", plain(cell)).lower()
    if len(text) > 60 or not re.fullmatch(r"[\w\-+/.,: ]*\d\d[\w\-+/.,: ]*", text) or "_" in text:
        return False
    # Names such as t10 or q25 are made of the same pieces as dates.
    if re.fullmatch(r"[a-z]{1,2}\d+", text) or text.count(",") > 2:
        return False
    return all(word in _CLOCK_WORDS or month_number(word) for word in re.findall(r"[^\W\d]+", text))


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or looks_like_value(cell))
