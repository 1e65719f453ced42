"""The augmented filter of de Jong (1991): an exact diffuse start as a regression on the filter's innovations.

The filter is linear in its first mean, so each entry of delta (see `start.py`) has loadings that follow the mean's
recursion. Delta is then estimated by least squares over the whole series, and is never collapsed into the state: a
long seasonal period can take hundreds of steps to become well conditioned.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics.control import scan_in_chunks, while_loop
from .._numerics.linalg import (
    apply,
    cholesky,
    diagonal,
    eigh,
    epsilon,
    lower_inverse,
    matmul,
    row_products,
    symmetric,
)
from .._numerics.trees import detach, namespace, select
from .._numerics.types import Flag, Matrices, Matrix, Scalar, Vector, Vectors
from .._staging.stage import stage
from .chain import Affine, Filtered, LinearChain, Loadings, Stack, Unknowns

# The data leave a direction of delta undetermined if its eigenvalue, in the information scaled to a unit diagonal, is
# under this many epsilons a row. That is a few times what forming and decomposing the matrix can get wrong.
_NULL_EPS = 8
# The diffuse start has ended once every such eigenvalue is above `eps ** _CONDITIONED_EXPONENT`, so that half the
# digits survive in what is computed from that point.
_CONDITIONED_EXPONENT = 0.5
# In the filter, a component is undetermined if the ridge gives it over this share of its variance. The share is a half
# if the ridge alone holds it, and otherwise about the ridge over an eigenvalue, so the value matters little.
_RIDGE_SHARE = 0.03
# The least number of innovations that are made independent at once. It affects only speed.
_BLOCK = 32


class Inverse(NamedTuple):
    """Of delta's information. An undetermined direction gets a finite variance, and is listed in `null`."""

    root: Matrix  # The inverse is root' root.
    null: Matrix  # Rows, of which any may be zero.
    completion: Matrix  # What was added to the information to make it invertible.
    log_determinant: Scalar
    imprecise: Flag


class Regression(NamedTuple):
    """Delta's posterior, whose mean is zero in an undetermined direction."""

    mean: Vector
    inverse: Inverse
    precision: Vector  # Of its prior.
    regressors: Float[Array, "T q d"]
    residuals: Float[Array, "T q"]
    squares: Scalar  # Of the residuals and the prior's.

    @property
    def rows(self) -> Float[Array, "d+1 d"]:
        """The mean, then a root of the covariance."""
        return namespace(self.mean).concatenate([self.mean[None], self.inverse.root])


def has_infinite_variance(null_variance: Array, variance: Array) -> Bool[Array, "..."]:
    """Whether the directions in `Regression.null` give a quantity more of its variance than rounding error can.

    Rounding gives a share of about epsilon. A true share can be small too: 1e-4 for the level under a period of 168.
    """
    return null_variance > epsilon(variance) ** 0.5 * variance


@stage
def filter_loadings(chain: LinearChain, filtered: Filtered, rows: Stack, keeps_rows: bool) -> tuple[Stack, Loadings]:
    """From changes in the first mean, those in the last filtered mean, and the loadings at every step."""

    def forward_step(rows: Stack, row: tuple[Array, Array, Affine, Array]) -> tuple[Stack, Loadings]:
        design, gain, transition, k = row
        rows = jnp.where(k == 0, rows, chain.transition.maps(transition)[0](rows))
        predicted = row_products(rows, design)
        rows = rows - matmul(predicted, gain)
        return rows, Loadings(rows if keeps_rows else None, predicted)

    return scan_in_chunks(
        forward_step, rows, (filtered.design, filtered.gain, chain.transition.rows, chain.k), chain.count
    )


def _scales(information: Float[Array, "*T d d"]) -> Float[Array, "*T d"]:
    squares = diagonal(detach(information))
    return namespace(squares).where(squares > 0, squares, 1) ** 0.5


def scaled_eigenvectors(information: Matrix) -> tuple[Vector, Matrix, Bool[Array, " d"]]:
    """The scales that give it a unit diagonal, its eigenvectors on those, and which of them are undetermined."""
    scales = _scales(information)
    values, vectors = eigh(detach(information) / (scales[:, None] * scales[None]))
    return scales, vectors, values < _NULL_EPS * len(values) * epsilon(values)


def invert(information: Matrix) -> Inverse:
    """Of delta's information, which may be singular."""
    xp, (scales, vectors, is_null) = namespace(information), scaled_eigenvectors(information)
    units = scales[:, None] * scales[None]
    null = xp.where(is_null[:, None], vectors.T, 0)
    lower = cholesky(information / units + null.T @ null)
    # The product of the information's eigenvalues that are not zero.
    unscaled = null / scales[None]
    log_determinant = 2 * xp.sum(xp.log(diagonal(lower) * scales))
    if xp is jnp or is_null.any():
        log_determinant += 2 * xp.sum(xp.log(diagonal(cholesky(unscaled @ unscaled.T + xp.diag(~is_null)))))
    # In float32 a poorly determined direction cannot be told from an undetermined one, unless nothing loads on it.
    imprecise = (is_null.sum() > xp.sum(diagonal(information) == 0)) & (information.dtype != np.float64)
    return Inverse(lower_inverse(lower) / scales[None], unscaled, null.T @ null * units, log_determinant, imprecise)


