"""Whole paths by backward simulation, at a cost that is linear in the particles and in the paths."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._inference.drawing import follow_weights
from .._inference.problem import Problem, Step
from .._numerics.random_streams import Stream
from .._numerics.trees import detach, take
from .._numerics.types import Particles
from .forward import Cloud, History
from .keys import CHOICES, PATHS, Chance
from .resampling import gather

Paths = Float[Array, "n T p"]


def simulate_backwards(problem: Problem, history: History, chances: Chance, count: int, rivals: int) -> Paths:
    """Each path's true parent competes with `rivals` resampled particles, in proportion to the transition density.

    That is one step of a Markov chain that keeps the backward distribution, started from a draw of it (Dau and
    Chopin 2023). So the paths are valid for any number of rivals; more of them only make the paths more varied.
    """
    problem, history = detach((problem, history))
    size = len(history.last.survivors)

    def retreat(carry: tuple[Particles, Int[Array, " n"]], scanned: tuple[Step, Cloud, Stream]) -> tuple:
        (states, index), (move, parents, stream) = carry, scanned
        slots = (stream.uniform((rivals, count), PATHS) * size).astype(jnp.int32)
        options = gather(parents.survivors, jnp.concatenate([index[None], slots]))
        density = jax.vmap(jax.vmap(problem.log_transition, (-1, -1, None)), (None, 1, None))
        log_densities = density(states, parents.at(options), move)
        log_densities = jnp.where(jnp.isnan(log_densities), -jnp.inf, log_densities)
        cumulative = np.tri(rivals + 1, dtype=states.dtype) @ jnp.exp(log_densities - log_densities.max(axis=0))
        winner = jnp.sum(cumulative[:-1] < stream.uniform((count,), CHOICES) * cumulative[-1], axis=0)
        index = jnp.take_along_axis(options, winner[None], axis=0)[0]
        return (parents.at(index), index), states

    index = history.last.spread_out(count, take(chances, 0).offset(PATHS))
    scanned = problem.moves, history.parents, chances.stream
    _, states = jax.lax.scan(retreat, (history.last.at(index), index), scanned, reverse=True)
    return jnp.moveaxis(states, -1, 0)


def draw_filter_states(history: History, chances: Chance, count: int) -> Paths:
    """Draws from each step's filtering distribution, which do not join up into paths."""
    history = detach(history)

    def one(cloud: Cloud, chance: Chance) -> Particles:
        return cloud.at(cloud.spread_out(count, chance.offset(PATHS)))

    earlier = jax.vmap(one)(history.parents, chances)[1:]
    return jnp.moveaxis(jnp.concatenate([earlier, one(history.last, take(chances, 0))[None]]), -1, 0)


def distinct_count(paths: Paths) -> Float[Array, " T"]:
    """The effective number of different states at each step: 1 / the sum of their squared shares."""
    ordered = jnp.sort(paths[..., 0].T, axis=1)
    ties = jax.vmap(lambda row: jnp.searchsorted(row, row, side="right") - jnp.searchsorted(row, row))(ordered)
    return len(paths) / jnp.mean(ties.astype(paths.dtype), axis=1)


def with_score_derivative(problem: Problem, paths: Paths, discount: float) -> Paths:
    """The same paths, with derivatives. A choice among particles has none, so they come from Fisher's identity.

    Each step's draws are weighted by their paths' log densities, with terms discounted by their distance in time.
    """

    def accumulate(total: Array, term: Array) -> tuple[Array, Array]:
        return discount * total + term, discount * total + term

    terms = jax.vmap(problem.log_terms, out_axes=1)(paths)
    terms = terms - jax.lax.stop_gradient(terms)
    past, future = (jax.lax.scan(accumulate, jnp.zeros_like(terms[0]), terms, reverse=way)[1] for way in (False, True))
    return follow_weights(paths, (past + future - terms).T[..., None])
