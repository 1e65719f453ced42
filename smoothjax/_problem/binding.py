"""Binding a model to its data: errors where their shapes disagree, and statuses for wrong values that are traced."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.checks import working_dtype
from .._model.distributions.continuous import Distribution, Normal
from .._model.distributions.foreign import example_draw, is_discrete, is_user_subclass
from .._model.model import Model
from .._model.parameters import all_in_range
from .._model.status import Status, flag, root_cause
from .._numerics.control import is_bare
from .._numerics.linalg import any_in_row
from .._numerics.trees import is_traced, take
from .._numerics.types import Codes
from .._staging.stage import join_arrays, runs_on_host, split_arrays, stage, to_host
from .problem import Problem, Step
from .structure import learn_structure


def bind(model: Model, y: Any, inputs: Any, length: int, is_window: bool = False) -> Problem:
    """The model with its data. `y` may be None, for a series that is yet to be drawn."""
    dtype, (y, inputs) = working_dtype(model, y, inputs), to_host((y, inputs))
    rows = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((2, *leaf.shape[1:]), leaf.dtype), inputs)
    arrays, static = split_arrays((model, rows))
    types = tuple((x.shape, jax.dtypes.canonicalize_dtype(x.dtype, allow_extended_dtype=True)) for x in arrays)
    shape, index_type = None if y is None else y.shape[1:], jax.dtypes.canonicalize_dtype(int)
    version = _cache_generation.eval_shape(), (length - 1).bit_length()
    fields = _learn(static, types, shape, dtype, index_type, 1 if length == 1 and not is_window else 2, version)
    if isinstance(fields, tuple):
        given, needed = (length, *(shape or ())), (length, *fields)
        raise ValueError(f"observation has shape {fields} but y has shape {given}; y needs shape {needed}.")
    y = np.full((length, *fields["observation_shape"]), np.nan) if y is None else y
    return Problem(
        model,
        Step(np.arange(length, dtype=index_type), y.astype(dtype).reshape(length, -1), inputs),  # pyright: ignore
        is_window=is_window,
        **fields,
    )


@jax.tree_util.register_static
class _Generation:
    pass


_cache_generation = jax.jit(lambda: _Generation())  # It gives a new one after `jax.clear_caches()`.


@functools.lru_cache(maxsize=1024)
def _learn(
    static: tuple, types: tuple, shape: Any, dtype: Any, index_type: Any, length: int, version: tuple
) -> dict | tuple:
    """A problem's static fields; or the observation's shape, if `shape` is not that. Only types matter, not values.

    `version` changes when the stages would trace the model again, and so see a global that the user has since edited.
    """
    learnt: list[dict | tuple] = []

    def trace(arrays: list[Array]) -> None:
        (model, inputs), k = join_arrays(arrays, static), jnp.arange(length)
        inputs = take(inputs, slice(length))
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
        observed = (shape or ()) if observed is None else observed
        if shape not in (None, observed) and {observed, shape} != {(), (1,)}:
            return learnt.append(observed)
        fields: Any = dict(state_shape=state_shape, observation_shape=observed, whole_type=whole_type)
        fields["may_be_diffuse"] = isinstance(initial, Normal) and not is_user_subclass(initial)
        problem = Problem(model, Step(k, jnp.zeros((length, math.prod(observed)), dtype), inputs), **fields)
        learnt.append(fields | dict(_structure=learn_structure(problem)))

    constants = jax.make_jaxpr(trace)([jax.ShapeDtypeStruct(*each) for each in types]).consts
    if isinstance(fields := learnt[0], dict):
        fields["_structure"] = fields["_structure"]._replace(has_traced_closure=is_traced(constants))
    return fields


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
    """False if `initial` is known to have no infinite scale, which spares a program the code for one."""
    with jax.ensure_compile_time_eval():
        scale = (_compiled_initial_scale if runs_on_host(model) and not is_traced(model) else _initial_scale)(model)
    return scale is not None and (is_traced(scale) or bool(np.any(np.asarray(scale) == np.inf)))


def _initial_scale(model: Model) -> Array | None:
    initial = model.initial()
    return initial.scale if isinstance(initial, Normal) and not is_user_subclass(initial) else None


_compiled_initial_scale = stage(_initial_scale)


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


def check_gaps(problem: Problem) -> None:
    if problem.needs_whole_rows and not is_traced(y := problem.steps.y) and (rows := _partly_missing(y)).any():
        raise ValueError(f"Step {rows.argmax()}: {Status.PARTLY_MISSING.message}")


def data_status(problem: Problem) -> Codes:
    """The statuses for the wrong values that would have raised an error had they been concrete."""
    k, y, inputs = problem.steps
    if is_bare():  # Those errors have been raised; but float32 may overflow where the user's type did not.
        return flag(any_in_row(np.isinf(y)), Status.INVALID_DATA)  # pyright: ignore[reportArgumentType]
    invalid = jnp.isinf(y).any(axis=1)
    for leaf in filter(eqx.is_inexact_array, jax.tree.leaves(inputs)):
        invalid = invalid | ~jnp.isfinite(leaf).reshape(len(k), -1).all(axis=1)
    return root_cause(
        flag(invalid, Status.INVALID_DATA),
        flag((k == 0) & ~all_in_range(problem.model), Status.INVALID_PARAMETER),
        flag(problem.needs_whole_rows and _partly_missing(y), Status.PARTLY_MISSING),  # pyright: ignore
    )
