"""What a method provides. Its arrays hold the state flat; the verbs give them the user's shape and the NaNs."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from .._numerics.types import Codes, Key, Matrices, Scalar, Vectors
from .problem import Problem


class Likelihood(NamedTuple):
    value: Scalar
    status: Codes


class Smoothed(NamedTuple):
    state: Vectors
    cov: Matrices
    lag_one_cov: Float[Array, "T-1 p p"]
    likelihood: Likelihood
    status: Codes  # Of all that follows the likelihood.
    diagnostics: Any


class Filtered(NamedTuple):
    state: Vectors
    cov: Matrices
    mean: Vectors
    likelihood: Likelihood
    status: Codes
    diagnostics: Any


class Sampled(NamedTuple):
    paths: Float[Array, "paths T p"]
    status: Codes


class Margins(NamedTuple):
    """Each future step's distribution, one component at a time. Without draws it is Gaussian."""

    mean: Float[Array, "steps n"]
    variance: Float[Array, "steps n"]
    draws: Float[Array, "draws steps n"] | None = None


class Predicted(NamedTuple):
    state: Margins
    observation: Margins
    status: Codes  # Of the past and the future steps.


class Method(eqx.Module):
    """A way to do inference. Its fields are options, all static; a method that is not random ignores `key`."""

    is_random: ClassVar[bool] = False
    _ignores_trailing_gaps: ClassVar[bool] = True  # Whether missing steps at the end leave the likelihood alone.
    _forecasts_by_drawing: ClassVar[bool] = True

    @abc.abstractmethod
    def _check(self, problem: Problem, verb: str) -> None:
        """Raise a ValueError if this method cannot run the model, or the work does not fit in memory."""

    @abc.abstractmethod
    def _log_likelihood(self, problem: Problem, key: Key) -> Likelihood: ...

    @abc.abstractmethod
    def _smooth(self, problem: Problem, key: Key) -> Smoothed: ...

    @abc.abstractmethod
    def _filter(self, problem: Problem, key: Key) -> Filtered: ...

    @abc.abstractmethod
    def _sample(self, problem: Problem, key: Key, num_paths: int) -> Sampled: ...

    @abc.abstractmethod
    def _forecast(self, past: Problem, whole: Problem, key: Key) -> Predicted:
        """`whole` is `past` followed by the future steps, whose observations are missing."""

    @property
    def _particles_a_step(self) -> int:
        return 1

    def _for_gradient_steps(self) -> "Method":
        """A cheaper version for an optimiser that averages over many calls."""
        return self
