"""Linear algebra for the small matrices inside a scan.

A LAPACK call costs microseconds however small its matrix, and its derivative is NaN at singular or repeated
eigenvalues. These routines are plain arithmetic: they fuse, batch and differentiate to any order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .trees import namespace
from .types import Flag, Matrix, Scalar, Vector

SMALL = 8
_LARGEST_CHAINED = 3  # Timed on the guided filter. It affects only speed.
# Elimination leaves an error of about one epsilon of the diagonal for each row, so a pivot under twice that is zero.
_PIVOT_ROUNDING_EPS = 2
# A matrix passes as a covariance if it is one to half the digits, the usual allowance for however it was computed.
COVARIANCE_TOLERANCE_EXPONENT = 0.5
# Rounding errors are a fifth of the spacing between numbers or more, and add up over steps.
_COARSEST_SPACING = 0.25
State = TypeVar("State")


def epsilon(x: Array) -> float:
    return float(np.finfo(x.dtype).eps)


def is_unresolved(value: Float[Array, "*shape"], spread: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Whether floating-point numbers near `value` are too far apart to describe a spread this small."""
    return (spread > 0) & (epsilon(value) * abs(value) > _COARSEST_SPACING * spread)


def for_each_index(n: int, body: Callable[[Any, State], State], state: State) -> State:
    """A loop over a matrix's rows: unrolled where it is small, rolled where that would be slow to compile."""
    if n > SMALL:
        return jax.lax.fori_loop(0, n, body, state)
    for index in range(n):
        state = body(index, state)
    return state


@jax.jit
def matmul(a: Float[Array, "i j"], b: Float[Array, "j *k"]) -> Float[Array, "i *k"]:
    """`a @ b` at full precision. A short inner axis is written out as a sum, so that it fuses with its neighbours."""
    if a.shape[1] > SMALL:
        return jnp.matmul(a, b, precision="highest")
    columns = a if b.ndim == 1 else a[:, :, None]
    return sum((columns[:, j] * b[None, j] for j in range(1, len(b))), columns[:, 0] * b[None, 0])


@jax.jit
def row_products(a: Float[Array, "i j"], b: Float[Array, "k j"]) -> Float[Array, "i k"]:
    """`matmul(a, b.T)`, without the copy that XLA makes of a transpose with several uses."""
    if a.shape[1] > SMALL:
        return matmul(a, b.T)
    return sum((a[:, j, None] * b[None, :, j] for j in range(1, a.shape[1])), a[:, 0, None] * b[None, :, 0])


def column_product(a: Float[Array, "p p"], columns: Float[Array, "p n"]) -> Float[Array, "p n"]:
    """`matmul` for a chain of products with many columns. Written out, XLA would repeat each in the next, p times."""
    written_out = len(a) <= _LARGEST_CHAINED or columns.shape[1] == 1
    return matmul(a, columns) if written_out else jnp.matmul(a, columns, precision="highest")


def apply(matrices: Float[Array, "*batch i j"], vectors: Float[Array, "*batch j"]) -> Float[Array, "*batch i"]:
    """Each matrix times its vector. One matrix may serve all the vectors."""
    if namespace(matrices, vectors) is np:
        return np.einsum("...ij,...j->...i", matrices, vectors)
    terms = jnp.expand_dims(matrices, range(vectors.ndim + 1 - matrices.ndim)) * vectors[..., None, :]
    return row_sums(terms)


def row_sums(x: Float[Array, "*batch n"]) -> Float[Array, " *batch"]:
    """A short sum is written out, so that it fuses with its neighbours."""
    return sum((x[..., j] for j in range(1, x.shape[-1])), x[..., 0]) if x.shape[-1] <= SMALL else x.sum(axis=-1)


def any_in_row(flags: Bool[Array, "T n"]) -> Bool[Array, " T"]:
    """NumPy reduces a short last axis a hundred times more slowly than a whole array, so that is tried first."""
    return flags[:, 0] if namespace(flags) is np and not flags.any() else flags.any(axis=1)


