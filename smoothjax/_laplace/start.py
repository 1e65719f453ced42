"""Paths from which to seek the mode."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inference.modes.multistart import dispersed_normals, dispersed_starts, with_median_path
from .._inference.problem import Problem, Step
from .._model.distributions.continuous import MultivariateNormal, Normal, StudentT
from .._numerics.ascent import Proposal, ascend, propose_dense
from .._numerics.batching import any_in_batch
from .._numerics.linalg import diagonal, factorise, matmul, value_score_information
from .._numerics.trees import select
from .._numerics.types import Matrix, Paths, Vector, Vectors
from .joint import absolute

# A user-defined distribution promises no moments, so they are taken from this many draws. The keys are fixed, so the
# method stays deterministic.
_DRAWS = 15
# One step's search need only reach the right basin: this many standard errors, in at most this many evaluations.
_TOLERANCE, _MAX_EVALUATIONS = 0.5, 60
# A dispersed start this many nats below the central one is out of reach of those evaluations, as where a vague prior
# meets an exponential, or outside the support.
_HOPELESS = 1e6


def _centre_and_spread(distribution: Any, otherwise: Vector) -> tuple[Vector, Vector]:
    if isinstance(distribution, MultivariateNormal):
        return distribution.mean, jnp.sqrt(diagonal(distribution.cov))
    if isinstance(distribution, Normal | StudentT):
        centre, spread = (
            jnp.broadcast_to(x, distribution.shape).ravel() for x in (distribution.loc, distribution.scale)
        )
        return centre, spread
    if not hasattr(distribution, "sample"):
        return otherwise, jnp.zeros_like(otherwise)
    draws = jax.vmap(distribution.sample)(jax.random.split(jax.random.key(0), _DRAWS)).reshape(_DRAWS, -1)
    centre = jnp.median(draws, axis=0)
    return centre.astype(otherwise.dtype), jnp.abs(draws - centre[None]).mean(axis=0).astype(otherwise.dtype)


def starting_paths(problem: Problem, num_dispersed: int) -> Paths:
    """A rough filter's path, a constant one, and the paths of filters whose searches start from dispersed points."""
    first = _centre_and_spread(problem.initial(), problem.example[0])
    normals = dispersed_normals(problem, num_dispersed)
    paths = jax.vmap(lambda *each: _follow_data(problem, first, *each))(normals, dispersed_starts(normals))
    return with_median_path(paths)


def _follow_data(problem: Problem, first: tuple[Vector, Vector], normals: Vectors, starts: Vectors) -> Vectors:
    """A Gaussian filter that needs only log densities: it seeks the mode of each pair (x[k-1], x[k]) in turn.

    `normals` move each step's belief by its standard deviations, and `starts` move the search by the transition's.
    """
    size = problem.size

    def forward_step(
        belief: tuple[Vector, Matrix], scanned: tuple[Step, Step, Vector, Vector]
    ) -> tuple[tuple[Vector, Matrix], Vector]:
        (mean, precision), (step, transition_step, normal, offset) = belief, scanned

        def log_density(pair: Float[Array, " 2*p"]) -> Array:
            parent, x = pair[:size], pair[size:]
            prior = jax.lax.cond(
                step.k == 0, lambda: problem.log_initial(x), lambda: problem.log_transition(x, parent, transition_step)
            )
            return prior + problem.log_observation(x, step) - 0.5 * (parent - mean) @ matmul(precision, parent - mean)

        def curvature(pair: Array) -> tuple[Array, Array, Array]:
            value, score, information = value_score_information(log_density, pair)
            definite = factorise(information).is_positive_definite
            return value, score, jax.lax.cond(any_in_batch(~definite), absolute, lambda m: m, information)

        def propose(pair: Array) -> Proposal:
            value, score, information = curvature(pair)
            return propose_dense(pair, value, score, information, information)

        centre, spread = select(step.k == 0, first, _centre_and_spread(problem.transition(mean, transition_step), mean))
        central, dispersed = (jnp.concatenate([mean, centre + by * spread]) for by in (0, offset))
        start = jnp.where(log_density(dispersed) > log_density(central) - _HOPELESS, dispersed, central)
        pair = ascend(propose, start, _TOLERANCE, _MAX_EVALUATIONS).mode
        factors = factorise(curvature(pair)[2])
        root, usable = factors.root[size:, size:], factors.is_positive_definite
        x = pair[size:] + jnp.where(usable, matmul(factors.whitener[size:, size:].T, normal), 0)
        return (x, jnp.where(usable, matmul(root, root.T), precision)), pair[size:]

    start = first[0], jnp.eye(size, dtype=problem.dtype)
    return jax.lax.scan(forward_step, start, (problem.steps, problem.transition_steps, normals, starts))[1]
