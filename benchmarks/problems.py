"""Seeded data and exact answers, the same under NumPy 1 and 2.

x[0] is the state at the first observation. The models are

    linear, long, many   x[0] ~ N(m0, P0)   x[k] ~ N(F x[k-1], Q)                       y[k] ~ N(H x[k], R)
    tanh                 x[0] ~ N(0, 1)     x[k] ~ N(tanh_drift(x[k-1], k), scale^2)    y[k] ~ N(h x[k], 1)
    student              x[0] ~ N(0, 1)     x[k] = phi x[k-1] + scale t(df)             y[k] ~ N(h x[k], 1)

"linear" and "tanh" are the examples of Surya (2023), arXiv:2303.16364.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

NAMES = ("linear", "tanh", "student", "long", "many")
LENGTH, NUM_PARTICLES, NUM_REPEATS = 101, 2000, 100  # the paper's size

TANH_PERIOD = 20
SCALAR = {"tanh": dict(scale=0.2**0.5, h=0.5), "student": dict(phi=0.9, scale=0.5, df=4.0, h=1.0)}
VOLATILITY = dict(mu=-0.918, phi=0.974, sigma=0.170)  # These fit daily pound-dollar returns from 1981 to 1985.
RATES = dict(size=20, level=3.0, phi=0.8, sigma=0.3)  # Independent AR(1) log rates of Poisson counts.


class Exact(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    mode: np.ndarray  # the backward chain of global conditional modes; the mean in a Gaussian model
    cov: np.ndarray


def tanh_drift(x, k, xp=np):
    """The mean of x[k] given x[k-1] = x; `xp` is numpy or jax.numpy."""
    return (1 + 0.5 * xp.sin(2 * xp.pi * k / TANH_PERIOD)) * xp.tanh(xp.pi * x)


def load(name):
    """The observations and a dict of the parameters named above. In "many" all have a leading series axis."""
    if name not in NAMES:
        raise ValueError(f"unknown problem {name!r}; choose from {', '.join(NAMES)}")
    # NumPy freezes RandomState's stream and not Generator's, and the peers need different versions.
    rng = np.random.RandomState(NAMES.index(name))
    if name in SCALAR:
        return _simulate_scalar(rng, name), dict(SCALAR[name])
    if name == "linear":
        length, params = LENGTH, _three_states()
    elif name == "long":
        length, params = 100_000, _tracking()
    else:
        length, params = 100, {key: np.stack([value] * 1000) for key, value in _tracking().items()}
        for key in "QR":
            params[key] *= 2 ** rng.uniform(-2, 2, (1000, 1, 1))
    return _simulate_linear(rng, length, **params), params


def likelihood_data(name, returns=None):
    """945 returns, from the last column of the CSV file `returns` if there is one; or 50 rows of counts."""
    if name == "volatility" and returns is not None:
        return np.loadtxt(returns, delimiter=",", skiprows=1, ndmin=2)[:, -1]
    rng, params = np.random.RandomState(0), VOLATILITY if name == "volatility" else RATES
    x = params["sigma"] * rng.standard_normal(945 if name == "volatility" else (50, params["size"]))
    x[0] /= np.sqrt(1 - params["phi"] ** 2)
    for k in range(1, len(x)):
        x[k] += params["phi"] * x[k - 1]
    return (
        rng.normal(0, np.exp((params["mu"] + x) / 2))
        if name == "volatility"
        else rng.poisson(np.exp(params["level"] + x))
    )


@cache
def exact(name):
    """The posterior, shaped like the states: (T,), (T, p) or (series, T, p). `cov` has p twice."""
    y, params = load(name)
    return _quadrature(name, y) if name in SCALAR else _rts(y, **params)


def error(name, estimate, against="mean"):
    """RMS distance from the exact "mean" or "mode", in posterior standard deviations."""
    truth = exact(name)
    return _rms_distance(estimate, getattr(truth, against), truth.sd)


def cov_error(name, cov):
    """RMS distance from the exact covariances, entry (i, j) in units of sd[i] sd[j]."""
    truth = exact(name)
    unit = truth.sd**2 if name in SCALAR else truth.sd[..., None] * truth.sd[..., None, :]
    return _rms_distance(cov, truth.cov, unit)


def _rms_distance(estimate, truth, unit):
    estimate = np.asarray(estimate, float)
    if estimate.shape != truth.shape:
        raise ValueError(f"the estimate has shape {estimate.shape}, the exact answer {truth.shape}")
    return float(np.sqrt(np.mean(((estimate - truth) / unit) ** 2)))


def _three_states():
    F = np.array([[0.66, -1.31, -1.11], [0.07, 0.73, -0.06], [0.0, 0.08, 0.8]])
    H = np.array([[0.0, 1.0, 1.0]])
    return dict(F=F, Q=np.diag([0.2, 0.3, 0.5]), H=H, R=0.1 * np.eye(1), m0=np.zeros(3), P0=0.3 * np.eye(3))


def _tracking():
    """Position and velocity along each of two axes, a time step of 1, positions observed."""
    axis = dict(F=[[1, 1], [0, 1]], Q=[[1 / 3, 1 / 2], [1 / 2, 1]], H=[[1, 0]], R=[[1]], P0=np.eye(2))
    return {key: np.kron(np.eye(2), block) for key, block in axis.items()} | dict(m0=np.zeros(4))


def _drift(name, x, k):
    return tanh_drift(x, k) if name == "tanh" else SCALAR[name]["phi"] * x


def _simulate_scalar(rng, name):
    params = SCALAR[name]
    noise = rng.standard_normal(LENGTH) if name == "tanh" else rng.standard_t(params["df"], LENGTH)
    x = [rng.standard_normal()]
    for k in range(1, LENGTH):
        x.append(_drift(name, x[-1], k) + params["scale"] * noise[k])
    return params["h"] * np.array(x) + rng.standard_normal(LENGTH)


def _simulate_linear(rng, length, F, Q, H, R, m0, P0):
    def noise(cov, *steps):
        return np.linalg.cholesky(cov) @ rng.standard_normal((*steps, *cov.shape[:-1], 1))

    x = noise(Q, length)
    x[0] = m0[..., None] + noise(P0)
    for k in range(1, length):
        x[k] += F @ x[k - 1]
    return np.ascontiguousarray(np.moveaxis((H @ x + noise(R, length))[..., 0], 0, -2))


def _rts(y, F, Q, H, R, m0, P0):
    """The Kalman filter and Rauch-Tung-Striebel smoother. Means are columns, so that a series axis broadcasts."""
    Ft, Ht = F.swapaxes(-1, -2), H.swapaxes(-1, -2)
    m, P, means, covs = m0[..., None], P0, [], []
    for observed in np.moveaxis(y, -2, 0)[..., None]:
        gain = P @ Ht @ np.linalg.inv(H @ P @ Ht + R)
        m, P = m + gain @ (observed - H @ m), P - gain @ H @ P
        means.append(m)
        covs.append((P + P.swapaxes(-1, -2)) / 2)
        m, P = F @ m, F @ covs[-1] @ Ft + Q
    mean, cov = np.array(means), np.array(covs)
    next_mean, next_cov = F @ mean, F @ cov @ Ft + Q
    gain = cov @ Ft @ np.linalg.inv(next_cov)
    for k in reversed(range(len(mean) - 1)):
        mean[k] += gain[k] @ (mean[k + 1] - next_mean[k])
        cov[k] += gain[k] @ (cov[k + 1] - next_cov[k]) @ gain[k].swapaxes(-1, -2)
    mean, cov = np.moveaxis(mean[..., 0], 0, -2), np.moveaxis(cov, 0, -3)
    return Exact(mean, np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1)), mean, cov)


def _quadrature(name, y, spacing=0.02, margin=6.0):
    """Forward and backward sums on a grid. Constant factors are left out, since every step is normalised."""
    params = SCALAR[name]
    reach = np.abs(y).max() + margin
    grid = np.arange(-reach, reach, spacing)

    def move(k, to):
        """f(x[k] = to | x[k-1]), with x[k-1] along the rows."""
        square = ((to - _drift(name, grid, k)[:, None]) / params["scale"]) ** 2
        return np.exp(-square / 2) if name == "tanh" else (1 + square / params["df"]) ** (-(params["df"] + 1) / 2)

    # The gain of "tanh" repeats, and "student" does not depend on k.
    moves = [move(k, grid) for k in range(TANH_PERIOD if name == "tanh" else 1)]
    likelihood = np.exp(-((y[:, None] - params["h"] * grid) ** 2) / 2)
    filtered, future = np.ones((2, *likelihood.shape))
    for k in range(len(y)):
        filtered[k] = likelihood[k] * (filtered[k - 1] @ moves[k % len(moves)] if k else np.exp(-(grid**2) / 2))
        filtered[k] /= filtered[k].sum()
    mode = np.full(len(y), _peak(grid, filtered[-1]))
    for k in range(len(y) - 1, 0, -1):
        future[k - 1] = moves[k % len(moves)] @ (likelihood[k] * future[k])
        future[k - 1] /= future[k - 1].sum()
        mode[k - 1] = _peak(grid, filtered[k - 1] * move(k, mode[k])[:, 0])
    smoothed = filtered * future
    smoothed /= smoothed.sum(axis=1, keepdims=True)
    mean = smoothed @ grid
    variance = smoothed @ grid**2 - mean**2
    return Exact(mean, np.sqrt(variance), mode, variance)


def _peak(grid, density):
    """The global mode, placed between grid points by a spline through the log density around the best one."""
    # Imported here to keep SciPy out of the peak memory of whoever only loads the data.
    from scipy.interpolate import CubicSpline

    near = density.argmax() + np.arange(-4, 5)
    fine = np.linspace(grid[near[3]], grid[near[5]], 4001)
    return fine[CubicSpline(grid[near], np.log(density[near]))(fine).argmax()]
