"""The derivative of a Gaussian update, which exists even where the square roots that computed it are singular."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.derivatives import derivative_only, with_derivative_of
from .._numerics.linalg import gram, matmul
from .._numerics.trees import detach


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
    changes = [derivative_only(x) for x in (prior, design, noise)]
    return with_derivative_of(values, _change(values, detach(design), *changes))


@conditioned.defjvp
def _conditioned_rule(primals: tuple, tangents: tuple) -> tuple[Conditioned, Conditioned]:
    values = conditioned(*primals)
    return values, _change(values, primals[2], *tangents[1:])


@jax.jit
def _change(values: Conditioned, design: Array, d_prior: Array, d_design: Array, d_noise: Array) -> Conditioned:
    gain, cov, precision, _ = values
    observed, tilt = matmul(design, d_prior), matmul(cov, d_design.T)
    # Forming `identity - gain @ design` first would multiply its rounding error by a large gain twice.
    carried = d_prior - matmul(gain, observed)
    cross = matmul(carried, design.T) - matmul(gain, d_noise)
    turn = matmul(d_design, gain)
    d_gain = matmul(cross + tilt, precision) - matmul(gain, turn)
    shear = matmul(tilt, gain.T)
    d_cov = carried - matmul(cross, gain.T) - shear - shear.T
    # The change in the observation's covariance, less the part through `design`, which is taken through the gain.
    d_total = matmul(precision, matmul(observed, design.T) + d_noise)
    d_precision = -matmul(d_total, precision) - matmul(precision, turn) - matmul(precision, turn).T
    return Conditioned(d_gain, d_cov, d_precision, jnp.trace(d_total) + 2 * jnp.trace(turn))
