"""Field markers: the range of a parameter, and its map to and from the whole real line."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.linalg import COVARIANCE_TOLERANCE_EXPONENT, cholesky, is_covariance
from .._numerics.trees import namespace
from .._numerics.types import Flag
from .._pickling import public

MARKER = "smoothjax_range"
Values = Float[Array, "*shape"]
Coordinates = Float[Array, " n"]


@dataclasses.dataclass(frozen=True)
class Interval:
    """The range of each entry. The ends are valid values, but have no coordinate."""

    low: float = -np.inf
    high: float = np.inf

    def __str__(self) -> str:
        if self.high == np.inf:
            return "a number" if self.low == -np.inf else f"at least {self.low:g}"
        return f"between {self.low:g} and {self.high:g}"

    def contains(self, value: Any) -> Any:
        return ((value >= self.low) & (value <= self.high)).all()

    def to_coordinates(self, value: Values) -> Coordinates:
        xp = namespace(value)
        above = xp.log(value - self.low) if self.low > -np.inf else 0
        below = xp.log(self.high - value) if self.high < np.inf else 0
        return xp.ravel(value if self == Interval() else above - below)

    def to_value(self, coordinates: Coordinates, shape: tuple[int, ...]) -> Values:
        xp, z = namespace(coordinates), coordinates.reshape(shape)
        if self.high == np.inf:
            return z if self.low == -np.inf else self.low + xp.exp(z)
        share = 1 / (1 + np.exp(-z)) if xp is np else jax.nn.sigmoid(z)
        return self.high - xp.exp(-z) if self.low == -np.inf else self.low + (self.high - self.low) * share  # pyright: ignore

    def has_boundary(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.full(shape, self != Interval()).ravel()


@dataclasses.dataclass(frozen=True)
class Covariance:
    """Covariance matrices. The coordinates are the Cholesky factor's entries, with logs on the diagonal."""

    def __str__(self) -> str:
        return "a symmetric positive semidefinite matrix"

    def contains(self, value: Any) -> Any:
        if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
            return np.False_
        if not isinstance(value, np.ndarray):
            return jnp.all(jnp.vectorize(is_covariance, signature="(p,p)->()")(value))
        variances = np.diagonal(value, axis1=-2, axis2=-1)
        if not np.isfinite(value).all() or (variances < 0).any():
            return np.False_
        scale = np.sqrt(np.where(variances > 0, variances, 1))
        unit = value / scale[..., :, None] / scale[..., None, :]
        tolerance = np.finfo(value.dtype).eps ** COVARIANCE_TOLERANCE_EXPONENT
        return (np.abs(unit - unit.mT) <= tolerance).all() & (np.linalg.eigvalsh(unit) >= -tolerance).all()

    def to_coordinates(self, value: Values) -> Coordinates:
        rows, columns = np.tril_indices(value.shape[-1])
        xp, entries = namespace(value), cholesky(value)[..., rows, columns].ravel()
        return xp.where(self.has_boundary(value.shape), xp.log(entries), entries)

    def to_value(self, coordinates: Coordinates, shape: tuple[int, ...]) -> Values:
        xp, logs, size = namespace(coordinates), self.has_boundary(shape), shape[-1]
        entries = xp.where(logs, xp.exp(xp.where(logs, coordinates, 0)), coordinates).reshape(*shape[:-2], -1)
        rows, columns = np.indices((size, size))
        root = xp.tril(entries[..., rows * (rows + 1) // 2 + np.minimum(rows, columns)])
        return root @ root.mT

    def has_boundary(self, shape: tuple[int, ...]) -> np.ndarray:
        rows, columns = np.tril_indices(shape[-1])
        return np.broadcast_to(rows == columns, (*shape[:-2], len(rows))).ravel()


Range = Interval | Covariance


@public
def positive(**options: Any) -> Any:
    """Mark a field that cannot be negative, such as a scale or a variance.

    Args:
        **options: Passed to `equinox.field`, such as `default`.

    Returns:
        A field, to assign in the body of a `Model`.

    Example:
        ```python
        class MyModel(sj.Model):
            scale: jax.Array = sj.positive(default=1.0)
        ```
    """
    return eqx.field(metadata={MARKER: Interval(0.0)}, **options)


@public
def between(low: float, high: float, **options: Any) -> Any:
    """Mark a field whose entries lie between two bounds.

    Args:
        low: The lower bound.
        high: The upper bound.
        **options: Passed to `equinox.field`, such as `default`.

    Returns:
        A field, to assign in the body of a `Model`.

    Example:
        ```python
        class MyModel(sj.Model):
            correlation: jax.Array = sj.between(-1, 1, default=0.5)
        ```
    """
    if not low < high:
        raise ValueError(f"between got low={low} and high={high}; it needs low < high.")
    return eqx.field(metadata={MARKER: Interval(float(low), float(high))}, **options)


@public
def covariance(**options: Any) -> Any:
    """Mark a field that holds a covariance matrix, or a stack of them.

    Args:
        **options: Passed to `equinox.field`, such as `default`.

    Returns:
        A field, to assign in the body of a `Model`.

    Example:
        ```python
        class MyModel(sj.Model):
            noise_cov: jax.Array = sj.covariance()
        ```
    """
    return eqx.field(metadata={MARKER: Covariance()}, **options)


@public
def constant(**options: Any) -> Any:
    """Mark a field that `fit` leaves alone.

    Args:
        **options: Passed to `equinox.field`, such as `default`.

    Returns:
        A field, to assign in the body of a `Model`.

    Example:
        ```python
        class MyModel(sj.Model):
            prior_mean: jax.Array = sj.constant(default=0.0)
        ```
    """
    return eqx.field(metadata={MARKER: None}, **options)


@dataclasses.dataclass(frozen=True)
class Parameter:
    """One floating-point leaf of a model; `index` is its place among all the leaves. A constant has no range."""

    index: int
    name: str
    value: Any
    range: Range | None


def parameters(model: Any) -> list[Parameter]:
    """A model's floating-point leaves, each with the innermost marker above it. `constant` covers all below it."""
    parameters = []
    for index, (path, leaf) in enumerate(jax.tree.leaves_with_path(model)):
        if not eqx.is_inexact_array(leaf):
            continue
        node, marker = model, Interval()
        for entry in path:
            if isinstance(entry, jax.tree_util.GetAttrKey):
                field = getattr(node, "__dataclass_fields__", {}).get(entry.name)
                if field is not None and marker is not None:
                    marker = field.metadata.get(MARKER, marker)
                node = getattr(node, entry.name, None)
            elif isinstance(node, list | tuple | dict):
                node = node[entry.key if isinstance(node, dict) else entry.idx]
            else:
                node = None
        parameters.append(Parameter(index, jax.tree_util.keystr(path).lstrip("."), leaf, marker))
    return parameters


def all_in_range(model: Any) -> Flag:
    """Of the fields with a declared range. NaN in any other shows in the distributions."""
    declared = [p for p in parameters(model) if p.range != Interval()]
    checks = [p.range.contains(jnp.asarray(p.value)) for p in declared if p.range is not None]
    return jnp.all(jnp.array(checks, dtype=bool))
