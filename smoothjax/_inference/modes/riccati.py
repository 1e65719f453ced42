"""Newton's step for the noises behind a path, by one backward and one forward recursion.

This is differential dynamic programming (Jacobson and Mayne 1970), or iterative LQR where the curvature of the
transition is left out. About a reference path r, with d = x - r[k], the log density of y[k:] given x[k] = x is
approximated by h'd - d'W d / 2. With L the root of the noise, F the transition's Jacobian and l the observation's
log density, the recursion is

    h = a + grad l          S = I + L' W L          G = I - K L'
    W = A - hess l          K = W L S^-1            V = G W G' + K K'

and then a = F' multiplier and A = F' V F for the step before. V equals G W, but that form cancels under a precise
sensor. A diffuse component's noise is flat, so it has a zero in place of the one in S, and adds nothing to K K'.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.linalg import (
    diagonal,
    factorise,
    gram,
    matmul,
    row_products,
    sandwich,
    symmetric,
    value_score_information,
    wrap,
)
from ..._numerics.types import Matrices, Matrix, Scalar, Vector, Vectors
from ..linearise import is_linear_gaussian
from ..problem import Problem
from .state_equation import Stage, noise_precision, parents_of, state_mean, state_root


class Trajectory(NamedTuple):
    """States, and standard normal noises. It is feasible if the noises produce the states."""

    path: Vectors
    noise: Vectors


class Expansion(NamedTuple):
    """The model's values and derivatives at each step of a trajectory."""

    log_density: Float[Array, " T"]  # Of the observation and the noise, less the noise's constant.
    score: Vectors  # Of the observation's log density, by the state.
    information: Matrices  # Minus the Hessian of the same.
    jacobian: Matrices
    root: Matrices
    defect: Vectors  # Where the noise takes the state, less where the path has it. Zero if feasible.


class NoisePosterior(NamedTuple):
    """A step's noise given the later data and the previous state, under a quadratic log density of the data."""

    whitener: Matrix  # S^-1 is whitener' whitener.
    gain: Matrix  # K': minus the change in the noise's mean for a change in the transition's.
    log_determinant: Scalar  # Of S.

    @staticmethod
    def of(root: Matrix, information: Matrix, precision: Vector) -> "NoisePosterior":
        """NaN unless S is positive definite."""
        weighted = matmul(root.T, information)
        factors = factorise(jnp.diag(precision) + matmul(weighted, root))
        whitener = factors.whitener
        return NoisePosterior(whitener, matmul(whitener.T, matmul(whitener, weighted)), factors.log_determinant)

    def solve(self, b: Vector) -> Vector:
        return matmul(self.whitener.T, matmul(self.whitener, b))


class Policy(NamedTuple):
    """What the backward recursion gives at each step."""

    score: Vectors  # h
    information: Matrices  # W
    noise: NoisePosterior
    noise_score: Vectors  # Of the whole log density by this noise, with the later noises adapting.
    noise_step: Vectors  # Newton's step in it.
    multiplier: Vectors  # The slope of the whole log density in the transition's mean.
    mean_information: Matrices  # V, minus the curvature in the same.
    response: Matrices  # G': the change in the state for a change in the transition's mean.

    @property
    def definite(self) -> Bool[Array, " T"]:
        return jnp.isfinite(self.noise.log_determinant)


def _next_state(problem: Problem, parent: Vector, noise: Vector, stage: Stage) -> Vector:
    return state_mean(problem, parent, stage) + matmul(state_root(problem, parent, stage), noise)


def expand(problem: Problem, trajectory: Trajectory) -> Expansion:
    def one(x: Vector, parent: Vector, noise: Vector, stage: Stage) -> Expansion:
        value, score, information = value_score_information(lambda x: problem.log_observation(x, stage.step), x)
        jacobian, moved = jax.jacfwd(lambda z: (_next_state(problem, z, noise, stage),) * 2, has_aux=True)(parent)
        root, defect = state_root(problem, parent, stage), wrap(moved - x, problem.period)
        return Expansion(
            value - 0.5 * jnp.sum(noise_precision(problem, stage) * noise**2),
            score,
            information,
            jacobian,
            root,
            defect,
        )

    path, noise = trajectory
    return jax.vmap(one)(path, parents_of(path), noise, Stage.all(problem))


