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

from .._numerics.control import if_any, is_bare, scan
from .._numerics.derivatives import recomputed, with_derivative_of
from .._numerics.linalg import SMALL, diagonal, gram, matmul, symmetric
from .._numerics.trees import detach
from .._numerics.types import Matrices, Matrix, Vector
from .._staging.stage import stage
from .chain import Affine, Filtered, LinearChain
from .covariance import Pass, predict

# The design, with the observation as a last column, after whitening by the noise; and the noise's log determinant.
_Whitened = tuple[Float[Array, "T q p+1"], Float[Array, " T"]]


def has_many_series(chain: LinearChain) -> bool:
    return chain.y.shape[1] > max(SMALL, 2 * chain.size) and chain.observation.period is None


def _whitened(observation: Affine, y: Float[Array, "T q"], is_correlated: bool) -> _Whitened:
    def one(row: tuple[Affine, Array]) -> _Whitened:
        own, seen = observation.step(row[0]), ~jnp.isnan(row[1])
        rows = jnp.where(seen[:, None], jnp.column_stack([own.matrix, jnp.where(seen, row[1] - own.offset, 0)]), 0)
        if is_correlated:
            root = jnp.linalg.cholesky(jnp.where(seen[:, None] & seen[None], own.noise, np.eye(len(seen), dtype=bool)))
            rows, variances = solve_triangular(root, rows, lower=True), diagonal(root) ** 2
        else:
            variances = jnp.where(seen, own.variances, 1)
            rows *= jax.lax.rsqrt(variances)[:, None]
        return rows, jnp.sum(jnp.where(seen, jnp.log(2 * math.pi * variances), 0))

    return (
        jax.lax.map(recomputed(one), (observation.rows, y)) if is_correlated else jax.vmap(one)((observation.rows, y))
    )


_whitened_stage = stage(_whitened)


def _collapse(chain: LinearChain) -> _Whitened:
    observation, y = chain.observation, chain.y
    if observation.cov is None:
        return _whitened_stage(observation, y, False)
    off_diagonal = ~np.eye(y.shape[1], dtype=bool).reshape(
        (1,) * (observation.cov.ndim - 2) + observation.cov.shape[-2:]
    )
    value = if_any(
        (observation.cov != 0) & off_diagonal,
        lambda: _whitened_stage(observation, y, True),
        lambda: _whitened_stage(observation, y, False),
    )
    # A diagonal covariance still has a derivative off its diagonal.
    return value if is_bare() else with_derivative_of(detach(value), _whitened(observation, y, True))


@stage
def observation_score(chain: LinearChain, states: Float[Array, "T n p"], cov: Matrices) -> tuple[Array, Array, Array]:
    """The score of the observation's offset, matrix and noise, by Fisher's identity.

    The first row of `states` is the smoothed mean, and the others add to the covariance `cov`.
    """
    observation, sign = chain.observation, -np.eye(states.shape[1], 1, dtype=cov.dtype)
    rows = jnp.concatenate([states, jnp.broadcast_to(sign[None], (len(states), *sign.shape))], axis=2)

    def expected(offset: Array, matrix: Array, noise: Array) -> Array:
        own = observation._replace(offset=offset, matrix=matrix)
        own = own._replace(cov=noise) if own.scale is None else own._replace(scale=jnp.sqrt(noise))
        whitened, log_determinant = _whitened(own, chain.y, own.scale is None)
        squares = jnp.sum((whitened @ rows.mT) ** 2) + jnp.sum(whitened[..., :-1] @ cov * whitened[..., :-1])
        return -0.5 * (squares + log_determinant.sum())

    return jax.grad(expected, (0, 1, 2))(observation.offset, observation.matrix, observation.noise)


def collapsed_filter(chain: LinearChain) -> Pass:
    return _filter(chain, *_collapse(chain))


@stage
def _filter(chain: LinearChain, rows: Float[Array, "T q p+1"], log_determinant: Float[Array, " T"]) -> Pass:
    identity = jnp.eye(chain.size, dtype=rows.dtype)

    def forward_step(carry: tuple[Vector, Matrix], row: tuple[Array, Affine, Array]) -> tuple[tuple, tuple]:
        mean, cov = predicted = predict(chain.transition, *row[1:], *carry)
        information, score = row[0][:-1, :-1], row[0][:-1, -1]
        cov = symmetric(jnp.linalg.solve(identity + matmul(cov, information), cov))
        mean = mean + matmul(cov, score - matmul(information, mean))
        return (mean, cov), (predicted, (mean, cov))

    scanned = jax.vmap(gram)(rows.mT), chain.transition.rows, chain.k
    last, ((mean, cov), updated) = scan(forward_step, (chain.start.mean, chain.start.cov), scanned, chain.count)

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
    filtered = Filtered._make((*updated, design, gain, innovation, log_determinant + log_variances.sum(axis=1), None))
    return Pass(filtered, last[1], jnp.zeros(len(rows), bool), jnp.zeros_like(log_determinant))
