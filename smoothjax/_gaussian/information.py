"""The backward information filter, which gives Newton's step for a whole path.

Unlike a Kalman filter it takes observations of any curvature, negative too, and gives the likelihood of the later
data that guides particles. It is differential dynamic programming (Jacobson and Mayne 1970), or iterative LQR
where the curvature of the transition is left out. About a reference path r, with d = x - r[k], the log density of
y[k:] given x[k] = x is approximated by h'd - d'W d / 2. With L the root of the noise, F the transition's Jacobian and
l the observation's log density, the recursion is

    h = a + grad l          S = I + L' W L          G = I - K L'
    W = A - hess l          K = W L S^-1            V = G W G' + K K'

and then a = F' multiplier and A = F' V F for the step before. V equals G W, but that form cancels under a precise
sensor. A diffuse component's noise is flat, so it has a zero in place of the one in S, and adds nothing to K K'.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.control import if_any, map_or_single, scan
from .._numerics.linalg import cholesky, diagonal, epsilon, factorise, gram, matmul, sandwich, symmetric
from .._numerics.trees import detach, namespace, previous
from .._numerics.types import Flag, Matrices, Matrix, Scalar, Vector, Vectors
from .._staging.stage import stage
from .markov import Markov

# A pivot under this many epsilons of its diagonal is taken as zero. The information has been through a whole recursion,
# so this allows it two digits more of rounding than one factorisation has.
_SINGULAR_EPS = 100


class Quadratic(NamedTuple):
    """A log density to second order about a path. Each state changes by

        d[k] = defect + jacobian @ d[k-1] + root @ (the change in its noise).

    A transition that is not Gaussian has no such equation. Its state is its own flat noise, and its terms are `pair`.
    """

    log_density: Float[Array, " T"]  # Each step's share.
    score: Vectors  # Of the observation's log density, by the state.
    information: Matrices  # Minus the Hessian of the same.
    jacobian: Matrices
    root: Matrices
    defect: Vectors  # Where the noise takes the state, less where the path has it. Zero if feasible.
    noise: Vectors
    precision: Vectors  # Of the noise: one, or zero if it is flat.
    curvature: Matrices | None = None  # The information about the previous state that a bent transition adds.
    pair: tuple[Float[Array, "T 2*p"], Float[Array, "T 2*p 2*p"]] | None = None  # A score and an information.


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

    def solve(self, b: Float[Array, "p *n"]) -> Float[Array, "p *n"]:
        return matmul(self.whitener.T, matmul(self.whitener, b))


class Policy(NamedTuple):
    """What the backward recursion gives at each step."""

    score: Vectors  # h
    information: Matrices  # W
    noise: NoisePosterior  # With a `pair`, its gain is on the change in the previous state.
    noise_score: Vectors  # Of the whole log density by this noise, with the later noises adapting.
    noise_step: Vectors  # Newton's step in it.
    multiplier: Vectors  # The slope of the whole log density in the transition's mean.
    mean_information: Matrices  # V, minus the curvature in the same.


class Newton(NamedTuple):
    """The maximum of a `Quadratic`: the changes in the states and the noises, and the multipliers there."""

    path: Vectors
    noise: Vectors
    multiplier: Vectors


def _backward(quadratic: Quadratic, extra_cov: Matrices | None, count: Any) -> Policy:
    size = quadratic.score.shape[1]
    identity = jnp.eye(size, dtype=quadratic.score.dtype)

    def backward_step(later: tuple[Vector, Matrix], row: tuple[Quadratic, Matrix | None]) -> tuple[tuple, Policy]:
        here, extra = row
        score, information = later[0] + here.score, symmetric(later[1] + here.information)
        if here.pair is not None:
            (own, joint), cross = here.pair, here.pair[1][size:, :size]
            score, information = score + own[size:], information + joint[size:, size:]
            factors = factorise(information)
            posterior = NoisePosterior(factors.whitener, identity, factors.log_determinant)
            gain, step = posterior.solve(cross), posterior.solve(score)
            earlier = own[:size] - matmul(cross.T, step), joint[:size, :size] - matmul(cross.T, gain)
            return earlier, Policy(score, information, posterior._replace(gain=gain), score, step, None, None)  # pyright: ignore

        posterior, prior_score = NoisePosterior.of(here.root, information, here.precision), -here.precision * here.noise
        response = identity - matmul(here.root, posterior.gain)
        mean_information = sandwich(response.T, information) + gram(posterior.gain.T * here.precision[None])
        multiplier = (
            matmul(response.T, score) - matmul(posterior.gain.T, prior_score) - matmul(mean_information, here.defect)
        )
        if extra is not None:
            shrinkage = identity - matmul(mean_information, extra)
            posterior = posterior._replace(
                log_determinant=posterior.log_determinant + jnp.sum(mean_information * extra)
            )
            multiplier, mean_information = matmul(shrinkage, multiplier), matmul(shrinkage, mean_information)
        before = sandwich(here.jacobian.T, mean_information) + (0 if here.curvature is None else here.curvature)
        noise_score = matmul(here.root.T, score) + prior_score
        policy = Policy(
            score, information, posterior, noise_score, posterior.solve(noise_score), multiplier, mean_information
        )
        return (matmul(here.jacobian.T, multiplier), before), policy

    nothing = jnp.zeros_like(identity[0]), jnp.zeros_like(identity)
    return scan(backward_step, nothing, (quadratic, extra_cov), count, reverse=True)[1]


def _forward(quadratic: Quadratic, policy: Policy, extra_cov: Matrices | None, count: Any) -> Newton:
    def forward_step(change: Vector, row: tuple[Quadratic, Policy, Matrix | None]) -> tuple[Vector, Newton]:
        here, policy, extra = row
        if here.pair is not None:
            change = policy.noise_step - matmul(policy.noise.gain, change)
            return change, Newton(change, jnp.zeros_like(change), jnp.zeros_like(change))
        moved = matmul(here.jacobian, change)
        multiplier = policy.multiplier - matmul(policy.mean_information, moved)
        drift = here.defect + moved + (0 if extra is None else matmul(extra, multiplier))
        noise = policy.noise_step - matmul(policy.noise.gain, drift)
        change = drift + matmul(here.root, noise)
        return change, Newton(change, noise, multiplier)

    return scan(forward_step, jnp.zeros_like(quadratic.score[0]), (quadratic, policy, extra_cov), count)[1]


@stage
def maximise(quadratics: Quadratic, count: Any, extra_cov: Matrices | None = None) -> tuple[Policy, Newton]:
    """For each of several, along a leading axis.

    `extra_cov` is zero, with the derivative of noise in a direction that has none, which no root can carry.
    """

    def one(quadratic: Quadratic) -> tuple[Policy, Newton]:
        policy = _backward(quadratic, extra_cov, count)
        return policy, _forward(quadratic, policy, extra_cov, count)

    return map_or_single(one, quadratics)


def posterior_chain(quadratic: Quadratic, policy: Policy, extra_cov: Matrices | None = None) -> tuple[Markov, Matrices]:
    """The Gaussian that the policy describes, and a root of each of its conditional covariances."""
    if quadratic.pair is not None:
        gain, root = -policy.noise.gain, policy.noise.whitener.mT
        return Markov(gain, root @ root.mT), root
    identity = np.eye(quadratic.score.shape[1], dtype=quadratic.score.dtype)[None]
    response, root = identity - quadratic.root @ policy.noise.gain, quadratic.root @ policy.noise.whitener.mT
    if extra_cov is None:
        return Markov(response @ quadratic.jacobian, root @ root.mT), root  # pyright: ignore[reportArgumentType]
    shrunk = response @ (identity - extra_cov @ policy.mean_information)
    return Markov(shrunk @ quadratic.jacobian, root @ root.mT + response @ extra_cov @ response.mT), root  # pyright: ignore


def noise_information(quadratic: Quadratic, policy: Policy, cov: Matrices) -> tuple[Matrices, Matrices]:
    """Durbin and Koopman's N at each step; and minus the covariance of its multiplier with the previous state."""
    reach = policy.mean_information @ quadratic.jacobian
    cross = reach @ previous(cov)
    return policy.mean_information - cross @ reach.mT, cross


def is_undetermined(information: Matrix, flat: Bool[Array, " p"]) -> Flag:
    """Whether the information about the first state is singular, to rounding, in its flat components."""
    information = detach(information)
    xp = namespace(information, flat)
    block = xp.where(flat[:, None] & flat[None], information, np.eye(len(flat), dtype=bool))

    def is_singular() -> Flag:
        return ~(diagonal(cholesky(block)) ** 2 > _SINGULAR_EPS * epsilon(block) * diagonal(block)).all()

    return if_any(flat, is_singular, lambda: np.False_) & xp.isfinite(block).all()
