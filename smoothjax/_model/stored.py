"""The base class of all that users may store."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx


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
