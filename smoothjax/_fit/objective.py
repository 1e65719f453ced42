"""The loss as a function of the free parameters."""

import copy
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._api.arguments import Call
from .._api.compiled import (
    checked_likelihood,
    explaining,
    log_likelihood_result,
    narrowed,
    runs_in_stages,
    smooth_result,
    with_shared_lengths,
)
from .._methods.base import Method, own_likelihood
from .._model.checks import working_dtype
from .._model.model import Model
from .._numerics.dependence import varying
from .._numerics.random_streams import RandomStream
from .._numerics.types import Codes, Key, Scalar
from .._problem.problem import Problem
from .._results.results import SmoothResult
from .._staging.stage import program, stage, to_device, to_host
from .record import Evaluation, Record
from .space import Coordinates, Point, Space

Loss = Callable[[SmoothResult], Scalar]
Prior = Callable[[Model], Scalar]
KeyIndex = Array | np.ndarray  # Folded into the user's key, so that equal indices give common random numbers.


class Term(NamedTuple):
    """One series' share of the loss."""

    space: Space
    problem: Problem
    method: Method
    key: Key
    loss: Loss | None

    def value(self, z: Coordinates, key_index: KeyIndex | None) -> tuple[Scalar, Codes]:
        problem = self.problem._replace(model=self.space.place(self.problem.model, z))
        key = jax.random.fold_in(self.key, key_index) if self.method.is_random else self.key  # pyright: ignore
        if self.loss is None:
            value, status, _ = log_likelihood_result(problem, self.method, key)
            return -value, status
        result = smooth_result(problem, self.method, key)
        return _as_scalar("loss", self.loss(result)), result.status


def log_prior(space: Space, model: Model, prior: Prior, z: Coordinates) -> Scalar:
    return _as_scalar("prior", prior(space.place(model, z)))


def _as_scalar(name: str, value: Any) -> Scalar:
    value = jnp.asarray(value)
    if value.shape != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(f"{name} returned {value.dtype} of shape {value.shape}; it needs to return a real scalar.")
    return value


@program
def _whole(term: Term, z: Point, key_index: KeyIndex, with_gradient: bool) -> tuple[tuple[Scalar, Codes], Coordinates]:
    if not with_gradient:
        return term.value(jnp.asarray(z), key_index), jnp.zeros_like(z)
    return jax.value_and_grad(term.value, has_aux=True)(z, key_index)


@stage
def _gradient(function: Callable, space: Space, z: Point, problem: Problem, *arguments: Any) -> tuple[Any, Coordinates]:
    def of_coordinates(z: Coordinates) -> tuple[Scalar, Any]:
        return function(problem._replace(model=space.place(problem.model, z)), *arguments)

    return jax.grad(of_coordinates, has_aux=True)(z)[::-1]


@stage
def _prior(space: Space, model: Model, prior: Prior, z: Point) -> tuple[Scalar, Coordinates]:
    return jax.value_and_grad(log_prior, 3)(space, model, prior, z)


class _InStages:
    """Evaluates a series' log-likelihood by the method's own stages. It is the method's `Differentiator`."""

    def __init__(self, term: Term) -> None:
        self._term, self.memory, self._z = term, dict[str, Any](), np.zeros(0)

    def gradient(self, function: Callable, problem: Problem, *arguments: Any) -> tuple[Any, Any]:
        return _gradient(function, self._term.space, self._z, problem, *arguments)

    def varies(self, function: Callable[[Problem], Any], problem: Problem) -> bool:
        if "varies" not in self.memory:
            self.memory["varies"] = bool(_varies(function, self._term.space, self._z, problem._padded()))
        return self.memory["varies"]

    def __call__(self, model: Model, z: Point, key_index: KeyIndex, with_gradient: bool) -> tuple[tuple, Any]:
        (_, problem, method, key, _), self._z = self._term, z
        problem, gradient = problem._replace(model=model), np.zeros_like(z)
        if method.is_random:
            key = jax.random.wrap_key_data(RandomStream.of(key).at(key_index).seed, impl="threefry2x32")
        with explaining(problem, method, "log_likelihood"):
            likelihood, gradient = (
                method._score(problem, key, self) if with_gradient else (own_likelihood(method, problem, key), gradient)
            )
        value, status = checked_likelihood(problem, method, *likelihood)
        return (-value, status), -gradient if np.isfinite(value) or not with_gradient else np.full_like(z, np.nan)