def backward_recursion(
    problem: Problem, trajectory: Trajectory, expansion: Expansion, exact: bool, extra_cov: Matrices | None = None
) -> Policy:
    """`exact` adds the transition's curvature, weighted by the multipliers, which makes the Hessian exact.

    `extra_cov` is an infinitesimal covariance that is added to the noise's; see `unrooted_cov`.
    """
    curved = exact and not is_linear_gaussian(problem, problem.transition)
    identity = jnp.eye(problem.size, dtype=problem.dtype)

    def backward_step(later: tuple[Vector, Matrix], scanned: tuple) -> tuple[tuple[Vector, Matrix], Policy]:
        here, parent, noise, stage, extra = scanned
        score, information = later[0] + here.score, symmetric(later[1] + here.information)
        precision = noise_precision(problem, stage)
        posterior, prior_score = NoisePosterior.of(here.root, information, precision), -precision * noise
        response = identity - matmul(here.root, posterior.gain)
        mean_information = sandwich(response.T, information) + gram(posterior.gain.T * precision[None])
        multiplier = (
            matmul(response.T, score) - matmul(posterior.gain.T, prior_score) - matmul(mean_information, here.defect)
        )
        if extra is not None:
            shrinkage = identity - matmul(mean_information, extra)
            posterior = posterior._replace(
                log_determinant=posterior.log_determinant + jnp.sum(mean_information * extra)
            )
            multiplier, mean_information = matmul(shrinkage, multiplier), matmul(shrinkage, mean_information)
            response = row_products(response, shrinkage)
        earlier = matmul(here.jacobian.T, multiplier), sandwich(here.jacobian.T, mean_information)
        if curved:
            curvature = jax.hessian(lambda z: jnp.sum(multiplier * _next_state(problem, z, noise, stage)))(parent)
            earlier = earlier[0], earlier[1] - curvature
        noise_score = matmul(here.root.T, score) + prior_score
        step = posterior.solve(noise_score)
        return earlier, Policy(score, information, posterior, noise_score, step, multiplier, mean_information, response)

    scanned = expansion, parents_of(trajectory.path), trajectory.noise, Stage.all(problem), extra_cov
    return jax.lax.scan(backward_step, (jnp.zeros_like(identity[0]), jnp.zeros_like(identity)), scanned, reverse=True)[
        1
    ]


def roll_out(
    problem: Problem, reference: Trajectory, gain: Matrices, step: Vectors, shift: Vectors | None = None
) -> Trajectory:
    """The feasible trajectory whose noises are moved by `step`, and corrected by `gain` for the drift in the states.

    Without that feedback, unstable dynamics would amplify the step. `shift` is added to the transition's mean.
    """

    def forward_step(parent: Vector, scanned: tuple) -> tuple[Vector, Trajectory]:
        (x, noise), gain, step, shift, stage = scanned
        drift = wrap(_next_state(problem, parent, noise, stage) - x, problem.period) + (0 if shift is None else shift)
        change = step - matmul(gain, drift)
        x = x + (drift + matmul(state_root(problem, parent, stage), change))
        return x, Trajectory(x, noise + change)

    return jax.lax.scan(forward_step, reference.path[0], (reference, gain, step, shift, Stage.all(problem)))[1]


def path_covariances(
    expansion: Expansion, policy: Policy, extra_cov: Matrices | None = None
) -> tuple[Matrices, Float[Array, "T-1 p p"]]:
    """Each state's covariance, and that with the next state, under the Gaussian that the policy describes."""

    def forward_step(cov: Matrix, scanned: tuple[Expansion, Policy, Matrix | None]) -> tuple[Matrix, tuple]:
        here, policy, extra = scanned
        transition = matmul(policy.response, here.jacobian)
        lag_one = row_products(cov, transition)
        cov = matmul(transition, lag_one) + gram(row_products(here.root, policy.noise.whitener))
        cov = cov if extra is None else cov + sandwich(policy.response, extra)
        return cov, (cov, lag_one)

    _, (cov, lag_one) = jax.lax.scan(forward_step, jnp.zeros_like(expansion.root[0]), (expansion, policy, extra_cov))
    return symmetric(cov), lag_one[1:]


def path_stderr(expansion: Expansion, policy: Policy) -> Vectors:
    return jnp.sqrt(jnp.abs(diagonal(path_covariances(expansion, policy)[0])))
