"""Iterated filtering, for a model that can be simulated but has no gradient.

Each particle carries parameters of its own, which take a random walk. Filtering again and again while the walk cools
draws them to the maximum of the likelihood (Ionides, Nguyen, Atchadé, Stoev and King 2015).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.random_streams import RandomStream
from ..._numerics.trees import take
from ..._numerics.types import Key, Scalar, Vector, Weights
from ..._problem.problem import Problem
from ..._problem.state_equation import Row
from ..._smc.filter import Move, particle_filter
from ..._smc.keys import RESAMPLING, StepKeys
from ..._smc.resampling import as_weights, systematic
from ..._staging.stage import stage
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


class _Walk(NamedTuple):
    """A proposal whose particles are parameters and then a state. The parameters take a step, and the state follows.

    `share` is one step's part in all the series, and so in the prior.
    """

    space: Space
    prior: Prior | None
    share: Scalar
    spread: Coordinates
    swarm: Swarm
    rows: None = None

    def _under(self, problem: Problem, z: Coordinates) -> Problem:
        return problem._replace(model=self.space.place(problem.model, z))

    def _perturbed(self, swarm: Swarm, keys: StepKeys, variance: Scalar) -> Swarm:
        return swarm + jnp.sqrt(variance) * self.spread[None] * keys.stream.at(0).normal(swarm.shape)

    def init(self, problem: Problem, keys: StepKeys, before: None) -> tuple[Swarm, Array]:
        # Half of the variance comes first, or a parameter of the first state alone would never be selected.
        swarm = self._perturbed(self.swarm, keys._replace(stream=keys.stream.at(1)), self.share * problem.length / 2)
        draws = jax.vmap(lambda z, key: self._under(problem, z).initial().sample(key))(
            swarm, keys.stream.keys(len(swarm))
        )
        return swarm, draws.reshape(len(swarm), -1).astype(problem.dtype)

    def move(self, problem: Problem, carry: tuple[Swarm, Array], row: Row, own: None, keys: StepKeys) -> Move:
        def one(z: Coordinates, x: Vector, key: Key) -> tuple[Vector, Scalar]:
            own = self._under(problem, z)
            x = jnp.where(
                row.step.k == 0, x, jnp.ravel(own.transition(x, row.transition_step).sample(key)).astype(x.dtype)
            )
            prior = 0 if self.prior is None else self.share * log_prior(self.space, problem.model, self.prior, z)
            return x, own.log_observation(x, row.step) + prior

        swarm = self._perturbed(carry[0], keys, self.share / 2)
        states, log_weights = jax.vmap(one)(swarm, carry[1], keys.stream.keys(len(swarm)))
        log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights).astype(states.dtype)
        return Move(None, log_weights, True, (swarm, states))  # pyright: ignore[reportArgumentType]

    def conclude(self, problem: Problem, move: Move, log_weights: Weights, peak: Scalar, keys: StepKeys) -> tuple:
        weights = as_weights(jnp.where(jnp.isfinite(peak), log_weights - peak, 0))
        ancestors = systematic(weights, keys.offset(RESAMPLING).astype(weights.dtype))
        return take(move.notes, ancestors), None, peak + jnp.log(weights.mean())

    def finish(self, problem: Problem, carry: tuple[Swarm, Array], increments: Any, keys: StepKeys) -> tuple:
        return carry[0], increments.sum()


@stage
def _one_pass(problem: Problem, walk: _Walk, keys: StepKeys) -> tuple[Swarm, Scalar]:
    """Also the perturbed model's log-likelihood."""
    history, value = particle_filter(problem, walk, keys)  # pyright: ignore[reportArgumentType]
    return history.last, value  # pyright: ignore[reportReturnType]


def minimise(objective: Objective, start: Point, num_particles: int) -> tuple[Point, Point, Square]:
    """The swarm's last mean; the size that was taken for each coordinate; and columns of about one standard error."""
    dtype = objective.record.dtype
    swarm, share = np.tile(start.astype(dtype), (num_particles, 1)), np.asarray(1 / objective.num_steps, dtype)
    centre, sizes = start, np.where(objective.space.bounded | (start == 0), 1, np.abs(start))
    covariances = []
    for spread in np.geomspace(_FIRST_SPREAD, _LAST_SPREAD, _PASSES):
        sizes, total = np.where(objective.space.bounded, 1, np.maximum(sizes, np.abs(centre))), 0.0
        for call in objective.calls:
            keys = take(StepKeys.of(RandomStream.of(call.key).at(objective.next_key_index()), 1, len(call.y)), 0)
            walk = _Walk(objective.space, objective.prior, share, (spread * sizes).astype(dtype), swarm)  # pyright: ignore
            swarm, value = _one_pass(call.problem, walk, keys)
            total += float(value)
        centre = np.asarray(swarm, float).mean(axis=0)
        objective.record.add(Evaluation(centre, -total, np.zeros_like(centre), []))
        objective.bar.update()
        covariances.append(np.atleast_2d(np.cov(np.asarray(swarm, float).T)) / (spread * sizes))
    # A swarm of covariance S, which a pass widens by D and the information H narrows again, has S H S = D.
    steps = np.mean(covariances[-_LAST_PASSES:], axis=0) + np.diag(_LEAST_STEP * _LAST_SPREAD * sizes)
    return centre, sizes, steps
