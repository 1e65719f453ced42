"""Base classes of the package's modules."""

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx


class PlainMethods(eqx.Module):
    """Private methods are bound as Python binds them. Equinox makes each a pytree, which takes 50 microseconds."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            return object.__getattribute__(self, name) if name[:1] == "_" else super().__getattribute__(name)


class Stored(eqx.Module):
    """A module whose old pickles load after it has gained fields: each missing field takes its default.

    So a new field needs a default. In a model it must also add no leaf by default (be static, or `None`), since
    `equinox.tree_serialise_leaves` writes the leaves in order, without names.
    """

    _retired: ClassVar[tuple[str, ...]] = ()  # Private fields that old pickles hold, and that mean nothing now.

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = dataclasses.fields(self)
        defaults = {field.name: field.default for field in fields if field.default is not dataclasses.MISSING}
        for name, value in (defaults | state).items():
            if name not in self._retired:
                object.__setattr__(self, name, value)
