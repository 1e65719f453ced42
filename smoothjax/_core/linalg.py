"""Linear algebra for the small matrices inside a scan.

A LAPACK call costs microseconds however small its matrix, and its derivative is NaN at singular or repeated
eigenvalues. These routines are plain arithmetic: they fuse, batch and differentiate to any order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .derivatives import sqrt_or_zero
from .types import Flag, Matrix, Scalar, Vector

SMALL = 8
State = TypeVar("State")


def epsilon(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def for_each_index(n: int, body: Callable[[Any, State], State], state: State) -> State:
    """A loop over a matrix's rows: unrolled where it is small, rolled where that would be slow to compile."""
    if n > SMALL:
        return jax.lax.fori_loop(0, n, body, state)
    for index in range(n):
        state = body(index, state)
    return state


def matmul(a: Float[Array, "i j"], b: Float[Array, "j *k"]) -> Float[Array, "i *k"]:
    """`a @ b` at full precision. A short inner axis is written out as a sum, so that it fuses with its neighbours."""
    if a.shape[1] > SMALL:
        return jnp.matmul(a, b, precision="highest")
    columns = a if b.ndim == 1 else a[:, :, None]
    return sum((columns[:, j] * b[j] for j in range(1, len(b))), columns[:, 0] * b[0])


def gram(a: Float[Array, "i j"]) -> Float[Array, "i i"]:
    return matmul(a, a.T)


def symmetric(a: Float[Array, "*batch p p"]) -> Float[Array, "*batch p p"]:
    return (a + a.mT) / 2


def sandwich(outer: Float[Array, "i j"], inner: Float[Array, "j j"]) -> Float[Array, "i i"]:
    return matmul(matmul(outer, inner), outer.T)


def diagonal(a: Float[Array, "*batch p p"]) -> Float[Array, "*batch p"]:
    return jnp.sum(jnp.where(jnp.eye(a.shape[-1], dtype=bool), a, 0), axis=-1)


def wrap(difference: Float[Array, "*shape"], period: Float[Array, "..."] | None) -> Float[Array, "*shape"]:
    """Bring a difference within half a period of zero. A period of 0 or infinity leaves its component alone."""
    if period is None:
        return difference
    periodic = jnp.isfinite(period) & (period > 0)
    period = jnp.where(periodic, period, 1)
    return difference - jnp.where(periodic, period * jnp.round(difference / period), 0)


class Factors(NamedTuple):
    """A symmetric matrix as `lower @ diag(pivots) @ lower.T`, with `lower` unit triangular."""

    lower: Matrix
    lower_inverse: Matrix
    pivots: Vector

    @property
    def is_positive_definite(self) -> Flag:
        return jnp.all((self.pivots > 0) & (self.pivots < jnp.inf))

    @property
    def root(self) -> Matrix:
        return self.lower * sqrt_or_zero(self.pivots)

    @property
    def whitener(self) -> Matrix:
        return self.lower_inverse * jax.lax.rsqrt(self.pivots)[:, None]

    @property
    def inverse(self) -> Matrix:
        return matmul(self.lower_inverse.T / self.pivots, self.lower_inverse)

    @property
    def log_determinant(self) -> Scalar:
        return jnp.sum(jnp.log(self.pivots))

    def solve(self, b: Vector) -> Vector:
        return matmul(self.lower_inverse.T, matmul(self.lower_inverse, b) / self.pivots)


def factorise(matrix: Matrix, mend: Callable[[Scalar, Any], Scalar] | None = None) -> Factors:
    """Symmetric elimination. `mend(pivot, index)` may replace each pivot; a zero pivot eliminates nothing."""
    n = len(matrix)
    rows, identity = jnp.arange(n), jnp.eye(n, dtype=matrix.dtype)

    def eliminate(j: Any, state: tuple[Matrix, Factors]) -> tuple[Matrix, Factors]:
        rest, (lower, inverse, pivots) = state
        pivot = rest[j, j] if mend is None else mend(rest[j, j], j)
        multipliers = jnp.where((rows > j) & (pivot != 0), rest[:, j] / jnp.where(pivot == 0, 1, pivot), 0)[:, None]
        factors = Factors(
            lower + multipliers * (rows == j), inverse - multipliers * inverse[j], jnp.where(rows == j, pivot, pivots)
        )
        return rest - multipliers * rest[j], factors

    start = Factors(identity, identity, jnp.zeros(n, matrix.dtype))
    return for_each_index(n, eliminate, (symmetric(matrix), start))[1]


def factorise_covariance(cov: Matrix) -> Factors:
    """Factors of a matrix that may be singular: a pivot that is only rounding error is zero."""
    rounding = 2 * len(cov) * epsilon(cov) * diagonal(cov)
    return factorise(cov, lambda pivot, j: jnp.where(pivot <= rounding[j], 0, pivot))


def is_covariance(cov: Matrix) -> Flag:
    """Whether a matrix is finite, symmetric and positive semidefinite, up to rounding and whatever its units."""
    scale = jnp.sqrt(diagonal(cov))
    error = jnp.abs(gram(factorise_covariance(cov).root) - cov)
    return jnp.all(error <= epsilon(cov) ** 0.5 * scale[:, None] * scale)


def factorise_positive(matrix: Matrix, where_flat: Vector) -> Factors:
    """Factors of `matrix` made positive definite, for a search direction: pivots change sign, or replace a zero."""
    return factorise(matrix, lambda pivot, j: jnp.where(jnp.abs(pivot) > 0, jnp.abs(pivot), where_flat[j]))


def value_score_information(function: Callable[[Vector], Scalar], x: Vector) -> tuple[Scalar, Vector, Matrix]:
    """A log density, its gradient and minus its Hessian, from one evaluation."""

    def gradient(x: Vector) -> tuple[Vector, tuple[Scalar, Vector]]:
        value, score = jax.value_and_grad(function)(x)
        return score, (value, score)

    hessian, (value, score) = jax.jacfwd(gradient, has_aux=True)(x)
    return value, score, -hessian
