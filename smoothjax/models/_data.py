"""Rough summaries of data, for starting values."""

from typing import Any

import numpy as np
from jax.core import Tracer
from jaxtyping import Float

Table = Float[np.ndarray, "T n"]


def as_table(values: Any, name: str = "y", columns: int | None = None) -> Table:
    if hasattr(values, "to_numpy"):
        values = values.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    table = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    if table.ndim not in (1, 2) or table.size == 0 or np.isinf(table).any():
        raise ValueError(f"{name} has shape {table.shape}; it needs shape (T,) or (T, n), and no infinite value.")
    table = table.reshape(len(table), -1)
    if columns not in (None, table.shape[1]):
        raise ValueError(f"{name} has {table.shape[1]} columns; this model needs {columns}.")
    if np.isnan(table).all(axis=0).any():
        raise ValueError(f"A column of {name} has no value; starting values need at least one.")
    return table


def first_seen(table: Table) -> Float[np.ndarray, " n"]:
    return np.array([column[~np.isnan(column)][0] for column in table.T])


def step_variance(table: Table) -> Float[np.ndarray, " n"]:
    """The mean squared change between each column's successive values; for a constant column, its square or 1."""
    seen = [column[~np.isnan(column)] for column in table.T]
    return np.array([np.sum(np.diff(s) ** 2) / max(len(s) - 1, 1) or s[0] ** 2 or 1.0 for s in seen])


def vague_scale(table: Table) -> Float[np.ndarray, " n"]:
    """A prior standard deviation that moves estimates by under a ten-thousandth of the data's spread."""
    return 100 * np.sqrt(np.nanvar(table, axis=0) + step_variance(table))


def as_covariates(inputs: Any, length: int) -> Table:
    table = as_table(inputs, "inputs")
    if len(table) != length or np.isnan(table).any():
        raise ValueError(f"inputs has {len(table)} rows or a missing value; it needs {length} complete rows.")
    return table


def regress(y: Float[np.ndarray, " T"], design: Table) -> Float[np.ndarray, " n"]:
    seen, scales = ~np.isnan(y), np.abs(design).max(axis=0)
    scales[scales == 0] = 1
    return np.linalg.lstsq(design[seen] / scales, y[seen])[0] / scales


def check_covariates(coefficients: Any, inputs: Any) -> None:
    if coefficients is None:
        if inputs is not None:
            raise ValueError("inputs were given, but the model has no coefficients for them.")
    elif not hasattr(inputs, "shape") or np.prod(inputs.shape[1:]) != np.shape(coefficients)[-1]:
        given = f"has shape {inputs.shape}" if hasattr(inputs, "shape") else f"is a {type(inputs).__name__}"
        raise ValueError(f"inputs {given}; the model needs an array of shape (T, {np.shape(coefficients)[-1]}).")


def check_time_steps(steps: Any) -> None:
    if not isinstance(steps, Tracer) and (np.asarray(steps)[1:] < 0).any():
        raise ValueError("inputs holds a negative time step; the observations need to be in order of time.")
