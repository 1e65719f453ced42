"""The augmented filter of de Jong (1991): an exact diffuse start as a regression on the filter's innovations.

The filter is linear in its first mean, so each entry of delta (see `start.py`) has loadings that follow the mean's
recursion. Delta is then estimated by least squares over the whole series, and is never collapsed into the state: a
long seasonal period can take hundreds of steps to become well conditioned.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Int

from .._inference.problem import Problem, Step
from .._numerics.derivatives import scan_in_chunks
from .._numerics.linalg import diagonal, epsilon, gram, matmul, row_products
from .._numerics.trees import detach
from .._numerics.types import Flag, Matrices, Matrix, Scalar, Vector, Vectors
from .record import Filtered, Loadings, Rows, next_steps, transition_maps
from .start import Unknowns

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


class Regression(NamedTuple):
    """Delta's posterior. An undetermined direction gets mean zero and a finite variance, and is listed in `null`."""

    mean: Vector
    root: Matrix  # Its covariance is root' root.
    null: Matrix  # Rows, of which any may be zero.
    completion: Matrix  # What was added to the information to make it invertible.
    regressors: Float[Array, "T q d"]
    residuals: Float[Array, "T q"]
    log_likelihood: Scalar
    imprecise: Flag


def has_infinite_variance(null_variance: Array, variance: Array) -> Bool[Array, "..."]:
    """Whether the directions in `Regression.null` give a quantity more of its variance than rounding error can.

    Rounding gives a share of about epsilon. A true share can be small too: 1e-4 for the level under a period of 168.
    """
    return null_variance > epsilon(variance) ** 0.5 * variance


def filter_loadings(problem: Problem, filtered: Filtered, rows: Rows) -> Loadings:
    """`rows` are the changes in the first mean."""

    def forward_step(rows: Rows, scanned: tuple[Array, Array, Step]) -> tuple[Rows, Loadings]:
        design, gain, next_step = scanned
        predicted = row_products(rows, design)
        rows = rows - matmul(predicted, gain)
        return transition_maps(problem, next_step)[0](rows), Loadings(rows, predicted)

    return scan_in_chunks(forward_step, rows, (filtered.design, filtered.gain, next_steps(problem)))


def smooth_loadings(problem: Problem, filtered: Filtered, rows: Rows) -> Float[Array, "T n p"]:
    """From loadings of the first state, those of each smoothed mean."""

    def backward_step(scores: Rows, scanned: tuple[Filtered, Rows, Array, Step]) -> tuple[Rows, Rows]:
        here, rows, predicted, next_step = scanned
        scores = transition_maps(problem, next_step)[1](scores)
        return here.updated_scores(scores, -predicted), rows + matmul(scores, here.cov)

    loadings = filter_loadings(problem, filtered, rows)
    scanned = filtered, loadings.rows, loadings.predicted, next_steps(problem)
    return jax.lax.scan(backward_step, jnp.zeros_like(rows), scanned, reverse=True)[1]


def _scales(information: Float[Array, "*T d d"]) -> Float[Array, "*T d"]:
    squares = diagonal(detach(information))
    return jnp.sqrt(jnp.where(squares > 0, squares, 1))


def scaled_eigenvectors(information: Matrix) -> tuple[Vector, Matrix, Bool[Array, " d"]]:
    """The scales that give it a unit diagonal, its eigenvectors on those, and which of them are undetermined."""
    scales = _scales(information)
    values, vectors = jnp.linalg.eigh(detach(information) / (scales[:, None] * scales[None]))
    return scales, vectors, values < _NULL_EPS * len(values) * epsilon(values)


def regress(problem: Problem, filtered: Filtered, unknowns: Unknowns) -> Regression:
    regressors = filter_loadings(problem, filtered, unknowns.loadings)[1].mT
    design, innovations = regressors.reshape(-1, problem.size), filtered.innovation.ravel()
    information = gram(design.T) + jnp.diag(unknowns.precision)
    scales, vectors, is_null = scaled_eigenvectors(information)
    units, identity = scales[:, None] * scales[None], jnp.eye(problem.size, dtype=problem.dtype)
    null = jnp.where(is_null[:, None], vectors.T, 0)
    cholesky = jnp.linalg.cholesky(information / units + gram(null.T))
    root = solve_triangular(cholesky, identity, lower=True) / scales[None]

    def refine(mean: Vector) -> Vector:
        score = matmul(design.T, innovations - matmul(design, mean)) - unknowns.precision * mean
        return mean + matmul(root.T, matmul(root, score))

    # The second pass removes the normal equations' rounding error, which is large if the data are far from the mean.
    mean = refine(refine(jnp.zeros_like(scales)))
    residuals = innovations - matmul(design, mean)
    # The product of the information's eigenvalues that are not zero.
    unscaled_null = gram(null / scales[None]) + jnp.diag(~is_null)
    log_determinant = 2 * jnp.sum(jnp.log(diagonal(cholesky) * scales)) + jnp.linalg.slogdet(unscaled_null)[1]
    squares = jnp.sum(residuals**2) + jnp.sum(unknowns.precision * mean**2)
    # In float32 a poorly determined direction cannot be told from an undetermined one, unless nothing loads on it.
    imprecise = (is_null.sum() > jnp.sum(diagonal(information) == 0)) & (problem.dtype != jnp.float64)
    return Regression(
        mean=mean,
        root=root,
        null=null / scales[None],
        completion=gram(null.T) * units,
        regressors=regressors,
        residuals=residuals.reshape(filtered.innovation.shape),
        log_likelihood=-0.5 * (squares + log_determinant + filtered.log_determinant.sum()),
        imprecise=imprecise,
    )


