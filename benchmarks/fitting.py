"""Whole fits: many series beside a statsmodels loop, hundreds of parameters, and the first call's compiling."""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm

import smoothjax as sj
from benchmarks import cases
from benchmarks.report import header, row, run
from benchmarks.timing import emit, measure, once

KEY = jax.random.key(0)


def trends(count, length=200):
    rng = np.random.default_rng(0)
    level_sd, slope_sd = rng.uniform(0.2, 1, (count, 1)), rng.uniform(0.01, 0.1, (count, 1))
    slopes = np.cumsum(slope_sd * rng.normal(size=(count, length)), axis=1)
    return rng.normal(np.cumsum(slopes + level_sd * rng.normal(size=(count, length)), axis=1))


def many_series(count):
    ys = trends(count)

    def theirs():
        return [sm.tsa.UnobservedComponents(y, "lltrend", use_exact_diffuse=True).fit(disp=False).llf for y in ys]

    start = sj.models.Structural.from_data(ys[0], trend=True)
    ours, (seconds, peer) = measure(lambda: sj.fit_each(start, sj.Batch(ys), progress=False), 1), once(theirs)
    shortfall = np.array(peer) - ours.output.log_likelihood
    worse, better = int(np.sum((shortfall > 0.01) & ours.output.ok)), int(np.sum(shortfall < -0.01))
    ratios = seconds / ours.wall, seconds / ours.first
    row(count, seconds, ours.wall, ours.first, *ratios, int(np.sum(~ours.output.ok)), worse, better)


class Factor(sj.Model):
    loadings: jax.Array
    variances: jax.Array = sj.positive()
    phi: jax.Array = sj.between(-1, 1)

    def initial(self):
        return sj.Normal(0.0, 1 / jnp.sqrt(1 - self.phi**2))

    def transition(self, x, k, u):
        return sj.Normal(self.phi * x, 1.0)

    def observation(self, x, k, u):
        return sj.Normal(self.loadings * x, jnp.sqrt(self.variances))


def many_parameters(size=100, length=300):
    rng = np.random.default_rng(0)
    y = np.asarray(sj.simulate(Factor(rng.normal(size=size), rng.uniform(0.5, 2, size), 0.8), length, key=KEY)[1])
    start = Factor(np.full(size, 0.1), y.var(axis=0), 0.5)
    ours = measure(lambda: sj.fit(start, y, method=sj.Kalman(), progress=False), 1)
    peer = sm.tsa.DynamicFactorMQ(y, factors=1, idiosyncratic_ar1=False, standardize=False)
    seconds, theirs = once(lambda: peer.fit(disp=False, tolerance=1e-9, em_initialization=False))
    known = sum(int(np.isfinite(leaf).sum()) for leaf in jax.tree.leaves(ours.output.stderr))
    row(2 * size + 1, seconds, ours.wall, ours.first, ours.output.log_likelihood - theirs.llf, known)


def volatility(method, returns):
    if returns is None:
        y = sj.simulate(cases.volatility(), 945, key=KEY)[1]
    else:
        y = np.loadtxt(returns, delimiter=",", skiprows=1, ndmin=2)[:, -1]
    start = sj.models.StochasticVolatility(mu=0.0, phi=0.8, sigma=0.5)
    found = measure(lambda: sj.fit(start, y, method=getattr(sj, method)(), key=KEY, progress=False), 1)
    pairs = zip(*map(jax.tree.leaves, (found.output.model, found.output.stderr)), strict=True)
    emit(**found.figures(), cells=[f"{value:.3f} ± {error:.3f}" for value, error in pairs], ok=found.output.ok)


def main(options):
    returns = [] if options.returns is None else [f"--returns={options.returns}"]
    header("Fitting volatility to 945 returns", "method", "first fit s", "second fit s", "mu", "phi", "sigma", "ok")
    for method in ("Laplace", "Particle"):
        found = run("fitting", method, *returns)
        row(f"`{method}`", found["first"], found["wall"], *found["cells"], found["ok"])
    with jax.enable_x64(), warnings.catch_warnings(action="ignore"):
        times = "statsmodels s", "smoothjax s", "with compiling s"
        verdicts = "not ok", "worse by 0.01", "better by 0.01"
        header("Local linear trends of 200 steps", "series", *times, "ratio", "with compiling", *verdicts)
        for count in (20, 1000):
            many_series(count)
        header("One factor, 100 series", "parameters", *times, "our log-likelihood less theirs", "standard errors")
        many_parameters()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="One volatility fit, in a fresh process.")
    parser.add_argument("method")
    parser.add_argument("--returns")
    volatility(**vars(parser.parse_args()))
