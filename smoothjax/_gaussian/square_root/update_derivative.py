"""Derivatives of the Kalman update, written in covariances.

The filter computes its values from square roots. A square root has no derivative where the covariance is singular,
as it is for any component without noise, so that code is not differentiated. The gain, the posterior covariance, and
the innovation's precision and log determinant are smooth there all the same. This module attaches their closed-form
derivatives to the values that the square roots gave.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.derivatives import derivative_only, with_derivative_of
from ..._numerics.linalg import gram, matmul
from ..._numerics.trees import detach


class Conditioned(NamedTuple):
    """An update's gain and posterior covariance, and the inverse and log determinant of the innovation covariance."""

    gain: Float[Array, "p q"]
    cov: Float[Array, "p p"]
    precision: Float[Array, "q q"]
    log_determinant: Float[Array, ""]

    @staticmethod
    def from_roots(gain: Array, root: Array, decorrelator: Array, scales: Array) -> "Conditioned":
        """A component of scale zero is missing or redundant, and is left out."""
        used = scales != 0
        scales = jnp.where(used, scales, 1)
        precision = gram(decorrelator.T * jnp.where(used, 1 / scales, 0)[None])
        return Conditioned(gain, gram(root), precision, 2 * jnp.sum(jnp.log(scales)))


@jax.custom_jvp
def with_update_derivative(
    values: Conditioned, prior: Float[Array, "p p"], design: Float[Array, "q p"], noise: Float[Array, "q q"]
) -> Conditioned:
    """`values`, differentiated as the result of observing `design @ x + noise` where x has covariance `prior`.

    The derivatives are polynomials in `values` and `design`, so the rule applies to itself for higher orders.
    """
    differentials = [derivative_only(x) for x in (prior, design, noise)]
    return with_derivative_of(values, _differential(values, detach(design), *differentials))


@with_update_derivative.defjvp
def _update_jvp(primals: tuple, tangents: tuple) -> tuple[Conditioned, Conditioned]:
    values = with_update_derivative(*primals)
    return values, _differential(values, primals[2], *tangents[1:])


@jax.jit
def _differential(values: Conditioned, design: Array, d_prior: Array, d_design: Array, d_noise: Array) -> Conditioned:
    """The first-order change in `values`.

    With prior covariance P, design H, noise covariance R, S = H P H' + R, gain K and posterior covariance C:

        dK = ((I - K H) dP H' - K dR + C dH') S^-1 - K dH K
        dC = (I - K H) dP (I - K H)' + K dR K' - C dH' K' - K dH C
    """
    gain, cov, precision, _ = values
    design_d_prior, cov_d_design = matmul(design, d_prior), matmul(cov, d_design.T)
    # Forming `identity - gain @ design` first would multiply its rounding error by a large gain twice.
    d_prior_updated = d_prior - matmul(gain, design_d_prior)
    cross = matmul(d_prior_updated, design.T) - matmul(gain, d_noise)
    d_design_gain = matmul(d_design, gain)
    d_gain = matmul(cross + cov_d_design, precision) - matmul(gain, d_design_gain)
    design_term = matmul(cov_d_design, gain.T)
    d_cov = d_prior_updated - matmul(cross, gain.T) - design_term - design_term.T
    # S^-1 dS, without the terms in dH. Those enter below, as dH K.
    relative_d_innovation_cov = matmul(precision, matmul(design_d_prior, design.T) + d_noise)
    d_precision = (
        -matmul(relative_d_innovation_cov, precision)
        - matmul(precision, d_design_gain)
        - matmul(precision, d_design_gain).T
    )
    return Conditioned(d_gain, d_cov, d_precision, jnp.trace(relative_d_innovation_cov) + 2 * jnp.trace(d_design_gain))
