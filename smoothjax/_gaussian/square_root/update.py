"""The covariance half of a square-root Kalman filter step: the gain, and the root of the filtered covariance.

These depend on the model and on which components are missing, but not on the observed values. `forward.py` applies
the gain to the mean.

The filtered state is written `x[k] = mean[k] + root[k] @ z[k]`, where the standardised state z[k] is standard
normal. The predicted state and the observation are then linear in z[k-1] and the two noises, so Gram-Schmidt on their
coefficients (`gram_schmidt.py`) does the prediction and the update together. For smoothing, z[k-1] is conditioned
along with them. That gives its distribution given z[k], which is all that the backward pass needs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.derivatives import with_derivative_of
from ..._numerics.linalg import epsilon
from ..._numerics.trees import namespace
from .gram_schmidt import condition_on, diagonals, identity, orthogonalise, product

# An entry of a product is rounding error if it is under this many epsilons of the sum of its terms' magnitudes.
# It allows for a short sum, and for the error that the root already carries.
_PRODUCT_ROUNDING_EPS = 32


class Update(NamedTuple):
    """One step's gains and square roots. Read them through the properties.

    Arrays that are used together are stacked into one field, because each array costs a scan two operations a step
    unless nothing reads it later. The backward parts are empty unless smoothing. Given the observations up to step k,

        z[k-1] = backward_innovation_gain @ innovation + backward_gain @ z[k] + backward noise.
    """

    root: Float[Array, "p p"]  # Of the filtered covariance.
    backward: Float[Array, "rows p"]  # backward_gain, backward_noise.
    innovation_stats: Float[Array, "q+2 q"]  # scales, signal_variance, decorrelator.
    gains: Float[Array, "rows q"]  # gain, backward_innovation_gain.

    @property
    def backward_gain(self) -> Float[Array, "p p"]:
        return self.backward[..., : self.root.shape[-1], :]

    @property
    def backward_noise(self) -> Float[Array, "n p"]:
        """The noise's covariance; or, for draws, its loadings with a row for each standard normal."""
        return self.backward[..., self.root.shape[-1] :, :]

    @property
    def scales(self) -> Float[Array, " q"]:
        """The standard deviations of the decorrelated innovation; zero where it is missing or redundant."""
        return self.innovation_stats[..., 0, :]

    @property
    def signal_variance(self) -> Float[Array, " q"]:
        """The part of each innovation's variance that comes from the state: the diagonal of H P H'."""
        return self.innovation_stats[..., 1, :]

    @property
    def decorrelator(self) -> Float[Array, "q q"]:
        """The unit lower triangular matrix that makes the innovation's components independent."""
        return self.innovation_stats[..., 2:, :]

    @property
    def gain(self) -> Float[Array, "p q"]:
        return self.gains[..., : self.root.shape[-1], :]

    @property
    def backward_innovation_gain(self) -> Float[Array, "p q"]:
        return self.gains[..., self.root.shape[-1] :, :]


class SystemMatrices(NamedTuple):
    """One step's linear model, with a last axis over series."""

    transition: Float[Array, "p p B"]
    transition_root: Float[Array, "p p B"]
    design: Float[Array, "q p B"]
    observation_root: Float[Array, "q q B"]
    seen: Bool[Array, "q B"]
    has_transition: Bool[Array, " B"]  # False at step 0.


def transform_root(matrix: Float[Array, "q p B"], root: Float[Array, "p c B"]) -> Float[Array, "q c B"]:
    """Return `matrix @ root`, with entries that cancel to rounding error set to zero.

    They arise where a sum of components is known though each has a vague prior. Otherwise the residue, divided by a
    near-zero innovation variance, gives a huge gain.
    """
    result = product(matrix, root)
    cancelled = abs(result) < _PRODUCT_ROUNDING_EPS * epsilon(result) * product(abs(matrix), abs(root))
    return with_derivative_of(namespace(result).where(cancelled, 0, result), result)


def compute_update(root: Float[Array, "p p B"], model: SystemMatrices, smoothing: bool, for_draws: bool) -> Update:
    """Predict and update from the previous step's `root`."""
    (size, _, batch), observed = root.shape, len(model.design)
    predicted = jnp.concatenate([transform_root(model.transition, root), model.transition_root], axis=1)
    predicted = jnp.where(model.has_transition, predicted, jnp.pad(root, ((0, 0), (0, size), (0, 0))))
    signal, noise = (
        jnp.where(model.seen[:, None], rows, 0)
        for rows in (transform_root(model.design, predicted), model.observation_root)
    )
    others = jnp.concatenate([predicted, identity(size * smoothing, 2 * size, batch, root.dtype)])
    conditional = condition_on(
        jnp.concatenate([signal, noise], axis=1),
        jnp.pad(others, ((0, 0), (0, observed), (0, 0))),
        exact=diagonals(noise) == 0,
    )
    residual, loadings = orthogonalise(conditional.residual, size, 2 * size + observed)
    root, backward = loadings[:size], loadings[size:]
    if smoothing:
        noise = jnp.swapaxes(residual[size:], 0, 1)
        backward = jnp.concatenate([backward, noise if for_draws else product(residual[size:], noise)])
    stats = jnp.stack([conditional.scales, jnp.sum(signal**2, axis=1)])
    return Update(root, backward, jnp.concatenate([stats, conditional.decorrelator]), conditional.gain)
