"""Small models drawn at random, each with its exact answer, and one rule: a result is right, or it is not ok.

`python -m tests.support.random_models DRAWS` holds every method and verb to it, and prints the counts.
"""

import collections
import decimal
import sys
import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import smoothjax as sj
from tests.support.cases import KEY, draw_linear, random_linear
from tests.support.reference import quadrature

LENGTH = 15
METHODS = {"Kalman": sj.Kalman(), "Laplace": sj.Laplace(), "Particle": sj.Particle()}
VERBS = ("smooth", "filter", "log_likelihood", "sample", "forecast")
# What counts as right: the worst error of a state in exact standard deviations, the worst share by which a standard
# error is off, and the log-likelihood's error in nats.
EXACT, SINGLE = (1e-3, 1e-3, 1e-3), (0.1, 0.1, 0.2)
# Draws from a linear model: six Monte Carlo errors of 1000 paths. `Particle` is ok with a likelihood up to a nat off.
DRAWN = (0.2, 0.15, 1.0)
# On the nonlinear models a mode lies up to half a standard deviation from the mean, so one result can be this far off.
APPROXIMATE = (1.0, 0.4, 1.0)
# But that is rare. The median over models has to be within this, which a bias of a tenth in every result would break.
TYPICAL = (0.12, 0.07, 0.03)


def precise_smoother(y, F, H, Q, R, m0, P0):
    """Conditioning all the states on one reading at a time, with 60 digits. The last step is one of forecast."""
    with decimal.localcontext(prec=60):
        F, H, Q, R, m0, P0 = map(np.vectorize(decimal.Decimal), (F, H, Q, R, m0, P0))
        mean, cov, total, size, filtered = m0, P0, 0.0, len(m0), []
        for k, row in enumerate([*y, np.full(len(H), np.nan)]):
            if k:
                cross = cov[:, -size:] @ F.T
                mean, cov = (
                    np.append(mean, F @ mean[-size:]),
                    np.block([[cov, cross], [cross.T, F @ cross[-size:] + Q]]),
                )
            for i in np.flatnonzero(~np.isnan(row)):
                cross, error = cov[:, -size:] @ H[i], decimal.Decimal(row[i]) - H[i] @ mean[-size:]
                variance = H[i] @ cross[-size:] + R[i, i]
                total -= (np.log(2 * np.pi * float(variance)) + float(error**2 / variance)) / 2
                mean, cov = mean + cross * (error / variance), cov - np.outer(cross, cross / variance)
            filtered.append((mean[-size:], np.diagonal(cov)[-size:]))
    (now, now_variance), variance = np.swapaxes(np.array(filtered, float), 0, 1), np.diagonal(cov).astype(float)
    smoothed = mean.astype(float).reshape(-1, size), np.sqrt(np.abs(variance)).reshape(-1, size)
    return _exact(smoothed, (now, np.sqrt(np.abs(now_variance))), total)


def _exact(smoothed, filtered, log_likelihood):
    past = [part[:-1] for part in smoothed]
    answers = dict(
        smooth=past, sample=past, filter=[part[:-1] for part in filtered], forecast=[p[-1:] for p in smoothed]
    )
    return SimpleNamespace(**answers, log_likelihood=log_likelihood)


def with_gaps(rng, y):
    return np.where(rng.random(y.shape) < rng.choice([0, 0.1, 0.4]), np.nan, y)


def linear(rng):
    m = random_linear(rng)
    noisy = rng.random(3) < rng.choice([1, 0.6])
    m["Q"] = m["Q"] * np.outer(noisy, noisy) * 10 ** rng.choice([0, rng.uniform(-6, 2)])
    m["R"] = np.diag(10 ** rng.uniform(-1, 1, 2)) * 10 ** rng.choice([0, rng.uniform(-8, 3)])
    y = with_gaps(rng, draw_linear(rng, LENGTH, **m))
    m["P0"] = m["P0"] * 10 ** rng.choice([0, rng.uniform(2, 10)])
    states, readings = 10 ** rng.uniform(-6, 6, 3), 10 ** rng.uniform(-6, 6, 2)
    units = dict(F=np.outer(states, 1 / states), H=np.outer(readings, 1 / states), R=np.outer(readings, readings))
    units |= dict(m0=states, Q=np.outer(states, states), P0=np.outer(states, states))
    # Rounded first, so that both precisions are given the same problem.
    m = {name: np.float32(m[name] * units[name]).astype(float) for name in m}
    y = np.float32(y * readings).astype(float)
    return lambda: sj.models.LinearGaussian(**m), y, precise_smoother(y, **m)


class Bent(sj.Model):
    phi: jax.Array
    sigma: jax.Array
    spread: jax.Array
    bend: jax.Array
    unit: jax.Array
    reading: jax.Array

    def initial(self):
        return sj.Normal(0.0, self.spread * self.unit)

    def transition(self, x, k, u):
        return sj.Normal(self.phi * x + self.bend * self.unit * jnp.sin(x / self.unit), self.sigma * self.unit)

    def observation(self, x, k, u):
        return sj.Normal(x + self.bend * self.unit * jnp.tanh(x / self.unit), self.reading * self.unit)