def start_length(regression: Regression, unknowns: Unknowns) -> Int[Array, ""]:
    """The number of steps that it takes the data to determine delta as far as they ever do, found by bisection."""
    regressors, completion, precision = detach((regression.regressors, regression.completion, unknowns.precision))
    length, size = len(regressors), len(precision)
    least = epsilon(precision) ** _CONDITIONED_EXPONENT
    # A proper prior that is negligible beside the data is as good as flat.
    prior = jnp.diag(jnp.where(least * jnp.sum(regressors**2, axis=(0, 1)) > precision, 0, precision)) + completion

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) // 2
        rows = jnp.where((jnp.arange(length) < middle)[:, None, None], regressors, 0).reshape(-1, size)
        information = gram(rows.T) + prior
        scales = _scales(information)
        shifted = information / (scales[:, None] * scales[None]) - least * jnp.eye(size, dtype=rows.dtype)
        enough = jnp.isfinite(jnp.linalg.cholesky(shifted)[-1, -1])
        return jnp.where(enough, bounds[0], jnp.minimum(middle + 1, bounds[1])), jnp.where(enough, middle, bounds[1])

    return jax.lax.fori_loop(0, length.bit_length(), halve, (jnp.int32(0), jnp.int32(length)))[1]


def recursive_residuals(regression: Regression, unknowns: Unknowns, start: Int[Array, ""]) -> Float[Array, "T q"]:
    """The standardised innovations, each under delta's estimate from the earlier ones. NaN before step `start`."""
    length, observed, size = regression.regressors.shape
    block, later = max(_BLOCK, size), jnp.repeat(jnp.arange(length) >= start, observed)
    rows = jnp.concatenate([regression.regressors, regression.residuals[..., None]], axis=-1).reshape(-1, size + 1)
    blocks = jnp.pad(jnp.where(later[:, None], rows, 0), ((0, -len(rows) % block), (0, 0))).reshape(-1, block, size + 1)

    # Delta is measured from its final estimate, so the prior's own residual is minus that.
    prior = jnp.column_stack(
        [jnp.diag(unknowns.precision) + regression.completion, -unknowns.precision * regression.mean]
    )
    first = gram(jnp.where(later[:, None], 0, rows).T)[:size] + prior
    products = jax.vmap(gram)(blocks.mT)[:, :size]
    earlier = jnp.cumsum(jnp.concatenate([first[None], products[:-1]]), axis=0)

    def one(block: Array, earlier: Array) -> Array:
        columns = jnp.column_stack([block[:, :size].T, earlier[:, size]])
        whitened = solve_triangular(jnp.linalg.cholesky(earlier[:, :size]), columns, lower=True)
        loadings, errors = whitened[:, :-1].T, block[:, size] - matmul(whitened[:, :-1].T, whitened[:, -1])
        cov = jnp.eye(len(block), dtype=block.dtype) + gram(loadings)
        return solve_triangular(jnp.linalg.cholesky(cov), errors, lower=True)

    values = jax.vmap(one)(blocks, earlier).ravel()[: len(rows)]
    return jnp.where(later, values, jnp.nan).reshape(length, observed)


def augment_filter(
    problem: Problem, filtered: Filtered, unknowns: Unknowns, regression: Regression
) -> tuple[Vectors, Matrices, Bool[Array, "T p"]]:
    """The filter's means and covariances with delta estimated from the past, and the components not yet determined.

    Each step's information gets a ridge at the level of its rounding error, and one step of iterative refinement takes
    the ridge's effect out again. Where that step is large, the ridge alone was holding the component.
    """
    loadings = filter_loadings(problem, filtered, unknowns.loadings)[0]
    information = jnp.cumsum(jax.vmap(gram)(regression.regressors.mT), axis=0) + jnp.diag(unknowns.precision)[None]
    scores = jnp.cumsum(jax.vmap(matmul)(regression.regressors.mT, regression.residuals), axis=0)
    scores -= (unknowns.precision * regression.mean)[None]
    ridge = _NULL_EPS * problem.size * epsilon(scores)

    def one(information: Matrix, score: Vector, rows: Rows) -> tuple[Vector, Matrix, Array]:
        scales = _scales(information)
        scaled = information / (scales[:, None] * scales[None]) + ridge * jnp.eye(len(scales), dtype=scales.dtype)
        factor, scaled_rows = (jnp.linalg.cholesky(scaled), True), rows / scales[:, None]
        solved = cho_solve(factor, scaled_rows)
        refined = solved + ridge * cho_solve(factor, solved)
        shift = matmul(rows.T, regression.mean) + matmul(refined.T, score / scales)
        return shift, matmul(scaled_rows.T, refined), ridge * jnp.sum(solved**2, axis=0)

    shift, cov, from_ridge = jax.vmap(one)(information, scores, loadings)
    cov = filtered.cov + (cov + cov.mT) / 2
    return filtered.mean + shift, cov, from_ridge > _RIDGE_SHARE * diagonal(cov)
