"""Exact answers by routes that share nothing with the package."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np


def dense(y, F, H, Q, R, m0, P0, xp=np):
    """Write down the covariance of all the states, and condition it on the observed entries at once."""
    length, size = len(y), len(m0)
    powers = [xp.eye(size)]
    for _ in range(length - 1):
        powers.append(F @ powers[-1])
    lags = np.subtract.outer(np.arange(length), np.arange(length))
    loadings = xp.stack(powers)[lags.clip(0)] * (lags >= 0)[..., None, None]
    noises = xp.stack([P0] + [Q] * (length - 1))
    prior = xp.einsum("jsab,sbc,ksdc->jakd", loadings, noises, loadings, optimize=True).reshape(length * size, -1)
    mean = (xp.stack(powers) @ m0).ravel()

    seen = np.flatnonzero(~np.isnan(y))
    design = xp.kron(xp.eye(length), H)[seen]
    marginal = design @ prior @ design.T + xp.kron(xp.eye(length), R)[seen][:, seen]
    residual, inverse = y.ravel()[seen] - design @ mean, xp.linalg.inv(marginal)
    gain = prior @ design.T @ inverse
    joint = prior - gain @ design @ prior
    blocks, k = joint.reshape(length, size, length, size), np.arange(length)
    return SimpleNamespace(
        state=(mean + gain @ residual).reshape(length, size),
        cov=blocks[k, :, k],
        stderr=xp.sqrt(xp.abs(xp.diagonal(joint))).reshape(length, size),
        lag_one_cov=blocks[k[:-1], :, k[1:]],
        joint=joint,
        log_likelihood=-(residual @ inverse @ residual + xp.linalg.slogdet(2 * np.pi * marginal)[1]) / 2,
    )


def dense_differentiable(y, matrices):
    return dense(y, **matrices, xp=jnp)


def quadrature(grid, initial, moves, likelihoods):
    """A scalar model on a grid. `moves(k)` has x[k-1] along its rows; `likelihoods` has a row a step."""
    spacing, filtered, log_likelihood = grid[1] - grid[0], [], 0.0
    for k, likelihood in enumerate(likelihoods):
        joint = spacing * likelihood * (filtered[-1] @ moves(k) if k else initial)
        log_likelihood += np.log(joint.sum())
        filtered.append(joint / joint.sum())
    future, best, marginals = np.ones(len(grid)), [filtered[-1].argmax()], [filtered[-1]]
    for k in range(len(likelihoods) - 1, 0, -1):
        move = moves(k)
        future = move @ (likelihoods[k] * future / future.max())
        best.insert(0, np.argmax(filtered[k - 1] * move[:, best[0]]))
        marginals.insert(0, filtered[k - 1] * future / (filtered[k - 1] @ future))
    marginals, filtered = np.array(marginals), np.array(filtered)
    mean = marginals @ grid
    return SimpleNamespace(
        state=grid[best],
        mean=mean,
        sd=np.sqrt(np.sum(marginals * (grid - mean[:, None]) ** 2, axis=1)),
        marginals=marginals,
        filtered=filtered,
        filter_mode=grid[filtered.argmax(axis=1)],
        filter_mean=filtered @ grid,
        log_likelihood=log_likelihood,
    )
