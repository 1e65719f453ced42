"""The twisted transition: a Gaussian transition times the guide psi, which is Gaussian again.

Particles are columns here. A matrix is shared by all of them, or has a last axis of its own where the transition's
covariance depends on the state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._gaussian.information import NoisePosterior
from ..._modes.guide import Psi
from ..._numerics.linalg import column_product, gram, matmul, row_products, wrap
from ..._numerics.rows import as_rows
from ..._numerics.types import Matrix, Particles, Vector, Weights
from ..._numerics.unrolling import over_particles
from ..._problem.problem import Problem
from ..._problem.state_equation import Row, noise_precision, state_mean, state_root
from ..._staging.stage import stage
from ..resampling import gather

Matrices = Float[Array, "p p *M"]


class TwistedNoise(NamedTuple):
    """Where the transition's mean is at `reference + c`, the noise is N(offset - gain @ c, spread @ spread')."""

    root: Matrices
    offset: Float[Array, "p #M"]
    gain: Matrices
    spread: Matrices
    log_determinant: Float[Array, " #M"]  # Of the noise's precision.

    @staticmethod
    def of(root: Matrix, psi: Psi, precision: Vector) -> "TwistedNoise":
        posterior = NoisePosterior.of(root, psi.information, precision)
        offset = posterior.solve(matmul(root.T, psi.score))
        return TwistedNoise(root, offset, posterior.gain, posterior.whitener.T, posterior.log_determinant)

    @property
    def is_shared(self) -> bool:
        return self.root.ndim == 2

    def state_cov(self, weights: Weights) -> Matrix:
        """The covariance of the state given its parent, averaged with weights that sum to one."""
        if self.is_shared:
            return gram(matmul(self.root, self.spread))
        loadings = jnp.einsum("ijm,jkm->ikm", self.root, self.spread)
        size = len(loadings)
        return row_products((loadings * weights[None, None]).reshape(size, -1), loadings.reshape(size, -1))


class GuidedRow(NamedTuple):
    """What a step needs of the guide. `noise` is None where it depends on the parent."""

    row: Row
    psi: Psi
    noise: TwistedNoise | None


@stage
def guided_rows(problem: Problem, psi: Psi) -> GuidedRow:
    problem, rows = problem.factored(), Row.all(problem)

    def shared(row: Row, psi: Psi) -> TwistedNoise:
        noise = TwistedNoise.of(state_root(problem, psi.reference, row), psi, noise_precision(problem, row))
        return noise._replace(offset=noise.offset[:, None], log_determinant=noise.log_determinant[None])

    return GuidedRow(rows, psi, jax.vmap(shared)(rows, psi) if problem._form.has_additive_noise else None)


class Twisted(NamedTuple):
    """The twisted transition from each parent."""

    noise: TwistedNoise
    noise_mean: Particles
    offsets: Particles  # The state's mean, less the reference.
    log_normaliser: Weights  # log Z: the integral of psi against the transition.

    def resampled(self, index: Array) -> "Twisted":
        return Twisted(self.noise, *gather(self[1:], index)) if self.noise.is_shared else gather(self, index)

    def draw(self, normals: Particles, precision: Vector) -> tuple[Particles, Weights]:
        """States less the reference, and the log of the transition's density over that of the draws.

        The ratio is taken between the noises' densities, so it is right whatever rounding did to the guide.
        """
        shock = _times(self.noise.spread, normals)
        log_ratio = (
            jnp.sum(normals**2 - precision[:, None] * (self.noise_mean + shock) ** 2, axis=0)
            - self.noise.log_determinant
        )
        return self.offsets + _times(self.noise.root, shock), 0.5 * log_ratio


def _times(matrices: Matrices, columns: Particles) -> Particles:
    return column_product(matrices, columns) if matrices.ndim == 2 else jnp.sum(matrices * columns[None], axis=1)


def twist(problem: Problem, guided: GuidedRow, parents: Particles) -> Twisted:
    (row, psi, noise), precision = guided, noise_precision(problem, guided.row)

    def gap(parent: Vector) -> Vector:
        return wrap(state_mean(problem, parent, row) - psi.reference, problem.period)

    one = parents.shape[1] == 1  # Unrolling pays only over many particles.
    gaps = gap(parents[:, 0])[:, None] if one else jnp.asarray(over_particles(gap, as_rows(parents)))
    if noise is None:
        noise = jax.vmap(lambda x: TwistedNoise.of(state_root(problem, x, row), psi, precision), -1, -1)(parents)
    noise_mean = noise.offset - _times(noise.gain, gaps)
    offsets = gaps + _times(noise.root, noise_mean)
    # The integrand at its peak. Expanded in `gaps`, the same quadratic would cancel under a precise sensor.
    log_normaliser = psi.log_value(offsets) - 0.5 * (
        jnp.sum(precision[:, None] * noise_mean**2, axis=0) + noise.log_determinant
    )
    return Twisted(noise, noise_mean, offsets, log_normaliser)
