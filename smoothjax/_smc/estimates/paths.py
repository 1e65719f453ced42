"""Whole paths by backward simulation, at a cost that is linear in the particles and in the paths."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.control import is_bare, scan
from ..._numerics.linalg import running_max
from ..._numerics.random_streams import RandomStream
from ..._numerics.trees import detach, namespace, previous, take
from ..._numerics.types import Particles, Paths
from ..._problem.drawing import follow_weights
from ..._problem.problem import Problem, Step
from ..filter import Cloud, History, inherited
from ..keys import CHOICES, PATHS, StepKeys
from ..resampling import gather


def simulate_backwards(problem: Problem, history: History, keys: StepKeys, count: int, num_proposals: int) -> Paths:
    """Each path's parent is drawn from its ancestor and `num_proposals` other particles, by the transition density.

    That is one step of a Markov chain that keeps the backward distribution, started from a draw of it (Dau and
    Chopin 2023). So the paths are valid for any number of proposals; more of them only make the paths more varied.
    """
    problem, history = detach((problem, history))
    size = len(history.last.ancestors)

    def backward_step(carry: tuple[Particles, Int[Array, " n"]], scanned: tuple[Step, Cloud, RandomStream]) -> tuple:
        (states, index), (transition_step, parents, stream) = carry, scanned
        slots = (stream.uniform((num_proposals, count), PATHS) * size).astype(jnp.int32)
        options = gather(parents.ancestors, jnp.concatenate([index[None], slots]))
        density = jax.vmap(jax.vmap(problem.log_transition, (-1, -1, None)), (None, 1, None))
        log_densities = density(states, parents.at(options), transition_step)
        log_densities = jnp.where(jnp.isnan(log_densities), -jnp.inf, log_densities)
        cumulative = np.tri(num_proposals + 1, dtype=states.dtype) @ jnp.exp(
            log_densities - log_densities.max(axis=0, keepdims=True)
        )
        winner = jnp.sum(cumulative[:-1] < stream.uniform((1, count), CHOICES) * cumulative[-1:], axis=0)
        index = jnp.take_along_axis(options, winner[None], axis=0)[0]
        return (parents.at(index), index), states

    index = history.last.spread_out(count, take(keys, 0).offset(PATHS))
    scanned = problem.transition_steps, history.parents, keys.stream
    _, states = scan(backward_step, (history.last.at(index), index), scanned, problem._count, reverse=True)
    return jnp.moveaxis(states, -1, 0)


def trace_ancestors(
    problem: Problem, history: History, keys: StepKeys, count: int
) -> tuple[Paths, Float[Array, " n"], Int[Array, "n T"]]:
    """The ancestral paths of `count` draws from the last cloud, zero log weights with a derivative, and the indices.

    They obey every noiseless equation. They stay distinct only if resampling was rare, as it is under a good guide.
    """

    def backward_step(carry: tuple[Particles, Int[Array, " n"]], parents: Cloud) -> tuple:
        index = gather(parents.ancestors, carry[1])
        return (parents.at(index), index), carry

    index = history.last.spread_out(count, take(keys, 0).offset(PATHS))
    _, (states, indices) = scan(
        backward_step, (history.last.at(index), index), history.parents, problem._count, reverse=True
    )
    log_weights = inherited(jax.nn.log_softmax(history.last.log_weights), index, 1.0)
    return jnp.moveaxis(states, -1, 0), log_weights, indices.T


def weighted_filter_draws(
    problem: Problem, history: History, keys: StepKeys, count: int
) -> tuple[Paths, Float[Array, "n T"]]:
    """Draws from each step's filter, which do not join up into paths, and zero log weights that carry a derivative."""

    def one(cloud: Cloud, step_keys: StepKeys) -> tuple[Particles, Array]:
        index = cloud.spread_out(count, step_keys.offset(PATHS))
        return cloud.at(index), jax.nn.log_softmax(inherited(cloud.log_weights, index, 1.0))

    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), jax.vmap(one)(history.clouds(problem), keys))


def distinct_count(paths: Paths) -> Float[Array, " T"]:
    """The effective number of different states at each step: 1 / the sum of their squared shares."""
    # States are told apart by their most spread component, since another may be the same in all.
    xp, places = namespace(paths), np.arange(len(paths), dtype=np.int32)[:, None]
    widest = xp.argmax(xp.ptp(paths, axis=0), axis=1)
    ordered = xp.sort(xp.take_along_axis(paths, widest[None, :, None], axis=2)[..., 0].T, axis=1).T
    # The square of a run's length is the sum of the first odd numbers, one for each of its members.
    rank = places - running_max(xp.where(ordered != previous(ordered), places, 0))
    return len(paths) / (2 * rank + 1).astype(paths.dtype).mean(axis=0)


def with_score_derivative(problem: Problem, paths: Paths, discount: float) -> Paths:
    """The same paths, with derivatives. A choice among particles has none, so they come from Fisher's identity.

    Each step's draws are weighted by their paths' log densities, with terms discounted by their distance in time.
    """
    if is_bare():
        return paths

    def accumulate(total: Array, term: Array) -> tuple[Array, Array]:
        return discount * total + term, discount * total + term

    terms = jax.vmap(problem.log_terms, out_axes=1)(paths)
    terms = terms - jax.lax.stop_gradient(terms)
    past, future = (jax.lax.scan(accumulate, jnp.zeros_like(terms[0]), terms, reverse=way)[1] for way in (False, True))
    return follow_weights(paths, (past + future - terms).T[..., None])
