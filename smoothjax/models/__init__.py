"""Ready-made models. Each uses only the public interface, so its file can be copied as a template."""

from ._counts import PoissonCounts
from ._linear import LinearGaussian
from ._paper import PaperLinear, PaperTanh
from ._structural import Structural
from ._tracking import ConstantVelocity, RangeBearing
from ._volatility import StochasticVolatility

__all__ = [
    "ConstantVelocity",
    "LinearGaussian",
    "PaperLinear",
    "PaperTanh",
    "PoissonCounts",
    "RangeBearing",
    "StochasticVolatility",
    "Structural",
]

# So that pickles name the public module.
for _name in __all__:
    globals()[_name].__module__ = __name__
