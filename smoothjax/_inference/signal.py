"""The signal: the observation's mean as a function of the state, under the state's posterior."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.distributions.continuous import Distribution
from .._numerics.discontinuity import may_jump
from .._numerics.linalg import factorise_covariance, matmul
from .._numerics.random_streams import RandomStream, antithetic
from .._numerics.trees import is_constant
from .._numerics.types import Key, Matrices, Matrix, Paths, Vector, Vectors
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


def signal_design(problem: Problem) -> Float[Array, "T q p"] | None:
    """The matrix that maps the state to the signal at each step, or None if the signal is not linear."""
    origin, step = problem.example
    jacobian = jax.jacfwd(lambda x, step: observation_mean(problem, x, step))
    if not is_constant(lambda x: jacobian(x, step), origin) or may_jump(
        lambda x: observation_mean(problem, x, step), origin
    ):
        return None
    return jax.vmap(jacobian, (None, 0))(origin, problem.steps)


def gaussian_draws(mean: Vector, cov: Matrix, stream: RandomStream, count: int) -> Float[Array, "p count"]:
    normals = antithetic(stream.normal((len(mean), count // 2)), count).astype(mean.dtype)
    return mean[:, None] + matmul(factorise_covariance(cov).root, normals)


def signal_of_gaussian(problem: Problem, state: Vectors, cov: Matrices, key: Key) -> Margins:
    """Exact if the signal is linear in the state, and otherwise from draws of each step's Gaussian."""
    if (design := signal_design(problem)) is not None:
        mean = jax.vmap(observation_mean, (None, 0, 0))(problem, state, problem.steps)
        return Margins(mean, jnp.maximum(jnp.sum(jax.vmap(matmul)(design, cov) * design, axis=2), 0))

    def one(scanned: tuple[Vector, Matrix, RandomStream, Step]) -> Array:
        states = gaussian_draws(*scanned[:3], NUM_SIGNAL_DRAWS)
        return jax.vmap(observation_mean, (None, 1, None))(problem, states, scanned[3])

    draws = jax.lax.map(one, (state, cov, RandomStream.split(key, (problem.length,)), problem.steps))
    return _margins(jnp.swapaxes(draws, 0, 1))


def signal_of_paths(problem: Problem, paths: Paths) -> Margins:
    along = jax.vmap(observation_mean, (None, 0, 0))
    return _margins(jax.vmap(along, (None, 0, None))(problem, paths, problem.steps))


def _margins(draws: Float[Array, "n T q"]) -> Margins:
    return Margins(draws.mean(axis=0), draws.var(axis=0), draws)
