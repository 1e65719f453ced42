"""The backward pass over guided particles. It maximises the same g as `backward.objective`, written another way.

Let pi be the mixture that step k's particles were drawn from, and q the twisted transition to step k + 1. The
predictive mixture is pi / psi, and the transition is q Z / psi[k+1], so up to a constant

    g(x) = [log f(y[k] | x) - log psi(x) + log Z(x)] + log q(xhat[k+1] | x) + log pi(x).

The bracket is a particle's log weight, which is nearly flat. The search runs in coordinates z in which pi has mean
zero and unit covariance, so it is well conditioned whatever the model's scales.

A noiseless component makes q a constraint. It is imposed by the method of multipliers: q gets a little slack, in
proportion to the next state's own covariance, and the mode, the gain and the covariance are then corrected for it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._gaussian.markov import Markov
from ..._model.status import Status
from ..._numerics.control import scan_recomputed
from ..._numerics.linalg import Factors, diagonal, epsilon, factorise, gram, matmul, row_products, sandwich, symmetric
from ..._numerics.rows import as_rows
from ..._numerics.trees import detach, following, select
from ..._numerics.types import Flag, Matrices, Matrix, Scalar, Vector
from ..._problem.problem import Problem
from ..backward.iterations import find_mode, with_implicit_derivative
from ..backward.mixture import GaussianMixture
from ..backward.modes import Modes, Search
from ..backward.objective import Objective
from ..backward.widening import bell_floor
from ..filter import Cloud, History
from .twisting import GuidedRow, Twisted, twist

# The slack's share of the next state's covariance. What the correction leaves of it is about its square. A smaller
# one would make the Hessian too ill conditioned for float32, and Newton's steps short along a curved constraint.
_SLACK = 1e-3
# In epsilons. A correlation matrix is known only to a few epsilons an entry, so this is added to its diagonal before
# it is factored. The slack is also kept this many floating-point spacings wide, or it would magnify their rounding.
_ROUNDING_EPS = 64
# The slack is also this many times that ridge. Contracting dynamics amplify whatever is passed back through them: at
# 1 the ridge would make standard errors up to 30% too large on models without noise, and at this value under 1%.
_SLACK_OVER_RIDGE = 256
# Gauss-Newton steps that bring the start on to a curved constraint. Each about squares the distance from it.
_PROJECTIONS = 3


class _Coordinates(NamedTuple):
    """x = centre + basis @ z. A component that every particle shares has a zero row in the basis."""

    centre: Vector
    basis: Matrix
    whitener: Matrix


class _Following(NamedTuple):
    exists: Flag
    state: Vector
    slack: Matrix
    guided: GuidedRow
    factors: Factors | None  # Of q's covariance with the slack; None where that depends on the state.


class _GuidedObjective(Objective):
    """g as a function of z."""

    guided: GuidedRow
    coordinates: _Coordinates
    ahead: _Following | None

    @property
    def has_mixture(self) -> Flag:
        return jnp.array(True)

    def state(self, z: Vector) -> Vector:
        return self.coordinates.centre + matmul(self.coordinates.basis, z)

    def residual(self, z: Vector, following: Vector) -> tuple[Vector, Factors, Scalar]:
        """The next state less q's mean, the factors of q's covariance, and log Z."""
        assert self.ahead is not None
        twisted = twist(self.problem, self.ahead.guided, self.state(z)[:, None])
        factors = self.ahead.factors or factorise(twisted.noise.state_cov(jnp.ones_like(z[:1])) + self.ahead.slack)
        residual = following - self.ahead.guided.psi.reference - twisted.offsets[:, 0]
        return residual, factors, twisted.log_normaliser[0]

    def log_transition(self, z: Vector, following: Vector) -> Scalar:
        assert self.ahead is not None
        residual, factors, log_normaliser = self.residual(z, following)
        log_determinant = 0 if self.ahead.factors else factors.log_determinant
        value = log_normaliser - 0.5 * (jnp.sum(matmul(factors.whitener, residual) ** 2) + log_determinant)
        return jnp.where(self.ahead.exists, value, 0)

    def direct(self, x: Vector) -> Scalar:
        state, psi = self.state(x), self.guided.psi
        total = self.problem.log_observation(state, self.step) - psi.log_value((state - psi.reference)[:, None])[0]
        return total if self.ahead is None else total + self.log_transition(x, self.ahead.state)

    def resolution(self, x: Vector, information: Matrix) -> Scalar:
        spacings = [matmul(self.coordinates.whitener**2, self.coordinates.centre**2)]
        if self.ahead is not None:
            spacings.append(self.ahead.state**2 / diagonal(self.ahead.slack))
        return epsilon(x) * jnp.sqrt(jnp.concatenate(spacings).sum())


def _proposal_mixture(
    twisted: Twisted, parents: Cloud, reference: Vector, widen: bool
) -> tuple[GaussianMixture, _Coordinates]:
    """pi in its own coordinates, widened as Liu and West (2001) do, which keeps its mean and covariance.

    Where the components' covariances differ, each takes their average.
    """
    log_weights = jax.nn.log_softmax(parents.log_weights + twisted.log_normaliser)
    weights = jnp.exp(log_weights)
    # Measured from one particle, a component that all of them share has a variance of exactly zero.
    origin = jax.lax.stop_gradient(twisted.offsets[:, 0])
    centre = matmul(twisted.offsets - origin[:, None], weights)
    deviations = twisted.offsets - origin[:, None] - centre[:, None]
    between, within = row_products(deviations * weights[None], deviations), twisted.noise.state_cov(weights)

    scales = jnp.sqrt(diagonal(detach(between + within)))
    inverse_scales = jnp.where(scales > 0, 1 / scales, 0)
    ridge = jnp.diag(jnp.where(scales > 0, _ROUNDING_EPS * epsilon(scales), 1).astype(scales.dtype))
    units = inverse_scales[:, None] * inverse_scales[None]
    factors = factorise(detach(between + within) * units + ridge)
    basis, whitener = scales[:, None] * factors.root, factors.whitener * inverse_scales[None]

    share = bell_floor(jax.lax.stop_gradient(1 / jnp.sum(weights**2)), len(scales)) if widen else 0.0
    component = factorise(sandwich(factors.whitener, (within + share * between) * units + ridge)).whitener
    means = matmul(jnp.sqrt(1 - share) * matmul(component, whitener), deviations)
    mixture = GaussianMixture(log_weights, as_rows(means), jnp.zeros_like(centre), component)
    return mixture, _Coordinates(reference + (origin + centre), basis, whitener)


def _slack(coordinates: _Coordinates) -> Matrix:
    cov = gram(coordinates.basis)
    rounding = _ROUNDING_EPS * epsilon(cov)
    floor = _SLACK_OVER_RIDGE * rounding * diagonal(cov) + (rounding * coordinates.centre) ** 2
    # A component without variance says nothing of the state before it, so any positive slack serves.
    return jax.lax.stop_gradient(_SLACK * cov + jnp.diag(jnp.where(diagonal(cov) > 0, floor, 1 + floor)))


def _start(objective: _GuidedObjective) -> Vector:
    """The mean of pi, conditioned on the next state. Newton's first step does that itself if the model is linear."""
    problem, ahead, z = objective.problem, objective.ahead, jnp.zeros_like(objective.coordinates.centre)
    if ahead is None or problem._form.transition.is_linear:
        return z

    def whitened(z: Vector) -> tuple[Vector, Vector]:
        residual, factors, _ = objective.residual(z, ahead.state)
        return (matmul(jax.lax.stop_gradient(factors.whitener), residual),) * 2

    def project(_: int, z: Vector) -> Vector:
        jacobian, residual = jax.jacfwd(whitened, has_aux=True)(z)
        information = jnp.eye(len(z), dtype=z.dtype) + gram(jacobian.T)
        moved = z - factorise(information).solve(z + matmul(jacobian.T, residual))
        return jnp.where(ahead.exists & jnp.isfinite(moved).all(), moved, z)

    return jax.lax.fori_loop(0, _PROJECTIONS, project, z)


