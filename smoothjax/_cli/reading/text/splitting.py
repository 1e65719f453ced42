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
# Spreadsheet errors such as #N/A, #DIV/0! and #### are cells, not comments; so is a heading such as "% change".
_COMMENT = re.compile(
    r' *(?:"?#(?!(?:##+|N/?[AV]|[A-Z/0]+[!?])"?(?:[,;\t|\n]| +[-\d]))#*|%(?![^\n]*[,;\t|]\S))', re.IGNORECASE
)
# Stands for the separator of a one-column file. Decoding has removed it from the text.
NO_SEPARATOR = "\x1a"


class Row(NamedTuple):
    line: int
    cells: list[str]


def split_rows(text: str) -> tuple[list[Row], list[Row], str]:
    """Every row with its cells trimmed; the comments near the top, split in the same way; and the separator."""
    if text.count("\n") > MAX_ROWS + HEAD:
        raise InputError(f"the file is over the limit of {MAX_ROWS:,} rows")
    if re.match(r'\s*(?:\[\s*[{\[]|\{\s*"|<\?xml|<!doctype|<html)', text, re.IGNORECASE):
        raise InputError("this is JSON, XML or HTML; save the table as CSV")
    lines = ["\n" if line.startswith("```") else line + "\n" for line in text.split("\n")]
    comments = {i: line[match.end() :].strip(" \n") for i, line in enumerate(lines) if (match := _COMMENT.match(line))}
    # A comment of one word may head a single column, which bears on the separator. Prose must not.
    head = [comments.get(i, line) for i, line in enumerate(lines[:HEAD]) if comments.get(i, "word").isidentifier()]
    lines = ["\n" if i in comments else line for i, line in enumerate(lines)]
    if (declared := _DECLARATION.fullmatch(lines[0])) and declared[1] != '"':
        separator, lines[0] = declared[1], "\n"
    else:
        separator = _find_separator([line[:2000].strip(" \n") for line in head if line.strip()])
    split = [Row(i + 1, _cells(line[:20_000], separator)) for i, line in comments.items() if i < HEAD]
    return [row for row in _split(lines, separator) if row.line - 1 not in comments], split, separator


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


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

    def score(separator: str) -> float:
        rows = [row for line in lines if len(row := _cells(line, separator)) > 1]
        characters = sum(len(cell) + 1 for row in rows for cell in row if looks_like_value(cell))
        # Spaces also split titles, timestamps and padded cells, so they must win clearly.
        return characters / 2 if separator == " " else characters

    best = max(_SEPARATORS, key=score)
    if best in ", " or not score(best):
        # Lines like 12,5 are single numbers when the heading above them is not split.
        whole = [_cells(line, NO_SEPARATOR)[0] for line in lines]
        first = next((i for i, cell in enumerate(whole) if looks_numeric(cell)), 0)
        heading = next((line for line in reversed(lines[:first]) if is_text(line)), None)
        numbers = sum(looks_numeric(cell) or is_missing(cell) for cell in whole[first:])
        if heading and len(_cells(heading, best)) == 1 and numbers > len(whole[first:]) / 2 and not _years(whole):
            return NO_SEPARATOR
        if numbers and all(len(_cells(line, best)) < 2 for line in lines[first:]):
            return NO_SEPARATOR
    return best if score(best) else max("\t;|,", key=lines[0].count if lines else len)


def _years(lines: list[str]) -> bool:
    """Whether lines like 1871,1120 begin with consecutive numbers, which makes them times and values."""
    starts = [int(match[1]) for line in lines if (match := re.match(r"(\d{1,9})[, ]", line))]
    return len(starts) > 2 and all(abs(later - start) == 1 for start, later in pairwise(starts))
