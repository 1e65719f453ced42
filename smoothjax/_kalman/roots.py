"""Conditioning by orthogonalisation.

A Gaussian vector is held as a matrix whose rows are its components' loadings on independent standard normals.
Gram-Schmidt on the rows then conditions later components on earlier ones, with no subtraction of variances.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.derivatives import with_derivative_of
from .._core.linalg import epsilon, for_each_index, gram, matmul


def orthogonalise(
    rows: Float[Array, "r c"], count: int, width: int, floors: Float[Array, " count"] | None = None
) -> tuple[Float[Array, "r c"], Float[Array, "r count"]]:
    """Take each of the first `count` rows out of all later ones. Columns past `width` only follow the operations.

    Returns the residual rows, and every row's loadings on the normalised first ones. A row whose squared length is
    no more than its floor is redundant, and is skipped.
    """
    index = jnp.arange(len(rows))

    def step(i: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, loadings = state
        products = jnp.sum(rows[:, :width] * rows[i, :width], axis=1)
        usable = ~(products[i] <= (jnp.finfo(rows.dtype).tiny if floors is None else floors[i]))
        pivot = jnp.where(usable, products[i], 1)
        residual = rows - jnp.where(usable & (index > i), products / pivot, 0)[:, None] * rows[i]
        # What is left of a total cancellation is rounding error. At the scale of a vague prior it would swamp a
        # precise observation, and it would give an exactly known component a variance.
        cancelled = jnp.abs(residual) < 4 * epsilon(rows) * jnp.abs(rows)
        column = jnp.where(usable & (index >= i), products * jax.lax.rsqrt(pivot), 0)
        loadings = jnp.where(jnp.arange(count) == i, column[:, None], loadings)
        return with_derivative_of(jnp.where(cancelled, 0, residual), residual), loadings

    return for_each_index(count, step, (rows, jnp.zeros((len(rows), count), rows.dtype)))


class Regression(NamedTuple):
    """Some components regressed on the observed ones."""

    gain: Float[Array, "r q"]
    residual: Float[Array, "r c"]
    decorrelator: Float[Array, "q q"]  # Makes the observed components independent, each given those before it.
    scales: Float[Array, " q"]  # Their standard deviations then; zero where one is missing or redundant.

    @property
    def precision(self) -> Float[Array, "q q"]:
        used = self.scales != 0
        return gram(self.decorrelator.T * jnp.where(used, 1 / jnp.where(used, self.scales, 1), 0))

    @property
    def log_determinant(self) -> Float[Array, ""]:
        return 2 * jnp.sum(jnp.log(jnp.where(self.scales != 0, self.scales, 1)))


def regress(observed: Float[Array, "q c"], others: Float[Array, "r c"], exact: Array) -> Regression:
    """`exact` marks the observed components with no noise of their own, which earlier ones may make redundant."""
    count, width = observed.shape
    rows = jnp.concatenate([observed, others])
    rows = jnp.concatenate([rows, jnp.eye(len(rows), count, dtype=rows.dtype)], axis=1)
    rounding = (32 * epsilon(rows)) ** 2 * jnp.sum(observed**2, axis=1)
    rows, loadings = orthogonalise(rows, count, width, jnp.where(exact, rounding, 0) + jnp.finfo(rows.dtype).tiny)
    return Regression(-rows[count:, width:], rows[count:, :width], rows[:count, width:], jnp.diagonal(loadings))


class Conditioned(NamedTuple):
    gain: Float[Array, "p q"]
    cov: Float[Array, "p p"]
    precision: Float[Array, "q q"]
    log_determinant: Float[Array, ""]


@jax.custom_jvp
def conditioned(
    values: Conditioned, prior: Float[Array, "p p"], design: Float[Array, "q p"], noise: Float[Array, "q q"]
) -> Conditioned:
    """`values`, differentiated as the result of observing `design @ x + noise` where x has covariance `prior`.

    A square root has no derivative where it is singular, but these four do, and theirs are polynomials in them.
    """
    return values


@conditioned.defjvp
def _conditioned_rule(primals: tuple, tangents: tuple) -> tuple[Conditioned, Conditioned]:
    (_, prior, design, _), (_, d_prior, d_design, d_noise) = primals, tangents
    gain, cov, precision, _ = values = conditioned(*primals)
    rest = jnp.eye(len(prior), dtype=prior.dtype) - matmul(gain, design)
    carried, tilt = matmul(rest, d_prior), matmul(cov, d_design.T)
    d_gain = matmul(matmul(carried, design.T) + tilt - matmul(gain, d_noise), precision)
    d_gain -= matmul(gain, matmul(d_design, gain))
    shear = matmul(tilt, gain.T)
    d_cov = matmul(carried, rest.T) + matmul(matmul(gain, d_noise), gain.T) - shear - shear.T
    # The change in the observation's covariance, less the part through `design`, which is taken through the gain.
    d_total = matmul(precision, matmul(matmul(design, d_prior), design.T) + d_noise)
    turn = matmul(d_design, gain)
    d_precision = -matmul(d_total, precision) - matmul(precision, turn) - matmul(precision, turn).T
    return values, Conditioned(d_gain, d_cov, d_precision, jnp.trace(d_total) + 2 * jnp.trace(turn))
