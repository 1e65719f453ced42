"""One repeat's chain of conditional modes, from the last step to the first."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.control import scan_recomputed
from ..._numerics.linalg import symmetric
from ..._numerics.trees import detach, following, take
from ..._numerics.types import Codes, Matrices, Matrix, Vector, Vectors, Weights
from ..._problem.problem import Problem, Step
from ..filter import Cloud, History
from ..keys import STARTS, StepKeys
from ..resampling import evenly_spaced, pick
from .iterations import find_mode, with_implicit_derivative
from .mixture import GaussianMixture, predictive_mixture
from .objective import Following, Objective
from .starts import best_start, rough_weights, screening_part
from .widening import widened


class Search(NamedTuple):
    """The options of `Particle` that bear on one step's search."""

    iteration: str
    num_starts: int
    widen: bool
    tolerance: float | None
    max_iterations: int


class Modes(NamedTuple):
    state: Vectors
    observed_information: Matrices
    complete_information: Matrices
    backward_ess: Float[Array, " T"]
    iterations: Int[Array, " T"]
    widened: Bool[Array, " T"]
    status: Codes


def find_modes(
    problem: Problem, history: History, filter_mean: Vectors, keys: StepKeys, search: Search, smoothing: bool
) -> Modes:
    """Without `smoothing`, no step looks at the next one, which gives the filter's modes."""

    def draw_starts(cloud: Cloud, weights: Weights | None, step_keys: StepKeys) -> Float[Array, "starts p"]:
        """By the given weights, or else by the cloud's own."""
        if weights is None or search.num_starts == 0:
            index = cloud.spread_out(search.num_starts, step_keys.offset(STARTS))
        else:
            index = pick(weights, evenly_spaced(search.num_starts, step_keys.offset(STARTS)))
        return detach(cloud.at(index).T)

    def backward_step(carry: tuple[Vector, Array], scanned: tuple) -> tuple[tuple[Vector, Array], Modes]:
        (later, starts), (step, transition_step, next_step, parents, mean, step_keys) = carry, scanned
        ahead = Following(step.k < problem.steps.k[-1], later, next_step) if smoothing else None
        mixture = predictive_mixture(problem, parents, transition_step, mean)
        objective = Objective(problem, step, ahead, mixture)
        part = screening_part(detach(mixture), parents.ancestors)
        start, ess = best_start(detach(objective), part, jnp.concatenate([mean[None], starts]))
        widen = jnp.array(False)
        if search.widen and isinstance(mixture, GaussianMixture) and isinstance(part, GaussianMixture):
            mixture, widen = widened(mixture, part, ess, allowed=step.k > 0)
            objective = dataclasses.replace(objective, mixture=mixture)
        ascent = find_mode(detach(objective), start, search.iteration, search.tolerance, search.max_iterations)
        mode, local = with_implicit_derivative(objective, ascent)
        # The backward weights here are alpha[k-1] f(xhat[k] | x): just what the earlier step's starts are drawn by.
        starts = draw_starts(parents, rough_weights(mixture.log_terms(mode))[0] if smoothing else None, step_keys)
        informations = symmetric(local.observed_information), symmetric(local.complete_information)
        return (mode, starts), Modes(mode, *informations, local.backward_ess, ascent.iterations, widen, ascent.status)

    last, mean = history.last, detach(filter_mean)
    carry = mean[-1 if problem._count is None else problem._count - 1], draw_starts(last, None, take(keys, 0))
    scanned = problem.steps, problem.transition_steps, following(problem.steps), history.parents, mean, keys
    return scan_recomputed(backward_step, carry, scanned, problem._count, reverse=True)[1]


def cross_information(problem: Problem, state: Vectors) -> Matrices:
    """Minus the second derivative of log f(x[k+1] | x[k]), a row for each component of x[k]. The last is unused."""

    def one(x: Vector, following: Vector, step: Step) -> Matrix:
        return -jax.jacfwd(jax.grad(problem.log_transition, argnums=1))(following, x, step)

    cross = jax.vmap(one)(state[:-1], state[1:], take(problem.steps, slice(1, None)))
    return jnp.pad(cross, ((0, 1), (0, 0), (0, 0)))
