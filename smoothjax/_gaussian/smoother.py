"""The backward recursion for r and N (Durbin and Koopman 2012, section 4.4), on the record of either filter.

r is the log-likelihood's score in a predicted mean, and N its information. They give the smoothed moments; and they
give the log-likelihood's derivative in every system matrix (Koopman and Shephard 1992), so no loop is differentiated.

`loadings` has the response to delta, where there is one. Its first row shifts the means, and the others are a root of
the variance that delta adds. So every second moment is a sum over the rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.control import scan
from .._numerics.linalg import diagonal, epsilon, gram, matmul, row_products, row_sums, sandwich, symmetric
from .._numerics.trees import following, take
from .._numerics.types import Matrices, Matrix, Scalar, Vectors
from .._staging.stage import stage
from .chain import Affine, Filtered, LinearChain, Loadings, Stack
from .covariance import without_residue


class Later(NamedTuple):
    """What a backward step knows of the next predicted state."""

    scores: Stack  # r
    information: Matrix  # N


class Smoothed(NamedTuple):
    state: Vectors
    cov: Matrices
    lag_one_cov: Matrices  # The last is unused.
    rounding: Float[Array, " T"]  # The largest relative rounding error of a step's variances.


class System(NamedTuple):
    """The arrays that the log-likelihood depends on, or its score in each. None leaves one out."""

    start_mean: Any
    start_cov: Any
    transition_offset: Any
    transition_matrix: Any
    transition_noise: Any
    observation_offset: Any  # Less y.
    observation_matrix: Any
    observation_noise: Any

    @staticmethod
    def of(chain: LinearChain) -> "System":
        start, moves, sees = chain[:3]
        offset = sees.offset - jnp.where(jnp.isnan(chain.y), 0, chain.y)
        return System(start.mean, start.cov, moves.offset, moves.matrix, moves.noise, offset, sees.matrix, sees.noise)

    def dot(self, other: "System") -> Scalar:
        pairs = (pair for pair in zip(self, other, strict=True) if pair[0] is not None and pair[1] is not None)
        return sum((jnp.sum(a * b) for a, b in pairs), jnp.zeros((), other.start_mean.dtype))


def _rows(here: Filtered, loadings: Loadings | None) -> tuple[Stack | None, Float[Array, "n q"]]:
    """The filtered means and the innovations, as rows."""
    if loadings is None:
        return here.mean[None], here.innovation[None]
    first = np.eye(len(loadings.predicted), 1, dtype=here.mean.dtype)
    means = None if loadings.rows is None else loadings.rows + first * here.mean[None]
    return means, first * here.innovation[None] - loadings.predicted  # pyright: ignore[reportReturnType]


def _step_back(here: Filtered, innovations: Array, later: Later, backward: Callable) -> tuple[Later, Later, Array]:
    """r and N of this step's predicted state; those of its filtered state; and the smoothed whitened innovations."""
    scores, information = filtered = Later(backward(later.scores), symmetric(backward(backward(later.information).T)))
    errors, (observed, size) = innovations - row_products(scores, here.gain), here.design.shape
    identity = jnp.eye(min(observed, size), dtype=scores.dtype)
    if observed < size:  # L' N L is then an update of low rank.
        product = matmul(here.gain, information)
        half = 0.5 * matmul(identity + row_products(product, here.gain), here.design) - product
        information += matmul(here.design.T, half) + matmul(half.T, here.design)
    else:
        rest = identity - matmul(here.gain.T, here.design)
        information = matmul(rest.T, matmul(information, rest)) + gram(here.design.T)
    return Later(scores + matmul(errors, here.design), information), filtered, errors


def _nothing_later(chain: LinearChain, loadings: Loadings | None) -> Later:
    rows, dtype = 1 if loadings is None else loadings.predicted.shape[1], chain.y.dtype
    return Later(jnp.zeros((rows, chain.size), dtype), jnp.zeros((chain.size, chain.size), dtype))