def cholesky(matrices: Float[Array, "*batch n n"]) -> Float[Any, "*batch n n"]:
    """By LAPACK, for use outside loops. NaN where a matrix is not positive definite, on the host as under JAX."""
    if namespace(matrices) is jnp:
        return jnp.linalg.cholesky(matrices)
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan) if matrices.ndim == 2 else np.stack(list(map(cholesky, matrices)))


def lower_inverse(roots: Float[Array, "*batch n n"]) -> Float[Any, "*batch n n"]:
    """The inverses of Cholesky factors."""
    if namespace(roots) is np:
        return np.tril(np.linalg.inv(roots))
    identity = jnp.broadcast_to(jnp.eye(roots.shape[-1], dtype=roots.dtype), roots.shape)
    return jax.lax.linalg.triangular_solve(roots, identity, left_side=True, lower=True)


def inverse_if_positive(matrices: Float[Array, "T n n"]) -> Float[Array, "T n n"]:
    """NaN for each that is not positive definite."""
    if namespace(matrices) is np:
        whitener = lower_inverse(cholesky(matrices))
        return whitener.mT @ whitener
    factors = jax.vmap(factorise)(matrices)
    return jax.vmap(lambda each: jnp.where(each.is_positive_definite, each.inverse, jnp.nan))(factors)


def running_max(x: Array) -> Array:
    """Along the first axis."""
    return np.maximum.accumulate(x) if namespace(x) is np else jax.lax.cummax(x)  # pyright: ignore[reportReturnType]


def eigh(matrices: Float[Array, "*batch n n"]) -> tuple[Float[Array, "*batch n"], Float[Array, "*batch n n"]]:
    """NaN for a matrix that is not finite, where NumPy's would raise."""
    xp = namespace(matrices)
    finite = xp.isfinite(matrices).all(axis=(-2, -1))[..., None]
    values, vectors = xp.linalg.eigh(xp.where(finite[..., None], matrices, 0))
    return xp.where(finite, values, np.nan), vectors


def gram(a: Float[Array, "i j"]) -> Float[Array, "i i"]:
    return row_products(a, a)


def symmetric(a: Float[Array, "*batch p p"]) -> Float[Array, "*batch p p"]:
    return (a + a.mT) / 2


def sandwich(outer: Float[Array, "i j"], inner: Float[Array, "j j"]) -> Float[Array, "i i"]:
    return row_products(matmul(outer, inner), outer)


def diagonal(a: Float[Array, "*batch p p"]) -> Float[Array, "*batch p"]:
    if isinstance(a, np.ndarray):
        return a.diagonal(axis1=-2, axis2=-1)
    n = a.shape[-1]
    flat = a.reshape(*a.shape[:-2], n * n)
    return jax.lax.slice_in_dim(flat, 0, n * n, n + 1, axis=a.ndim - 2)


def wrap(difference: Float[Array, "*shape"], period: Float[Array, "..."] | None) -> Float[Array, "*shape"]:
    """Bring a difference within half a period of zero. A period of 0 or infinity leaves its component alone."""
    if period is None:
        return difference
    xp = namespace(difference, period)
    periods = xp.broadcast_to(period, np.broadcast_shapes(difference.shape, period.shape))
    periodic = xp.isfinite(periods) & (periods > 0)
    periods = xp.where(periodic, periods, 1)
    return difference - xp.where(periodic, periods * xp.round(difference / periods), 0)


class Factors(NamedTuple):
    """A symmetric matrix as `L @ diag(pivots) @ L.T`, with L unit lower triangular."""

    upper: Matrix  # diag(pivots) @ L.T, of which only the part above the diagonal is read.
    lower_inverse: Matrix
    pivots: Vector

    @property
    def is_positive_definite(self) -> Flag:
        return jnp.all((self.pivots > 0) & (self.pivots < jnp.inf))

    @property
    def root(self) -> Matrix:
        n, used = len(self.pivots), self.pivots != 0
        scaled = jnp.where(np.eye(n, dtype=bool), self.pivots, jnp.where(np.tri(n, dtype=bool), self.upper.T, 0))
        return scaled * jnp.where(used, jax.lax.rsqrt(jnp.where(used, self.pivots, 1)), 0)[None]

    @property
    def whitener(self) -> Matrix:
        return self.lower_inverse * jax.lax.rsqrt(self.pivots)[:, None]

    @property
    def inverse(self) -> Matrix:
        return matmul(self.lower_inverse.T / self.pivots[None], self.lower_inverse)

    @property
    def log_determinant(self) -> Scalar:
        return jnp.sum(jnp.log(self.pivots))

    def solve(self, b: Vector) -> Vector:
        return matmul(self.lower_inverse.T, matmul(self.lower_inverse, b) / self.pivots)


