"""From `--model` to a model with starting values."""

import argparse
import contextlib
import importlib.util
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import smoothjax as sj

from .arguments import MODELS
from .errors import InputError, listed, quoted

_STRUCTURAL = {"local-level": {}, "local-trend": {"trend": True}, "smooth-trend": {"level": False, "trend": True}}
_CLASSES = {
    "linear-gaussian": "LinearGaussian",
    "constant-velocity": "ConstantVelocity",
    "range-bearing": "RangeBearing",
    "stochastic-volatility": "StochasticVolatility",
    "poisson-counts": "PoissonCounts",
    "paper-linear": "PaperLinear",
    "paper-tanh": "PaperTanh",
}
# A longer period gets this many harmonics, as a fractional one does. An effect for each step would take hours.
_MOST_EFFECTS, _LONG_HARMONICS = 400, 6


def model_file(name: str) -> Path | None:
    """The file in `FILE.py:CLASS`, or None for a ready-made name."""
    if name.lower() in MODELS:
        return None
    file, _, attribute = name.rpartition(":")
    if not file.endswith(".py") or not attribute:
        raise InputError(f"--model {quoted(name)} is not FILE.py:CLASS or one of {listed(list(MODELS))}")
    if not Path(file).is_file():
        raise InputError(f"there is no model file {file}")
    return Path(file)


def is_tracking(options: argparse.Namespace) -> bool:
    return options.model.lower() in ("constant-velocity", "range-bearing")


def takes_uneven_steps(options: argparse.Namespace) -> bool:
    if model_file(options.model) is not None:
        return bool(options.covariate)  # A model of the user's own can learn of the gaps only through one.
    if is_tracking(options):
        return not options.covariate  # A covariate is then the time step itself.
    return options.model.lower() in _STRUCTURAL and not (options.period or options.ar or options.prices)


def build(options: argparse.Namespace, y: Any, inputs: Any, uneven: bool) -> "sj.Model":
    name, observation = options.model, options.observation
    has_parts = options.period or options.harmonics or options.ar or observation
    if name.lower() == "poisson-counts" and has_parts:
        name, observation = "local-level", observation or "poisson"
    if name.lower() in _STRUCTURAL:
        periods, harmonics = options.period, options.harmonics
        if harmonics is not None and len(harmonics) not in (1, len(periods)) or (harmonics and not periods):
            raise InputError("give --harmonics once, or once for each --period")
        if harmonics is None and max(periods, default=0) > _MOST_EFFECTS:
            harmonics = [min(int(period // 2), _LONG_HARMONICS) for period in periods]
        harmonics = harmonics and (harmonics * len(periods))[: len(periods)]
        parts: Any = dict(period=periods or None, harmonics=harmonics, ar=options.ar, **_STRUCTURAL[name.lower()])
        return sj.models.Structural.from_data(y, inputs, observation=observation or "normal", uneven=uneven, **parts)
    if has_parts:
        raise InputError(f"--period, --ar and --observation go only with {listed([*_STRUCTURAL, 'poisson-counts'])}")
    if (file := model_file(name)) is None:
        return getattr(sj.models, _CLASSES[name.lower()]).from_data(y, inputs)
    attribute = name.rpartition(":")[2]
    named = getattr(_load(file), attribute, None)
    if isinstance(named, sj.Model):
        return named
    if not (isinstance(named, type) and issubclass(named, sj.Model)):
        raise InputError(f"{file} has no subclass of smoothjax.Model named {quoted(attribute)}")
    if hasattr(named, "from_data"):
        return named.from_data(y, inputs)  # pyright: ignore[reportAttributeAccessIssue]
    try:
        return named()
    except TypeError as error:
        raise InputError(
            f"{attribute} needs starting values, as defaults or from from_data(y, inputs): {error}"
        ) from None


def _load(file: Path) -> Any:
    specification = importlib.util.spec_from_file_location("smoothjax_user_model", file)
    assert specification is not None and specification.loader is not None
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    sys.path.append(str(file.resolve().parent))  # For the modules beside it.
    specification.loader.exec_module(module)
    return module


@contextlib.contextmanager
def locate_user_errors(file: Path | None) -> Iterator[None]:
    """Turn any error in a run of the user's own code into one line, with the line of their file."""
    try:
        yield
    except Exception as error:
        if file is None or isinstance(error, InputError):
            raise
        frames = traceback.extract_tb((error.__cause__ or error).__traceback__) + traceback.extract_tb(
            error.__traceback__
        )
        lines = [frame.lineno for frame in frames if Path(frame.filename).resolve() == file.resolve()]
        where = f"{file}, line {lines[-1]}" if lines else file
        raise InputError(f"{where}: {type(error).__name__}: {str(error).partition(chr(10))[0]}") from None
