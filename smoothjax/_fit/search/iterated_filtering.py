"""Iterated filtering, for a model that can be simulated but has no gradient.

Each particle carries parameters of its own, which take a random walk. Filtering again and again while the walk cools
draws them to the maximum of the likelihood (Ionides, Nguyen, Atchadé, Stoev and King 2015).
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._api.arguments import Call
from ..._api.compiled import compiled_function
from ..._inference.binding import bind
from ..._inference.problem import Problem, Step
from ..._numerics.types import Key, Scalar, Vector
from ..._particle.resampling import as_weights, systematic
from ..objective import Objective, Prior, log_prior
from ..record import Evaluation, Square
from ..space import Coordinates, Point, Space

Swarm = Float[Array, "M n"]
# The walk's standard deviation over one whole pass, in a log or logit or as a share of any other parameter's size,
# falls geometrically between these over the passes. Practice is about 0.02 a step on 50 to 500 steps, cooled by half or
# more over 40 to 100 passes. Newton's steps finish the search, so it need not cool far.
_FIRST_SPREAD, _LAST_SPREAD, _PASSES = 0.4, 0.04, 40
# Resampling makes one pass's swarm noisy, so its shape is averaged over this many. A swarm that has collapsed still
# gives steps of this share of the last spread. Both only steer the first differences.
_LAST_PASSES, _LEAST_STEP = 15, 0.1


@compiled_function
def _one_pass(
    space: Space, call: Call, prior: Prior | None, share: Scalar, swarm: Swarm, spread: Coordinates, key: Key
) -> tuple[Swarm, Scalar]:
    """Also the perturbed model's log-likelihood. `share` is one step's part in all the series, and so in the prior."""
    problem, count = bind(call.model, call.y, call.inputs, len(call.y)), len(swarm)

    def own_problem(z: Coordinates) -> Problem:
        return dataclasses.replace(problem, model=space.place(call.model, z))

    def start(z: Coordinates, key: Key) -> Vector:
        return jnp.ravel(own_problem(z).initial().sample(key)).astype(problem.dtype)

    def move(z: Coordinates, x: Vector, key: Key, step: Step, transition_step: Step) -> tuple[Vector, Scalar]:
        own = own_problem(z)
        x = jnp.where(step.k == 0, x, jnp.ravel(own.transition(x, transition_step).sample(key)).astype(x.dtype))
        weight = own.log_observation(x, step) + (0 if prior is None else share * log_prior(space, call.model, prior, z))
        return x, jnp.where(jnp.isnan(weight), -jnp.inf, weight).astype(x.dtype)

    def perturbed(swarm: Swarm, key: Key, variance: Scalar) -> Swarm:
        return swarm + jnp.sqrt(variance) * spread[None] * jax.random.normal(key, swarm.shape, swarm.dtype)

    def forward_step(cloud: tuple[Swarm, Array], scanned: tuple[Step, Step, Key]) -> tuple[tuple, Scalar]:
        keys = jax.random.split(scanned[2], 3)
        swarm = perturbed(cloud[0], keys[0], share / 2)
        each = jax.vmap(move, (0, 0, 0, None, None))
        states, log_weights = each(swarm, cloud[1], jax.random.split(keys[1], count), *scanned[:2])
        peak = log_weights.max()
        weights = as_weights(jnp.where(jnp.isfinite(peak), log_weights - peak, 0))
        ancestors = systematic(weights, jax.random.uniform(keys[2], dtype=weights.dtype))
        return (swarm[ancestors], states[ancestors]), peak + jnp.log(weights.mean())

    keys = jax.random.split(key, 3)
    # Half of the variance comes first, or a parameter of the first state alone would never be selected.
    swarm = perturbed(swarm, keys[0], share * problem.length / 2)
    cloud = swarm, jax.vmap(start)(swarm, jax.random.split(keys[1], count))
    scanned = problem.steps, problem.transition_steps, jax.random.split(keys[2], problem.length)
    (swarm, _), increments = jax.lax.scan(forward_step, cloud, scanned)
    return swarm, increments.sum()


def minimise(objective: Objective, start: Point, num_particles: int) -> tuple[Point, Point, Square]:
    """The swarm's last mean; the size that was taken for each coordinate; and columns of about one standard error."""
    dtype = objective.record.dtype
    swarm, share = np.tile(start.astype(dtype), (num_particles, 1)), np.asarray(1 / objective.num_steps, dtype)
    centre, sizes = start, np.where(objective.space.bounded | (start == 0), 1, np.abs(start))
    covariances = []
    for spread in np.geomspace(_FIRST_SPREAD, _LAST_SPREAD, _PASSES):
        sizes, total = np.where(objective.space.bounded, 1, np.maximum(sizes, np.abs(centre))), 0.0
        for call in objective.calls:
            key = jax.random.fold_in(call.key, objective.next_key_index())
            swarm, value = _one_pass(
                objective.space, call, objective.prior, share, swarm, (spread * sizes).astype(dtype), key
            )
            total += float(value)
        centre = np.asarray(swarm, float).mean(axis=0)
        objective.record.add(Evaluation(centre, -total, np.zeros_like(centre), []))
        objective.bar.update()
        covariances.append(np.atleast_2d(np.cov(np.asarray(swarm, float).T)) / (spread * sizes))
    # A swarm of covariance S, which a pass widens by D and the information H narrows again, has S H S = D.
    steps = np.mean(covariances[-_LAST_PASSES:], axis=0) + np.diag(_LEAST_STEP * _LAST_SPREAD * sizes)
    return centre, sizes, steps
