"""Profile likelihood intervals: where the best fit with one entry held falls too far below the maximum."""

import functools
import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats
from tqdm import tqdm

from .._api.arguments import Call
from .._model.model import Model
from .._model.parameters import Covariance, Interval, Parameter
from .._model.status import StatusWarning
from .._staging.stage import settings
from .entries import chosen_entries, named_entries
from .estimation import estimate
from .objective import Objective, Prior
from .space import Space, make_space

# An end is sought by steps that double, but in a log or logit span at most `_MAX_LOG_STEP`, since each fit starts from
# the nearest one. After `_MAX_STEPS` the data are taken not to exclude that end of the range: by then a log has moved
# by a factor of 1e24, and any other number by 16,000 times its first step.
_MAX_LOG_STEP, _MAX_STEPS = 4.0, 14
# A log or logit that is within rounding of the edge starts this far out instead, by the size of the float in bytes.
_FARTHEST_LOG = {4: 14.0, 8: 32.0}
# An end is placed to this share of the last step, without and with Monte Carlo noise. Both are far below its own
# statistical uncertainty.
_PRECISION, _NOISY_PRECISION = 1e-4, 0.03
# Where the model is invalid the signed root of the likelihood ratio is taken to be this, far beyond any level.
_EXCLUDED = 100.0
# A fit is within 0.1 nat of its maximum, and a particle likelihood has an error of its own. More than this is real.
_HIGHER_MAXIMUM = 0.3
# The default limit of `fit`; and the keys over which a particle likelihood is averaged, which halve its error.
_MAX_FIT_STEPS, _VALUE_KEYS = 3000, 4


def profile_interval(
    calls: list[Call], free: Any, prior: Prior | None, stderr: Model, name: str, level: float
) -> tuple[float, float]:
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ValueError(f"level is {level!r}; it needs to be a number between 0 and 1, such as 0.95.")
    with settings():
        profile = _Profile(calls, free, prior, name)
        spread = float(np.ravel(jax.tree.leaves(stderr)[profile.parameter.index])[profile.entry])
        low, high = (profile.end(side, float(stats.norm.ppf((1 + level) / 2)), spread) for side in (-1, 1))
    if profile.doubts:
        warnings.warn(f"The profile of {name} may be wrong: {profile.doubts[0]}", StatusWarning, 3)
    return low, high