def _eliminate(matrix: Matrix, adjust_pivot: Callable[[Array, Any], Array]) -> Factors:
    """Gaussian elimination beside an identity. `adjust_pivot(pivot, index)` may replace a pivot; 0 skips it."""
    n = len(matrix)
    below = jnp.asarray(np.tri(n, k=-1, dtype=bool))

    def step(j: Any, rows: Array) -> Array:
        pivot = adjust_pivot(rows[j, j], j)
        multipliers = jnp.where(below[:, j] & (pivot != 0), rows[:, j] / jnp.where(pivot == 0, 1, pivot), 0)
        return rows - multipliers[:, None] * rows[j][None]

    rows = for_each_index(n - 1, step, jnp.concatenate([matrix, np.eye(n, dtype=matrix.dtype)], axis=1))
    return Factors(rows[:, :n], rows[:, n:], adjust_pivot(diagonal(rows[:, :n]), slice(None)))


@jax.jit
def factorise(matrix: Matrix) -> Factors:
    return _eliminate(matrix, lambda pivot, _: pivot)


def unit_lower_inverse(matrix: Matrix) -> Matrix:
    """The inverse of a lower triangular matrix with ones on its diagonal."""
    return factorise(matrix).lower_inverse


@jax.jit
def factorise_covariance(cov: Matrix) -> Factors:
    """Factors of a matrix that may be singular: a pivot that is only rounding error is zero."""
    rounding = _PIVOT_ROUNDING_EPS * len(cov) * epsilon(cov) * diagonal(cov)
    return _eliminate(symmetric(cov), lambda pivot, j: jnp.where(pivot <= rounding[j], 0, pivot))


@jax.jit
def is_covariance(cov: Matrix) -> Flag:
    """Whether a matrix is finite, symmetric and positive semidefinite, up to rounding and whatever its units."""
    scale = jnp.sqrt(diagonal(cov))
    error = jnp.abs(gram(factorise_covariance(cov).root) - cov)
    return jnp.all(error <= epsilon(cov) ** COVARIANCE_TOLERANCE_EXPONENT * scale[:, None] * scale[None])


def factorise_positive(matrix: Matrix, where_flat: Vector) -> Factors:
    """Factors of `matrix` made positive definite, for a search direction: pivots change sign, or replace a zero."""
    return _eliminate(matrix, lambda pivot, j: jnp.where(jnp.abs(pivot) > 0, jnp.abs(pivot), where_flat[j]))


def negative_part(matrices: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """What the negative eigenvalues contribute, found on the scale of the diagonal so that units do not matter."""
    xp = namespace(matrices)
    if matrices.shape[-1] == 1:
        return xp.minimum(matrices, 0)
    scale = xp.sqrt(xp.abs(diagonal(matrices)))
    scale = xp.where(scale > 0, scale, 1)
    units = scale[..., :, None] * scale[..., None, :]
    values, vectors = eigh(matrices / units)
    return (vectors * xp.minimum(values, 0)[..., None, :]) @ vectors.mT * units


def absolute(matrices: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Negative eigenvalues change sign. In the tail of a Student-t, Newton's step then goes to the observation."""
    return matrices - 2 * negative_part(matrices)


def value_score_information(function: Callable[[Vector], Scalar], x: Vector) -> tuple[Scalar, Vector, Matrix]:
    """A log density, its gradient and minus its Hessian, from one evaluation."""

    def gradient(x: Vector) -> tuple[Vector, tuple[Scalar, Vector]]:
        value, score = jax.value_and_grad(function)(x)
        return score, (value, score)

    hessian, (value, score) = jax.jacfwd(gradient, has_aux=True)(x)
    return value, score, -hessian
