"""The guide: for each step, a Gaussian function psi of the state that stands in for the likelihood of the data.

A particle filter that draws from the transition times psi lands near the data (Guarniero, Johansen and Lee 2017;
Vihola, Helske and Franks 2020). Its likelihood is unbiased whatever the guide; a poor one only makes it noisy. But a
guide at one mode of several hides the others behind healthy weights, so each guide comes with a status.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.status import Status, flag, root_cause
from ..._numerics.derivatives import derivative_only
from ..._numerics.linalg import column_product, diagonal, matmul, negative_part, sandwich
from ..._numerics.trees import detach, select
from ..._numerics.types import Codes, Flag, Matrices, Scalar, Vectors
from ..chain import is_lost_in_rounding
from ..problem import Problem
from .gaussian_filter import Belief, filter_modes
from .multistart import NUM_DISPERSED
from .riccati import Expansion, Trajectory, backward_recursion, expand, path_covariances, roll_out
from .search import find_path_modes, prior_centre
from .state_equation import (
    Stage,
    has_gaussian_likelihood,
    has_gaussian_posterior,
    has_gaussian_states,
    is_twice_differentiable,
    is_undetermined,
    parents_of,
    unrooted_cov,
)


class Psi(NamedTuple):
    """log psi(x) = score' d - d' information d / 2, with d = x - reference. For one step, or for all."""

    reference: Vectors
    score: Vectors
    information: Matrices

    def log_value(self, offsets: Float[Array, "p n"]) -> Float[Array, " n"]:
        """At each column d of `offsets`."""
        return jnp.sum(offsets * (self.score[:, None] - 0.5 * column_product(self.information, offsets)), axis=0)


class Guide(NamedTuple):
    psi: Psi
    stderr: Vectors  # Of the Gaussian approximation behind it.
    status: Codes
    # Zero, with the log-likelihood's derivative for noise in a noiseless direction, which no draw can carry.
    noiseless_slope: Scalar
    improper: Flag | bool  # Whether psi leaves a diffuse component undetermined.


def can_be_guided(problem: Problem) -> bool:
    return has_gaussian_states(problem) and is_twice_differentiable(problem)


def smoothing_guide(problem: Problem) -> Guide:
    """psi[k] approximates the likelihood of y[k:].

    The reference path has no derivative, but the last recursion has. On a linear Gaussian model the weights are then
    constant in the parameters, so the gradient has no noise.
    """
    fixed = detach(problem)
    if has_gaussian_posterior(problem):
        reference, status = _gaussian_mode(fixed), jnp.zeros(problem.length, jnp.int32)
    else:
        best, ambiguous, _ = find_path_modes(fixed, NUM_DISPERSED)
        reference = Trajectory(best.path, best.noise)  # pyright: ignore[reportArgumentType]
        status = root_cause(jnp.where(problem.steps.k == 0, best.status, 0), flag(ambiguous, Status.MULTIPLE_MODES))
    expansion = _concave_expansion(problem, reference)
    policy = backward_recursion(problem, reference, expansion, exact=False)
    cov, _ = path_covariances(*detach((expansion, policy)))

    extra = jax.vmap(unrooted_cov, (None, 0, 0))(problem, parents_of(reference.path), Stage.all(problem))
    multiplier, information = detach((policy.multiplier, policy.mean_information))
    # The posterior mean of the likelihood's second derivative in the state, over the likelihood. The multiplier moves
    # with the previous state, which adds its variance.
    variance = jax.vmap(sandwich)(jax.vmap(matmul)(information, detach(expansion.jacobian)), parents_of(cov))
    slopes = 0.5 * (multiplier[:, :, None] * multiplier[:, None] + variance - information)
    slope = jnp.zeros((), problem.dtype) if extra is None else derivative_only(jnp.sum(extra * slopes))
    psi = Psi(reference.path, policy.score, policy.information)
    return _checked(problem, psi, jnp.sqrt(jnp.abs(diagonal(cov))), status, slope)


def filtering_guide(problem: Problem, before: Belief | None = None) -> Guide:
    """psi[k] approximates the likelihood of y[k] alone, and depends on no later observation."""
    path, stderr, ambiguous = filter_modes(
        detach(problem), 0 if has_gaussian_likelihood(problem) else NUM_DISPERSED, detach(before)
    )
    expansion = _concave_expansion(problem, Trajectory(path, jnp.zeros_like(path)))
    psi = Psi(path, expansion.score, expansion.information)
    return _checked(problem, psi, stderr, flag(ambiguous, Status.MULTIPLE_MODES), jnp.zeros((), problem.dtype))


def _gaussian_mode(problem: Problem) -> Trajectory:
    def newton_step(_: int, trajectory: Trajectory) -> Trajectory:
        policy = backward_recursion(problem, trajectory, expand(problem, trajectory), exact=False)
        moved = roll_out(problem, trajectory, policy.noise.gain, policy.noise_step)
        return select(jnp.isfinite(moved.path).all(), moved, trajectory)

    # The second step removes the rounding error of the first, which grows with the distance to the data.
    return jax.lax.fori_loop(0, 2, newton_step, prior_centre(problem))


def _concave_expansion(problem: Problem, reference: Trajectory) -> Expansion:
    """Without negative curvature, psi times any Gaussian transition can be normalised."""
    expansion = expand(problem, reference)
    if has_gaussian_likelihood(problem):
        return expansion
    return expansion._replace(information=expansion.information - negative_part(detach(expansion.information)))


def _checked(problem: Problem, psi: Psi, stderr: Vectors, status: Codes, slope: Scalar) -> Guide:
    """Where the model has failed psi is one, so that the filter runs and finds the step and the cause."""
    finite = jnp.isfinite(psi.reference + psi.score + psi.information.sum(axis=2)).all(axis=1)
    psi = jax.vmap(select)(finite, psi, jax.tree.map(jnp.zeros_like, psi))
    rounded = is_lost_in_rounding(detach(psi.information), jax.vmap(jnp.diag)(stderr**2))
    status = root_cause(flag(rounded, Status.LOW_PRECISION), flag(~finite, Status.NOT_CONVERGED), status)
    return Guide(psi, stderr, status, slope, finite[0] & is_undetermined(problem, psi.information[0]))
