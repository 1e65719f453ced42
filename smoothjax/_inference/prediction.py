"""From the last state's distribution to those of future states and observations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.distributions.continuous import Distribution
from .._model.distributions.counts import Count
from .._model.status import Status, flag
from .._numerics.linalg import diagonal, factorise_covariance, matmul, sandwich
from .._numerics.random_streams import RandomStream, antithetic
from .._numerics.trees import take
from .._numerics.types import Code, Codes, Key, Matrix, Particles, Vector, Weights
from .drawing import draw, follow_weights
from .linearise import is_linear_gaussian, lineariser
from .problem import Problem, Step, distribution_status

# The ends of a 95% interval from this many draws are good to 0.02 standard deviations.
NUM_DRAWS = 16_000


class Margins(NamedTuple):
    """Each future step's distribution, one component at a time. Without draws it is Gaussian."""

    mean: Float[Array, "steps n"]
    variance: Float[Array, "steps n"]
    draws: Float[Array, "draws steps n"] | None = None


class Predicted(NamedTuple):
    state: Margins
    observation: Margins
    status: Codes  # Of the past and the future steps.


def _validity(whole: Problem, parent: Vector, x: Vector, step: Step, *outputs: Array) -> Code:
    codes = (
        distribution_status(whole.transition(parent, step), x),
        distribution_status(whole.observation(x, step), step.y),
    )
    invalid = [code == Status.INVALID_MODEL for code in codes] + [jnp.isnan(output).any() for output in outputs]
    return flag(jnp.any(jnp.array(invalid)), Status.INVALID_MODEL)


def predict_gaussian(whole: Problem, status: Codes, mean: Vector, cov: Matrix) -> Predicted:
    """Exact for a linear Gaussian model, and linearised at the mean otherwise. `status` is that of the past."""
    transition, observation = lineariser(whole, whole.transition), lineariser(whole, whole.observation)

    def forward_step(state: tuple[Vector, Matrix], step: Step) -> tuple[tuple[Vector, Matrix], Predicted]:
        state_model = transition(state[0], step)
        cov = sandwich(state_model.jacobian, state[1]) + state_model.cov
        observation_model = observation(state_model.mean, step)
        variance = diagonal(sandwich(observation_model.jacobian, cov) + observation_model.cov)
        code = _validity(whole, state[0], state_model.mean, step, state_model.mean, observation_model.mean, variance)
        return (state_model.mean, cov), Predicted(
            Margins(state_model.mean, diagonal(cov)), Margins(observation_model.mean, variance), code
        )

    _, future = jax.lax.scan(forward_step, (mean, cov), take(whole.steps, slice(len(status), None)))
    return future._replace(status=jnp.concatenate([status, future.status]))


def predict_from_gaussian(whole: Problem, status: Codes, mean: Vector, cov: Matrix, key: Key) -> Predicted:
    """From a Gaussian last state: in closed form if the model is linear and Gaussian, and otherwise by simulation."""
    if all(is_linear_gaussian(whole, function) for function in (whole.transition, whole.observation)):
        return predict_gaussian(whole, status, mean, cov)
    first, second = jax.random.split(key)
    noise = antithetic(RandomStream.split(first).normal((whole.size, NUM_DRAWS // 2)), NUM_DRAWS).astype(whole.dtype)
    # Shuffled, or the transition's antithetic pairs would line up with these.
    noise = jax.random.permutation(jax.random.fold_in(first, 1), noise, axis=1)
    states = mean[:, None] + matmul(factorise_covariance(cov).root, noise)
    return predict_by_drawing(whole, status, states, jnp.zeros(NUM_DRAWS, whole.dtype), second)


def predict_by_drawing(whole: Problem, status: Codes, states: Particles, log_weights: Weights, key: Key) -> Predicted:
    """Simulate on from draws of the last state, whose log weights are zero but carry derivatives."""
    if not all(hasattr(f(*whole.example), "sample") for f in (whole.transition, whole.observation)):
        raise ValueError("forecast needs the transition's and the observation's distributions to have sample(key).")

    def forward_step(cloud: tuple[Particles, Weights], scanned: tuple[Step, RandomStream]) -> tuple[tuple, Predicted]:
        (parents, log_weights), (step, streams) = cloud, scanned
        moved, scores = draw(lambda x: whole.transition(x, step), parents, take(streams, 0))
        states, log_weights = jnp.asarray(moved), log_weights + scores
        state = _margins(lambda x: whole.transition(x, step), parents, states, log_weights)
        seen, scores = draw(lambda x: whole.observation(x, step), moved, take(streams, 1))
        values = jnp.asarray(seen)
        observation = _margins(lambda x: whole.observation(x, step), states, values, log_weights, scores)
        code = _validity(whole, parents[:, 0], states[:, 0], step, states, values)
        return (states, log_weights), Predicted(state, observation, code)

    steps = take(whole.steps, slice(len(status), None))
    _, future = jax.lax.scan(forward_step, (states, log_weights), (steps, RandomStream.split(key, (len(steps.k), 2))))
    state, observation = (part._replace(draws=jnp.swapaxes(part.draws, 0, 1)) for part in future[:2])  # pyright: ignore
    return Predicted(state, observation, jnp.concatenate([status, future.status]))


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