def _without_slack(objective: _GuidedObjective, z: Vector, cov: Matrix) -> tuple[Vector, Markov, Matrix]:
    """From the mode and its inverse information: the state, its gain and conditional covariance, and the cross
    information with the next state.

    The gain takes one step of iterative refinement. The covariance is then the one that keeps the variance of pi
    with that gain, so that the slack's effect cannot add up over a long series.
    """
    assert objective.ahead is not None
    basis, following = objective.coordinates.basis, objective.ahead.state
    residual, factors, _ = objective.residual(z, following)
    root, whitener = factors.root, factors.whitener  # These are the coordinates in which q has unit covariance.
    cross = jax.jacfwd(lambda v: jax.grad(objective.log_transition)(z, following + matmul(root, v)))(jnp.zeros_like(z))
    gain, slack = matmul(cov, cross), sandwich(whitener, objective.ahead.slack)
    refinement = slack - matmul(slack, matmul(cross.T, gain))
    refined_slack = matmul(refinement, slack)
    cov = cov + sandwich(gain, refined_slack + row_products(refined_slack, refinement) - slack)
    z = z + matmul(gain, matmul(slack, matmul(whitener, residual)))
    gain = matmul(basis, matmul(gain + matmul(gain, refinement), whitener))
    cross_information = -matmul(objective.coordinates.whitener.T, matmul(cross, whitener))
    return objective.state(z), Markov(gain, symmetric(sandwich(basis, cov))), cross_information


