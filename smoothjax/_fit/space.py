"""A model's free parameters as one unconstrained vector."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._model.model import Model
from .._model.parameters import Covariance, Parameter, Range
from .._numerics.trees import namespace
from .._staging.stage import to_host

Point = Float[np.ndarray, " n"]
Coordinates = Float[Array, " n"]


@dataclasses.dataclass(frozen=True)
class CovarianceEntries:
    """Some entries of a covariance: variances as logs, and each pair of covariances as one plain number.

    No factor can hold the other entries fixed. So a step may leave the valid matrices, where the loss is NaN.
    """

    coordinate: tuple[int, ...]  # Of each entry.
    is_variance: tuple[bool, ...]  # Of each coordinate.

    def to_coordinates(self, value: Float[Array, " entries"]) -> Coordinates:
        own = value[np.unique(self.coordinate, return_index=True)[1]]
        xp = namespace(own)
        return xp.where(np.array(self.is_variance), xp.log(own), own)

    def to_value(self, coordinates: Coordinates, shape: tuple[int, ...]) -> Float[Array, " entries"]:
        xp, logs = namespace(coordinates), np.array(self.is_variance)
        return xp.where(logs, xp.exp(xp.where(logs, coordinates, 0)), coordinates)[np.array(self.coordinate)]

    def has_boundary(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.array(self.is_variance)


class Slot(NamedTuple):
    """Where the free entries of one leaf sit in the model and in the vector."""

    leaf: int
    name: str
    shape: tuple[int, ...]
    entries: tuple[int, ...] | None  # Flat indices, unless the whole leaf is free.
    range: Range | CovarianceEntries
    in_network: bool
    start: int
    stop: int

    @property
    def free_shape(self) -> tuple[int, ...]:
        return self.shape if self.entries is None else (len(self.entries),)

    @property
    def indices(self) -> np.ndarray:
        return np.arange(math.prod(self.shape)) if self.entries is None else np.array(self.entries)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Space:
    slots: tuple[Slot, ...]

    @property
    def size(self) -> int:
        return self.slots[-1].stop if self.slots else 0

    @property
    def bounded(self) -> np.ndarray:
        """Which coordinates are logs or logits, so that they have no units and their ends are boundaries."""
        return np.array([each for slot in self.slots for each in slot.range.has_boundary(slot.free_shape)], bool)

    @property
    def in_network(self) -> np.ndarray:
        """Which coordinates belong to a layer of `equinox.nn`, whose loss can go on falling as they grow for ever."""
        return np.array([slot.in_network for slot in self.slots for _ in range(slot.start, slot.stop)], bool)

    @property
    def labels(self) -> list[str]:
        """A name for each entry of `values`."""
        return [
            slot.name + (f"[{','.join(map(str, np.unravel_index(index, slot.shape)))}]" if slot.shape else "")
            for slot in self.slots
            for index in slot.indices
        ]

    def values(self, z: Coordinates) -> Float[Array, " entries"]:
        """Every free entry, on its natural scale."""
        parts = [slot.range.to_value(z[slot.start : slot.stop], slot.free_shape).ravel() for slot in self.slots]
        return namespace(z).concatenate([z[:0], *parts])

    def with_values(self, model: Model, values: Float[Array, " entries"]) -> Model:
        leaves, structure = jax.tree.flatten(model)
        start = 0
        for slot in self.slots:
            leaf, stop = leaves[slot.leaf], start + len(slot.indices)
            own, start = values[start:stop].astype(leaf.dtype), stop
            if slot.entries is not None:
                places = np.arange(leaf.size)
                places[slot.indices] = leaf.size + np.arange(len(own))
                own = namespace(leaf, own).concatenate([leaf.ravel(), own])[places]
            leaves[slot.leaf] = own.reshape(slot.shape)
        return jax.tree.unflatten(structure, leaves)

    def place(self, model: Model, z: Any) -> Model:
        return self.with_values(model, self.values(z))

    def coordinates(self, model: Model) -> Coordinates:
        """The model's own place in the space. A value at the edge of its range has none that is finite."""
        leaves = jax.tree.leaves(to_host(model))
        free = (leaves[s.leaf] if s.entries is None else leaves[s.leaf].ravel()[s.indices] for s in self.slots)
        parts = [slot.range.to_coordinates(value) for slot, value in zip(self.slots, free, strict=True)]
        return namespace(parts).concatenate(parts) if parts else np.zeros(0)  # pyright: ignore[reportReturnType]

    def names_where(self, mask: np.ndarray) -> str:
        return ", ".join(slot.name for slot in self.slots if mask[slot.start : slot.stop].any())

    def check_start(self, z: Point) -> Point:
        if not np.isfinite(z).all():
            raise ValueError(
                f"{self.names_where(~np.isfinite(z))} starts at the edge of its range, or is singular or infinite; "
                "start it inside the range, or leave it out of free."
            )
        return z


def make_space(model: Model, chosen: list[tuple[Parameter, np.ndarray]]) -> Space:
    """From each leaf with a mask of its free entries."""
    slots, layers = [], _leaves_in_layers(model)
    for parameter, mask in chosen:
        kind, shape = parameter.range, mask.shape
        assert kind is not None
        if isinstance(kind, Covariance):
            mask = mask | mask.mT
            kind = kind if mask.all() else _covariance_entries(mask)
        entries = None if mask.all() else tuple(np.flatnonzero(mask).tolist())
        start = slots[-1].stop if slots else 0
        stop = start + len(kind.has_boundary(shape if entries is None else (len(entries),)))
        slots.append(Slot(parameter.index, parameter.name, shape, entries, kind, layers[parameter.index], start, stop))
    return Space(tuple(slots))


def _covariance_entries(mask: np.ndarray) -> CovarianceEntries:
    index = np.arange(mask.size).reshape(mask.shape)
    lower, coordinate = np.unique(np.maximum(index, index.mT)[mask], return_inverse=True)
    return CovarianceEntries(tuple(coordinate.tolist()), tuple((index == index.mT).ravel()[lower].tolist()))


def _leaves_in_layers(model: Model) -> list[bool]:
    def is_layer(node: Any) -> bool:
        return any(base.__module__.startswith("equinox.nn") for base in type(node).__mro__)

    return [is_layer(node) for node in jax.tree.leaves(model, is_leaf=is_layer) for _ in jax.tree.leaves(node)]