@stage
def smooth_covariances(chain: LinearChain, filtered: Filtered, loadings: Loadings | None) -> Smoothed:
    """The loadings are smoothed in the same loop: a pass over T matrices in memory costs as much as their product."""

    def backward_step(carry: tuple[Later, Matrix, Matrix], row: tuple) -> tuple[tuple, Smoothed]:
        (later, next_cov, next_root), (here, extra, transition) = carry, row
        (forward, backward), (means, innovations) = chain.transition.maps(transition), _rows(here, extra)
        cross = forward(here.cov)
        smoothed, weighted = means + row_products(later.scores, cross), matmul(cross, later.information)
        cov, lag_one_cov = here.cov - row_products(weighted, cross), cross - matmul(weighted, next_cov)
        root = smoothed[1:].T
        if extra is not None:
            cov, lag_one_cov = cov + gram(root), lag_one_cov + row_products(root, next_root)
        earlier, (_, information), _ = _step_back(here, innovations, later, backward)
        predicted_cov, variances = here.cov + gram(here.gain.T), diagonal(here.cov)
        error = epsilon(cov) * (diagonal(predicted_cov) + variances**2 * diagonal(information))
        rounding = jax.lax.stop_gradient(jnp.max(jnp.where(error > 0, error / jnp.abs(diagonal(cov)), 0)))
        cov = without_residue(symmetric(cov), diagonal(predicted_cov))
        return (earlier, predicted_cov, root), Smoothed(smoothed[0], cov, lag_one_cov, rounding)

    later = _nothing_later(chain, loadings)
    rows = filtered._replace(whitener=None), loadings, following(chain.transition.rows)
    return scan(backward_step, (later, later.information, later.scores[1:].T), rows, chain.count, reverse=True)[1]


@stage
def smooth_rows(chain: LinearChain, filtered: Filtered, loadings: Loadings) -> Float[Array, "T n p"]:
    """From the loadings of each filtered mean, those of each smoothed one."""

    def backward_step(scores: Stack, row: tuple[Filtered, Loadings, Affine]) -> tuple[Stack, Stack]:
        here, (means, predicted), transition = row
        scores = chain.transition.maps(transition)[1](scores)
        earlier = scores - matmul(predicted + row_products(scores, here.gain), here.design)
        return earlier, means + matmul(scores, here.cov)

    rows = filtered, loadings, following(chain.transition.rows)
    return scan(backward_step, _nothing_later(chain, loadings).scores, rows, chain.count, reverse=True)[1]


@stage
def score_pass(chain: LinearChain, filtered: Filtered, loadings: Loadings | None) -> tuple[System, tuple | None]:
    """The log-likelihood's score. That of the two matrices needs `filtered.cov`, and is left out without it.

    Without `filtered.whitener` the observation's is left out, and the smoothed rows and covariances are returned.
    """
    moves, sees = chain.transition, chain.observation

    def noise_score(errors: Array, information: Array, noise: Affine) -> Array:
        if noise.scale is None:
            return 0.5 * (gram(errors.T) - information)
        return 0.5 * (row_sums(errors.T**2) - diagonal(information))

    def one_step(later: Later, row: tuple[Filtered, Loadings | None, Affine]) -> tuple[Later, System, tuple | None]:
        here, extra, transition = row
        (forward, backward), (means, innovations) = moves.maps(transition), _rows(here, extra)
        earlier, (scores, information), errors = _step_back(here, innovations, later, backward)
        terms = System(None, None, later.scores[0], None, noise_score(*later, moves), None, None, None)
        if here.cov is not None:
            means = means + matmul(scores, here.cov)
            matrix = matmul(later.scores.T, means) - row_products(later.information, forward(here.cov))
            terms = terms._replace(transition_matrix=matrix)
        if here.whitener is None:
            assert here.cov is not None
            return earlier, terms, (means, here.cov - sandwich(here.cov, information))
        errors, gain = matmul(errors, here.whitener), matmul(here.whitener.T, here.gain)
        weighted = matmul(gain, information)
        noise = noise_score(errors, gram(here.whitener.T) + row_products(weighted, gain), sees)
        matrix = None if here.cov is None else matmul(errors.T, means) - gain + matmul(weighted, here.cov)
        terms = terms._replace(observation_offset=errors[0], observation_matrix=matrix, observation_noise=noise)
        return earlier, terms, None

    # The score of an array that has no time axis is summed on the way.
    rows, later, like = (filtered, loadings, following(moves.rows)), _nothing_later(chain, loadings), System.of(chain)
    one_step = jax.jit(one_step)
    shapes = jax.eval_shape(one_step, later, take(rows, 0))[1]
    sums = System(
        *(
            jnp.zeros_like(x) if own is not None and own.shape == x.shape else None
            for own, x in zip(shapes, like, strict=True)
        )
    )

    def backward_step(carry: tuple[Later, System], row: tuple) -> tuple[tuple[Later, System], tuple]:
        earlier, terms, moments = one_step(carry[0], row)
        pairs = list(zip(carry[1], terms, strict=True))
        sums = System(*(None if total is None else total + term for total, term in pairs))
        return (earlier, sums), (System(*(term if total is None else None for total, term in pairs)), moments)

    (first, sums), (each, moments) = scan(backward_step, (later, sums), rows, chain.count, reverse=True)
    # A step has found the score of the transition that leads out of it.
    moved = jax.tree.map(lambda x: jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]]), each[2:5])
    start = first.scores[0], 0.5 * (gram(first.scores.T) - first.information)
    return System(
        *(own if total is None else total for total, own in zip(sums, (*start, *moved, *each[5:]), strict=True))
    ), moments
