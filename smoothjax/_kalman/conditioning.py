"""The derivative of a Gaussian update, which exists even where the square roots that computed it are singular."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.linalg import gram, matmul


class Conditioned(NamedTuple):
    gain: Float[Array, "p q"]
    cov: Float[Array, "p p"]
    precision: Float[Array, "q q"]
    log_determinant: Float[Array, ""]

    @staticmethod
    def from_roots(gain: Array, root: Array, decorrelator: Array, scales: Array) -> "Conditioned":
        """A component of scale zero is missing or redundant, and is left out."""
        used = scales != 0
        scales = jnp.where(used, scales, 1)
        precision = gram(decorrelator.T * jnp.where(used, 1 / scales, 0))
        return Conditioned(gain, gram(root), precision, 2 * jnp.sum(jnp.log(scales)))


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
