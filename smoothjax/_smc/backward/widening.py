"""Widening the components of a Gaussian mixture that is too spiky for its curvature to mean anything.

In the basis where the mixture's covariance is the identity and a component's is diagonal, each variance is raised
to a floor, and the means are shrunk along that direction so that the mixture keeps its mean and covariance.
"""

import jax
import jax.numpy as jnp

from ..._numerics.derivatives import save_for_gradient
from ..._numerics.linalg import factorise
from ..._numerics.rows import moments, shifted, transform
from ..._numerics.trees import select
from ..._numerics.types import Flag, Matrix, Rows, Scalar
from ..resampling import REPEAT_AXIS, as_weights
from ..unimodality import variance_and_is_bell
from .mixture import GaussianMixture

# The constants here are set on linear models where the right standard errors are known.
# Some of the spread stays between the components, so that the mixture keeps a shape.
_LARGEST_FLOOR = 0.9
# Few components carry the backward weight if its effective sample size is under this share of the particles, counting
# at most `_COUNTED_PARTICLES` of them so that widening vanishes as they grow.
_THIN_SHARE, _COUNTED_PARTICLES = 0.05, 2000
# The curvature is mostly noise once the mixture is wider than a component by this times the root of that sample size.
_NOISY_CURVATURE = 0.2
# The floor for a thin mixture is `_THIN_FLOOR` where the filter's effective sample size is a quarter of the particles.
_THIN_FLOOR, _BELL_FLOOR = 0.5, 2.5


def bell_floor(ess: Scalar, size: int) -> Scalar:
    """The floor for a bell-shaped mixture. It shrinks as suits a kernel estimate of a second derivative."""
    return jnp.minimum(_LARGEST_FLOOR, _BELL_FLOOR * ess ** (-2 / (size + 8)))


def widened(
    mixture: GaussianMixture, part: GaussianMixture, backward_ess: Scalar, allowed: Flag
) -> tuple[GaussianMixture, Flag]:
    """The mixture, widened if it needs to be, and whether it was. `part` is a resampled part of it.

    Widening blurs a multimodal mixture, so that is done only where few components carry the backward weight. A
    bell-shaped one loses nothing, and is also widened where its curvature is mostly noise: that is the difference
    of two terms as large as one component's, each with a relative error of 1 / sqrt(ESS).
    """
    variances, bell = variance_and_is_bell(jnp.asarray(part.means))
    bell = bell.all()
    thin = backward_ess < _THIN_SHARE * min(len(mixture.log_weights), _COUNTED_PARTICLES)
    noisy = bell & (1 + variances.max() > _NOISY_CURVATURE * jnp.sqrt(backward_ess))
    where, bell = save_for_gradient(allowed & (thin | noisy)), save_for_gradient(bell)
    # Under `vmap` a branch would run both ways, so the repeats of a batch branch together.
    anywhere = jax.lax.pmax(where.astype(jnp.int32), REPEAT_AXIS) > 0
    means, whitener = jax.lax.cond(
        anywhere, lambda: _widen(mixture, where, bell), lambda: (mixture.means, mixture.whitener)
    )
    return GaussianMixture(mixture.log_weights, means, mixture.origin, whitener), where


def _widen(mixture: GaussianMixture, where: Flag, bell: Flag) -> tuple[Rows, Matrix]:
    size, count = len(mixture.means), len(mixture.log_weights)
    weights = as_weights(mixture.log_weights)
    total = weights.sum()
    ess = jax.lax.stop_gradient(total**2 / jnp.sum(weights**2))
    thin_floor = _THIN_FLOOR * (min(count, _COUNTED_PARTICLES) / 4 / ess) ** (2 / size)
    floor = jnp.maximum(jnp.minimum(_LARGEST_FLOOR, thin_floor), bell * bell_floor(ess, size))

    identity = jnp.eye(size, dtype=weights.dtype)
    centre, between = moments(weights, total, mixture.means)
    overall = factorise(identity + between)
    within = overall.whitener @ overall.whitener.T
    shrink = _inverse_root(identity + _positive_part(floor * identity - within, floor) / (1 - floor))
    # Whatever error the iterations leave in `shrink`, this keeps the mixture's covariance.
    rewhiten = factorise(identity - shrink @ (identity - within) @ shrink.T).whitener
    on_points, on_means = rewhiten @ overall.whitener, rewhiten @ shrink @ overall.whitener
    on_points, on_means = select(where, (on_points, on_means), (identity, identity))
    means = shifted(transform(on_means, mixture.means), (on_points - on_means) @ centre)
    return means, on_points @ mixture.whitener


# Both matrix functions are Newton-Schulz iterations. Being polynomials, they have derivatives of every order at
# repeated eigenvalues, where those of an eigendecomposition are NaN.


def _positive_part(matrix: Matrix, floor: Scalar) -> Matrix:
    """Negative eigenvalues set to zero, with the corner rounded. Eigenvalues lie between `floor - 1` and `floor`."""
    if len(matrix) == 1:
        return jnp.maximum(matrix, 0)
    start = matrix / jnp.maximum(floor, 1 - floor)
    sign = jax.lax.fori_loop(0, 12, lambda _, s: 1.5 * s - 0.5 * s @ s @ s, start)
    return (matrix + sign @ matrix) / 2


def _inverse_root(matrix: Matrix) -> Matrix:
    """For eigenvalues between 1 and `1 / (1 - _LARGEST_FLOOR)`."""
    if len(matrix) == 1:
        return jax.lax.rsqrt(matrix)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def refine(_: int, root: Matrix) -> Matrix:
        return 1.5 * root - 0.5 * root @ root @ matrix @ root

    return jax.lax.fori_loop(0, 6, refine, 0.45 * identity)