@stage
def _varies(function: Callable, space: Space, z: Point, problem: Problem) -> bool:
    return any(jax.tree.leaves(varying(lambda z: function(problem._replace(model=space.place(problem.model, z))), z)))


class Objective:
    """Calling it evaluates the loss and its gradient, with a fresh key unless `key_index` names one.

    Without `has_gradient`, as for a simulator, only the values mean anything.
    """

    def __init__(
        self, space: Space, calls: list[Call], loss: Loss | None, prior: Prior | None, max_steps: int, bar: Any
    ) -> None:
        self.space, self.calls, self.model, self.prior, self.bar = space, calls, calls[0].model, prior, bar
        self.record = Record(space.bounded, working_dtype([call[:3] for call in calls]), loss is None, max_steps)
        self.num_steps, self.has_gradient = sum(len(call.y) for call in calls), True
        self._loss, self._key_indices, self._host_model = loss, itertools.count(), to_host(self.model)
        self.use_method(calls[0].method)

    @property
    def method(self) -> Method:
        return self._terms[0].method

    def use_method(self, method: Method) -> None:
        """Evaluate with this method in place of the user's."""
        problems = [call.problem for call in self.calls]
        staged = self._loss is None and runs_in_stages(problems[0], method, [call.key for call in self.calls])
        # What differentiates a loop compiles for each length: a whole program, or a pass of particles.
        if self._loss is None and (method.is_random or not staged):
            problems = with_shared_lengths(problems, method)
        problems = problems if staged else list(map(narrowed, problems))
        self._terms = [
            Term(self.space, each, method, call.key, self._loss)
            for each, call in zip(problems, self.calls, strict=True)
        ]
        self._stages = [_InStages(term) for term in self._terms] if staged else None

    def under(self, method: Method) -> "Objective":
        """The same loss under another method, with the same record."""
        other = copy.copy(self)
        other.use_method(method)
        return other

    def without_gradient(self) -> "Objective":
        other = copy.copy(self)
        other.has_gradient = False
        return other

    def next_key_index(self) -> np.ndarray:
        return np.asarray(next(self._key_indices), np.uint32)

    def __call__(self, z: Point, key_index: np.ndarray | None = None) -> Evaluation:
        key_index = self.next_key_index() if key_index is None else key_index
        z = np.asarray(z, self.record.dtype)
        if self._stages is None:
            parts = [_whole(term, z, key_index, self.has_gradient) for term in self._terms]
        else:
            model = self.space.place(self._host_model, z)
            parts = [each(model, z, key_index, self.has_gradient) for each in self._stages]
        prior, slope = (0.0, 0.0) if self.prior is None else _prior(self.space, self.model, self.prior, z)
        value = sum(float(value) for (value, _), _ in parts) - float(prior)
        gradient = sum(np.asarray(gradient, float) for _, gradient in parts) - np.asarray(slope, float)
        self.bar.set_description("fitting", refresh=False)
        self.bar.set_postfix_str(f"loss {value:.6g}", refresh=False)
        self.bar.update()
        return Evaluation(
            z.astype(float), value, gradient, [np.asarray(codes) for (_, codes), _ in parts], float(prior)
        )

    def averaged(self, z: Point, count: int) -> Evaluation:
        each = [self(z) for _ in range(count)]
        gradient = np.mean([one.gradient for one in each], axis=0)
        return each[0]._replace(value=float(np.mean([one.value for one in each])), gradient=gradient)

    def traceable(self, z: Coordinates, key_index: KeyIndex) -> Scalar:
        prior = 0.0 if self.prior is None else log_prior(self.space, self.model, self.prior, z)
        return jnp.sum(jnp.stack([term.value(z, key_index)[0] for term in self._terms])) - prior

    def problems_at(self, z: Point) -> list[Problem]:
        model = self.model_at(z)
        return [call._replace(model=model).problem for call in self.calls]

    def model_at(self, z: Point) -> Model:
        return to_device(self.space.place(self._host_model, np.asarray(z, self.record.dtype)))
