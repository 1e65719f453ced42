"""The filter.

Each filtered state is `mean + root @ z` with z standard normal. One orthogonalisation a step predicts, updates,
and also records how the previous z depends on this one, which is all that the smoother needs.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.derivatives import with_derivative_of
from .._core.distributions import gaussian_cov, gaussian_mean, gaussian_root
from .._core.linalg import diagonal, epsilon, gram, matmul, sandwich, symmetric, wrap
from .._core.linearise import Linear, lineariser
from .._core.problem import Problem, Step, is_unresolved
from .._core.status import Status, flag, root_cause
from .._core.trees import detach, select
from .._core.types import Codes, Matrices, Matrix, Vector, Vectors
from .roots import Conditioned, conditioned, orthogonalise, regress


class Gaussian(NamedTuple):
    mean: Vector
    root: Matrix
    cov: Matrix


class Link(NamedTuple):
    """z[k-1] = shift + gain @ z[k] + noise @ (standard normals), given the observations up to step k."""

    shift: Vectors
    gain: Matrices
    noise: Float[Array, "T p 2*p+q"]
    cov: Matrices


class Pass(NamedTuple):
    """Each step's record. Missing components are zero in `view` and `innovation`."""

    filtered: Gaussian
    link: Link
    move: Linear
    view: Linear
    predicted_cov: Matrices
    update: Conditioned
    innovation: Float[Array, "T q"]
    standardised: Float[Array, "T q"]
    log_increment: Float[Array, " T"]
    status: Codes


def run_filter(problem: Problem, *, linking: bool = False, pathwise: bool = False) -> Pass:
    """Without `linking` the links are empty. With `pathwise` the roots have derivatives too, as draws need."""
    transition, observation = lineariser(problem, problem.transition), lineariser(problem, problem.observation)
    size, dtype = problem.size, problem.dtype
    identity = jnp.eye(size, dtype=dtype)
    hold = (lambda tree: tree) if pathwise else detach

    def advance(previous: Gaussian, scanned: tuple[Step, Step]) -> tuple[Gaussian, Pass]:
        step, moving = scanned
        stay = Linear(previous.mean, identity, 0 * identity, 0 * identity)
        move = select(step.k == 0, stay, transition(previous.mean, moving))
        seen = ~jnp.isnan(step.y)
        view = observation(move.mean, step)
        innovation = wrap(jnp.where(seen, step.y - view.mean, 0), _period(problem, move.mean, step))
        view = view._replace(
            jacobian=jnp.where(seen[:, None], view.jacobian, 0),
            cov=jnp.where(seen[:, None] & seen, view.cov, 0),
            root=jnp.where(seen[:, None], view.root, 0),
        )

        predicted = hold(jnp.concatenate([matmul(move.jacobian, previous.root), move.root], axis=1))
        signal = matmul(hold(view.jacobian), predicted)
        others = jnp.concatenate([predicted, jnp.eye(size * linking, 2 * size, dtype=dtype)])
        exact = diagonal(view.root) == 0
        fit = regress(
            jnp.concatenate([signal, hold(view.root)], axis=1), jnp.pad(others, ((0, 0), (0, len(seen)))), exact
        )
        residual, loadings = orthogonalise(fit.residual, size, fit.residual.shape[1])
        root, noise = loadings[:size], residual[size:]

        predicted_cov = sandwich(move.jacobian, previous.cov) + move.cov
        values = Conditioned(fit.gain[:size], gram(root), fit.precision, fit.log_determinant)
        update = conditioned(detach(values), predicted_cov, view.jacobian, view.cov)
        filtered = Gaussian(move.mean + matmul(update.gain, innovation), root, update.cov)

        used, apart = fit.scales != 0, matmul(fit.decorrelator, innovation)
        standardised = jnp.where(used, apart / jnp.where(used, fit.scales, 1), 0)
        squared = with_derivative_of(jnp.sum(standardised**2), innovation @ matmul(update.precision, innovation))
        log_increment = -0.5 * (squared + update.log_determinant + math.log(2 * math.pi) * used.sum(dtype=dtype))

        magnitude = jnp.where(seen, jnp.abs(step.y), 0)
        slack = epsilon(apart) ** 0.5 * (magnitude + matmul(jnp.abs(fit.decorrelator), jnp.abs(innovation)))
        status = root_cause(
            flag(jnp.any(~used & (jnp.abs(apart) > slack)), Status.IMPOSSIBLE_OBSERVATION),
            flag(_is_too_coarse(magnitude, fit.scales, signal, move, predicted), Status.LOW_PRECISION),
        )
        link = Link(matmul(fit.gain[size:], innovation), loadings[size:], noise, gram(noise))
        record = Pass(
            filtered, link, move, view, predicted_cov, update, innovation, standardised, log_increment, status
        )
        return filtered, record

    initial = problem.initial()
    start = Gaussian(gaussian_mean(initial), hold(gaussian_root(initial)), symmetric(gaussian_cov(initial)))
    return jax.lax.scan(advance, start, (problem.steps, problem.moves))[1]


def _period(problem: Problem, x: Vector, step: Step) -> Array | None:
    period = problem.observation(x, step).period
    return None if period is None else jnp.broadcast_to(period, problem.observation_shape).ravel()


def _is_too_coarse(magnitude: Array, scales: Array, signal: Array, move: Linear, predicted: Array) -> Array:
    """Whether rounding hides an innovation, an update that still matters, or the noise of a moving component."""
    signal_variance = jnp.sum(signal**2, axis=1)
    learning = signal_variance > epsilon(signal) * scales**2
    spread = jnp.where(learning, jnp.minimum(jnp.sqrt(signal_variance), scales), scales)
    state_spread = jnp.where(diagonal(move.cov) > 0, jnp.sqrt(jnp.sum(predicted**2, axis=1)), 0)
    return is_unresolved(magnitude, spread).any() | is_unresolved(move.mean, state_spread).any()
