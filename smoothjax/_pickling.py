"""Keeping pickles valid when private modules move.

A pickle names each class by its module. So public objects claim a public module, and the private modules that
version 0.1.0 wrote into its pickles stay importable from here. This file must not import JAX.
"""

import importlib
import sys
from types import ModuleType
from typing import Any, TypeVar

Named = TypeVar("Named")

# Each module of 0.1.0 that has since moved, and where it is now.
_MOVED = {
    "_core.counts": "_model.distributions.counts",
    "_core.distributions": "_model.distributions.continuous",
    "_core.method": "_methods.base",
    "_core.model": "_model.model",
    "_core.parameters": "_model.parameters",
    "_core.report": "_results.report",
    "_core.results": "_results.results",
    "_core.series": "_model.series",
    "_core.status": "_model.status",
    "_kalman.method": "_methods.kalman",
    "_laplace.method": "_methods.laplace",
    "_particle.diagnostics": "_smc.estimates.diagnostics",
    "_particle.method": "_methods.particle",
    "_verbs": "_api.verbs",
}


def public(value: Named) -> Named:
    """Make pickles name a class or function as `smoothjax.NAME`."""
    value.__module__ = "smoothjax"
    return value


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if not name.startswith("__"):
            home = _MOVED[self.__name__.removeprefix("smoothjax.")]
            return getattr(importlib.import_module(f"smoothjax.{home}"), name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def register_moved_modules() -> None:
    for name in _MOVED:
        if package := name.rpartition(".")[0]:
            sys.modules.setdefault(f"smoothjax.{package}", ModuleType(f"smoothjax.{package}"))
        sys.modules.setdefault(f"smoothjax.{name}", _MovedModule(f"smoothjax.{name}"))
