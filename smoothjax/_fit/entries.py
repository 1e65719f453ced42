"""Reading the names in `free`: whole fields, such as `"Q"`, and entries or slices, such as `"Q[1, 1]"`."""

import ast
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._model.model import Model
from .._model.parameters import Parameter, parameters


def chosen_entries(model: Model, free: str | Iterable[str] | None) -> list[tuple[Parameter, np.ndarray]]:
    """Each leaf that has a free entry, with a mask of those entries."""
    everything = parameters(model)
    usable = [parameter for parameter in everything if parameter.range is not None and parameter.value.size]
    free = model.default_free() if free is None else free
    masks = {parameter.index: np.full(parameter.value.size, free is None) for parameter in usable}
    for name in [free] if isinstance(free, str) else () if free is None else free:
        if not isinstance(name, str):
            raise ValueError(f"free holds {name!r}; it needs names, such as 'phi' or 'Q[1, 1]'.")
        named = [(parameter, entries) for parameter in everything if (entries := named_entries(parameter, name)).size]
        if not any(parameter.index in masks for parameter, _ in named):
            kind = "constant" if named else "no floating-point field, or no entry of one"
            options = list(dict.fromkeys(parameter.name.split(".")[0] for parameter in usable))
            raise ValueError(f"free names {name!r}, which is {kind}; it needs names from {options}.")
        for parameter, entries in named:
            if parameter.index in masks:
                masks[parameter.index][entries] = True
    chosen = [(each, masks[each.index].reshape(each.value.shape)) for each in usable if masks[each.index].any()]
    if not chosen:
        raise ValueError(f"{type(model).__name__} has no free parameter; fit needs at least one floating-point field.")
    return chosen


def named_entries(parameter: Parameter, name: str) -> np.ndarray:
    """The flat indices of the leaf's entries that `name` covers; none if it names something else."""
    entries = np.arange(parameter.value.size).reshape(parameter.value.shape)
    if parameter.name == name or parameter.name.startswith((f"{name}.", f"{name}[")):
        return entries.ravel()
    if not name.startswith(f"{parameter.name}["):
        return np.zeros(0, int)
    try:
        for subscript in re.split(r"(?<=\])(?=\[)", name.removeprefix(parameter.name)):
            entries = entries[_as_index(ast.parse(f"_{subscript}", mode="eval").body.slice)]  # pyright: ignore
    except (SyntaxError, ValueError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{name!r} is no entry or slice of {parameter.name}, which has shape {parameter.value.shape}: {error}"
        ) from error
    return np.ravel(entries)


def _as_index(node: ast.expr | None) -> Any:
    if isinstance(node, ast.Tuple):
        return tuple(map(_as_index, node.elts))
    if isinstance(node, ast.Slice):
        return slice(*map(_as_index, (node.lower, node.upper, node.step)))
    return None if node is None else ast.literal_eval(node)
