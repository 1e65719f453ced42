"""A model's free parameters as one unconstrained vector."""

from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.model import Model
from .._model.parameters import Parameter, Range, parameters

Point = Float[np.ndarray, " n"]


class Slot(NamedTuple):
    """Where one free leaf sits in the model and in the vector."""

    leaf: int
    name: str
    shape: tuple[int, ...]
    range: Range
    start: int
    stop: int


class Space(eqx.Module):
    slots: tuple[Slot, ...] = eqx.field(static=True)

    @property
    def bounded(self) -> np.ndarray:
        """Which coordinates are logs or logits, so that they have no units and their ends are boundaries."""
        return np.concatenate([slot.range.has_boundary(slot.shape) for slot in self.slots])

    @property
    def in_network(self) -> np.ndarray:
        """Which coordinates are a layer's weights or biases, whose loss can go on falling as they grow for ever."""
        layers = [slot.name.endswith((".weight", ".bias")) for slot in self.slots]
        return np.repeat(layers, [slot.stop - slot.start for slot in self.slots])

    @property
    def labels(self) -> list[str]:
        """A name for each entry of `values`."""
        return [
            slot.name + (f"[{','.join(map(str, index))}]" if index else "")
            for slot in self.slots
            for index in np.ndindex(slot.shape)
        ]

    def leaves(self, z: Float[Array, " n"]) -> list[Array]:
        return [slot.range.to_value(z[slot.start : slot.stop], slot.shape) for slot in self.slots]

    def values(self, z: Float[Array, " n"]) -> Float[Array, " entries"]:
        """Every entry of every free leaf, on its natural scale."""
        return jnp.concatenate([leaf.ravel() for leaf in self.leaves(z)])

    def split(self, entries: np.ndarray) -> list[Array]:
        ends = np.cumsum([np.prod(slot.shape, dtype=int) for slot in self.slots])
        return [jnp.reshape(part, slot.shape) for part, slot in zip(np.split(entries, ends), self.slots, strict=False)]

    def place(self, model: Model, free_leaves: list[Array]) -> Model:
        leaves, structure = jax.tree.flatten(model)
        for slot, value in zip(self.slots, free_leaves, strict=True):
            leaves[slot.leaf] = value.astype(leaves[slot.leaf].dtype)
        return jax.tree.unflatten(structure, leaves)


def make_space(model: Model, free: str | Iterable[str] | None) -> tuple[Space, Point]:
    """The space, and the model's own place in it."""
    slots, coordinates = [], []
    for parameter in _choose(model, free):
        assert parameter.range is not None
        z = np.asarray(parameter.range.to_coordinates(parameter.value), float)
        if not np.isfinite(z).all():
            raise ValueError(
                f"{parameter.name} starts at the edge of its range, or is singular or infinite; "
                "start it inside the range, or leave it out of free."
            )
        start = slots[-1].stop if slots else 0
        slots.append(
            Slot(parameter.index, parameter.name, parameter.value.shape, parameter.range, start, start + len(z))
        )
        coordinates.append(z)
    return Space(tuple(slots)), np.concatenate(coordinates)


def _choose(model: Model, free: str | Iterable[str] | None) -> list[Parameter]:
    def is_under(parameter: Parameter, name: str) -> bool:
        return parameter.name == name or parameter.name.startswith((f"{name}.", f"{name}["))

    everything = parameters(model)
    chosen = [parameter for parameter in everything if parameter.range is not None and parameter.value.size]
    free = model.default_free() if free is None else free
    if free is not None:
        names = [free] if isinstance(free, str) else list(free)
        for name in names:
            if not any(is_under(parameter, name) for parameter in chosen):
                kind = "constant" if any(is_under(p, name) for p in everything) else "no floating-point field"
                options = list(dict.fromkeys(p.name.split(".")[0] for p in chosen))
                raise ValueError(f"free names {name!r}, which is {kind}; it needs names from {options}.")
        chosen = [parameter for parameter in chosen if any(is_under(parameter, name) for name in names)]
    if not chosen:
        raise ValueError(f"{type(model).__name__} has no free parameter; fit needs at least one floating-point field.")
    return chosen
