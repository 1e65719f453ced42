"""Turning results into text and tables."""

import html
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._extras import require
from .._model.status import Status
from .._model.stored import Stored
from .._numerics.trees import is_traced


class Printable(Stored):
    """Prints as the lines of `_summary` in a terminal and a notebook, unless it is traced or holds no values."""

    def _summary(self) -> list[str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        if is_traced(self) or any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(self)):
            return f"{type(self).__name__}(<traced>)"
        return "\n".join(self._summary())

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'


def name_steps(mask: Any) -> str:
    steps = np.flatnonzero(mask)
    more = f" and {len(steps) - 4} more" if len(steps) > 4 else ""
    return f"step{'s' * (len(steps) > 1)} {', '.join(map(str, steps[:4]))}{more}"


def describe_status(status: Any) -> list[str]:
    """A line for each kind of failure, the earliest first."""
    status = np.asarray(status)
    kinds = dict.fromkeys(map(Status, status[status != 0].tolist()))
    return [f"{kind.name} at {name_steps(status == kind)}: {kind.message}" for kind in kinds]


def as_frame(columns: dict[str, Any], index: Any, names: Sequence[str] | str | None, default: str) -> Any:
    """A table from `(T,)` or `(T, p)` arrays. The first holds the estimate, which takes the component's name."""
    pandas = require("pandas", "pandas")
    arrays = {key: np.asarray(value).reshape(len(value), -1) for key, value in columns.items()}
    length, size = next(iter(arrays.values())).shape
    if index is not None and len(index) != length:
        raise ValueError(f"index has {len(index)} labels; it needs one for each of the {length} steps.")
    names = component_names(names, size, default)
    table = {
        "_".join(filter(None, [name if size > 1 or not key else "", key])): array[:, i]
        for i, name in enumerate(names)
        for key, array in arrays.items()
    }
    return pandas.DataFrame(table, index=pandas.RangeIndex(length, name="step") if index is None else index)


def component_names(names: Sequence[str] | str | None, size: int, default: str) -> list[str]:
    if names is None:
        return [default] if size == 1 else [f"{default}{i}" for i in range(size)]
    names = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(set(names)) != size or len(names) != size:
        raise ValueError(f"names is {names}; it needs a different name for each of the {size} components.")
    if clash := {"stderr", "low", "high", "status"}.intersection(names):
        raise ValueError(f"names holds {clash.pop()!r}, which is taken by another column; choose another name.")
    return names
