"""Laplace's approximation over the noises, for Gaussian states with additive noise, which may be singular.

Where the noise has a density, the map from noises to states has a constant determinant, so this gives the same
answer as the approximation over the states.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inference.chain import is_lost_in_rounding
from .._inference.modes.riccati import Trajectory, backward_recursion, expand, path_covariances, roll_out
from .._inference.modes.search import find_path_modes, prior_centre
from .._inference.modes.state_equation import (
    Stage,
    has_gaussian_posterior,
    is_undetermined,
    parents_of,
    state_mean,
    unrooted_cov,
)
from .._inference.problem import Problem
from .._model.status import is_fatal, with_diffuse_failure
from .._numerics.ascent import Termination
from .._numerics.linalg import diagonal, matmul, wrap
from .._numerics.trees import detach, select
from .._numerics.types import Paths, Vector, Vectors
from .approximation import Approximation, model_status, search_status

# The mode is differentiated through Newton's steps from it, not through the search. Two steps make its first three
# derivatives exact, and a third pass evaluates the Hessian there.
_PASSES = 3


def approximate(problem: Problem, num_dispersed: int, tolerance: float, max_iterations: int) -> Approximation:
    fixed, stages = detach(problem), Stage.all(problem)
    if has_gaussian_posterior(problem):
        start, termination, iterations = prior_centre(fixed), jnp.int32(Termination.CONVERGED), jnp.int32(1)
        ambiguous = jnp.zeros(problem.length, bool)
    else:
        best, ambiguous, _ = find_path_modes(fixed, num_dispersed, tolerance, max_iterations)
        start, termination, iterations = Trajectory(best.path, best.noise), best.status, best.iterations  # pyright: ignore
    extra = jax.vmap(unrooted_cov, (None, 0, 0))(problem, parents_of(start.path), stages)

    def newton_step(carry: tuple, _: None) -> tuple[tuple, None]:
        trajectory = carry[0]
        expansion = expand(problem, trajectory)
        policy = backward_recursion(problem, trajectory, expansion, exact=True, extra_cov=extra)
        shift = None if extra is None else jax.vmap(matmul)(extra, policy.multiplier)
        moved = roll_out(problem, trajectory, policy.noise.gain, policy.noise_step, shift)
        sound = (termination == Termination.CONVERGED) & jnp.isfinite(moved.path).all()
        return (select(sound, moved, trajectory), (trajectory, expansion, policy)), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(newton_step, (start, None), None)[0][1])
    (_, ((mode, _), expansion, policy)), _ = jax.lax.scan(newton_step, (start, blank), length=_PASSES)
    cov, lag_one_cov = path_covariances(expansion, policy, extra)
    log_likelihood = jnp.sum(expansion.log_density - 0.5 * policy.noise.log_determinant)
    if extra is not None:
        log_likelihood -= 0.5 * jnp.sum(policy.multiplier * jax.vmap(matmul)(extra, policy.multiplier))

    def draw(normals: Float[Array, "T p n"]) -> Paths:
        return jax.vmap(draw_one, -1)(normals)

    def draw_one(normals: Vectors) -> Vectors:
        """Draws of the Gaussian; but where a step has a noiseless component, they follow its true equation."""

        def forward_step(offset: Vector, scanned: tuple) -> tuple[Vector, Vector]:
            here, noise, parent, stage, normal = scanned
            drift = wrap(
                state_mean(problem, parent + offset, stage) - state_mean(problem, parent, stage), problem.period
            )
            drift = jnp.where(jnp.all(diagonal(here.root) != 0), matmul(here.jacobian, offset), drift)
            offset = drift + matmul(here.root, matmul(noise.whitener.T, normal) - matmul(noise.gain, drift))
            return offset, offset

        scanned = expansion, policy.noise, parents_of(mode), stages, normals
        return mode + jax.lax.scan(forward_step, jnp.zeros_like(mode[0]), scanned)[1]

    known, indefinite = detach(expansion), ~policy.definite
    terms = known.log_density + 0 * known.defect.sum(axis=1)  # NaN where the transition is.
    status = model_status(fixed, detach(mode), terms, allows_noiseless=True)
    undetermined = is_undetermined(problem, policy.information[0]) & ~is_fatal(status).any()
    # The recursion runs backwards, so it fails first at the latest such step.
    first_indefinite = indefinite & ~jnp.append(indefinite[1:], False)
    return Approximation(
        mode=mode,
        cov=cov,
        lag_one_cov=lag_one_cov,
        log_likelihood=log_likelihood,
        draw=draw,
        iterations=iterations,
        model_status=with_diffuse_failure(status, undetermined),
        search_status=search_status(termination, policy.noise_score * policy.noise_step, first_indefinite),
        indefinite=indefinite.any(),
        imprecise=is_lost_in_rounding(policy.information, cov),
        ambiguous=ambiguous,
    )
