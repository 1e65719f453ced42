"""The loss as a function of the free parameters."""

import copy
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._api import compiled
from .._api.arguments import Call
from .._api.memory_maps import make_room_to_compile
from .._api.padding import padded
from .._inference.method import Method
from .._laplace.method import Laplace
from .._model.checks import working_dtype
from .._model.model import Model
from .._numerics.memory import default_device
from .._numerics.types import Codes, Scalar
from .._results.results import SmoothResult
from .record import Evaluation, Record
from .space import Coordinates, Point, Space

Loss = Callable[[SmoothResult], Scalar]
Prior = Callable[[Model], Scalar]
KeyIndex = Array | np.ndarray  # Folded into the user's key, so that equal indices give common random numbers.

# On a CPU under JAX 0.10, XLA's older code generator compiles in under half the time, and its code runs up to 1.5 times
# as long. That pays where the search for a mode is compiled and the series is short: up to these many steps, and steps
# times particles, compiling was most of a fit. XLA refuses an option that it does not know, hence the version.
_QUICK_COMPILING = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
_SHORT_STEPS, _SHORT_PARTICLE_STEPS = 2000, 4e6


class Term(NamedTuple):
    """One series' share of the loss."""

    space: Space
    call: Call
    length: Array
    loss: Loss | None

    def value(self, z: Coordinates, key_index: KeyIndex | None) -> tuple[Scalar, Codes]:
        call = self.call._replace(model=self.space.place(self.call.model, z))
        if call.method.is_random:
            call = call._replace(key=jax.random.fold_in(call.key, key_index))  # pyright: ignore[reportArgumentType]
        if self.loss is None:
            value, status, _ = compiled.log_likelihood(*call, self.length)
            return -value, status
        result = compiled.smooth(*call)
        return _as_scalar("loss", self.loss(result)), result.status


def log_prior(space: Space, model: Model, prior: Prior, z: Coordinates) -> Scalar:
    return _as_scalar("prior", prior(space.place(model, z)))


def _as_scalar(name: str, value: Any) -> Scalar:
    value = jnp.asarray(value)
    if value.shape != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(f"{name} returned {value.dtype} of shape {value.shape}; it needs to return a real scalar.")
    return value


def _evaluate(
    term: Term, z: Point, key_index: KeyIndex, with_gradient: bool
) -> tuple[tuple[Scalar, Codes], Coordinates]:
    make_room_to_compile()  # Fits with other free parameters share the verb's trace, but not its compiled code.
    if not with_gradient:
        return term.value(jnp.asarray(z), key_index), jnp.zeros_like(z)
    return jax.value_and_grad(term.value, has_aux=True)(z, key_index)


_term = eqx.filter_jit(_evaluate)
_term_compiled_quickly = eqx.filter_jit(_evaluate, compiler_options=_QUICK_COMPILING)  # pyright: ignore[reportCallIssue]


@eqx.filter_jit
def _prior(space: Space, model: Model, prior: Prior, z: Point) -> tuple[Scalar, Coordinates]:
    return jax.value_and_grad(log_prior, 3)(space, model, prior, z)


_place = eqx.filter_jit(Space.place)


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
        self._loss, self._key_indices = loss, itertools.count()
        self.use_method(calls[0].method)

    @property
    def method(self) -> Method:
        return self._terms[0].call.method

    def use_method(self, method: Method) -> None:
        """Evaluate with this method in place of the user's."""
        calls = [call._replace(method=method) for call in self.calls]
        # A lone series is not padded: a search evaluates it so often that the added steps would outweigh compiling.
        may_pad = self._loss is None and len(calls) > 1
        self._terms = [
            Term(self.space, _on_device(long), jnp.asarray(len(call.y)), self._loss)
            for call, long in zip(calls, padded(calls) if may_pad else calls, strict=True)
        ]

    @property
    def _compiled(self) -> Callable:
        is_short = self.num_steps <= min(_SHORT_STEPS, _SHORT_PARTICLE_STEPS / self.method._particles_a_step)
        seeks_modes = isinstance(self.method, Laplace) or getattr(self.method, "proposal", None) == "guided"
        can = jax.__version_info__[:2] == (0, 10) and default_device().platform == "cpu"
        return _term_compiled_quickly if is_short and seeks_modes and can else _term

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
        parts = [self._compiled(term, z, key_index, self.has_gradient) for term in self._terms]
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

    def model_at(self, z: Point) -> Model:
        return _place(self.space, self.model, np.asarray(z, self.record.dtype))  # pyright: ignore[reportArgumentType]


def _on_device(call: Call) -> Call:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, call)
