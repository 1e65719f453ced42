"""Paths from which to seek the mode."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inference.problem import Problem, Step
from .._model.distributions.continuous import Continuous, MultivariateNormal
from .._numerics.ascent import Proposal, ascend, propose_dense
from .._numerics.linalg import factorise, matmul, value_score_information
from .._numerics.types import Matrix, Vector, Vectors
from .joint import absolute


def _centre(distribution: Any, otherwise: Vector) -> Vector:
    if isinstance(distribution, Continuous):
        centre = distribution.mean if isinstance(distribution, MultivariateNormal) else distribution.loc
        return jnp.broadcast_to(centre, distribution.shape).ravel()
    if not hasattr(distribution, "sample"):
        return otherwise
    # A foreign distribution promises no mean. The keys are fixed, so the method stays deterministic.
    draws = jax.vmap(distribution.sample)(jax.random.split(jax.random.key(0), 15))
    return jnp.median(draws, axis=0).ravel().astype(otherwise.dtype)


def starting_paths(problem: Problem) -> Float[Array, "2 T p"]:
    """A rough filter's path, which follows the data, and a constant one, which no outlier can lead astray."""
    first = _centre(problem.initial(), problem.example[0])
    followed = _follow_data(problem, first)
    return jnp.stack([followed, jnp.broadcast_to(jnp.nanmedian(followed, axis=0), followed.shape)])


def _follow_data(problem: Problem, first: Vector) -> Vectors:
    """A Gaussian filter that needs only log densities: it seeks the mode of each pair (x[k-1], x[k]) in turn."""
    size = problem.size

    def forward_step(belief: tuple[Vector, Matrix], scanned: tuple[Step, Step]) -> tuple[tuple[Vector, Matrix], Vector]:
        (mean, precision), (step, transition_step) = belief, scanned

        def log_density(pair: Float[Array, " 2*p"]) -> Array:
            parent, x = pair[:size], pair[size:]
            prior = jax.lax.cond(
                step.k == 0, lambda: problem.log_initial(x), lambda: problem.log_transition(x, parent, transition_step)
            )
            return prior + problem.log_observation(x, step) - 0.5 * (parent - mean) @ matmul(precision, parent - mean)

        def curvature(pair: Array) -> tuple[Array, Array, Array]:
            value, score, information = value_score_information(log_density, pair)
            definite = factorise(information).is_positive_definite
            return value, score, jax.lax.cond(definite, lambda m: m, absolute, information)

        def propose(pair: Array) -> Proposal:
            value, score, information = curvature(pair)
            return propose_dense(pair, value, score, information, information)

        start = jnp.concatenate(
            [mean, jnp.where(step.k == 0, first, _centre(problem.transition(mean, transition_step), mean))]
        )
        pair = ascend(propose, start, 0.5, 60).mode
        factors = factorise(curvature(pair)[2])
        root = factors.root[size:, size:]
        usable = factors.is_positive_definite
        return (pair[size:], jnp.where(usable, matmul(root, root.T), precision)), pair[size:]

    return jax.lax.scan(
        forward_step, (first, jnp.eye(size, dtype=problem.dtype)), (problem.steps, problem.transition_steps)
    )[1]
