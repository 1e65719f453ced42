"""A deterministic filter that replaces each step's posterior by a Gaussian about its mode.

It gives the paths from which the mode of the whole path is sought, and the guide that uses no later observations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._model.distributions.continuous import MultivariateNormal, Normal, StudentT
from .._model.distributions.counts import Count
from .._model.distributions.gaussians import gaussian_mean
from .._numerics.ascent import Proposal, Termination, ascend, propose_dense
from .._numerics.control import map_or_single, scan
from .._numerics.linalg import (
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
from .._numerics.trees import join, namespace, select, take
from .._numerics.types import Matrix, Paths, Scalar, Vector, Vectors
from .._problem.problem import Problem
from .._problem.state_equation import Row, noise_precision, state_mean, state_root
from .._staging.padding import pad, trim
from .._staging.stage import stage
from .expansion import log_move
from .multistart import NUM_DISPERSED, dispersed_normals, dispersed_starts, is_real_mass

# One step's search need only reach the right basin: this many standard errors, before a last Newton step. The limit
# on evaluations lets a line search halve a step that is 1e9 times too long, and still converge.
_TOLERANCE, _MAX_EVALUATIONS = 0.2, 60
# A start whose mode lies this many nats below the central one's is dropped, or a vague prior would send the filter
# where no later data could bring it back. That is far more than the next observations usually overturn.
_HOPELESS = 20.0
# A count's state is usually a log or logit, for which this is wide. Other data add their range and their offset.
_LOG_SCALE_WIDTH = 3.0
# A user's own distribution promises no moments, so they are taken from this many draws, with fixed keys.
_DRAWS = 15

Belief = tuple[Vector, Matrix]  # The mean and covariance of the state before a window of a stream.


class _StepModes(NamedTuple):
    """What each of n searches found at one step."""

    mean: Float[Array, "n p"]
    cov: Float[Array, "n p p"]
    log_density: Float[Array, " n"]  # Minus infinity where the search failed.
    log_mass: Float[Array, " n"]


def _diffuse_width(problem: Problem) -> Array | float:
    """A standard deviation that stands in for a diffuse one. It shapes only the starts, never a result."""
    if problem.diffuse is None or issubclass(problem._form.observation.kind or object, Count):
        return _LOG_SCALE_WIDTH
    y = problem.steps.y
    expected = gaussian_mean(problem.initial())
    return _LOG_SCALE_WIDTH + jnp.nan_to_num(jnp.nanmax(y) - jnp.nanmin(y) + jnp.abs(jnp.nanmean(y) - expected.sum()))


def _centre_and_spread(distribution: Any, otherwise: Vector) -> tuple[Vector, Vector]:
    if isinstance(distribution, MultivariateNormal):
        return distribution.mean, jnp.sqrt(diagonal(distribution.cov))
    if isinstance(distribution, Normal | StudentT):
        return tuple(jnp.broadcast_to(x, distribution.shape).ravel() for x in (distribution.loc, distribution.scale))  # pyright: ignore
    if not hasattr(distribution, "sample"):
        return otherwise, jnp.ones_like(otherwise)
    draws = jax.vmap(distribution.sample)(jax.random.split(jax.random.key(0), _DRAWS)).reshape(_DRAWS, -1)
    centre = jnp.median(draws, axis=0)
    return centre.astype(otherwise.dtype), jnp.abs(draws - centre[None]).mean(axis=0).astype(otherwise.dtype)


class _Prediction(NamedTuple):
    """The state is `origin + basis @ z`. The last p entries of z move it by about a standard deviation each."""

    origin: Vector
    basis: Float[Array, "p n"]
    log_density: Callable[[Float[Array, " n"]], Scalar]


def _gaussian_prediction(problem: Problem, belief: Belief, row: Row, shift: Vector) -> _Prediction:
    jacobian, predicted = jax.jacfwd(lambda x: (state_mean(problem, x, row),) * 2, has_aux=True)(belief[0])
    widths = jnp.where(noise_precision(problem, row) == 0, _diffuse_width(problem), 1)
    noise_root = state_root(problem, belief[0], row) * widths[None]
    root = factorise_covariance(sandwich(jacobian, belief[1]) + gram(noise_root)).root
    return _Prediction(predicted, root, lambda z: -0.5 * jnp.sum((z - shift) ** 2))


def _joint_prediction(problem: Problem, belief: Belief, row: Row, shift: Vector) -> _Prediction:
    """For a transition that has only a density: the previous state is sought along with this one."""
    (mean, cov), size = belief, problem.size
    both = problem.initial(), problem.transition(mean, row.transition_step)
    centre, spread = select(row.step.k == 0, *(_centre_and_spread(each, mean) for each in both))
    root = factorise_covariance(cov).root

    def log_density(z: Array) -> Scalar:
        parent = mean + matmul(root, z[:size])
        return log_move(problem, centre + spread * z[size:], parent, row) - 0.5 * jnp.sum((z[:size] - shift) ** 2)

    return _Prediction(centre, jnp.pad(jnp.diag(spread), ((0, 0), (size, 0))), log_density)


def _run(
    problem: Problem,
    over_noises: bool,
    shifts: Vectors,
    starts: Float[Array, "T n p"],
    choose: Callable[[_StepModes], tuple[Array, Any]],
    before: Belief | None = None,
) -> tuple[Vectors, Vectors, Any]:
    """Each step's mode and standard errors, and what `choose` says besides the index of the search to follow.

    `shifts` move the prediction and `starts` begin the searches, both in the prediction's standard deviations.
    """

    def forward_step(belief: Belief, scanned: tuple) -> tuple[Belief, tuple]:
        row, shift, starts = scanned
        origin, basis, log_prior = (_gaussian_prediction if over_noises else _joint_prediction)(
            problem, belief, row, shift
        )

        def log_density(z: Array) -> Array:
            return problem.log_observation(origin + matmul(basis, z), row.step) + log_prior(z)

        def propose(z: Array) -> Proposal:
            value, score, information = value_score_information(log_density, z)
            return propose_dense(z, value, score, information, information)._replace(extra=(value, information))

        def search(start: Vector) -> _StepModes:
            ascent = ascend(propose, jnp.pad(start, (basis.shape[1] - len(start), 0)), _TOLERANCE, _MAX_EVALUATIONS)
            value, factors = ascent.extra[0], factorise(ascent.extra[1])
            definite = factors.is_positive_definite
            value = jnp.where((ascent.status != Termination.NOT_CONVERGED) & jnp.isfinite(value), value, -jnp.inf)
            cov = gram(jnp.where(definite, row_products(basis, factors.whitener), basis))
            mass = jnp.where(definite, value - 0.5 * factors.log_determinant, -jnp.inf)
            return _StepModes(origin + matmul(basis, ascent.mode), cov, value, mass)

        modes = jax.vmap(search)(starts)
        index, verdict = choose(modes)
        mean, cov = take(modes[:2], index)
        return (mean, cov), (mean, jnp.sqrt(diagonal(cov)), verdict)

    start = _centre_and_spread(problem.initial(), problem.example[0])[0], jnp.zeros((problem.size,) * 2, problem.dtype)
    start = start if before is None else select(problem.steps.k[0] == 0, start, before)
    return scan(forward_step, start, (Row.all(problem), shifts, starts), problem._count)[1]


@stage
def _filter_paths(problem: Problem, over_noises: bool, normals: Paths, starts: Paths) -> Paths:
    problem = problem.factored()

    def choose(modes: _StepModes) -> tuple[Array, None]:
        central, dispersed = modes.log_density
        return (dispersed > central - _HOPELESS).astype(jnp.int32), None

    def follow(own: tuple[Vectors, Vectors]) -> Vectors:
        return _run(problem, over_noises, own[0], jnp.stack([0 * own[1], own[1]], axis=1), choose)[0]

    return map_or_single(follow, (normals, starts))


def starting_paths(problem: Problem, num_dispersed: int, over_noises: bool) -> Paths:
    """The filter's path; those of filters whose predictions and searches are perturbed; and a constant one at the
    first's median, which no outlier can lead astray."""
    normals = dispersed_normals(problem, num_dispersed)
    paths = trim(_filter_paths(problem, over_noises, normals, dispersed_starts(normals)), problem._count, axis=1)
    xp = namespace(paths)
    median = xp.nanmedian(xp.where(xp.isnan(paths[0]).all(axis=0)[None], 0, paths[0]), axis=0)
    return pad(join(paths, xp.broadcast_to(median, paths[:1].shape)), problem.length, axis=1)


@stage
def filter_modes(problem: Problem, before: Belief | None) -> tuple[Vectors, Vectors, Bool[Array, " T"]]:
    """Each state's mode given the data so far, its standard errors, and where another mode carries real mass."""
    problem, form = problem.factored(), problem._form

    def choose(modes: _StepModes) -> tuple[Array, Array]:
        best = jnp.argmax(modes.log_density)
        offsets = wrap(modes.mean - modes.mean[best][None], problem.period)
        distinct = jnp.any(offsets**2 > diagonal(modes.cov[best])[None], axis=1)
        return best, jnp.any(distinct & is_real_mass(modes.log_mass - modes.log_mass[best]))

    has_one_mode = form.has_gaussian_likelihood or form.observation.is_log_concave
    starts = dispersed_starts(dispersed_normals(problem, 0 if has_one_mode else NUM_DISPERSED))
    return _run(problem, True, starts[0], starts.swapaxes(0, 1), choose, before)
