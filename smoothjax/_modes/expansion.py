"""The model along whole paths, as the arrays that the information filter takes.

Gaussian states are expanded in their noises, which may then be singular. Any other is expanded in the states. Where
the noise is additive the two agree, since the map from noises to states has a constant determinant.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._gaussian.information import Newton, Policy, Quadratic
from .._numerics.control import map_or_single, scan
from .._numerics.linalg import absolute, factorise, gram, matmul, row_sums, value_score_information, wrap
from .._numerics.trees import namespace, previous
from .._numerics.types import Matrix, Paths, Scalar, Vector, Vectors
from .._problem.problem import Problem
from .._problem.state_equation import Row, noise_precision, state_mean, state_root
from .._staging.stage import stage
from .recombination import Trellis


class Trajectory(NamedTuple):
    """States; and for Gaussian ones, the standard normal noises and the multipliers of the state equation.

    It is feasible if the noises produce the states.
    """

    path: Vectors
    noise: Vectors
    multiplier: Vectors

    @staticmethod
    def through(path: Vectors) -> "Trajectory":
        return Trajectory(path, *[namespace(path).zeros_like(path)] * 2)


def next_state(problem: Problem, parent: Vector, noise: Vector, row: Row) -> Vector:
    return state_mean(problem, parent, row) + matmul(state_root(problem, parent, row), noise)


def log_move(problem: Problem, x: Vector, parent: Vector, row: Row) -> Scalar:
    """The state's log density. Outside a user's support one is NaN, and after a `where` so would its derivative be."""
    first, later = lambda: problem.log_initial(x), lambda: problem.log_transition(x, parent, row.transition_step)
    if problem._form.initial.kind and problem._form.transition.kind:
        return jnp.where(row.step.k == 0, first(), later())
    return jax.lax.cond(row.step.k == 0, first, later)


def observation_terms(problem: Problem, x: Vector, row: Row) -> tuple[Scalar, Vector, Matrix]:
    return value_score_information(lambda x: problem.log_observation(x, row.step), x)


def pair_terms(problem: Problem, x: Vector, parent: Vector, row: Row) -> tuple[Scalar, Array, Array]:
    size = problem.size
    return value_score_information(lambda z: log_move(problem, z[size:], z[:size], row), jnp.concatenate([parent, x]))


def bend(problem: Problem, move: Callable[[Vector], Vector], parent: Vector, multiplier: Vector) -> Matrix | None:
    """The transition's curvature, weighted by the multipliers, which makes the Hessian exact."""
    if problem._form.transition.is_linear:
        return None
    return -jax.hessian(lambda z: jnp.sum(multiplier * move(z)))(parent)


@stage
def expand(problem: Problem, trajectories: Trajectory, over_noises: bool) -> Quadratic:
    """For each of several, along a leading axis."""
    problem = problem.factored()

    def one(here: Trajectory, parent: Vector, row: Row) -> Quadratic:
        (x, noise, multiplier), (value, *terms) = here, observation_terms(problem, here.path, row)
        if not over_noises:
            moved, *pair = pair_terms(problem, x, parent, row)
            # The integral over a flat noise has the normal density's constant, which a standard one's cancels.
            value += moved + 0.5 * problem.size * math.log(2 * math.pi)
            return Quadratic(value, *terms, None, None, None, None, None, pair=tuple(pair))  # pyright: ignore

        def move(parent: Vector) -> Vector:
            return next_state(problem, parent, noise, row)

        jacobian, moved = jax.jacfwd(lambda z: (move(z),) * 2, has_aux=True)(parent)
        precision, defect = noise_precision(problem, row), wrap(moved - x, problem.period)
        value -= 0.5 * row_sums(precision * noise**2)
        root, curvature = state_root(problem, parent, row), bend(problem, move, parent, multiplier)
        return Quadratic(value, *terms, jacobian, root, defect, noise, precision, curvature)  # pyright: ignore

    return map_or_single(lambda each: jax.vmap(one)(each, previous(each.path), Row.all(problem)), trajectories)


def convexified(quadratic: Quadratic) -> Quadratic:
    """Gauss-Newton, with negative curvature reflected: in the tail of a Student-t that step goes to the observation."""
    curvature, pair = quadratic.curvature, quadratic.pair
    return quadratic._replace(
        information=absolute(quadratic.information),
        curvature=None if curvature is None else namespace(curvature).zeros_like(curvature),
        pair=pair and (pair[0], absolute(pair[1])),
    )


def step_along(
    problem: Problem, start: Trajectory, policy: Policy, newton: Newton, share: Float[Array, " n"]
) -> Trajectory:
    """Each trajectory after its share of Newton's step. One that was feasible stays so."""
    share = share[:, None, None]
    multiplier = start.multiplier + share * (newton.multiplier - start.multiplier)
    if problem._form.transition.is_linear or policy.multiplier is None:
        return Trajectory(start.path + share * newton.path, start.noise + share * newton.noise, multiplier)
    return Trajectory(*_roll_out(problem, start[:2], policy.noise.gain, share * policy.noise_step), multiplier)


@stage
def _roll_out(problem: Problem, references: tuple[Paths, Paths], gains: Array, steps: Paths) -> tuple[Paths, Paths]:
    """Simulate a nonlinear transition from noises that are moved by `steps`, and corrected for the states' drift.

    Without that feedback, unstable dynamics would amplify the step.
    """
    problem = problem.factored()

    def forward_step(parent: Vector, scanned: tuple) -> tuple[Vector, tuple[Vector, Vector]]:
        ((x, noise), gain, step), row = scanned
        drift = wrap(next_state(problem, parent, noise, row) - x, problem.period)
        change = step - matmul(gain, drift)
        x = x + (drift + matmul(state_root(problem, parent, row), change))
        return x, (x, noise + change)

    def one(own: tuple) -> tuple[Vectors, Vectors]:
        return scan(forward_step, own[0][0][0], (own, Row.all(problem)), problem._count)[1]

    return map_or_single(one, (references, gains, steps))


@stage
def path_trellis(problem: Problem, paths: Paths, slack: Vectors, over_noises: bool) -> Trellis:
    """A noiseless transition is blurred by the standard deviations `slack`."""
    problem = problem.factored()

    def one(states: Vectors, parents: Vectors, slack: Vector, row: Row) -> Array:
        def from_parent(parent: Vector) -> Array:
            if not over_noises:
                return jax.vmap(log_move, (None, 0, None, None))(problem, states, parent, row)
            factors = factorise(gram(state_root(problem, parent, row)) + jnp.diag(slack**2))
            residuals = wrap(states - state_mean(problem, parent, row)[None], problem.period)
            residuals *= noise_precision(problem, row)[None]
            return -0.5 * (jnp.sum(matmul(factors.whitener, residuals.T) ** 2, axis=0) + factors.log_determinant)

        return jax.vmap(from_parent)(parents) + jax.vmap(problem.log_observation, (0, None))(states, row.step)[None]

    return jax.vmap(one, (1, 1, 0, 0))(paths, jax.vmap(previous)(paths), slack, Row.all(problem))
