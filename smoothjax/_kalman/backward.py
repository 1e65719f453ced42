"""The smoother.

Values come from the chain of the filter's standardised states, whose gains are contractions. That is the RTS
smoother with no inverse of a predicted covariance, so a singular or nearly singular one does no harm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inference.chain import Chain
from .._numerics.derivatives import with_derivative_of
from .._numerics.linalg import diagonal, epsilon, gram, matmul, row_products, sandwich, symmetric
from .._numerics.random_streams import RandomStream
from .._numerics.trees import detach, join, select, take
from .._numerics.types import Matrices, Matrix, Vector, Vectors
from .forward import FilterRecord
from .square_root import one_series, regress
from .update import Update
from .update_derivative import Conditioned, conditioned

_EARLIER, _LATER = slice(None, -1), slice(1, None)


class Moments(NamedTuple):
    state: Vectors
    cov: Matrices
    lag_one_cov: Float[Array, "T-1 p p"]


def _shifted(x: Array, last: Array) -> Array:
    return jnp.concatenate([x[1:], last[None]])


@jax.custom_jvp
def smoothed_moments(forward: FilterRecord) -> Moments:
    update, root = forward.update, forward.update.root
    size = root.shape[-1]

    def backward_step(moments: Float[Array, "p+1 p"], scanned: tuple[Update, Vector]) -> tuple[Array, Array]:
        """From the covariance of z[k], with its mean as a last row, to those of z[k-1]."""
        link, shift = scanned
        cov, _ = Chain(link.link_gain, link.link_noise).step_back(moments[:size])
        return jnp.concatenate([cov, (shift + matmul(link.link_gain, moments[size]))[None]]), moments

    last = jnp.eye(size + 1, size, dtype=root.dtype)
    _, moments = jax.lax.scan(backward_step, last, (update, forward.shift), reverse=True)
    cov = moments[:, :size]
    lag_one_cov = jax.vmap(lambda a, gain, cov, b: matmul(matmul(a, gain), row_products(cov, b)))(
        root[:-1], update.link_gain[1:], cov[1:], root[1:]
    )
    return Moments(
        forward.mean + jax.vmap(matmul)(root, moments[:, size]), jax.vmap(_unstandardise)(root, cov), lag_one_cov
    )


def _unstandardise(root: Matrix, cov: Matrix) -> Matrix:
    """Where later observations fix a component exactly, its terms cancel; what rounding leaves of them is zero."""
    result = sandwich(root, cov)
    known = diagonal(result) <= 4 * epsilon(cov) * matmul(root**2, diagonal(cov))
    return jnp.where(known[:, None] | known, 0, symmetric(result))


@smoothed_moments.defjvp
def _smoothed_rule(primals: tuple[FilterRecord], tangents: tuple[FilterRecord]) -> tuple[Moments, Moments]:
    moments = smoothed_moments(*detach(primals))
    return jax.jvp(
        lambda forward: with_derivative_of(moments, _from_covariances(forward, moments.cov)), primals, tangents
    )


def _from_covariances(forward: FilterRecord, cov: Matrices) -> Moments:
    """The same moments by formulas in the covariances, which have derivatives where the roots are singular.

    The Bryson-Frazier form is smooth everywhere, but subtracts. Where the filter's variance dwarfs the smoother's,
    as under a vague prior, the RTS form takes its place.
    """
    identity = jnp.eye(cov.shape[-1], dtype=cov.dtype)

    def backward_step(carry: tuple, scanned: tuple[FilterRecord, FilterRecord, Matrix]) -> tuple[tuple, Moments]:
        (score, information, next_state, next_cov), (now, following, known_cov) = carry, scanned
        mean, filtered, move, design = now.mean, now.posterior.cov, following.move, following.view.jacobian
        rest = identity - matmul(following.posterior.gain, design)
        weighted = matmul(design.T, following.posterior.precision)
        score = matmul(weighted, following.view.mean) + matmul(rest.T, score)
        information = matmul(weighted, design) + sandwich(rest.T, information)
        cross = matmul(filtered, move.jacobian.T)
        subtractive = Moments(
            mean + matmul(cross, score),
            filtered - sandwich(cross, information),
            cross - matmul(matmul(cross, information), following.predicted_cov),
        )

        variances = diagonal(known_cov)
        vague = jnp.any((variances > 0) & (variances < epsilon(cov) ** 0.25 * diagonal(filtered)))
        root, noise, jacobian = detach((now.update.root, move.root, move.jacobian))
        predicted = jnp.concatenate([matmul(jacobian, root), noise], axis=1)
        fit = one_series(regress)(predicted, jnp.concatenate([root, 0 * root], axis=1), diagonal(noise) == 0)
        values = Conditioned.from_roots(*fit)
        values = select(vague, values, jax.tree.map(jnp.zeros_like, values))
        gain, conditional_cov, _, _ = conditioned(values, filtered, move.jacobian, move.cov)
        additive = Moments(
            mean + matmul(gain, next_state - move.mean),
            conditional_cov + sandwich(gain, next_cov),
            matmul(gain, next_cov),
        )

        moments = select(vague, additive, subtractive)
        return (matmul(move.jacobian.T, score), sandwich(move.jacobian.T, information), *moments[:2]), moments

    mean, filtered = forward.mean[-1:], forward.posterior.cov[-1:]
    carry = jnp.zeros_like(mean[0]), jnp.zeros_like(identity), mean[0], filtered[0]
    _, moments = jax.lax.scan(
        backward_step, carry, (take(forward, _EARLIER), take(forward, _LATER), cov[:-1]), reverse=True
    )
    state, cov = join(moments[:2], (mean, filtered))
    return Moments(state, symmetric(cov), moments.lag_one_cov)


def draw_paths(forward: FilterRecord, streams: RandomStream, count: int) -> Float[Array, "count T p"]:
    """Exact draws. `forward` was run `for_draws`."""
    update, loadings = forward.update, forward.update.link_noise.mT
    noise = _shifted(loadings, jnp.eye(*loadings.shape[1:], dtype=loadings.dtype))

    def shock(loadings: Array, stream: RandomStream) -> Vector:
        return matmul(loadings, stream.normal((loadings.shape[1], count)).astype(noise.dtype))

    noise_cov = jax.vmap(gram)(loadings)
    chain = Chain(_shifted(update.link_gain, update.link_gain[0]), noise_cov)
    standardised = chain.propagate(jax.lax.map(lambda each: shock(*each), (noise, streams)))
    link = jnp.concatenate([update.link_gain, noise_cov], axis=1)
    mean = smoothed_moments(forward._replace(update=update._replace(link=link))).state
    return mean + jnp.moveaxis(jax.vmap(matmul)(update.root, standardised), -1, 0)
