"""Smoothing for general state-space models in JAX: the most likely states, standard errors, and gradients.

The examples in the docstrings follow these lines:

```python
import jax, jax.numpy as jnp, numpy as np, smoothjax as sj

model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
```
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._pickling import register_moved_modules

if TYPE_CHECKING:
    from . import models as models
    from . import plot as plot
    from ._api.stream import Stream as Stream
    from ._api.stream import stream as stream
    from ._api.verbs import filter as filter
    from ._api.verbs import forecast as forecast
    from ._api.verbs import log_likelihood as log_likelihood
    from ._api.verbs import residuals as residuals
    from ._api.verbs import sample as sample
    from ._api.verbs import signal as signal
    from ._api.verbs import simulate as simulate
    from ._api.verbs import smooth as smooth
    from ._fit.compare import Comparison as Comparison
    from ._fit.compare import compare as compare
    from ._fit.each.fit_each import fit_each as fit_each
    from ._fit.each.result import FitEachResult as FitEachResult
    from ._fit.fit import fit as fit
    from ._fit.result import FitResult as FitResult
    from ._methods.base import Estimates as Estimates
    from ._methods.base import Method as Method
    from ._methods.kalman import Kalman as Kalman
    from ._methods.kalman import KalmanDiagnostics as KalmanDiagnostics
    from ._methods.laplace import Laplace as Laplace
    from ._methods.laplace import LaplaceDiagnostics as LaplaceDiagnostics
    from ._methods.particle import Particle as Particle
    from ._model.distributions.continuous import MultivariateNormal as MultivariateNormal
    from ._model.distributions.continuous import Normal as Normal
    from ._model.distributions.continuous import StudentT as StudentT
    from ._model.distributions.counts import Binomial as Binomial
    from ._model.distributions.counts import NegativeBinomial as NegativeBinomial
    from ._model.distributions.counts import Poisson as Poisson
    from ._model.model import Model as Model
    from ._model.parameters import between as between
    from ._model.parameters import constant as constant
    from ._model.parameters import covariance as covariance
    from ._model.parameters import positive as positive
    from ._model.series import Batch as Batch
    from ._model.status import Status as Status
    from ._model.status import StatusWarning as StatusWarning
    from ._problem.problem import Problem as Problem
    from ._results.checks import LaggedResult as LaggedResult
    from ._results.checks import ResidualResult as ResidualResult
    from ._results.checks import SignalResult as SignalResult
    from ._results.results import FilterResult as FilterResult
    from ._results.results import ForecastResult as ForecastResult
    from ._results.results import Prediction as Prediction
    from ._results.results import SampleResult as SampleResult
    from ._results.results import SmoothResult as SmoothResult
    from ._smc.estimates.diagnostics import ParticleDiagnostics as ParticleDiagnostics

__version__ = "0.1.0"

# Names load on first use, so that the command's --help does not wait for JAX.
_NAMES = {
    "_api.verbs": ("filter", "forecast", "log_likelihood", "residuals", "sample", "signal", "simulate", "smooth"),
    "_api.stream": ("Stream", "stream"),
    "_fit.compare": ("Comparison", "compare"),
    "_results.checks": ("LaggedResult", "ResidualResult", "SignalResult"),
    "_fit.fit": ("fit",),
    "_fit.each.fit_each": ("fit_each",),
    "_fit.each.result": ("FitEachResult",),
    "_fit.result": ("FitResult",),
    "_methods.base": ("Estimates", "Method"),
    "_problem.problem": ("Problem",),
    "_methods.kalman": ("Kalman", "KalmanDiagnostics"),
    "_methods.laplace": ("Laplace", "LaplaceDiagnostics"),
    "_model.distributions.continuous": ("MultivariateNormal", "Normal", "StudentT"),
    "_model.distributions.counts": ("Binomial", "NegativeBinomial", "Poisson"),
    "_model.model": ("Model",),
    "_model.parameters": ("between", "constant", "covariance", "positive"),
    "_model.series": ("Batch",),
    "_model.status": ("Status", "StatusWarning"),
    "_smc.estimates.diagnostics": ("ParticleDiagnostics",),
    "_methods.particle": ("Particle",),
    "_results.results": ("FilterResult", "ForecastResult", "Prediction", "SampleResult", "SmoothResult"),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}
_SUBMODULES = ("models", "plot")
__all__ = sorted(_HOMES)  # pyright: ignore[reportUnsupportedDunderAll]

register_moved_modules()


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