def find_guided_modes(
    problem: Problem, rows: GuidedRow, history: History, search: Search, smoothing: bool
) -> tuple[Modes, Markov, Matrices]:
    """One repeat's modes, their chain, and each one's cross information with the next.

    Without `smoothing`, no step looks at the next one, which gives the filter's modes.
    """

    def backward_step(later: tuple[Vector, Matrix], scanned: tuple) -> tuple[tuple[Vector, Matrix], tuple]:
        guided, next_guided, parents = scanned
        step, ahead = guided.row.step, None
        twisted = twist(problem, guided, parents.particles)
        mixture, coordinates = _proposal_mixture(twisted, parents, guided.psi.reference, search.widen)
        if smoothing:
            noise = next_guided.noise
            factors = None if noise is None else factorise(noise.state_cov(mixture.log_weights) + later[1])
            ahead = _Following(step.k < problem.steps.k[-1], *later, next_guided, factors)
        objective = _GuidedObjective(problem, step, None, mixture, guided, coordinates, ahead)
        fixed = detach(objective)
        ascent = find_mode(fixed, _start(fixed), search.iteration, search.tolerance, search.max_iterations)
        z, local = with_implicit_derivative(objective, ascent)

        factors = factorise(symmetric(local.observed_information))
        if smoothing:
            state, chain, cross = _without_slack(objective, z, factors.inverse)
        else:
            cross = jnp.zeros_like(coordinates.basis)
            state, chain = objective.state(z), Markov(cross, symmetric(sandwich(coordinates.basis, factors.inverse)))
        status = jnp.where(factors.is_positive_definite, ascent.status, Status.NOT_POSITIVE_DEFINITE).astype(jnp.int32)
        state = select(factors.is_positive_definite, state, objective.state(z))
        observed, complete = (
            symmetric(sandwich(coordinates.whitener.T, information))
            for information in (local.observed_information, local.complete_information)
        )
        modes = Modes(state, observed, complete, local.backward_ess, ascent.iterations, jnp.array(search.widen), status)
        return (state, _slack(coordinates)), (modes, chain, cross)

    last = rows.psi.reference[-1], jnp.eye(problem.size, dtype=problem.dtype)
    return scan_recomputed(backward_step, last, (rows, following(rows), history.parents), problem._count, reverse=True)[
        1
    ]
