"""Quantile residuals (Dunn and Smyth 1996): each observation's place in its one-step predictive distribution, on the
scale of a standard normal. A count takes a random place within its own probability."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array, Float

from .._model.distributions.continuous import Distribution, Gaussian
from .._model.distributions.gaussians import gaussian_mean, gaussian_period
from .._numerics.control import scan
from .._numerics.linalg import wrap
from .._numerics.random_streams import RandomStream, shuffled
from .._numerics.rows import as_rows
from .._numerics.trees import namespace, previous, select, take
from .._numerics.types import Matrices, Particles, Vector, Vectors
from .._staging.padding import pad, trim
from .._staging.stage import stage
from .drawing import draw, gaussian_draws
from .problem import Problem, Step

# A residual from this many draws of the state is good to about 0.03.
NUM_RESIDUAL_DRAWS = 1024
# Under a precise Gaussian sensor the draws would resolve no tail, so this share of their variance is moved into the
# noise (Liu and West 2001). It changes nothing if the prediction is Gaussian, and little otherwise.
_SMOOTHED_SHARE = 0.2
# The probability at which the inverse normal distribution function gives way to its asymptote, within float32's range.
_LOG_FAR_TAIL = -60.0


def quantile_residuals(
    problem: Problem, filtered: tuple[Vectors, Matrices] | Float[Array, "T p n"], stream: RandomStream
) -> Float[Array, "T q"]:
    """Each component is placed in its own margin, from the filter one step before: its moments, or draws of it."""
    padded = problem._padded(0 if isinstance(filtered, tuple) else NUM_RESIDUAL_DRAWS)
    streams = stream.at(np.arange(3 * padded.length).reshape(-1, 3))
    values = trim(_residuals(padded, pad(previous(filtered), padded.length), streams), padded._count)
    return namespace(values).where(problem.steps.y != problem.steps.y, np.nan, values)


@stage
def _residuals(problem: Problem, earlier: Any, streams: RandomStream) -> Float[Array, "T q"]:
    def one(_: Any, row: tuple[Any, Step, Step, RandomStream]) -> tuple[None, Array]:
        parents, step, transition_step, streams = row
        if isinstance(parents, tuple):
            parents = gaussian_draws(parents[0], parents[1], take(streams, 0), NUM_RESIDUAL_DRAWS)
        parents, stream = as_rows(parents[:, shuffled(parents.shape[1])]), take(streams, 1)
        moved, _ = draw(lambda x: problem.transition(x, transition_step), parents, stream)
        first, _ = draw(lambda _: problem.initial(), parents, stream)
        return None, _place(problem, jnp.asarray(select(step.k == 0, first, moved)), step, take(streams, 2))

    return scan(one, None, (earlier, problem.steps, problem.transition_steps, streams), problem._count)[1]


def _place(problem: Problem, states: Particles, step: Step, stream: RandomStream) -> Float[Array, " q"]:
    y, count, example = jnp.nan_to_num(step.y), states.shape[1], problem.observation(*problem.example)
    share = stream.uniform(y.shape).astype(y.dtype)

    def flat(value: Any) -> Vector:
        return jnp.broadcast_to(value, problem.observation_shape).ravel().astype(y.dtype)

    if isinstance(example, Gaussian):

        def error_and_variance(x: Vector) -> tuple[Vector, Vector]:
            gaussian = problem.observation(x, step)
            return wrap(y - gaussian_mean(gaussian), gaussian_period(gaussian)), flat(gaussian._moments()[1])

        errors, variances = jax.vmap(error_and_variance, 1)(states)
        centre, spread = errors.mean(axis=0, keepdims=True), errors.var(axis=0, keepdims=True)
        z = (centre + (1 - _SMOOTHED_SHARE) ** 0.5 * (errors - centre)) / jnp.sqrt(variances + _SMOOTHED_SHARE * spread)
        below, above = (jax.nn.logsumexp(log_ndtr(side), axis=0, b=1 / count) for side in (z, -z))
        return _normal_score(below, above)

    if isinstance(example, Distribution):

        def tails(x: Vector) -> tuple[Vector, ...]:
            return tuple(map(flat, problem.observation(x, step)._tails(y.reshape(problem.observation_shape))))

        below, at, above = (part.mean(axis=0) for part in jax.vmap(tails, 1)(states))
    else:
        if not hasattr(example, "sample"):
            raise ValueError(
                f"observation returned a {type(example).__name__}; residuals needs it to have sample(key)."
            )
        # The observation's rank among simulated ones is uniform, whatever their number.
        simulated = jax.vmap(lambda x, key: flat(problem.observation(x, step).sample(key)), (1, 0))(
            states, stream.keys(count)
        )
        below, above = (
            jnp.sum(side, axis=0, dtype=y.dtype) / (count + 1) for side in (simulated < y[None], simulated > y[None])
        )
        at = 1 - below - above
    tiny = jnp.finfo(y.dtype).tiny
    return _normal_score(jnp.log(below + share * at + tiny), jnp.log(above + (1 - share) * at + tiny))


def _normal_score(log_below: Array, log_above: Array) -> Array:
    """From the smaller tail, since one less a tiny probability rounds to one."""
    tail = jnp.minimum(log_below, log_above)
    far = -2 * jnp.minimum(tail, _LOG_FAR_TAIL)
    size = jnp.where(
        tail > _LOG_FAR_TAIL,
        -ndtri(jnp.exp(jnp.maximum(tail, _LOG_FAR_TAIL))),
        jnp.sqrt(far - jnp.log(2 * jnp.pi * far)),
    )
    return jnp.where(log_below < log_above, -size, size)
