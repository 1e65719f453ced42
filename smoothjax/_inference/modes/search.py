"""The mode of the whole path, for a model with Gaussian states, found in the space of its noises."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.ascent import Proposal, ascend, resolution
from ..._numerics.batching import any_in_batch
from ..._numerics.linalg import diagonal, factorise, gram, matmul, negative_part, wrap
from ..._numerics.trees import select, take
from ..._numerics.types import Paths, Vector, Vectors
from ..problem import Problem
from .gaussian_filter import starting_paths
from .multistart import Mode, Modes, search_from
from .recombination import Trellis
from .riccati import Expansion, Policy, Trajectory, backward_recursion, expand, path_stderr, roll_out
from .state_equation import Stage, noise_precision, parents_of, state_mean, state_root

# For callers that need only the mode's basin and spread: a hundredth of a standard error, which float32 can reach,
# and the iteration limit that `Laplace` has by default.
ROUGH_TOLERANCE, MAX_ITERATIONS = 1e-2, 300


def prior_centre(problem: Problem) -> Trajectory:
    """A constant path. From any path, one Newton step reaches the mode of a Gaussian posterior."""
    centre = state_mean(problem, problem.example[0], take(Stage.all(problem), 0))
    path = jnp.broadcast_to(centre, (problem.length, problem.size))
    return Trajectory(path, jnp.zeros_like(path))


def _convex_policy(problem: Problem, trajectory: Trajectory, expansion: Expansion) -> Policy:
    """Gauss-Newton, with negative curvature reflected: in the tail of a Student-t that step goes to the observation."""
    information = expansion.information - 2 * negative_part(expansion.information)
    return backward_recursion(problem, trajectory, expansion._replace(information=information), exact=False)


def _search(problem: Problem, start: Vectors, tolerance: float, limit: Array) -> Mode:
    def propose(point: Float[Array, "2 T p"]) -> Proposal:
        trajectory = Trajectory(*point)
        expansion = expand(problem, trajectory)
        exact = backward_recursion(problem, trajectory, expansion, exact=True)
        definite = exact.definite.all()
        policy = jax.lax.cond(
            any_in_batch(~definite),
            lambda: select(definite, exact, _convex_policy(problem, trajectory, expansion)),
            lambda: exact,
        )
        newton = jnp.where(definite, policy.noise_step, jnp.nan)
        spacing = resolution(trajectory.path, diagonal(policy.information))
        value = expansion.log_density.sum()
        return Proposal(value, policy.noise_score, newton, policy.noise_step, spacing, extra=(expansion, policy))

    def retract(point: Float[Array, "2 T p"], here: Proposal, step: Vectors) -> Float[Array, "2 T p"]:
        return jnp.stack(roll_out(problem, Trajectory(*point), here.extra[1].noise.gain, step))

    # A start need not be feasible. One Gauss-Newton step finds noises that lead close to it.
    rough = Trajectory(start, jnp.zeros_like(start))
    policy = _convex_policy(problem, rough, expand(problem, rough))
    feasible = jnp.stack(roll_out(problem, rough, policy.noise.gain, policy.noise_step))
    found = ascend(propose, feasible, tolerance, limit, retract)
    expansion, policy = found.extra
    # Where the model fails, the start shows at which step; the recursions would have spread NaN over all of them.
    path, noise = select(jnp.isfinite(found.mode).all(), Trajectory(*found.mode), rough)
    log_mass = expansion.log_density - 0.5 * policy.noise.log_determinant
    stderr = path_stderr(expansion, policy)
    return Mode(path, noise, expansion.log_density, log_mass, stderr, found.status, found.iterations)


def _trellis(problem: Problem, paths: Paths, slack: Vectors) -> Trellis:
    def one(states: Vectors, parents: Vectors, slack: Vector, stage: Stage) -> Array:
        def from_parent(parent: Vector) -> Array:
            factors = factorise(gram(state_root(problem, parent, stage)) + jnp.diag(slack**2))
            residuals = wrap(states - state_mean(problem, parent, stage)[None], problem.period)
            residuals *= noise_precision(problem, stage)[None]
            return -0.5 * (jnp.sum(matmul(factors.whitener, residuals.T) ** 2, axis=0) + factors.log_determinant)

        return jax.vmap(from_parent)(parents) + jax.vmap(problem.log_observation, (0, None))(states, stage.step)[None]

    return jax.vmap(one, (1, 1, 0, 0))(paths, jax.vmap(parents_of)(paths), slack, Stage.all(problem))


def find_path_modes(
    problem: Problem,
    num_dispersed: int,
    tolerance: float = ROUGH_TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    first_start: Vectors | None = None,
) -> Modes:
    """`problem` must be detached: the search has no derivative."""
    starts = starting_paths(problem, num_dispersed)
    if first_start is not None:
        starts = jnp.concatenate([first_start[None], starts])
    search = jax.jit(lambda start, limit: _search(problem, start, tolerance, limit))
    return search_from(starts, search, functools.partial(_trellis, problem), max_iterations, problem.period)
