"""The predictive mixture, sum over m of alpha[m] f(x | parent[m]), with its score and informations."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._model.distributions.continuous import Distribution
from ..._model.distributions.gaussians import gaussian_mean, gaussian_whitener
from ..._numerics.linalg import matmul
from ..._numerics.rows import component_sum, moments, shifted, transform, weighted_sum
from ..._numerics.types import Matrix, Rows, Scalar, Vector, Weights
from ..._numerics.unrolling import over_particles
from ..._problem.problem import Problem, Step
from ..filter import Cloud
from ..resampling import as_weights, gather


class Terms(NamedTuple):
    """A mixture at one point. Expectations are over the backward weights w, which are proportional to the summands."""

    log_density: Scalar  # Up to a constant.
    score: Vector
    complete_information: Matrix  # E_w of minus the Hessian of a component's log density.
    missing_information: Matrix  # Cov_w of a component's score.
    ess: Scalar


def below_peak(log_terms: Weights) -> tuple[Weights, Scalar]:
    peak = jax.lax.stop_gradient(jnp.max(log_terms))
    return log_terms - jnp.where(jnp.isfinite(peak), peak, 0), peak


def exponentiate(log_terms: Weights) -> tuple[Weights, Scalar, Scalar]:
    """Weights scaled to a largest of one, their total, and the log of the sum of the terms."""
    log_weights, peak = below_peak(log_terms)
    weights = as_weights(log_weights)
    total = weights.sum()
    return weights, total, peak + jnp.log(total)


class GaussianMixture(eqx.Module):
    """Components that share one covariance, in the coordinates that make it the identity."""

    log_weights: Weights
    means: Rows
    origin: Vector
    whitener: Matrix

    def _residuals(self, x: Vector) -> Rows:
        return shifted(self.means, matmul(self.whitener, self.origin - x))

    def log_terms(self, x: Vector) -> Weights:
        return self.log_weights - 0.5 * component_sum(jax.tree.map(jnp.square, self._residuals(x)))

    def at(self, x: Vector) -> Terms:
        weights, total, log_density = exponentiate(self.log_terms(x))
        mean, cov = moments(weights, total, self._residuals(x))
        back = self.whitener.T
        ess = total**2 / jnp.sum(weights**2)
        return Terms(log_density, back @ mean, back @ self.whitener, back @ cov @ self.whitener, ess)

    def thinned(self, index: Int[Array, " n"]) -> "GaussianMixture":
        means = gather(self.means, index)
        return GaussianMixture(jnp.zeros_like(means[0]), means, self.origin, self.whitener)


class GeneralMixture(eqx.Module):
    """Any transition, by automatic differentiation. It keeps the parents, since a distribution may be no pytree."""

    log_weights: Weights
    parents: Rows
    problem: Problem
    step: Step

    def _component(self, x: Vector, parent: Vector) -> Scalar:
        return self.problem.log_transition(x, parent, self.step)

    def log_terms(self, x: Vector) -> Weights:
        log_densities = over_particles(lambda parent: self._component(x, parent), self.parents)
        # The filter has checked each component at its own draw, so NaN here means that x is outside its support.
        return self.log_weights + jnp.where(jnp.isnan(log_densities), -jnp.inf, log_densities)

    def at(self, x: Vector) -> Terms:
        mixture = self if isinstance(self.problem.transition(x, self.step), Distribution) else self._supported(x)
        weights, total, log_density = exponentiate(mixture.log_terms(x))

        def derivatives(parent: Vector) -> tuple[Matrix, Vector]:
            return jax.jacfwd(lambda x: (jax.grad(self._component)(x, parent),) * 2, has_aux=True)(x)

        hessians, scores = over_particles(derivatives, mixture.parents)
        score, cov = moments(weights, total, scores)
        information = -weighted_sum(weights, hessians).reshape(cov.shape) / total
        return Terms(log_density, score, information, cov, total**2 / jnp.sum(weights**2))

    def _supported(self, x: Vector) -> "GeneralMixture":
        """Components of weight zero replaced by a sound one: outside its support a derivative may be NaN."""
        log_terms = jax.lax.stop_gradient(self.log_terms(x))
        inside = jnp.isfinite(log_terms)
        sound = jnp.argmax(log_terms)
        parents = jax.tree.map(lambda rows: jnp.where(inside, rows, rows[..., sound, None]), self.parents)
        return GeneralMixture(jnp.where(inside, self.log_weights, -jnp.inf), parents, self.problem, self.step)

    def thinned(self, index: Int[Array, " n"]) -> "GeneralMixture":
        parents = gather(self.parents, index)
        return GeneralMixture(jnp.zeros_like(parents[0]), parents, self.problem, self.step)


Mixture = GaussianMixture | GeneralMixture


def predictive_mixture(problem: Problem, parents: Cloud, step: Step, near: Vector) -> Mixture:
    """`near` is any point amid the components. Measuring from it keeps the digits of a state far from zero."""
    if not problem._form.transition.has_additive_noise or problem._form.transition.has_period:
        return GeneralMixture(parents.log_weights, parents.particles, problem, step)
    origin = jax.lax.stop_gradient(near)
    means = over_particles(lambda x: gaussian_mean(problem.transition(x, step)) - origin, parents.particles)
    whitener = gaussian_whitener(problem.transition(problem.example[0], step))
    return GaussianMixture(parents.log_weights, transform(whitener, means), origin, whitener)
