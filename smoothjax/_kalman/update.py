"""The part of a filter step that does not depend on the observed values.

Each filtered state is `mean + root @ z` with z standard normal. One orthogonalisation predicts, updates, and also
records how the previous z depends on this one, which is all that the smoother needs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.derivatives import with_derivative_of
from .._numerics.linalg import epsilon
from .square_root import diagonals, identity, orthogonalise, product, regress


class Update(NamedTuple):
    """Stacked by when they are used. Each array costs a scan two operations a step, unless nothing reads it later.

    z[k-1] = link_shift @ innovation + link_gain @ z[k] + noise, given the observations up to step k.
    """

    root: Float[Array, "p p"]
    link: Float[Array, "rows p"]
    spreads: Float[Array, "q+2 q"]
    gains: Float[Array, "rows q"]

    @property
    def link_gain(self) -> Float[Array, "p p"]:
        return self.link[..., : self.root.shape[-1], :]

    @property
    def link_noise(self) -> Float[Array, "n p"]:
        """The noise's covariance; or, for draws, its loadings with a row for each standard normal."""
        return self.link[..., self.root.shape[-1] :, :]

    @property
    def scales(self) -> Float[Array, " q"]:
        return self.spreads[..., 0, :]

    @property
    def signal_variance(self) -> Float[Array, " q"]:
        """The share of an innovation's variance that comes from the state."""
        return self.spreads[..., 1, :]

    @property
    def decorrelator(self) -> Float[Array, "q q"]:
        return self.spreads[..., 2:, :]

    @property
    def gain(self) -> Float[Array, "p q"]:
        return self.gains[..., : self.root.shape[-1], :]

    @property
    def link_shift(self) -> Float[Array, "p q"]:
        return self.gains[..., self.root.shape[-1] :, :]


class Matrices(NamedTuple):
    """One step's linear model, with a last axis over series."""

    transition: Float[Array, "p p B"]
    transition_root: Float[Array, "p p B"]
    design: Float[Array, "q p B"]
    observation_root: Float[Array, "q q B"]
    seen: Bool[Array, "q B"]
    moves: Bool[Array, " B"]  # False at step 0.


def mapped(matrix: Float[Array, "q p B"], root: Float[Array, "p c B"]) -> Float[Array, "q c B"]:
    """Where a sum of vague components is known, what rounding leaves of them would get a vast gain; it is zero."""
    result = product(matrix, root)
    cancelled = jnp.abs(result) < 32 * epsilon(result) * product(jnp.abs(matrix), jnp.abs(root))
    return with_derivative_of(jnp.where(cancelled, 0, result), result)


def compute_update(root: Float[Array, "p p B"], model: Matrices, linking: bool, for_draws: bool) -> Update:
    (size, _, batch), observed = root.shape, len(model.design)
    predicted = jnp.concatenate([mapped(model.transition, root), model.transition_root], axis=1)
    predicted = jnp.where(model.moves, predicted, jnp.pad(root, ((0, 0), (0, size), (0, 0))))
    signal, noise = (
        jnp.where(model.seen[:, None], rows, 0) for rows in (mapped(model.design, predicted), model.observation_root)
    )
    others = jnp.concatenate([predicted, identity(size * linking, 2 * size, batch, root.dtype)])
    fit = regress(
        jnp.concatenate([signal, noise], axis=1),
        jnp.pad(others, ((0, 0), (0, observed), (0, 0))),
        exact=diagonals(noise) == 0,
    )
    residual, loadings = orthogonalise(fit.residual, size, 2 * size + observed)
    root, link = loadings[:size], loadings[size:]
    if linking:
        noise = jnp.swapaxes(residual[size:], 0, 1)
        link = jnp.concatenate([link, noise if for_draws else product(residual[size:], noise)])
    summaries = jnp.stack([fit.scales, jnp.sum(signal**2, axis=1)])
    return Update(root, link, jnp.concatenate([summaries, fit.decorrelator]), fit.gain)