class Counts(Bent):
    def observation(self, x, k, u):
        return sj.Poisson(self.reading * jnp.exp(x / self.unit))


def scalar(rng, kind):
    phi, bend, unit = rng.uniform(-0.5, 0.85), rng.uniform(-0.3, 0.3), 10 ** rng.uniform(-6, 6)
    sigma, spread = 10 ** rng.uniform(-1.2, -0.2), rng.choice([0.5, 1, 4])
    reading = 10 ** (rng.uniform(-0.3, 2) if kind is Counts else rng.uniform(-1.3, 0.5))
    x = rng.normal(size=LENGTH) * 0.5
    for k in range(1, LENGTH):
        x[k] = rng.normal(phi * x[k - 1] + bend * np.sin(x[k - 1]), sigma)
    grid = np.sinh(np.linspace(-3.9, 3.9, 1201)) * 0.8
    widths = np.gradient(grid)
    if kind is Counts:
        y = with_gaps(rng, rng.poisson(reading * np.exp(x)).astype(float))
        likelihoods = stats.poisson.pmf(y[:, None], reading * np.exp(grid))
    else:
        y = with_gaps(rng, unit * rng.normal(x + bend * np.tanh(x), reading))
        likelihoods = stats.norm.pdf(y[:, None], unit * (grid + bend * np.tanh(grid)), reading * unit)
    likelihoods = np.vstack([np.nan_to_num(likelihoods, nan=1.0), np.ones(len(grid))])
    moves = stats.norm.pdf(grid, (phi * grid + bend * np.sin(grid))[:, None], sigma) * widths
    moves /= moves.sum(axis=1, keepdims=True)
    found = quadrature(np.arange(len(grid)), stats.norm.pdf(grid, 0, spread) * widths, lambda k: moves, likelihoods)

    def moments(weights):
        mean = weights @ grid
        return unit * mean, unit * np.sqrt(weights @ grid**2 - mean**2)

    exact = _exact(moments(found.marginals), moments(found.filtered), found.log_likelihood)
    return lambda: kind(phi, sigma, spread, bend, unit, reading), y, exact


FAMILIES = {"linear": linear, "counts": lambda rng: scalar(rng, Counts), "bent": lambda rng: scalar(rng, Bent)}


def errors(verb, model, y, method, exact):
    """None if the result is not ok."""
    with warnings.catch_warnings(record=True, action="always", category=sj.StatusWarning) as caught:
        found = getattr(sj, verb)(model, y, method=method, key=KEY, **({"steps": 1} if verb == "forecast" else {}))
    if any(warning.category is sj.StatusWarning for warning in caught):
        return None
    if verb == "log_likelihood":
        return 0, 0, abs(float(found) - exact.log_likelihood)
    if verb == "sample":
        paths = np.asarray(found.paths, float)
        state, stderr = paths.mean(axis=0), paths.std(axis=0)
    else:
        state, stderr = (found.state.mean, found.state.stderr) if verb == "forecast" else (found.state, found.stderr)
    (mean, sd), state, stderr = getattr(exact, verb), np.asarray(state, float), np.asarray(stderr, float)
    # A spread that the floats cannot resolve is no error of the method.
    resolution = 100 * np.finfo(jnp.result_type(float)).eps * np.abs(mean).max(axis=0) + 1e-300
    value = float(getattr(found, "log_likelihood", exact.log_likelihood))
    worst = (np.max(np.abs(error) / (sd + resolution)) for error in (state - mean, stderr - sd))
    return *worst, abs(value - exact.log_likelihood)


def verdicts(family, seed, cases):
    """For each `(method, verb, x64)`: right, flagged or wrong; and the errors."""
    make, y, exact = FAMILIES[family](np.random.default_rng(seed))
    for name, verb, x64 in cases:
        with jax.enable_x64(x64):
            found = errors(verb, make(), y, METHODS[name], exact)
        is_exact = family == "linear" and name != "Particle" and verb != "sample"
        limits = (EXACT if x64 else SINGLE) if is_exact else DRAWN if family == "linear" else APPROXIMATE
        yield "flagged" if found is None else "right" if np.all(np.less(found, limits)) else "wrong", found


def can_run(family, name, verb):
    return (name, verb) != ("Laplace", "filter") and (family, name) != ("counts", "Kalman")


if __name__ == "__main__":
    counts = collections.defaultdict(collections.Counter)
    for family in sys.argv[2:] or FAMILIES:
        cases = [(name, verb, True) for name in METHODS for verb in VERBS if can_run(family, name, verb)]
        cases += [(name, "smooth", False) for name in METHODS if can_run(family, name, "smooth")]
        for seed in range(int(sys.argv[1])):
            for case, (verdict, found) in zip(cases, verdicts(family, seed, cases), strict=True):
                counts[family, case[0], case[2]][verdict] += 1
                if verdict == "wrong":
                    print(family, seed, *case, np.round(found, 4), flush=True)
    for (family, name, x64), count in counts.items():
        print(family, name, "float64" if x64 else "float32", dict(count))
