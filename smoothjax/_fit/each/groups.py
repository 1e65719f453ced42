"""Checking each series on its own, and padding those that are sound into a few groups of one shape."""

import collections
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._api.arguments import check_series
from ..._model.checks import check_model, working_dtype
from ..._model.model import Model
from ..._staging.padding import shared_lengths
from ..fit import NO_OBSERVATION
from .driver import Group

Series = tuple[np.ndarray, Any]


def starting_models(model: Any, count: int) -> list[Model]:
    if not isinstance(model, list | tuple):
        check_model(model)
        return [model] * count
    if len(model) != count:
        raise ValueError(f"model is a list of {len(model)}; it needs one start, or one for each of {count} series.")
    for index, each in enumerate(model):
        check_model(each)
        if _outline(each) != _outline(model[0]):
            raise ValueError(f"Model {index} differs from model 0 in its class, options or shapes; fit it apart.")
    return list(model)


def _outline(tree: Any) -> tuple:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves]


def checked(model: Model, y: Any, inputs: Any) -> Series | ValueError:
    """A copy of the series, or what is wrong with it."""
    try:
        series = jax.tree.map(np.array, check_series(model, y, inputs))
    except ValueError as error:
        return error
    return ValueError(NO_OBSERVATION) if np.isnan(series[0]).all() else series


def grouped(
    models: Model, series: dict[int, Series], may_pad: bool, may_be_diffuse: bool
) -> Iterator[tuple[list[int], Group]]:
    """Each group with its members' places among `models`, which are stacked."""
    lengths = {len(y) for y, _ in series.values()}
    targets = shared_lengths(lengths) if may_pad else {length: length for length in lengths}
    members = collections.defaultdict(list)
    for index, (y, inputs) in series.items():
        leaves, structure = jax.tree.flatten(inputs)
        members[targets[len(y)], y.shape[1:], structure, tuple(leaf.shape[1:] for leaf in leaves)].append(index)
    for (target, *_), indices in members.items():
        own = [series[index] for index in indices]
        lengths = np.array([len(y) for y, _ in own])
        rows = np.minimum(np.arange(target)[None], lengths[:, None] - 1)
        y, inputs = jax.tree.map(
            lambda *each, rows=rows: np.stack(list(map(np.take, each, rows, [0] * len(each)))), *own
        )
        model = jax.tree.map(lambda leaf, indices=indices: leaf[indices] if eqx.is_array(leaf) else leaf, models)
        y = y.astype(working_dtype(model, y, inputs))
        y[np.arange(target)[None] >= lengths[:, None]] = np.nan
        yield indices, Group(model, y, inputs, lengths, may_be_diffuse)
