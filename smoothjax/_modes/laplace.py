"""Laplace's approximation about the path's mode, with its derivatives."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._gaussian.information import NoisePosterior, Policy, Quadratic, maximise, noise_information, posterior_chain
from .._gaussian.markov import covariances
from .._numerics.ascent import Termination
from .._numerics.control import is_bare, placeholder, scan
from .._numerics.linalg import apply, diagonal, matmul, row_sums, wrap
from .._numerics.random_streams import RandomStream
from .._numerics.trees import join, namespace, previous, select, take
from .._numerics.types import Matrices, Paths, Scalar, Vector, Vectors
from .._problem.problem import Problem
from .._problem.state_equation import Row, state_cov, state_mean, unrooted_cov
from .._staging.padding import pad, trim
from .._staging.stage import stage
from .expansion import Trajectory, bend, log_move, observation_terms, pair_terms
from .search import PathMode, as_batch, solve_at

# In a traced call the mode is differentiated through Newton's steps from it, not through the search. Two steps make
# its first three derivatives exact, and a third pass evaluates the Hessian there.
_PASSES = 3


class Approximation(NamedTuple):
    """At the series' real length."""

    trajectory: Trajectory
    quadratic: Quadratic
    policy: Policy
    extra_cov: Matrices | None

    @property
    def log_likelihood(self) -> Scalar:
        value = (self.quadratic.log_density - 0.5 * self.policy.noise.log_determinant).sum()
        multiplier = self.policy.multiplier
        return value if self.extra_cov is None else value - 0.5 * (multiplier * apply(self.extra_cov, multiplier)).sum()

    def covariances(self) -> tuple[Matrices, Float[Array, "T-1 p p"]]:
        return covariances(posterior_chain(*self[1:])[0])


def approximate(problem: Problem, mode: PathMode, over_noises: bool) -> Approximation:
    if is_bare():
        return Approximation(*trim((mode.trajectory, *solve_at(problem, mode, over_noises)[:2]), problem._count), None)
    parents = previous(mode.trajectory.path)
    extra = jax.vmap(unrooted_cov, (None, 0, 0))(problem, parents, Row.all(problem)) if over_noises else None

    def newton_step(carry: tuple, _: None) -> tuple[tuple, None]:
        here = carry[0]
        quadratic, policy, newton = solve_at(problem, mode._replace(trajectory=here), over_noises, extra_cov=extra)
        moved = Trajectory(here.path + newton.path, here.noise + newton.noise, newton.multiplier)
        sound = (mode.status == Termination.CONVERGED) & jnp.isfinite(moved.path).all()
        return (select(sound, moved, here), (here, quadratic, policy)), None

    newton_step = jax.jit(newton_step)
    start = mode.trajectory, placeholder(lambda each: newton_step((each, None), None)[0][1], mode.trajectory)
    last = jax.lax.scan(lambda carry, _: newton_step((carry[0], None), None), start, length=_PASSES)[0][1]
    return Approximation._make((*last, extra))


def draw_about_mode(problem: Problem, laplace: Approximation, stream: RandomStream, num_paths: int) -> Paths:
    parts = pad((laplace.trajectory.path, laplace.quadratic, laplace.policy.noise), problem.length)
    offsets = trim(_offsets(problem, *parts, stream.at(np.arange(problem.length)), num_paths), problem._count)
    return laplace.trajectory.path[None] + offsets.transpose(1, 0, 2)


@stage
def _offsets(
    problem: Problem, mode: Vectors, quadratic: Quadratic, noise: NoisePosterior, streams: RandomStream, num_paths: int
) -> Float[Array, "T paths p"]:
    """Draws of the Gaussian; but where a step has a noiseless component, they follow its true equation."""

    def move(offset: Vector, normal: Vector, scanned: tuple) -> Vector:
        here, noise, parent, row = scanned
        if here.pair is not None:
            return matmul(noise.whitener.T, normal) - matmul(noise.gain, offset)
        drift = matmul(here.jacobian, offset)
        if not problem._form.transition.is_linear:
            bent = wrap(state_mean(problem, parent + offset, row) - state_mean(problem, parent, row), problem.period)
            drift = jnp.where(jnp.all(diagonal(here.root) != 0), drift, bent)
        return drift + matmul(here.root, matmul(noise.whitener.T, normal) - matmul(noise.gain, drift))

    def forward_step(offsets: Array, scanned: tuple) -> tuple[Array, Array]:
        normals = scanned[0].normal((problem.size, num_paths)).astype(problem.dtype)
        offsets = jax.vmap(move, (0, 1, None))(offsets, normals, scanned[1:])
        return offsets, offsets

    rows = streams, quadratic, noise, previous(mode), Row.all(problem)
    return scan(forward_step, jnp.zeros((num_paths, problem.size), problem.dtype), rows, problem._count)[1]


