"""A deterministic filter that replaces each step's posterior by a Gaussian about its mode.

It gives the paths from which the mode of the whole path is sought, and the guide that uses no later observations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._model.distributions.counts import Count
from ..._model.distributions.gaussians import gaussian_mean
from ..._numerics.ascent import Proposal, Termination, ascend, propose_dense
from ..._numerics.linalg import (
    diagonal,
    factorise,
    factorise_covariance,
    gram,
    matmul,
    row_products,
    sandwich,
    value_score_information,
    wrap,
)
from ..._numerics.trees import select, take
from ..._numerics.types import Matrix, Paths, Vector, Vectors
from ..problem import Problem
from .multistart import dispersed_normals, dispersed_starts, is_real_mass, with_median_path
from .state_equation import Stage, noise_precision, state_mean, state_root

# One step's search need only reach the right basin: this many standard errors, before a last Newton step. The limit
# on evaluations lets a line search halve a step that is 1e9 times too long, and still converge.
_TOLERANCE, _MAX_EVALUATIONS = 0.2, 60
# A start whose mode lies this many nats below the central one's is dropped, or a vague prior would send the filter
# where no later data could bring it back. It is a judgement: far more than the next observations usually overturn.
_HOPELESS = 20.0
# A count's state is usually a log or logit, for which this is wide. Other data add their range and their offset.
_LOG_SCALE_WIDTH = 3.0

Belief = tuple[Vector, Matrix]  # The mean and covariance of the state before a window of a stream.


class _StepModes(NamedTuple):
    """What each of n searches found at one step."""

    mean: Float[Array, "n p"]
    cov: Float[Array, "n p p"]
    log_density: Float[Array, " n"]  # Minus infinity where the search failed.
    log_mass: Float[Array, " n"]


def _diffuse_width(problem: Problem) -> Array | float:
    """A standard deviation that stands in for a diffuse one. It shapes only the starts, never a result."""
    if problem.diffuse is None or isinstance(problem.observation(*problem.example), Count):
        return _LOG_SCALE_WIDTH
    y = problem.steps.y
    expected = gaussian_mean(problem.initial())
    return _LOG_SCALE_WIDTH + jnp.nan_to_num(jnp.nanmax(y) - jnp.nanmin(y) + jnp.abs(jnp.nanmean(y) - expected.sum()))


def _run(
    problem: Problem,
    centres: Vectors,
    starts: Float[Array, "T n p"],
    choose: Callable[[_StepModes], tuple[Array, Any]],
    before: Belief | None = None,
) -> tuple[Vectors, Vectors, Any]:
    """Each step's mode and standard errors, and what `choose` says besides the index of the search to follow.

    `centres` shift the prediction and `starts` begin the searches, both in the prediction's standard deviations.
    """

    width = _diffuse_width(problem)

    def forward_step(belief: tuple[Vector, Matrix], scanned: tuple) -> tuple[tuple[Vector, Matrix], tuple]:
        (parent, cov), (stage, centre, starts) = belief, scanned
        jacobian, predicted = jax.jacfwd(lambda x: (state_mean(problem, x, stage),) * 2, has_aux=True)(parent)
        noise_root = (
            state_root(problem, parent, stage) * jnp.where(noise_precision(problem, stage) == 0, width, 1)[None]
        )
        root = factorise_covariance(sandwich(jacobian, cov) + gram(noise_root)).root

        def log_density(z: Vector) -> Array:
            return problem.log_observation(predicted + matmul(root, z), stage.step) - 0.5 * jnp.sum((z - centre) ** 2)

        def propose(z: Vector) -> Proposal:
            value, score, information = value_score_information(log_density, z)
            return propose_dense(z, value, score, information, information)._replace(extra=(value, information))

        def search(start: Vector) -> _StepModes:
            found = ascend(propose, start, _TOLERANCE, _MAX_EVALUATIONS)
            value, factors = found.extra[0], factorise(found.extra[1])
            definite = factors.is_positive_definite
            value = jnp.where((found.status != Termination.NOT_CONVERGED) & jnp.isfinite(value), value, -jnp.inf)
            cov = gram(jnp.where(definite, row_products(root, factors.whitener), root))
            mass = jnp.where(definite, value - 0.5 * factors.log_determinant, -jnp.inf)
            return _StepModes(predicted + matmul(root, found.mode), cov, value, mass)

        modes = jax.vmap(search)(starts)
        index, verdict = choose(modes)
        mean, cov = take(modes[:2], index)
        return (mean, cov), (mean, jnp.sqrt(diagonal(cov)), verdict)

    stages = Stage.all(problem)
    start = state_mean(problem, problem.example[0], take(stages, 0)), jnp.zeros((problem.size,) * 2, problem.dtype)
    start = start if before is None else select(problem.steps.k[0] == 0, start, before)
    return jax.lax.scan(forward_step, start, (stages, centres, starts))[1]


def starting_paths(problem: Problem, num_dispersed: int) -> Paths:
    """The filter's path, a constant one, and the paths of filters whose predictions and searches are perturbed."""

    def choose(modes: _StepModes) -> tuple[Array, None]:
        central, dispersed = modes.log_density
        return (dispersed > central - _HOPELESS).astype(jnp.int32), None

    def follow(centres: Vectors, starts: Vectors) -> Vectors:
        return _run(problem, centres, jnp.stack([0 * starts, starts], axis=1), choose)[0]

    normals = dispersed_normals(problem, num_dispersed)
    return with_median_path(jax.vmap(follow)(normals, dispersed_starts(normals)))


def filter_modes(
    problem: Problem, num_dispersed: int, before: Belief | None = None
) -> tuple[Vectors, Vectors, Bool[Array, " T"]]:
    """Each state's mode given the data so far, its standard errors, and where another mode carries real mass."""

    def choose(modes: _StepModes) -> tuple[Array, Array]:
        best = jnp.argmax(modes.log_density)
        offsets = wrap(modes.mean - modes.mean[best][None], problem.period)
        distinct = jnp.any(offsets**2 > diagonal(modes.cov[best])[None], axis=1)
        return best, jnp.any(distinct & is_real_mass(modes.log_mass - modes.log_mass[best]))

    starts = dispersed_starts(dispersed_normals(problem, num_dispersed))
    return _run(problem, starts[0], jnp.swapaxes(starts, 0, 1), choose, before)
