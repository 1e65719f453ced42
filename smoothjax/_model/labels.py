"""The names and dates of tables. A model reads by position, so they are checked before they are dropped."""

import sys
from typing import Any

import jax


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def _columns(value: Any) -> list | None:
    """Of a frame from pandas, polars or pyarrow."""
    names = getattr(value, "column_names" if hasattr(type(value), "column_names") else "columns", None)
    return None if names is None or (is_pandas(value) and value.ndim == 1) else list(names)


def check_aligned(y: Any, inputs: Any) -> None:
    """Rows are paired by position, so pandas objects whose labels are in another order would pair wrongly."""
    tables = [leaf for leaf in jax.tree.leaves((y, inputs), is_leaf=lambda node: node is y) if is_pandas(leaf)]
    for table in tables[1:]:
        index = tables[0].index
        if len(table) == len(index) and not table.index.equals(index) and table.index.isin(index).any():
            names = "inputs and y" if is_pandas(y) else "The parts of inputs"
            raise ValueError(f"{names} have different pandas indexes; align them, as with inputs.loc[y.index].")


Names = tuple[tuple[tuple, tuple], ...]  # The place of each frame in a pytree, and its columns.


def column_names(tree: Any) -> Names:
    return tuple((path, tuple(names)) for path, leaf in _tables(tree) if (names := _columns(leaf)))


def in_order_of(names: Names, later: Any, name: str, strict: bool = True, is_row: bool = False) -> Any:
    """`later`, with each frame's columns in the order of `names`. If `is_row`, a pandas Series is one row of a frame.

    Unless `strict`, frames with other names are left as they are.
    """

    def ordered(path: tuple, table: Any) -> Any:
        wanted = list(dict(names).get(path, ()))
        own = list(table.index) if is_row and is_pandas(table) and table.ndim == 1 else _columns(table)
        if not wanted or own is None or own == wanted:
            return table
        if len(own) == len(set(own)) == len(wanted) and set(own) == set(wanted):
            return table[wanted] if is_pandas(table) else table.select(wanted)
        if strict:
            raise ValueError(f"{name}{jax.tree_util.keystr(path)} has columns {own}; it needs {wanted}.")
        return table

    return jax.tree.map_with_path(ordered, later) if names else later


def _tables(tree: Any) -> list[tuple[tuple, Any]]:
    return [(path, leaf) for path, leaf in jax.tree.leaves_with_path(tree) if hasattr(leaf, "shape")]


def misdated(past: Any, future: Any) -> str | None:
    """What is wrong with the dates of `future`, if they do not carry on from those of `past`."""
    earlier, later = ([leaf.index for _, leaf in _tables(tree) if is_pandas(leaf)] for tree in (past, future))
    for index in later:
        for before in earlier:
            if not (_is_time(before) and _is_time(index) and before.is_monotonic_increasing):
                continue
            try:
                follows = index[0] > before[-1] and index.is_monotonic_increasing
            except (TypeError, ValueError):  # Labels of different kinds.
                continue
            if not follows or (_step(before) is not None and index[0] != before[-1] + _step(before)):
                return f"its rows run from {index[0]} to {index[-1]}, but the data end at {before[-1]}"
    return None


def _is_time(index: Any) -> bool:
    """Numbers that start at zero are pandas' own count of the rows, and say nothing."""
    dated = index.dtype.kind in "mM" or hasattr(index, "to_timestamp") or index.inferred_type in ("date", "datetime")
    return len(index) > 0 and (dated or (index.dtype.kind in "iuf" and index[0] != 0))


def _step(index: Any) -> Any:
    """From one label to the next, if they are on a regular calendar."""
    frequency = getattr(index, "freq", None) or getattr(index, "inferred_freq", None)
    return None if frequency is None else sys.modules["pandas"].tseries.frequencies.to_offset(frequency)
