"""Laplace's approximation over the states, for any transition that has a density."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inference.chain import is_lost_in_rounding
from .._inference.modes.multistart import Mode, search_from
from .._inference.modes.recombination import Trellis
from .._inference.problem import Problem, Step
from .._numerics.ascent import ascend
from .._numerics.implicit import implicit
from .._numerics.linalg import diagonal, matmul
from .._numerics.trees import detach
from .._numerics.types import Paths, Vector, Vectors
from .approximation import Approximation, model_status, search_status
from .joint import evaluate, propose
from .start import starting_paths


def approximate(problem: Problem, num_dispersed: int, tolerance: float, max_iterations: int) -> Approximation:
    fixed = detach(problem)

    @jax.jit
    def search(start: Vectors, limit: Array) -> Mode:
        found = ascend(lambda path: propose(fixed, path), start, tolerance, limit)
        terms, elimination = found.extra
        stderr = jnp.sqrt(diagonal(elimination.chain.covariances()[0]))
        log_mass = terms - 0.5 * elimination.log_determinants
        return Mode(found.mode, None, terms, log_mass, stderr, found.status, found.iterations)

    def trellis(paths: Paths, _: Vectors) -> Trellis:
        def term(x: Vector, parent: Vector, step: Step, transition_step: Step) -> Array:
            prior = jnp.where(step.k == 0, fixed.log_initial(x), fixed.log_transition(x, parent, transition_step))
            return prior + fixed.log_observation(x, step)

        pairs = jax.vmap(jax.vmap(term, (0, None, None, None)), (None, 0, None, None))
        return jax.vmap(pairs, (1, 1, 0, 0))(paths, jnp.roll(paths, 1, axis=1), fixed.steps, fixed.transition_steps)

    best, ambiguous, _ = search_from(
        starting_paths(fixed, num_dispersed), search, trellis, max_iterations, problem.period
    )
    mode, (terms, score, information) = implicit(lambda x: evaluate(problem, x), best.path, evaluate(fixed, best.path))
    elimination = information.eliminate()
    cov, lag_one_cov = elimination.chain.covariances()

    def draw(normals: Float[Array, "T p n"]) -> Paths:
        shocks = jax.vmap(matmul)(elimination.conditional_root, normals)
        return mode[None] + jnp.moveaxis(elimination.chain.propagate(shocks), -1, 0)

    indefinite = ~elimination.definite
    first_indefinite = indefinite & (jnp.arange(problem.length) == jnp.argmax(indefinite))
    return Approximation(
        mode=mode,
        cov=cov,
        lag_one_cov=lag_one_cov,
        log_likelihood=jnp.sum(terms - 0.5 * (elimination.log_determinants - problem.size * math.log(2 * math.pi))),
        draw=draw,
        iterations=best.iterations,
        model_status=model_status(fixed, *detach((mode, terms)), allows_noiseless=False),
        search_status=search_status(best.status, score**2 / jnp.abs(diagonal(information.diagonal)), first_indefinite),
        indefinite=indefinite.any(),
        imprecise=is_lost_in_rounding(information.diagonal, cov) & ~indefinite.any(),
        ambiguous=ambiguous,
    )
