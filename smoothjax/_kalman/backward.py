"""The smoother.

Values come from the chain of the filter's standardised states, whose gains are contractions. That is the RTS
smoother with no inverse of a predicted covariance, so a singular or nearly singular one does no harm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.chain import Chain
from .._core.linalg import diagonal, epsilon, gram, matmul, sandwich, symmetric
from .._core.noise import Stream
from .._core.trees import detach, join, select, take
from .._core.types import Matrices, Matrix, Vector, Vectors
from .forward import Pass
from .roots import Conditioned, conditioned, regress

_EARLIER, _LATER = slice(None, -1), slice(1, None)


class Moments(NamedTuple):
    state: Vectors
    cov: Matrices
    lag_one_cov: Float[Array, "T-1 p p"]


def _shifted(x: Array, last: Array) -> Array:
    return jnp.concatenate([x[1:], last[None]])


def _chain(forward: Pass) -> Chain:
    link = forward.link
    identity = jnp.eye(link.gain.shape[-1], dtype=link.gain.dtype)
    return Chain(_shifted(link.gain, 0 * identity), _shifted(link.cov, identity))


@jax.custom_jvp
def smoothed_moments(forward: Pass) -> Moments:
    chain, (mean, root, _), shift = _chain(forward), forward.filtered, forward.link.shift
    cov, lag_one_cov = chain.covariances()
    state = mean + jax.vmap(matmul)(root, chain.propagate(_shifted(shift, 0 * mean[0])))
    lag_one_cov = jax.vmap(lambda a, b, c: matmul(matmul(a, b), c.T))(root[:-1], lag_one_cov, root[1:])
    return Moments(state, jax.vmap(_unstandardise)(root, cov), lag_one_cov)


def _unstandardise(root: Matrix, cov: Matrix) -> Matrix:
    """Where later observations fix a component exactly, its terms cancel; what rounding leaves of them is zero."""
    result = symmetric(sandwich(root, cov))
    known = diagonal(result) <= 4 * epsilon(cov) * matmul(root**2, diagonal(cov))
    return jnp.where(known[:, None] | known, 0, result)


@smoothed_moments.defjvp
def _smoothed_rule(primals: tuple[Pass], tangents: tuple[Pass]) -> tuple[Moments, Moments]:
    moments = smoothed_moments(*primals)
    return moments, jax.jvp(lambda forward: _from_covariances(forward, detach(moments.cov)), primals, tangents)[1]


def _from_covariances(forward: Pass, cov: Matrices) -> Moments:
    """The same moments by formulas in the covariances, which have derivatives where the roots are singular.

    The Bryson-Frazier form is smooth everywhere, but subtracts. Where the filter's variance dwarfs the smoother's,
    as under a vague prior, the RTS form takes its place.
    """
    identity = jnp.eye(cov.shape[-1], dtype=cov.dtype)

    def retreat(carry: tuple, scanned: tuple[Pass, Pass, Matrix]) -> tuple[tuple, Moments]:
        (score, information, next_state, next_cov), (now, following, known_cov) = carry, scanned
        (mean, root, filtered), move, design = now.filtered, following.move, following.view.jacobian
        rest = identity - matmul(following.update.gain, design)
        weighted = matmul(design.T, following.update.precision)
        score = matmul(weighted, following.innovation) + matmul(rest.T, score)
        information = matmul(weighted, design) + sandwich(rest.T, information)
        cross = matmul(filtered, move.jacobian.T)
        subtractive = Moments(
            mean + matmul(cross, score),
            filtered - sandwich(cross, information),
            cross - matmul(matmul(cross, information), following.predicted_cov),
        )

        variances = diagonal(known_cov)
        vague = jnp.any((variances > 0) & (variances < epsilon(cov) ** 0.25 * diagonal(filtered)))
        root, noise, jacobian = detach((root, move.root, move.jacobian))
        predicted = jnp.concatenate([matmul(jacobian, root), noise], axis=1)
        fit = regress(predicted, jnp.concatenate([root, 0 * root], axis=1), diagonal(noise) == 0)
        values = Conditioned(fit.gain, gram(fit.residual), fit.precision, fit.log_determinant)
        values = select(vague, values, jax.tree.map(jnp.zeros_like, values))
        gain, conditional_cov, _, _ = conditioned(values, filtered, move.jacobian, move.cov)
        additive = Moments(
            mean + matmul(gain, next_state - move.mean),
            conditional_cov + sandwich(gain, next_cov),
            matmul(gain, next_cov),
        )

        moments = select(vague, additive, subtractive)
        return (matmul(move.jacobian.T, score), sandwich(move.jacobian.T, information), *moments[:2]), moments

    mean, _, filtered = take(forward.filtered, slice(-1, None))
    carry = jnp.zeros_like(mean[0]), jnp.zeros_like(identity), mean[0], filtered[0]
    _, moments = jax.lax.scan(retreat, carry, (take(forward, _EARLIER), take(forward, _LATER), cov[:-1]), reverse=True)
    state, cov = join(moments[:2], (mean, filtered))
    return Moments(state, symmetric(cov), moments.lag_one_cov)


def draw_deviations(forward: Pass, streams: Stream, count: int) -> Float[Array, "count T p"]:
    """Exact draws of the whole path, less its mean."""
    noise, root = forward.link.noise, forward.filtered.root
    noise = _shifted(noise, jnp.eye(*noise.shape[1:], dtype=noise.dtype))

    def shock(loadings: Array, stream: Stream) -> Vector:
        return matmul(loadings, stream.normal((loadings.shape[1], count)).astype(noise.dtype))

    standardised = _chain(forward).propagate(jax.lax.map(lambda each: shock(*each), (noise, streams)))
    return jnp.moveaxis(jax.vmap(matmul)(root, standardised), -1, 0)