class Held(NamedTuple):
    """What the surrogate holds fixed (Kristensen and others 2016). Only the last is None for Gaussian states, and
    only the three before it for others."""

    path: Vectors
    multiplier: Vectors
    response: tuple[Vectors, Vectors]  # Of those two, to the pull of the log determinant.
    cov: Matrices
    parent_cov: Matrices | None
    noise_information: Matrices | None
    multiplier_cov: Matrices | None  # Minus that with the previous state.
    pair_cov: Float[Array, "T 2*p 2*p"] | None


def _over_steps(problem: Problem, term: Callable, path: Vectors, multiplier: Vectors, held: Held) -> Scalar:
    values = jax.vmap(term)(path, previous(path), multiplier, Row.all(problem), held)
    return jnp.sum(values if problem._count is None else jnp.where(jnp.arange(len(path)) < problem._count, values, 0))


def _lagrangian(problem: Problem, path: Vectors, multiplier: Vectors, held: Held) -> Scalar:
    """It is stationary at the mode, where it is the log density. Written in the covariance, it has every derivative."""

    def term(x: Vector, parent: Vector, multiplier: Vector, row: Row, held: Held) -> Scalar:
        if held.pair_cov is not None:
            return problem.log_observation(x, row.step) + log_move(problem, x, parent, row)
        defect = wrap(state_mean(problem, parent, row) - x, problem.period)
        spread = 0.5 * matmul(state_cov(problem, parent, row), multiplier)
        return problem.log_observation(x, row.step) + row_sums(multiplier * (defect + spread))

    return _over_steps(problem, term, path, multiplier, held)


def _log_determinant_term(problem: Problem, path: Vectors, multiplier: Vectors, held: Held) -> Scalar:
    """Minus half the information's log determinant, to first order."""

    def term(x: Vector, parent: Vector, multiplier: Vector, row: Row, held: Held) -> Scalar:
        total = held.cov * observation_terms(problem, x, row)[2]
        if held.pair_cov is not None:
            return -0.5 * (total.sum() + jnp.sum(held.pair_cov * pair_terms(problem, x, parent, row)[2]))
        move = functools.partial(state_mean, problem, row=row)
        assert held.noise_information is not None and held.multiplier_cov is not None
        total += held.noise_information * state_cov(problem, parent, row)
        total += 2 * held.multiplier_cov * jax.jacfwd(move)(parent)
        curvature = bend(problem, move, parent, multiplier)
        return -0.5 * jnp.sum(total if curvature is None else total + held.parent_cov * curvature)  # pyright: ignore

    return _over_steps(problem, term, path, multiplier, held)


@stage
def _pull(problem: Problem, held: Held) -> tuple[Vectors, Vectors]:
    return jax.grad(_log_determinant_term, (1, 2))(problem.factored(), held.path, held.multiplier, held)


def surrogate(problem: Problem, held: Held) -> Scalar:
    """It has no loop, and its derivative in the model and the data is that of Laplace's log-likelihood."""
    problem, point = problem.factored(), (held.path, held.multiplier)
    value, slope = jax.jvp(lambda x, multiplier: _lagrangian(problem, x, multiplier, held), point, held.response)
    return value + slope + _log_determinant_term(problem, *point, held)


def hold(problem: Problem, laplace: Approximation, cov: Matrices, lag_one_cov: Matrices, width: int) -> Held:
    (path, _, multiplier), quadratic, policy, _ = laplace
    xp = namespace(laplace)
    if quadratic.pair is None:
        moments = previous(cov), *noise_information(quadratic, policy, cov), None
    else:
        cross = join(xp.zeros_like(cov[:1]), lag_one_cov)
        moments = None, None, None, xp.block([[previous(cov), cross], [cross.mT, cov]])
    nothing = xp.zeros_like(path)
    held = Held(
        pad(path, problem.length), *pad((multiplier, (nothing, nothing), cov, *moments), problem.length, repeat=False)
    )
    if problem._form.has_gaussian_posterior:  # Its information is the same everywhere.
        return held
    score, defect = _pull(problem, held)
    pulled = pad(quadratic, problem.length)._replace(score=score)
    if pulled.pair is None:
        pulled = pulled._replace(defect=defect, noise=xp.zeros_like(defect))
    else:
        pulled = pulled._replace(pair=(xp.zeros_like(pulled.pair[0]), pulled.pair[1]))
    newton = take(maximise(as_batch(pulled, width), problem._count)[1], 0)
    return held._replace(response=(newton.path, newton.multiplier))
