"""Binding a model to its data: errors where their shapes disagree, and statuses for wrong values that are traced."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.checks import working_dtype
from .._model.distributions.continuous import Distribution, Normal
from .._model.model import Model
from .._model.parameters import all_in_range
from .._model.status import Status, flag, root_cause
from .._numerics.trees import is_traced, take
from .._numerics.types import Codes
from .problem import Problem, Step, example_draw, is_discrete, is_user_subclass


def bind(model: Model, y: Array | None, inputs: Any, length: int) -> Problem:
    """Learn the shapes from the model, and check them against each other and against `y`, if there is one."""
    dtype = working_dtype(model, y, inputs)
    k, inputs = jnp.arange(length), jax.tree.map(jnp.asarray, inputs)
    initial = _returned("initial", model.initial)
    state_shape = _value_shape(initial)
    if state_shape is None:
        raise ValueError("initial returned an object without sample(key), which is needed for the state's shape.")
    if len(state_shape) > 1 or 0 in state_shape:
        raise ValueError(f"initial has shape {state_shape}; the state needs to be a scalar or a vector.")
    whole_type = _whole_type(model, initial, k[-1], take(inputs, -1))
    arguments = jnp.zeros(state_shape, whole_type or dtype), k[-1], take(inputs, -1)
    moved = _value_shape(_returned("transition", model.transition, *arguments))
    if moved not in (state_shape, None):
        raise ValueError(f"transition has shape {moved}; it needs the shape of initial, {state_shape}.")
    observed = _value_shape(_returned("observation", model.observation, *arguments))
    _check_indices(model, *arguments)
    if y is None:
        y = jnp.full((length, *(observed or ())), jnp.nan)
    observed = y.shape[1:] if observed is None else observed
    if observed != y.shape[1:] and {observed, y.shape[1:]} != {(), (1,)}:
        raise ValueError(
            f"observation has shape {observed} but y has shape {y.shape}; y needs shape {(length, *observed)}."
        )
    steps = Step(k, jnp.asarray(y, dtype).reshape(length, -1), inputs)
    return Problem(model, steps, state_shape, observed, may_be_diffuse(model), whole_type=whole_type)


def _check_indices(model: Model, x: Array, k: Array, u: Any) -> None:
    """JAX reads an index past the end as the last one. NumPy refuses it, so the functions are tried on its floats."""

    def as_numpy(tree: Any) -> Any:
        return jax.tree.map(lambda a: np.ones(a.shape, a.dtype) if eqx.is_inexact_array(a) and a.ndim else a, tree)

    for what, given, arguments in (("the state", x, (as_numpy(x), k, u)), ("its input u", u, (x, k, as_numpy(u)))):
        if not any(leaf.ndim for leaf in jax.tree.leaves(given)):
            continue
        for name in ("transition", "observation"):
            try:
                with np.errstate(all="ignore"):
                    jax.eval_shape(lambda name=name, arguments=arguments: getattr(model, name)(*arguments) and None)
            except Exception as error:  # Any other failure only shows that the function needs JAX's arrays.
                if type(error) is IndexError:
                    raise ValueError(f"{name} reads past the end of {what}: {error}") from error


def _whole_type(model: Model, initial: Any, k: Array, u: Any) -> Any:
    """The type of the first state, if it and the next are whole numbers. A model may use those as indices."""
    if not is_discrete(initial):
        return None
    first = example_draw(initial)
    following = _returned("transition", model.transition, jnp.zeros(first.shape, first.dtype), k, u)
    return first.dtype if is_discrete(following) else None


def may_be_diffuse(model: Model) -> bool:
    """False if `initial` is known to have no infinite scale, which spares compiling the code for one."""
    if not isinstance(initial := model.initial(), Normal) or is_user_subclass(initial):
        return False
    if is_traced(initial.scale):
        with jax.ensure_compile_time_eval():
            initial = model.initial()
    return is_traced(initial.scale) or bool(np.any(np.asarray(initial.scale) == np.inf))


def _returned(name: str, function: Callable, *arguments: Any) -> Any:
    """The distribution that one of the model's functions returns."""
    try:
        distribution = function(*arguments)
    except (TypeError, AttributeError, IndexError) as error:
        if isinstance(error, jax.errors.JAXTypeError):
            raise
        if arguments and arguments[-1] is None and _uses_input(function, *arguments[:-1]):
            raise ValueError(f"{name} uses its input u, but no inputs were given; pass inputs=...") from error
        given = f" for a state of shape {arguments[0].shape}" if arguments else ""
        raise ValueError(f"{name} failed{given}: {error}") from error
    if not (hasattr(distribution, "log_prob") or (name != "observation" and hasattr(distribution, "sample"))):
        raise ValueError(
            f"{name} returned a {type(distribution).__name__}; it needs to return a distribution, such as Normal, "
            f"or an object with {'log_prob(value)' if name == 'observation' else 'sample(key)'}."
        )
    return distribution


def _value_shape(distribution: Any) -> tuple[int, ...] | None:
    """The shape of a draw; None if it cannot be drawn from."""
    if isinstance(distribution, Distribution):
        return distribution.shape
    return example_draw(distribution).shape if hasattr(distribution, "sample") else None


class _InputUsed(Exception):
    pass


class _InputProbe:
    """An input that raises `_InputUsed` at any use."""

    def _raise(self, *_: Any, **__: Any) -> Any:
        raise _InputUsed

    __getattr__ = __getitem__ = __iter__ = __len__ = __neg__ = __array__ = __jax_array__ = _raise
    __add__ = __sub__ = __mul__ = __matmul__ = __truediv__ = __pow__ = __lt__ = __le__ = __gt__ = __ge__ = _raise
    __radd__ = __rsub__ = __rmul__ = __rmatmul__ = __rtruediv__ = __rpow__ = _raise


def _uses_input(function: Callable, x: Array, k: Array) -> bool:
    try:
        function(x, k, _InputProbe())
    except Exception as error:
        return isinstance(error, _InputUsed)
    return False


def _partly_missing(y: Any) -> Any:
    missing = y != y
    return missing.any(axis=1) & ~missing.all(axis=1)


def check_gaps(model: Model, y: Any, inputs: Any) -> None:
    if y.ndim == 1 or is_traced(y) or not (rows := _partly_missing(np.asarray(y))).any():
        return
    if eqx.filter_eval_shape(
        lambda model, y, inputs: bind(model, y, inputs, len(y)).needs_whole_rows, model, y, inputs
    ):
        raise ValueError(f"Step {rows.argmax()}: {Status.PARTLY_MISSING.message}")


def data_status(problem: Problem) -> Codes:
    """The statuses for the wrong values that would have raised an error had they been concrete."""
    k, y, inputs = problem.steps
    invalid = jnp.isinf(y).any(axis=1)
    for leaf in filter(eqx.is_inexact_array, jax.tree.leaves(inputs)):
        invalid |= ~jnp.isfinite(leaf).reshape(len(k), -1).all(axis=1)
    return root_cause(
        flag(invalid, Status.INVALID_DATA),
        flag((k == 0) & ~all_in_range(problem.model), Status.INVALID_PARAMETER),
        flag(_partly_missing(y) & problem.needs_whole_rows, Status.PARTLY_MISSING),
    )
