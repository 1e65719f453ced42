"""The signal: the observation's mean as a function of the state, under the state's posterior."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.distributions.continuous import Distribution
from .._numerics.control import scan
from .._numerics.dependence import Link, links, varying
from .._numerics.linalg import matmul
from .._numerics.random_streams import RandomStream
from .._numerics.types import Matrices, Matrix, Paths, Vector, Vectors
from .._staging.padding import pad, trim
from .._staging.stage import stage
from .drawing import gaussian_draws
from .prediction import Margins
from .problem import Problem, Step

# The ends of a 95% interval from this many draws are good to 0.06 standard deviations.
NUM_SIGNAL_DRAWS = 2000


def observation_mean(problem: Problem, x: Vector, step: Step) -> Float[Array, " q"]:
    distribution = problem.observation(x, step)
    mean = distribution._moments()[0] if isinstance(distribution, Distribution) else getattr(distribution, "mean", None)
    if mean is None:
        raise ValueError(f"observation returned a {type(distribution).__name__}; signal needs it to have a mean.")
    mean = jnp.asarray(mean() if callable(mean) else mean, problem.dtype)
    return jnp.broadcast_to(mean, problem.observation_shape).ravel()


def _has_linear_signal(problem: Problem) -> bool:
    if problem._form.observation.kind is not None:
        return problem._form.observation.has_linear_mean
    x, step = problem.example
    mean = jax.jit(lambda x: observation_mean(problem, x, step))
    return not varying(jax.jacfwd(mean), x) and links(jax.make_jaxpr(mean)(x).jaxpr, [Link.IDENTITY]) != [Link.JUMPS]


def signal_of_gaussian(problem: Problem, state: Vectors, cov: Matrices, stream: RandomStream) -> Margins:
    """Exact if the signal is linear in the state, and otherwise from draws of each step's Gaussian."""
    problem = problem._padded()
    state, cov = pad((state, cov), problem.length)
    return trim(_of_gaussian(problem, state, cov, stream.at(np.arange(problem.length))), problem._count)


@stage
def _of_gaussian(problem: Problem, state: Vectors, cov: Matrices, streams: RandomStream) -> Margins:
    if _has_linear_signal(problem):
        design = jax.vmap(jax.jacfwd(observation_mean, 1), (None, None, 0))(problem, problem.example[0], problem.steps)
        mean = jax.vmap(observation_mean, (None, 0, 0))(problem, state, problem.steps)
        return Margins(mean, jnp.maximum(jnp.sum(jax.vmap(matmul)(design, cov) * design, axis=2), 0))

    def one(_: None, row: tuple[Vector, Matrix, RandomStream, Step]) -> tuple[None, Array]:
        states = gaussian_draws(*row[:3], NUM_SIGNAL_DRAWS)
        return None, jax.vmap(observation_mean, (None, 1, None))(problem, states, row[3])

    return _margins(scan(one, None, (state, cov, streams, problem.steps), problem._count)[1])


def signal_of_paths(problem: Problem, paths: Paths) -> Margins:
    problem = problem._padded(len(paths))
    return trim(_of_paths(problem, pad(paths, problem.length, axis=1)), problem._count)


@stage
def _of_paths(problem: Problem, paths: Paths) -> Margins:
    at_step = jax.vmap(observation_mean, (None, 0, None))
    return _margins(jax.vmap(at_step, (None, 1, 0))(problem, paths, problem.steps))


def _margins(draws: Float[Array, "T n q"]) -> Margins:
    return Margins(draws.mean(axis=1), draws.var(axis=1), draws)
