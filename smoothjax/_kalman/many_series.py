"""The covariance filter for far more series than states, where every series has noise.

Each step's observations are first collapsed to their information about the state (Jungbacker and Koopman 2015), so
the loop over time works with matrices of the state's size. The record of single innovations then comes from a loop
over the series, which takes all the steps at once.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._inference.linearise import Linear, lineariser
from .._inference.problem import Problem, Step
from .._model.distributions.continuous import Normal
from .._model.distributions.gaussians import gaussian_mean
from .._numerics.batching import any_in_batch
from .._numerics.derivatives import recomputed, with_derivative_of
from .._numerics.linalg import diagonal, gram, matmul, symmetric
from .._numerics.trees import detach
from .._numerics.types import Flag, Matrix, Vector
from .covariance import predictor
from .record import Filtered, next_steps

# The design, with the observation as a last column, after whitening by the noise; and the noise's log determinant.
_Whitened = tuple[Float[Array, "T q p+1"], Float[Array, " T"]]


def _whitened(problem: Problem) -> _Whitened:
    origin, linearise = problem.example[0], lineariser(problem, problem.observation)

    def parts(step: Step) -> tuple[Linear, Array, Array]:
        observation, seen = linearise(origin, step), ~jnp.isnan(step.y)
        residual = jnp.where(seen, step.y - observation.mean, 0)
        return observation, seen, jnp.where(seen[:, None], jnp.column_stack([observation.jacobian, residual]), 0)

    def independent(step: Step) -> _Whitened:
        _, seen, rows = parts(step)
        distribution = problem.observation(origin, step)
        variances = jnp.where(seen, jnp.broadcast_to(distribution._moments()[1], seen.shape), 1)
        return rows * jax.lax.rsqrt(variances)[:, None], jnp.sum(jnp.where(seen, jnp.log(2 * math.pi * variances), 0))

    def correlated(step: Step) -> _Whitened:
        observation, seen, rows = parts(step)
        root = jnp.linalg.cholesky(
            jnp.where(seen[:, None] & seen[None], observation.cov, np.eye(len(seen), dtype=bool))
        )
        log_determinant = jnp.sum(jnp.where(seen, jnp.log(2 * math.pi * diagonal(root) ** 2), 0))
        return solve_triangular(root, rows, lower=True), log_determinant

    if isinstance(problem.observation(*problem.example), Normal):
        return jax.vmap(independent)(problem.steps)

    def dense() -> _Whitened:
        return jax.lax.map(recomputed(correlated), problem.steps)

    def off_diagonal(step: Step) -> Flag:
        return jnp.any((linearise(origin, step).cov != 0) & ~np.eye(len(step.y), dtype=bool))

    is_correlated = any_in_batch(jax.vmap(off_diagonal)(problem.steps))
    value = jax.lax.cond(is_correlated, dense, lambda: jax.vmap(independent)(problem.steps))
    # A diagonal covariance still has a derivative off its diagonal.
    return with_derivative_of(detach(value), dense())


def run_filter(problem: Problem, initial_cov: Matrix) -> Filtered:
    (rows, log_determinant), predict = _whitened(problem), predictor(problem)
    identity = jnp.eye(problem.size, dtype=problem.dtype)

    def forward_step(predicted: tuple[Vector, Matrix], scanned: tuple[Array, Step]) -> tuple[tuple, tuple]:
        (mean, cov), (products, next_step) = predicted, scanned
        information, score = products[:-1, :-1], products[:-1, -1]
        cov = symmetric(jnp.linalg.solve(identity + matmul(cov, information), cov))
        mean = mean + matmul(cov, score - matmul(information, mean))
        return predict(mean, cov, next_step), (predicted, (mean, cov))

    start, products = (gaussian_mean(problem.initial()), initial_cov), jax.vmap(gram)(rows.mT)
    _, ((mean, cov), updated) = jax.lax.scan(forward_step, start, (products, next_steps(problem)))

    # Time is the last axis from here, so that each series' update is a few long loops.
    def one_series(state: tuple[Array, Array, Array], row: Float[Array, "p+1 T"]) -> tuple[tuple, tuple]:
        mean, cov, response = state  # `response` is that of the updated mean to the predicted one.
        design = row[:-1]
        cross = jnp.sum(cov * design[None], axis=1)
        variance = 1 + jnp.sum(design * cross, axis=0)
        scale = jax.lax.rsqrt(variance)
        innovation, gain = (row[-1] - jnp.sum(design * mean, axis=0)) * scale, cross * scale[None]
        design = jnp.sum(design[:, None] * response, axis=0) * scale[None]
        state = (
            mean + gain * innovation[None],
            cov - gain[:, None] * gain[None],
            response - gain[:, None] * design[None],
        )
        return state, (design, gain, innovation, jnp.log(variance))

    cov = jnp.moveaxis(cov, 0, -1)
    state = mean.T, cov, jnp.broadcast_to(identity[..., None], cov.shape)
    _, each = jax.lax.scan(one_series, state, jnp.moveaxis(rows, 0, -1))
    design, gain, innovation, log_variances = (jnp.moveaxis(part, -1, 0) for part in each)
    return Filtered(updated[0], updated[1], design, gain, innovation, log_determinant + log_variances.sum(axis=1))
