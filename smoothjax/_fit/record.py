"""What a search is given, what it keeps count of, and what it returns.

A deterministic search is a generator: it yields a point, and is sent the `Evaluation` there. So the same code serves
`fit`, which evaluates one point at a time, and `fit_each`, which evaluates the points of many searches together.
"""

import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from .._model.status import Status
from .space import Point

Square = Float[np.ndarray, "n n"]
Mask = Bool[np.ndarray, " n"]
Found = TypeVar("Found")
NAN_REASON = "the loss or its gradient became NaN or infinite"

# `Record.unit` for a custom loss is this share of the best value. So that it does not vanish as that nears zero,
# the value is taken to be at least `_MIN_LOSS_SHARE` of the fall so far. Both are conventions.
_CUSTOM_UNIT_SHARE = 0.01
_MIN_LOSS_SHARE = 1e-3


class Evaluation(NamedTuple):
    z: Point
    value: float
    gradient: Point
    statuses: list[np.ndarray]
    log_prior: float = 0.0  # `value` includes minus this.

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.value) and math.isfinite(sum(self.gradient.tolist()))

    @property
    def is_precise(self) -> bool:
        return self.is_finite and not self.has_status(Status.LOW_PRECISION)

    def has_status(self, *codes: Status) -> bool:
        return any(status.any() and np.isin(status, codes).any() for status in self.statuses)


Search = Generator[Point, Evaluation, Found]


def run(search: Search[Found], evaluate: Callable[[Point], Evaluation]) -> Found:
    try:
        point = next(search)
        while True:
            point = search.send(evaluate(point))
    except StopIteration as stop:
        return stop.value


class Stopped(Exception):
    """The search cannot go on; the argument says why."""


class Uncertainty(NamedTuple):
    """In unconstrained coordinates. `cov` holds those at a boundary fixed, and means nothing for any that is marked."""

    cov: Square
    at_boundary: Mask
    not_identified: Mask
    too_noisy: Mask


class Outcome(NamedTuple):
    """Where a search ended."""

    z: Point
    converged: bool
    reason: str
    uncertainty: Uncertainty | None = None
    interrupted: bool = False
    last: Evaluation | None = None  # At `z`, from a deterministic search.
    hessian: Square | None = None  # The same.


class Record:
    """The steps of one search so far."""

    def __init__(self, bounded: Mask, dtype: Any, is_likelihood: bool, max_steps: int) -> None:
        self.bounded, self.dtype, self.is_likelihood, self.max_steps = bounded, dtype, is_likelihood, max_steps
        self.eps = float(np.finfo(dtype).eps)
        self.history: list[float] = []
        self.best: Evaluation | None = None
        self.met_nan = False  # Set by a line search that had to turn back.

    def add(self, evaluation: Evaluation) -> None:
        """Count a step of the search."""
        if len(self.history) > self.max_steps:
            raise Stopped(f"it reached max_steps={self.max_steps} before it converged")
        self.history.append(evaluation.value)
        if (self.best is None or evaluation.value < self.best.value) and evaluation.is_finite:
            self.best = evaluation

    @property
    def unit(self) -> float:
        """A change in the loss that matters: one nat, or a hundredth of a custom loss, whose units are unknown."""
        if self.is_likelihood or self.best is None:
            return 1.0
        size = max(abs(self.best.value), _MIN_LOSS_SHARE * (self.history[0] - self.best.value))
        return _CUSTOM_UNIT_SHARE * size or 1.0
