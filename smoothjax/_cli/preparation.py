"""From the table that was read to the series that the model sees."""

import argparse
import dataclasses

import numpy as np

from .errors import InputError, listed, quoted
from .model_choice import model_file
from .reading.dataset import Table

# A positive series is of prices if it typically moves by less than this share in a step. Absolute returns, which the
# volatility model can also take, move by about their own size.
_PRICE_MOVE = 0.2


def prepared(options: argparse.Namespace, table: Table) -> Table:
    seen = [column[~np.isnan(column)] for column in table.values.T]
    if all(len(column) > 1 and np.ptp(column) == 0 for column in seen):
        message = f"{listed(table.names)} is constant, at {seen[0][0]:g}"
        is_count = options.model.lower() == "poisson-counts" or options.observation in ("poisson", "negative-binomial")
        if not is_count and model_file(options.model) is None:
            raise InputError(f"{message}, so there is no noise to estimate and nothing to smooth; check --column")
        table.notes.append(message)
    if options.prices:
        if (table.values <= 0).any():
            step = int(np.argmax((table.values <= 0).any(axis=1)))
            raise InputError(f"--prices needs positive values, but that at {table.times[step]} is not; see --missing")
        table.notes.append("the series is the log returns; the first is missing, as is any next to a missing price")
        returns = np.diff(np.log(table.values), axis=0, prepend=np.nan)
        return dataclasses.replace(table, values=returns, names=[f"{name} return" for name in table.names])
    is_positive = len(seen[0]) > 2 and seen[0].min() > 0
    if (
        options.model.lower() == "stochastic-volatility"
        and is_positive
        and np.median(np.abs(np.diff(np.log(seen[0])))) < _PRICE_MOVE
    ):
        raise InputError(f"{quoted(table.names[0])} looks like prices, and this model is of returns; add --prices")
    return table
