"""The log density of a whole path and its observations, with its score and information."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inference.problem import Problem, Step
from .._numerics.ascent import Proposal, resolution
from .._numerics.batching import any_in_batch
from .._numerics.linalg import diagonal, negative_part, value_score_information
from .._numerics.trees import select, take
from .._numerics.types import Matrices, Matrix, Vector, Vectors
from .banded import Banded, Elimination


class Curvatures(NamedTuple):
    """Minus the Hessian of each term. A transition's is over the pair (x[k-1], x[k])."""

    initial: Matrix
    observations: Matrices
    transitions: Float[Array, "T-1 2*p 2*p"]

    def assemble(self) -> Banded:
        size, pairs = len(self.initial), self.transitions
        onward = jnp.pad(pairs[:, :size], ((0, 1), (0, 0), (0, 0)))
        arriving = jnp.concatenate([self.initial[None], pairs[:, size:, size:]])
        return Banded(self.observations + arriving + onward[..., :size], onward[..., size:])


@eqx.filter_jit
def curvatures(problem: Problem, path: Vectors) -> Curvatures:
    size = problem.size

    def observation(x: Vector, step: Step) -> Matrix:
        return value_score_information(lambda x: problem.log_observation(x, step), x)[2]

    def transition(pair: Float[Array, " 2*p"], step: Step) -> Float[Array, "2*p 2*p"]:
        return value_score_information(lambda z: problem.log_transition(z[size:], z[:size], step), pair)[2]

    pairs = jnp.concatenate([path[:-1], path[1:]], axis=1)
    return Curvatures(
        value_score_information(problem.log_initial, path[0])[2],
        jax.vmap(observation)(path, problem.steps),
        jax.vmap(transition)(pairs, take(problem.steps, slice(1, None))),
    )


def absolute(matrices: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Negative eigenvalues change sign. In the tail of a Student-t, the resulting step goes to the observation."""
    return matrices - 2 * negative_part(matrices)


class Local(NamedTuple):
    """The joint log density at one path."""

    terms: Float[Array, " T"]
    score: Vectors
    information: Banded

    def solve(self, b: Vectors) -> Vectors:
        return self.information.eliminate().solve(b)


@eqx.filter_jit
def evaluate(problem: Problem, path: Vectors) -> Local:
    terms, pull_back = jax.vjp(problem.log_terms, path)
    return Local(terms, pull_back(jnp.ones_like(terms))[0], curvatures(problem, path).assemble())


def propose(problem: Problem, path: Vectors) -> Proposal:
    terms, score, information = evaluate(problem, path)
    exact = information.eliminate()
    definite = exact.definite.all()

    def convexified() -> Elimination:
        return select(definite, exact, jax.tree.map(absolute, curvatures(problem, path)).assemble().eliminate())

    elimination = jax.lax.cond(any_in_batch(~definite), convexified, lambda: exact)
    step, spacing = elimination.solve(score), resolution(path, diagonal(information.diagonal))
    return Proposal(terms.sum(), score, jnp.where(definite, step, jnp.nan), step, spacing, extra=(terms, elimination))
