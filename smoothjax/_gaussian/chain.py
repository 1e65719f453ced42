"""A linear Gaussian model as arrays, and what either form of its filter records.

Vectors are rows here, so `rows @ F'` applies the transition to each.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics.linalg import diagonal, matmul, row_products
from .._numerics.trees import namespace
from .._numerics.types import Matrices, Matrix, Vector, Vectors
from .._staging.padding import trim

Stack = Float[Array, "n p"]


class Start(NamedTuple):
    """The first state; or for a window of a stream, the state before it. Only `cov` has the derivative."""

    mean: Vector
    root: Matrix
    cov: Matrix


class Unknowns(NamedTuple):
    """The part of the first state that is estimated by regression; see `start.py`."""

    loadings: Matrix  # A row for each entry of delta; zero where it is not needed.
    precision: Vector


class Linear(NamedTuple):
    """One step's transition or observation at one state."""

    mean: Float[Array, " n"]
    jacobian: Float[Array, "n p"]
    cov: Float[Array, "n n"]
    root: Float[Array, "n n"]
    period: Float[Array, " n"] | None


class Affine(NamedTuple):
    """`offset + matrix @ x + noise` at every step. An array that is the same at all of them has no time axis."""

    offset: Float[Array, "T n"]
    matrix: Float[Array, "*T n p"]
    cov: Float[Array, "*T n n"] | None
    root: Float[Array, "*T n n"] | None
    scale: Float[Array, "*T n"] | None  # In place of the last two, for independent components.
    period: Float[Array, "T n"] | None = None
    # A faster way to apply the matrix: a pytree with `rows` and `maps` as below.
    operator: Any = None

    @property
    def noise(self) -> Array:
        """The covariance, or the variances of independent components."""
        return self.cov if self.scale is None else self.scale**2  # pyright: ignore[reportReturnType]

    @property
    def variances(self) -> Float[Array, "T n"]:
        variances = diagonal(self.noise) if self.scale is None else self.noise
        return namespace(variances).broadcast_to(variances, self.offset.shape)

    @property
    def rows(self) -> "Affine":
        """The arrays that have a time axis, for a scan."""
        timed = (x if x is not None and x.ndim > rank else None for x, rank in zip(self, _RANKS, strict=False))
        return Affine(*timed, self.operator and self.operator.rows)  # pyright: ignore

    @property
    def is_time_invariant(self) -> bool:
        return all(x is None for x in self.rows[1:5])

    def step(self, row: "Affine") -> "Affine":
        return Affine._make(
            [fixed if own is None else own for own, fixed in zip(row, self[:-1], strict=False)] + [None]
        )

    def maps(self, row: "Affine") -> tuple[Callable[[Stack], Stack], Callable[[Stack], Stack]]:
        """`rows @ F'` and `rows @ F`."""
        if self.operator is not None:
            return self.operator.maps(row.operator)
        matrix = self.step(row).matrix
        return lambda rows: row_products(rows, matrix), lambda rows: matmul(rows, matrix)

    def at(self, row: "Affine", x: Vector) -> Linear:
        own = self.step(row)
        cov, root = (own.cov, own.root) if own.scale is None else (jnp.diag(own.scale**2), jnp.diag(own.scale))
        return Linear(own.offset + self.maps(row)[0](x[None])[0], own.matrix, cov, root, own.period)  # pyright: ignore

    def trimmed(self, count: Any) -> "Affine":
        return self.step(trim(self._replace(operator=None).rows, count))


_RANKS = (1, 2, 2, 2, 1, 1)  # Of one step's arrays.


class LinearChain(NamedTuple):
    """x[0] is `start`, x[k] is `transition` of x[k-1], and y[k] is `observation` of x[k]."""

    start: Start
    transition: Affine
    observation: Affine
    k: Int[Array, " T"]  # A step 0 has no transition.
    y: Float[Array, "T q"]
    valid: Bool[Array, " T"] | None = None  # Whether the covariances are.
    diffuse: Bool[Array, " p"] | None = None  # The components of `start` that are flat, whatever it says of them.
    unknowns: Unknowns | None = None
    count: Int[Array, ""] | None = None  # The real steps of a padded chain, which has no derivative.  # pyright: ignore

    @property
    def size(self) -> int:
        return len(self.start.mean)

    def trimmed(self) -> "LinearChain":
        (k, y, valid), count = trim((self.k, self.y, self.valid), self.count), self.count
        transition, observation = self.transition.trimmed(count), self.observation.trimmed(count)
        return self._replace(transition=transition, observation=observation, k=k, y=y, valid=valid, count=None)


class Filtered(NamedTuple):
    """The observation is whitened: its innovation is standard normal, or zero where missing or redundant."""

    mean: Vectors
    cov: Matrices | None  # Left out where nothing needs it and it is large.
    design: Float[Array, "T q p"]
    gain: Float[Array, "T q p"]  # The design times the predicted covariance.
    innovation: Float[Array, "T q"]
    log_determinant: Float[Array, " T"]  # Of 2 pi times the innovation's covariance before whitening.
    whitener: Float[Array, "T q q"] | None  # Left out for many series.


class Loadings(NamedTuple):
    """How the filter responds to each of n changes in its first mean."""

    rows: Float[Array, "T n p"] | None  # The filtered means.
    predicted: Float[Array, "T n q"]  # The predictions of the whitened observation.