class _Profile:
    """The least loss as a function of one entry's coordinate."""

    def __init__(self, calls: list[Call], free: Any, prior: Prior | None, name: str) -> None:
        self._calls, self._prior, self.doubts, model = calls, prior, list[str](), calls[0].model
        chosen = chosen_entries(model, free)
        named = [(each, mask, int(entry)) for each, mask in chosen for entry in named_entries(each, str(name))]
        if len(named) != 1 or not _with_mirror(*named[0][:2]).flat[named[0][2]]:
            options = make_space(model, chosen).labels
            raise ValueError(f"profile got {name!r}; it needs the name of one free number, such as {options[:6]}.")
        self.parameter, mask, self.entry = named[0]
        held = _with_mirror(self.parameter, np.arange(mask.size).reshape(mask.shape) == self.entry)
        rest = [(each, _with_mirror(each, mask) & ~held if each is self.parameter else mask) for each, mask in chosen]
        self._own = make_space(model, [(self.parameter, held)])
        self._rest = make_space(model, [(each, mask) for each, mask in rest if mask.any()])
        self._centre = float(_inside(self._own, model)[0])
        self._failure: str | None = None  # Of the latest fit.
        self._models = {self._centre: model}
        self._least = self._loss(self._centre, search=False)

    def _loss(self, coordinate: float, search: bool = True) -> float:
        model = self._moved(self._models[min(self._models, key=lambda known: abs(known - coordinate))], coordinate)
        calls = [call._replace(model=model) for call in self._calls]
        objective = Objective(self._rest, calls, None, self._prior, _MAX_FIT_STEPS, tqdm(disable=True))
        z = _inside(self._rest, model)
        if search and len(z):
            try:
                outcome = estimate(objective, z, None).outcome
            except ValueError:  # The fit cannot start: the model is invalid here, or the data impossible.
                return np.inf
            if outcome.interrupted:
                raise KeyboardInterrupt
            z, self._models[coordinate] = outcome.z, objective.model_at(outcome.z)
            if outcome.converged and outcome.last is not None:
                return outcome.last.value
            self._failure = None if outcome.converged else outcome.reason
        if objective.method.is_random:
            return objective.without_gradient().averaged(z, _VALUE_KEYS).value
        return objective(z).value

    def _moved(self, model: Model, coordinate: float) -> Model:
        """With the entry at `coordinate`. A variance takes its covariances along, so that the matrix stays valid."""
        index, moved = self.parameter.index, self._own.place(model, jnp.asarray([coordinate]))
        if not (isinstance(self.parameter.range, Covariance) and self._own.bounded[0]):
            return moved
        old, new = (np.asarray(jax.tree.leaves(each)[index]) for each in (model, moved))
        before, after = (np.diagonal(each, axis1=-2, axis2=-1) for each in (old, new))
        factors = np.sqrt(np.where(before == after, 1, after / np.where(before == after, 1, before)))
        leaves, structure = jax.tree.flatten(moved)
        leaves[index] = jnp.asarray(old * factors[..., None] * factors[..., None, :], old.dtype)
        return self._rest.with_values(moved, self._rest.values(self._rest.coordinates(structure.unflatten(leaves))))

    def end(self, side: int, critical: float, spread: float) -> float:
        @functools.cache
        def excess(coordinate: float) -> float:
            """The root of twice the fall, less its critical value. That is nearly straight in the coordinate."""
            self._failure = None
            fall = 0 if coordinate == self._centre else self._loss(coordinate) - self._least
            if fall < -_HIGHER_MAXIMUM:
                self.doubts.append(f"it found a likelihood higher than the fit's by {-fall:.2g}; fit again.")
            if self._failure is not None and critical**2 / 2 < fall < critical**2:
                self.doubts.append(f"a fit along it was not ok: {self._failure}")
            return (np.sqrt(2 * max(fall, 0)) if np.isfinite(fall) else _EXCLUDED) - critical

        bounded, inner = bool(self._own.bounded[0]), self._centre
        slope = abs(float(jax.grad(lambda z: self._own.values(z)[0])(jnp.asarray([inner]))[0]))
        step = (
            critical * spread / slope if spread > 0 and slope > 0 else _MAX_LOG_STEP if bounded else abs(inner) or 1.0
        )
        for _ in range(_MAX_STEPS):
            step = min(step, _MAX_LOG_STEP) if bounded else step
            if excess(outer := inner + side * step) > 0:
                precision = _NOISY_PRECISION if self._calls[0].method.is_random else _PRECISION
                root = optimize.brentq(excess, inner, outer, xtol=precision * step)
                # The model may fail within rounding of the edge, though the likelihood never fell.
                if abs(excess(root)) < critical / 2 or not bounded or abs(root - self._centre) < _MAX_LOG_STEP:
                    return self._value(root)
                break
            inner, step = outer, 2 * step
        kind = (
            self.parameter.range
            if isinstance(self.parameter.range, Interval)
            else Interval(0.0 if bounded else -np.inf)
        )
        return kind.high if side > 0 else kind.low

    def _value(self, coordinate: float) -> float:
        return float(self._own.values(jnp.asarray([coordinate]))[0])


def _with_mirror(parameter: Parameter, mask: np.ndarray) -> np.ndarray:
    return mask | mask.mT if isinstance(parameter.range, Covariance) else mask


def _inside(space: Space, model: Model) -> np.ndarray:
    z = np.asarray(space.coordinates(model))
    farthest = _FARTHEST_LOG[z.dtype.itemsize]
    return np.nan_to_num(z.astype(float), posinf=farthest, neginf=-farthest)
