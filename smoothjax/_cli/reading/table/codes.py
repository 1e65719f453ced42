"""Numbers that stand for a missing value."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...errors import quoted
from ..cells import Column, plain

# Runs of nines, and the ends of 16-bit integers. Beyond `_FILL` lie the fill values of netCDF and the like.
_NINES = re.compile(r"-?99+(?:\.9+)?|-9\.9+|-?3276[78]|-888+|65535")
_FILL = 1e20
# A code is far from the data if it lies this many of their ranges outside them. An outlier that far which is also a run
# of nines is hardly ever real. With fewer than `_LEAST_OTHERS` values the range says too little.
_FAR_RANGES, _LEAST_OTHERS = 2.0, 5
# A negative code this large is one however near it lies, if no other value is negative.
_LARGE_CODE = 99.0


def without_named(column: Column, codes: Sequence[str]) -> Column:
    """With each cell emptied that is one of `codes`, as text or as a number."""
    wanted = {_as_number(code.strip()) for code in codes}
    return (
        column._replace(cells=["" if _as_number(cell) in wanted else cell for cell in column.cells])
        if codes
        else column
    )


def _as_number(cell: str) -> float | str:
    with contextlib.suppress(ValueError):
        return float(plain(cell).replace(",", "."))
    return cell


def without_conventional(name: str, values: NDArray[np.float64], notes: list[str]) -> NDArray[np.float64]:
    """With NaN for the usual codes where they lie far from the other values. A doubtful one gets a note."""
    distinct = np.unique(values[~np.isnan(values)])
    # A code is an extreme, so the middle of a long series need not be looked at.
    ends = {*distinct[:_LEAST_OTHERS].tolist(), *distinct[-_LEAST_OTHERS:].tolist()}
    codes = sorted(value for value in ends if abs(value) >= _FILL or _NINES.fullmatch(f"{value:.7g}"))
    others = values[~np.isnan(values) & ~np.isin(values, codes)]
    if len(others) < _LEAST_OTHERS:
        return values
    low, high = others.min(), others.max()
    for code in codes + [-1.0] * bool(distinct[0] == -1 and distinct[1] >= 0):
        subject = f"{code:.7g} in column {quoted(name)} ({np.sum(values == code):,} of its cells)"
        if code != -1 and (
            max(low - code, code - high) > _FAR_RANGES * (high - low) or (code <= -_LARGE_CODE and low >= 0)
        ):
            notes.append(
                f"{subject} is far from the other values, and is taken as missing; if it is real, give --missing ''"
            )
            values = np.where(values == code, np.nan, values)
        elif code < low or (code > high and code > _LARGE_CODE):
            notes.append(f"{subject} is read as a number; if it means missing, give --missing {code:.7g}")
    return values
