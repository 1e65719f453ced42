"""The Kalman filter in covariance form (Durbin and Koopman 2012, section 4.3).

It needs twice the digits of the square-root form, so it runs in float64 only, and measures its own rounding error.
It is built from matrix products, which makes it the faster to compile, and past a few states the faster to run.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.control import scan_in_chunks
from .._numerics.derivatives import with_derivative_of
from .._numerics.linalg import (
    apply,
    diagonal,
    epsilon,
    factorise_covariance,
    gram,
    matmul,
    row_products,
    row_sums,
    symmetric,
    wrap,
)
from .._numerics.trees import namespace, select
from .._numerics.types import Matrix, Vector
from .._staging.stage import stage
from .chain import Affine, Filtered, Linear, LinearChain

# A variance under this many epsilons of what it was subtracted from is rounding error, and is zero. It allows for the
# few products behind each term.
_ROUNDING_EPS = 64
# A noiseless observation may differ from its prediction by `eps ** AGREEMENT_EXPONENT` of its size before it is
# `IMPOSSIBLE_OBSERVATION`. The usual convention of half the digits, so that rounding is not taken for a contradiction.
AGREEMENT_EXPONENT = 0.5


class Pass(NamedTuple):
    filtered: Filtered
    last_cov: Matrix
    contradicts: Bool[Array, " T"]  # Whether a noiseless observation contradicts what is already known.
    rounding: Float[Array, " T"]  # The relative rounding error of the innovations' variances.


def without_residue(cov: Float[Array, "*T p p"], predicted: Float[Array, "*T p"]) -> Float[Array, "*T p p"]:
    """`cov`, with a component's row and column zero where an exact observation has left only rounding error of its
    `predicted` variance."""
    known = diagonal(cov) <= _ROUNDING_EPS * epsilon(cov) * predicted
    return with_derivative_of(namespace(cov).where(known[..., :, None] | known[..., None, :], 0, cov), cov)


def disagrees(y: Array, decorrelator: Array, innovation: Array) -> Array:
    """Whether each component differs, by more than rounding, from what the past and the earlier ones predict."""
    slack = epsilon(y) ** AGREEMENT_EXPONENT * (abs(y) + apply(abs(decorrelator), abs(innovation)))
    return abs(apply(decorrelator, innovation)) > slack


def _update(mean: Vector, cov: Matrix, largest: Vector, observation: Linear, y: Array) -> tuple[Filtered, Array]:
    """One step's record, and its `contradicts` and `rounding`.

    `largest` is each component's largest variance so far, whose rounding error `cov` may still hold.
    """
    seen = ~jnp.isnan(y)
    design = jnp.where(seen[:, None], observation.jacobian, 0)
    innovation = wrap(jnp.where(seen, y - observation.mean, 0), observation.period)
    noise, cross = jnp.where(seen[:, None] & seen[None], observation.cov, 0), matmul(design, cov)
    factors = factorise_covariance(row_products(cross, design) + noise)
    error = epsilon(cov) * (matmul(jnp.abs(design), jnp.sqrt(largest)) ** 2 + diagonal(noise))
    used = factors.pivots > jnp.where(diagonal(noise) > 0, 0, _ROUNDING_EPS * error)
    pivots = jnp.where(used, factors.pivots, 1)
    whitener = factors.lower_inverse * jnp.where(used, jax.lax.rsqrt(pivots), 0)[:, None]
    gain, whitened = matmul(whitener, cross), matmul(whitener, innovation)
    log_determinant = row_sums(jnp.where(used, jnp.log(2 * math.pi * pivots), 0))
    updated = mean + matmul(gain.T, whitened), cov - gram(gain.T)

    contradicts = ~used & disagrees(y, factors.lower_inverse, innovation)
    checks = row_sums(jnp.stack([contradicts, jnp.where(used, error / pivots, seen)]))
    return Filtered(*updated, matmul(whitener, design), gain, whitened, log_determinant, whitener), checks


def predict(transition: Affine, row: Affine, k: Array, mean: Vector, cov: Matrix) -> tuple[Vector, Matrix]:
    moved, (forward, _) = transition.at(row, mean), transition.maps(row)
    # An update does not damp the skew part that rounding leaves, so an explosive transition would inflate it.
    return select(k == 0, (mean, cov), (moved.mean, symmetric(forward(forward(cov).T)) + moved.cov))


@stage
def covariance_filter(chain: LinearChain, keeps_cov: bool) -> Pass:
    def forward_step(carry: tuple[Vector, Matrix, Vector], row: tuple) -> tuple[tuple, tuple]:
        transition, observation, k, y = row
        mean, cov = predict(chain.transition, transition, k, *carry[:2])
        largest = jnp.maximum(carry[2], jax.lax.stop_gradient(diagonal(cov)))
        filtered, checks = _update(mean, cov, largest, chain.observation.at(observation, mean), y)
        record = filtered if keeps_cov else filtered._replace(cov=None)
        return (filtered.mean, filtered.cov, largest), (record, jax.lax.stop_gradient(checks))

    start = chain.start.mean, chain.start.cov, jnp.zeros_like(chain.start.mean)
    rows = chain.transition.rows, chain.observation.rows, chain.k, chain.y
    last, (filtered, checks) = scan_in_chunks(forward_step, start, rows, chain.count)
    return Pass(filtered, last[1], checks[:, 0] > 0, checks[:, 1])
