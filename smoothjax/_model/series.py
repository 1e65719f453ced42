"""From what users pass to arrays, with an error for each wrong value that is concrete."""

import dataclasses
import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.trees import is_traced
from .._pickling import public
from .labels import column_names, in_order_of, is_pandas


@public
@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False)
class Batch:
    """Several series of any lengths for `fit`, `fit_each` and `log_likelihood`; or their inputs.

    Args:
        series: The series, each as `smooth` takes it; or the inputs of each.

    Example:
        ```python
        total = sj.log_likelihood(model, sj.Batch([y, y[:3]]))
        ```
    """

    series: tuple[Any, ...]

    def __init__(self, series: Iterable[Any]) -> None:
        object.__setattr__(self, "series", tuple(series))
        if not self.series:
            raise ValueError("Batch got no series; it needs at least one.")

    def __len__(self) -> int:
        return len(self.series)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.series)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return self.series, None

    @classmethod
    def tree_unflatten(cls, _: None, series: Iterable[Any]) -> "Batch":
        return cls(series)


def pair_up(y: Any, inputs: Any) -> list[tuple[Any, Any]]:
    """Each series with its inputs."""
    if not isinstance(y, Batch):
        return [(y, inputs)]
    names = column_names(y.series[0])
    y = Batch(in_order_of(names, series, f"y[{i}]", strict=False) for i, series in enumerate(y))
    if inputs is None:
        return [(series, None) for series in y]
    if not isinstance(inputs, Batch) or len(inputs) != len(y):
        given = f"a Batch of {len(inputs)}" if isinstance(inputs, Batch) else f"a {type(inputs).__name__}"
        raise ValueError(f"y is a Batch of {len(y)} series and inputs is {given}; it needs a Batch of {len(y)} too.")
    first = column_names(inputs.series[0])
    return [
        (series, in_order_of(first, own, f"inputs[{i}]", strict=False))
        for i, (series, own) in enumerate(zip(y, inputs, strict=True))
    ]


def as_count(name: str, value: Any, least: int = 1) -> int:
    if is_traced(value):
        raise ValueError(f"{name} is traced, but it sets a shape; it needs a Python integer (static under jit).")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} is {value!r}; it needs to be an integer of at least {least}.")
    return int(value)


def as_tolerance(value: Any) -> float | None:
    if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < np.inf):
        raise ValueError(f"tolerance is {value!r}; it needs to be a positive number of standard errors, or None.")
    return None if value is None else float(value)


def as_observations(y: Any) -> Float[Array, "T *q"]:
    """`y` with NaN for what is missing. Integers stay integers until the working precision is known."""
    if isinstance(y, Batch):
        raise ValueError(
            "y is a Batch, which only fit, fit_each and log_likelihood take; call once a series, or use jax.vmap."
        )
    y = _as_array("y", y)
    if y.ndim not in (1, 2):
        raise ValueError(f"y has shape {y.shape}; it needs (T,) or (T, q). Use jax.vmap or Batch for several series.")
    if y.size == 0:
        raise ValueError(f"y is empty, with shape {y.shape}; it needs at least one step.")
    if not is_traced(y) and np.isinf(y).any():
        step = np.argwhere(np.isinf(y))[0, 0]
        raise ValueError(f"y is infinite at step {step}; it needs finite values, with NaN for a missing one.")
    return y


def as_inputs(inputs: Any, length: int, name: str = "inputs") -> Any:
    """`inputs` as a pytree of arrays with `length` rows. A list of numbers, or of such lists, is one array."""
    if isinstance(inputs, Batch):
        raise ValueError(f"{name} is a Batch but y is one series; they need to be alike.")

    def convert(path: Any, leaf: Any) -> Any:
        label = name + jax.tree_util.keystr(path)
        array = _as_array(label, leaf)
        if array.shape[:1] != (length,):
            raise ValueError(f"{label} has shape {array.shape}; it needs a leading axis of length {length}.")
        if not is_traced(array):
            _check_inputs(label, np.asarray(array))
        return array

    return jax.tree.map_with_path(convert, inputs, is_leaf=_is_list_of_numbers)


def _check_inputs(label: str, array: np.ndarray) -> None:
    if not np.isfinite(array).all():
        step = np.argwhere(~np.isfinite(array))[0, 0]
        raise ValueError(f"{label} is NaN or infinite at step {step}; it needs finite values (only y may be missing).")
    if array.dtype.kind in "iu" and not np.array_equal(array, array.astype(jnp.result_type(array))):
        raise ValueError(f"{label} holds integers too large for 32 bits; rescale them, or set jax_enable_x64.")


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list | tuple) and all(
        isinstance(entry, numbers.Number)
        or getattr(entry, "ndim", None) == 0
        or (isinstance(node, list) and _is_list_of_numbers(entry))
        for entry in node
    )


def _as_array(name: str, value: Any) -> Any:
    if isinstance(value, jax.Array) or is_traced(value):
        array = jnp.asarray(value)
    else:
        try:
            array = _as_numpy(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} needs to be a rectangular array of real numbers: {error}") from None
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise ValueError(f"{name} is complex; it needs real numbers.")
    return array


def _as_numpy(value: Any) -> np.ndarray:
    if is_pandas(value):
        for label, column in (value.to_frame() if value.ndim == 1 else value).items():
            if column.dtype.kind in "mM":
                raise TypeError(f"column {label!r} holds times")
        plain = value.to_numpy()
        value = plain if plain.dtype != object else np.where(value.isna().to_numpy(), np.nan, plain)
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value if value.dtype.kind == "f" else value.astype(float), np.nan)
    array = np.asarray(value)
    if array.dtype.kind not in "biufcO":
        raise TypeError(f"it holds values of type {array.dtype}")
    return array.astype(float) if array.dtype == object else array


def as_row(name: str, value: Any, like: Any) -> Any:
    """One step of `y` or of the inputs, with the structure, shapes and types of `like`."""

    def convert(path: Any, wanted: Any, leaf: Any) -> Any:
        label = name + jax.tree_util.keystr(path)
        array = _as_array(label, np.full(wanted.shape, np.nan) if leaf is None else leaf)
        if array.shape != wanted.shape and not array.size == wanted.size == 1:
            raise ValueError(f"{label} has shape {array.shape}; it needs that of one step, {wanted.shape}.")
        if array.dtype.kind == "f" and wanted.dtype.kind != "f":
            raise ValueError(f"{label} is a float, but the stream began with {wanted.dtype}; begin it with floats.")
        if not is_traced(array) and (np.isinf(array).any() if name == "y" else not np.isfinite(array).all()):
            raise ValueError(f"{label} is {array}; it needs finite values. Only y may be missing, as NaN.")
        return array.reshape(wanted.shape).astype(wanted.dtype)

    if like is None and value is not None:
        raise ValueError(f"{name} was given, but the stream began without inputs.")
    if like is not None and value is None and name != "y":
        raise ValueError(f"The stream began with inputs, so each update needs {name}.")
    return jax.tree.map_with_path(convert, like, value)
