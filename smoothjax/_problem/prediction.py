"""From the last state's distribution to those of future states and observations."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.distributions.continuous import Distribution
from .._model.distributions.counts import Count
from .._model.status import Status, flag
from .._numerics.control import scan
from .._numerics.linalg import diagonal, matmul, sandwich
from .._numerics.random_streams import RandomStream, shuffled
from .._numerics.trees import take
from .._numerics.types import Code, Codes, Matrix, Particles, Vector, Weights
from .._staging.padding import trim
from .._staging.stage import stage
from .drawing import draw, follow_weights, gaussian_draws
from .linearise import Tangent
from .problem import Problem, Step

# The ends of a 95% interval from this many draws are good to 0.02 standard deviations.
NUM_DRAWS = 16_000


class Margins(NamedTuple):
    """Each step's distribution, one component at a time. Without draws it is Gaussian."""

    mean: Float[Array, "steps n"]
    variance: Float[Array, "steps n"]
    draws: Float[Array, "steps draws n"] | None = None


class Predicted(NamedTuple):
    """The future steps."""

    state: Margins
    observation: Margins
    status: Codes


def _validity(future: Problem, is_checked: bool, parent: Vector, x: Vector, step: Step, *outputs: Array) -> Code:
    both = future.observation(x, step), future.transition(parent, step)
    both = both[:1] if is_checked and future._form.transition.has_fixed_noise else both
    invalid = [~each._is_valid() for each in both if isinstance(each, Distribution)]
    return flag(jnp.any(jnp.array(invalid + [jnp.isnan(output).any() for output in outputs])), Status.INVALID_MODEL)


def predict_gaussian(future: Problem, mean: Vector, cov: Matrix, is_checked: bool = False) -> Predicted:
    """From the last state. It is exact for a linear Gaussian model, and linearised at the mean otherwise.

    `is_checked` says that an earlier transition's covariance has been found valid.
    """
    future = future._padded()
    return trim(_extended_prediction(future, mean, cov, is_checked), future._count)


@stage
def _extended_prediction(future: Problem, mean: Vector, cov: Matrix, is_checked: bool) -> Predicted:
    transition, observation = (Tangent.of(future, name) for name in ("transition", "observation"))

    def forward_step(state: tuple[Vector, Matrix], step: Step) -> tuple[tuple[Vector, Matrix], tuple]:
        moved = transition.at(step, state[0])
        cov, seen = sandwich(moved.jacobian, state[1]) + moved.cov, observation.at(step, moved.mean)
        variance = jnp.sum(matmul(seen.jacobian, cov) * seen.jacobian, axis=1) + diagonal(seen.cov)
        return (moved.mean, cov), (Margins(moved.mean, diagonal(cov)), Margins(seen.mean, variance))

    state, seen = scan(forward_step, (mean, cov), future.steps, future._count)[1]
    parents = jnp.concatenate([mean[None], state.mean[:-1]])
    status = jax.vmap(functools.partial(_validity, future, is_checked))(
        parents, state.mean, future.steps, state.mean, *seen[:2]
    )
    return Predicted(state, seen, status)


def predict_from_gaussian(future: Problem, mean: Vector, cov: Matrix, stream: RandomStream) -> Predicted:
    """From a Gaussian last state: in closed form if the model is linear and Gaussian, and otherwise by simulation."""
    if future._form.transition.is_linear and future._form.observation.is_linear:
        return predict_gaussian(future, mean, cov)
    states = _last_states(mean, cov, stream.at(0))
    return predict_by_drawing(future, states, np.zeros(NUM_DRAWS, future.dtype), stream.at(1))  # pyright: ignore


@stage
def _last_states(mean: Vector, cov: Matrix, stream: RandomStream) -> Particles:
    return gaussian_draws(mean, cov, stream, NUM_DRAWS)[:, shuffled(NUM_DRAWS)]


def predict_by_drawing(future: Problem, states: Particles, log_weights: Weights, stream: RandomStream) -> Predicted:
    """Simulate on from draws of the last state, whose log weights are zero but carry derivatives."""
    future = future._padded(len(log_weights))
    streams = stream.at(np.arange(2 * future.length).reshape(-1, 2))
    return trim(_simulated_prediction(future, states, log_weights, streams), future._count)


@stage
def _simulated_prediction(future: Problem, states: Particles, log_weights: Weights, streams: RandomStream) -> Predicted:
    if not all(hasattr(f(*future.example), "sample") for f in (future.transition, future.observation)):
        raise ValueError("forecast needs the transition's and the observation's distributions to have sample(key).")

    def forward_step(cloud: tuple[Particles, Weights], scanned: tuple[Step, RandomStream]) -> tuple[tuple, Predicted]:
        (parents, log_weights), (step, streams) = cloud, scanned
        moved, scores = draw(lambda x: future.transition(x, step), parents, take(streams, 0))
        states, log_weights = jnp.asarray(moved), log_weights + scores
        state = _margins(lambda x: future.transition(x, step), parents, states, log_weights)
        seen, scores = draw(lambda x: future.observation(x, step), moved, take(streams, 1))
        values = jnp.asarray(seen)
        observation = _margins(lambda x: future.observation(x, step), states, values, log_weights, scores)
        code = _validity(future, False, parents[:, 0], states[:, 0], step, states, values)
        return (states, log_weights), Predicted(state, observation, code)

    return scan(forward_step, (states, log_weights), (future.steps, streams), future._count)[1]


def _margins(
    given: Callable, parents: Particles, values: Array, log_weights: Weights, scores: Weights | int = 0
) -> Margins:
    """Moments come from a built-in distribution's own, which is more exact and knows when a variance is infinite."""
    example = given(parents[:, 0])
    draws = follow_weights(values.T, (log_weights + scores)[:, None])
    if not isinstance(example, Distribution):
        return Margins(draws.mean(axis=0), draws.var(axis=0), draws)

    def moments(x: Vector) -> list[Vector]:
        return [jnp.broadcast_to(moment, example.shape).ravel() for moment in given(x)._moments()]

    means, variances = jax.vmap(moments, in_axes=-1, out_axes=-1)(parents)
    weights = jax.nn.softmax(log_weights)[None]
    mean = jnp.sum(weights * means, axis=-1)
    variance = jnp.sum(weights * (variances + (means - mean[:, None]) ** 2), axis=-1)
    return Margins(mean, variance, values.T if isinstance(example, Count) else draws)
