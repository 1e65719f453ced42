"""What reading a file gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..limits import MAX_ROWS

Label = str | int | float
Labeller = Callable[[NDArray[np.int64]], list[Label]]


class Spacing(NamedTuple):
    unit: str
    typical: float
    uneven: NDArray[np.float64] | None = None  # The time since the step before, unless it is always `typical`.


@dataclass(frozen=True)
class Table:
    """Series with a row for each step, oldest first.

    Attributes:
        values: Shape (T, q), with NaN for a missing value.
        names: The names of the q columns, as in the file.
        covariates: Shape (T, c) and complete, or None.
        covariate_names: The names of the c columns.
        time_name: A heading for the times.
        times: T labels: strings for dates, else numbers.
        notes: What was assumed or left out, for the user to read.
        label: Gives the labels of steps, counted from 0.
        spacing: The time between steps.
    """

    values: NDArray[np.float64]
    names: list[str]
    covariates: NDArray[np.float64] | None
    covariate_names: list[str]
    time_name: str
    times: list[Label]
    notes: list[str]
    label: Labeller
    spacing: Spacing

    def future_times(self, n: int) -> list[Label]:
        """The labels of the `n` times after the last."""
        if n > MAX_ROWS:
            raise InputError(f"a forecast of {n:,} steps is over the limit of {MAX_ROWS:,}")
        return self.label(len(self.times) + np.arange(n, dtype=np.int64))
