"""Smoothing for general state-space models in JAX: the most likely states, standard errors, and gradients."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import models as models
    from . import plot as plot
    from ._core.counts import Binomial as Binomial
    from ._core.counts import NegativeBinomial as NegativeBinomial
    from ._core.counts import Poisson as Poisson
    from ._core.distributions import MultivariateNormal as MultivariateNormal
    from ._core.distributions import Normal as Normal
    from ._core.distributions import StudentT as StudentT
    from ._core.model import Model as Model
    from ._core.parameters import between as between
    from ._core.parameters import constant as constant
    from ._core.parameters import covariance as covariance
    from ._core.parameters import positive as positive
    from ._core.results import FilterResult as FilterResult
    from ._core.results import ForecastResult as ForecastResult
    from ._core.results import SampleResult as SampleResult
    from ._core.results import SmoothResult as SmoothResult
    from ._core.series import Batch as Batch
    from ._core.status import Status as Status
    from ._core.status import StatusWarning as StatusWarning
    from ._fit.fit import fit as fit
    from ._fit.result import FitResult as FitResult
    from ._kalman.method import Kalman as Kalman
    from ._laplace.method import Laplace as Laplace
    from ._particle.method import Particle as Particle
    from ._verbs import filter as filter
    from ._verbs import forecast as forecast
    from ._verbs import log_likelihood as log_likelihood
    from ._verbs import sample as sample
    from ._verbs import simulate as simulate
    from ._verbs import smooth as smooth

__version__ = "0.1.0"

# Names load on first use, so that the command's --help does not wait for JAX.
_NAMES = {
    "_core.counts": ("Binomial", "NegativeBinomial", "Poisson"),
    "_core.distributions": ("MultivariateNormal", "Normal", "StudentT"),
    "_core.model": ("Model",),
    "_core.parameters": ("between", "constant", "covariance", "positive"),
    "_core.results": ("FilterResult", "ForecastResult", "SampleResult", "SmoothResult"),
    "_core.series": ("Batch",),
    "_core.status": ("Status", "StatusWarning"),
    "_fit.fit": ("fit",),
    "_fit.result": ("FitResult",),
    "_kalman.method": ("Kalman",),
    "_laplace.method": ("Laplace",),
    "_particle.method": ("Particle",),
    "_verbs": ("filter", "forecast", "log_likelihood", "sample", "simulate", "smooth"),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}
_SUBMODULES = ("models", "plot")
__all__ = sorted(_HOMES)  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
