"""From text to rows of cells.

This uses the csv module because `pandas.read_csv` keeps no line numbers for messages.
"""

import csv
import re
from itertools import pairwise
from typing import NamedTuple

from ...errors import InputError
from ...limits import MAX_COLUMNS, MAX_ROWS
from ..cells import is_missing, is_text, looks_like_value, looks_numeric

# How far down the file its separator and header are looked for.
HEAD = 300

# In order of preference, since commas and spaces also occur inside numbers.
_SEPARATORS = "\t;|, "
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
# Stands for the separator of a one-column file. Decoding has removed it from the text.
NO_SEPARATOR = "\x1a"


class Row(NamedTuple):
    line: int
    cells: list[str]


def split_rows(text: str) -> tuple[list[Row], str]:
    """Every row with its cells trimmed, and the separator."""
    if text.count("\n") > MAX_ROWS + HEAD:
        raise InputError(f"the file is over the limit of {MAX_ROWS:,} rows")
    if re.match(r'\s*(?:\[\s*[{\[]|\{\s*"|<\?xml|<!doctype|<html)', text, re.IGNORECASE):
        raise InputError("this is JSON, XML or HTML; save the table as CSV")
    lines = ["\n" if line.startswith("```") else line + "\n" for line in text.split("\n")]
    if (declared := _DECLARATION.fullmatch(lines[0])) and declared[1] != '"':
        separator, lines[0] = declared[1], "\n"
    else:
        separator = _find_separator([line[:2000].strip(" \n") for line in lines[:HEAD] if line.strip()])
    return _split(lines, separator), separator


def _split(lines: list[str], separator: str) -> list[Row]:
    if separator == " ":
        lines = [line.strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows: list[Row] = []
    start = 0
    try:
        for cells in reader:
            if reader.line_num > start + 1:
                # A stray quotation mark would otherwise swallow the rows below it.
                list(csv.reader(lines[start : reader.line_num], reader.dialect, strict=True))
            if len(cells) > MAX_COLUMNS:
                raise InputError(f"line {start + 1} is over the limit of {MAX_COLUMNS:,} columns")
            rows.append(Row(start + 1, [cell.strip() for cell in cells]))
            start = reader.line_num
    except csv.Error:
        raise InputError(f"line {start + 1} has an unclosed quotation mark or an overlong cell") from None
    return rows


def _find_separator(lines: list[str]) -> str:
    """The separator that leaves the most text in cells that are numbers or dates."""

    def cells(line: str, separator: str) -> list[str]:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]

    def score(separator: str) -> float:
        rows = [row for line in lines if len(row := cells(line, separator)) > 1]
        found = sum(len(cell) + 1 for row in rows for cell in row if looks_like_value(cell))
        # Spaces also split titles, timestamps and padded cells, so they must win clearly.
        return found / 2 if separator == " " else found

    best = max(_SEPARATORS, key=score)
    if best in ", " or not score(best):
        # Lines like 12,5 are single numbers when the heading above them is not split.
        whole = [cells(line, NO_SEPARATOR)[0] for line in lines]
        first = next((i for i, cell in enumerate(whole) if looks_numeric(cell)), 0)
        heading = next((line for line in reversed(lines[:first]) if is_text(line)), None)
        numbers = sum(looks_numeric(cell) or is_missing(cell) for cell in whole[first:])
        if heading and len(cells(heading, best)) == 1 and numbers > len(whole[first:]) / 2 and not _years(whole):
            return NO_SEPARATOR
        if numbers and all(len(cells(line, best)) < 2 for line in lines[first:]):
            return NO_SEPARATOR
    return best if score(best) else max("\t;|,", key=lines[0].count if lines else len)


def _years(lines: list[str]) -> bool:
    """Whether lines like 1871,1120 begin with consecutive numbers, which makes them times and values."""
    starts = [int(found[1]) for line in lines if (found := re.match(r"(\d{1,9})[, ]", line))]
    return len(starts) > 2 and all(abs(later - start) == 1 for start, later in pairwise(starts))