def regress(unknowns: Unknowns, regressors: Float[Array, "T q d"], innovations: Float[Array, "T q"]) -> Regression:
    xp, design, values = namespace(regressors), regressors.reshape(-1, len(unknowns.precision)), innovations.ravel()
    inverse = invert(design.T @ design + xp.diag(unknowns.precision))

    def refine(mean: Vector) -> Vector:
        return mean + inverse.root.T @ (
            inverse.root @ (design.T @ (values - design @ mean) - unknowns.precision * mean)
        )

    # The second pass removes the normal equations' rounding error, which is large if the data are far from the mean.
    mean = refine(refine(xp.zeros_like(unknowns.precision)))
    residuals = values - design @ mean
    squares = xp.sum(residuals**2) + xp.sum(unknowns.precision * mean**2)
    return Regression(mean, inverse, unknowns.precision, regressors, residuals.reshape(innovations.shape), squares)


def start_length(regression: Regression) -> Int[Array, ""]:
    """The number of steps that it takes the data to determine delta as far as they ever do, found by bisection."""
    regressors, completion, precision = detach(
        (regression.regressors, regression.inverse.completion, regression.precision)
    )
    xp, length, size = namespace(regressors), len(regressors), len(precision)
    least = epsilon(precision) ** _CONDITIONED_EXPONENT
    # A proper prior that is negligible beside the data is as good as flat.
    prior = xp.diag(xp.where(least * xp.sum(regressors**2, axis=(0, 1)) > precision, 0, precision)) + completion

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) // 2
        rows = xp.where((xp.arange(length) < middle)[:, None, None], regressors, 0).reshape(-1, size)
        information = rows.T @ rows + prior
        scales = _scales(information)
        shifted = information / (scales[:, None] * scales[None]) - least * xp.eye(size, dtype=rows.dtype)
        return select(xp.isfinite(cholesky(shifted)[-1, -1]), (bounds[0], middle), (middle + 1, bounds[1]))

    return while_loop(lambda bounds: bounds[0] < bounds[1], halve, (np.int32(0), np.int32(length)))[1]


def recursive_residuals(regression: Regression, start: Int[Array, ""]) -> Float[Array, "T q"]:
    """The standardised innovations, each under delta's estimate from the earlier ones. NaN before step `start`."""
    xp, (length, observed, size) = namespace(regression), regression.regressors.shape
    block, later = max(_BLOCK, size), xp.repeat(xp.arange(length) >= start, observed)
    rows = xp.concatenate([regression.regressors, regression.residuals[..., None]], axis=-1).reshape(-1, size + 1)
    blocks = xp.pad(xp.where(later[:, None], rows, 0), ((0, -len(rows) % block), (0, 0))).reshape(-1, block, size + 1)

    # Delta is measured from its final estimate, so the prior's own residual is minus that.
    precision, first = regression.precision, xp.where(later[:, None], 0, rows)
    prior = xp.column_stack([xp.diag(precision) + regression.inverse.completion, -precision * regression.mean])
    products = xp.concatenate([(first[:, :size].T @ first + prior)[None], blocks[:-1, :, :size].mT @ blocks[:-1]])
    earlier = xp.cumsum(products, axis=0)

    whitener = lower_inverse(cholesky(earlier[..., :size]))
    loadings = blocks[..., :size] @ whitener.mT
    errors = blocks[..., size:] - loadings @ (whitener @ earlier[..., size:])
    values = lower_inverse(cholesky(xp.eye(block, dtype=rows.dtype)[None] + loadings @ loadings.mT)) @ errors
    return xp.where(later, values.ravel()[: len(rows)], np.nan).reshape(length, observed)


def augment_filter(
    mean: Vectors, cov: Matrices, rows: Float[Array, "T d p"], regression: Regression
) -> tuple[Vectors, Matrices, Bool[Array, "T p"]]:
    """The filter's means and covariances with delta estimated from the past, and the components not yet determined.

    Each step's information gets a ridge at the level of its rounding error, and one step of iterative refinement takes
    the ridge's effect out again. Where that step is large, the ridge alone was holding the component.
    """
    xp, regressors, precision = namespace(regression), regression.regressors, regression.precision
    information = xp.cumsum(regressors.mT @ regressors, axis=0) + xp.diag(precision)[None]
    scores = xp.cumsum(apply(regressors.mT, regression.residuals), axis=0) - (precision * regression.mean)[None]
    ridge, scales = _NULL_EPS * len(precision) * epsilon(scores), _scales(information)
    scaled = (
        information / (scales[:, :, None] * scales[:, None]) + ridge * xp.eye(len(precision), dtype=scales.dtype)[None]
    )
    whitener, scaled_rows = lower_inverse(cholesky(scaled)), rows / scales[..., None]
    solved = whitener.mT @ (whitener @ scaled_rows)
    refined = solved + ridge * (whitener.mT @ (whitener @ solved))
    cov = cov + symmetric(scaled_rows.mT @ refined)
    shift = regression.mean @ rows + apply(refined.mT, scores / scales)
    return mean + shift, cov, ridge * xp.sum(solved**2, axis=1) > _RIDGE_SHARE * diagonal(cov)
