"""The backward pass: smoothed moments, and draws of whole paths.

This is the Rauch-Tung-Striebel (RTS) smoother, run on the standardised states z[k] that `update.py` defines. Their
backward gains have norm at most one, and need no inverse of a predicted covariance, so a singular or nearly singular
one does no harm. Derivatives come from separate formulas, in `_from_covariances`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.control import scan
from ..._numerics.derivatives import with_derivative_of
from ..._numerics.linalg import diagonal, epsilon, gram, matmul, row_products, sandwich, symmetric
from ..._numerics.random_streams import RandomStream
from ..._numerics.trees import detach, following, join, select, take
from ..._numerics.types import Matrices, Matrix, Vector, Vectors
from ..._staging.stage import stage
from ..markov import Markov, advance, propagate
from .forward import CovarianceStep, FilterRecord
from .gram_schmidt import condition_on, for_one_series
from .update import Update
from .update_derivative import Conditioned, with_update_derivative

# A smoothed variance under this many epsilons of the sum of its terms is rounding error.
_VARIANCE_ROUNDING_EPS = 4
# Derivatives use the RTS form where smoothing shrinks a variance below `eps ** _VAGUE_EXPONENT` of the filter's.
# The Bryson-Frazier subtraction has by then lost a quarter of the digits.
_VAGUE_EXPONENT = 0.25

_EARLIER, _LATER = slice(None, -1), slice(1, None)


class Moments(NamedTuple):
    state: Vectors
    cov: Matrices
    lag_one_cov: Float[Array, "T-1 p p"]


@stage
def smooth_roots(forward: FilterRecord, count: Any) -> Moments:
    return _smoothed(forward, count) if forward.covariances is None else _with_derivative(forward)


def _smoothed(forward: FilterRecord, count: Any = None) -> Moments:
    update, root = forward.update, forward.update.root
    size = root.shape[-1]

    def backward_step(moments: Float[Array, "p+1 p"], scanned: tuple[Update, Vector]) -> tuple[Array, Array]:
        """From the covariance of z[k], with its mean as a last row, to those of z[k-1]."""
        update, shift = scanned
        cov, _ = advance(Markov(update.backward_gain, update.backward_noise), moments[:size])
        return jnp.concatenate([cov, (shift + matmul(update.backward_gain, moments[size]))[None]]), moments

    last = jnp.eye(size + 1, size, dtype=root.dtype)
    _, moments = scan(backward_step, last, (update, forward.backward_shift), count, reverse=True)
    cov = moments[:, :size]
    lag_one_cov = jax.vmap(lambda a, gain, cov, b: matmul(matmul(a, gain), row_products(cov, b)))(
        root[:-1], update.backward_gain[1:], cov[1:], root[1:]
    )
    return Moments(
        forward.mean + jax.vmap(matmul)(root, moments[:, size]), jax.vmap(_unstandardise)(root, cov), lag_one_cov
    )


def _unstandardise(root: Matrix, cov: Matrix) -> Matrix:
    """Return `root @ cov @ root.T`, with a component's row and column zero if its variance cancels to rounding error.

    That happens where later observations determine the component exactly.
    """
    result = sandwich(root, cov)
    known = diagonal(result) <= _VARIANCE_ROUNDING_EPS * epsilon(cov) * matmul(root**2, diagonal(cov))
    return jnp.where(known[:, None] | known[None], 0, symmetric(result))


@jax.custom_jvp
def _with_derivative(forward: FilterRecord) -> Moments:
    return _smoothed(forward)


@_with_derivative.defjvp
def _smoothed_moments_jvp(primals: tuple[FilterRecord], tangents: tuple[FilterRecord]) -> tuple[Moments, Moments]:
    moments = _smoothed(*detach(primals))
    return jax.jvp(
        lambda forward: with_derivative_of(moments, _from_covariances(forward, moments.cov)), primals, tangents
    )


def _from_covariances(forward: FilterRecord, cov: Matrices) -> Moments:
    """The same moments by formulas in the covariances, which have derivatives where the roots are singular.

    The Bryson-Frazier form is smooth everywhere, but gets the smoothed covariance by subtracting from the filtered
    one. Where that is far the larger, as under a vague prior, the difference is imprecise and the RTS form is used.
    """
    identity = jnp.eye(cov.shape[-1], dtype=cov.dtype)

    def backward_step(carry: tuple, scanned: tuple[FilterRecord, CovarianceStep, Matrix]) -> tuple[tuple, Moments]:
        (score, information, next_state, next_cov), (now, following, smoothed_cov) = carry, scanned
        mean, filtered = now.mean, now.cov
        transition, design = following.transition, following.observation.jacobian
        identity_minus_kh = identity - matmul(following.posterior.gain, design)
        weighted = matmul(design.T, following.posterior.precision)
        score = matmul(weighted, following.observation.mean) + matmul(identity_minus_kh.T, score)
        information = matmul(weighted, design) + sandwich(identity_minus_kh.T, information)
        cross = matmul(filtered, transition.jacobian.T)
        bryson_frazier = Moments(
            mean + matmul(cross, score),
            filtered - sandwich(cross, information),
            cross - matmul(matmul(cross, information), following.predicted_cov),
        )

        variances = diagonal(smoothed_cov)
        vague = jnp.any((variances > 0) & (variances < epsilon(cov) ** _VAGUE_EXPONENT * diagonal(filtered)))
        root, noise, jacobian = detach((now.update.root, transition.root, transition.jacobian))
        predicted = jnp.concatenate([matmul(jacobian, root), noise], axis=1)
        filtered_rows = jnp.concatenate([root, 0 * root], axis=1)
        conditional = for_one_series(condition_on)(predicted, filtered_rows, diagonal(noise) == 0)
        values = Conditioned.from_roots(*conditional)
        values = select(vague, values, jax.tree.map(jnp.zeros_like, values))
        gain, conditional_cov, _, _ = with_update_derivative(values, filtered, transition.jacobian, transition.cov)
        rts = Moments(
            mean + matmul(gain, next_state - transition.mean),
            conditional_cov + sandwich(gain, next_cov),
            matmul(gain, next_cov),
        )

        moments = select(vague, rts, bryson_frazier)
        score, information = matmul(transition.jacobian.T, score), sandwich(transition.jacobian.T, information)
        return (score, information, *moments[:2]), moments

    mean, filtered = forward.mean[-1:], forward.cov[-1:]
    carry = jnp.zeros_like(mean[0]), jnp.zeros_like(identity), mean[0], filtered[0]
    rows = take(forward, _EARLIER), take(forward.covariances, _LATER), cov[:-1]
    _, moments = jax.lax.scan(backward_step, carry, rows, reverse=True)  # pyright: ignore[reportArgumentType]
    state, cov = join(moments[:2], (mean, filtered))
    return Moments(state, symmetric(cov), moments.lag_one_cov)


@stage
def draw_paths(forward: FilterRecord, streams: RandomStream, num_paths: int, count: Any) -> Float[Array, "T p paths"]:
    """Exact draws from the posterior, by backward sampling. `forward` must come from a filter run `for_draws`."""
    update, loadings = forward.update, forward.update.backward_noise.mT
    is_last = jnp.arange(len(loadings)) == (len(loadings) if count is None else count) - 1
    noise = jnp.where(
        is_last[:, None, None], jnp.eye(*loadings.shape[1:], dtype=loadings.dtype)[None], following(loadings)
    )

    def shock(_: None, row: tuple[Array, RandomStream]) -> tuple[None, Array]:
        return None, matmul(row[0], row[1].normal((noise.shape[2], num_paths)).astype(noise.dtype))

    standardised = propagate(
        following(update.backward_gain), scan(shock, None, (noise, streams), count)[1], count, True
    )
    backward = jnp.concatenate([update.backward_gain, jax.vmap(gram)(loadings)], axis=1)
    mean = smooth_roots(forward._replace(update=update._replace(backward=backward)), count).state
    return mean[..., None] + jax.vmap(matmul)(update.root, standardised)
