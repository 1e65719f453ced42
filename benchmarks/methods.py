"""The three methods on the same models, Laplace on long series, and whole fits."""

import functools

import jax
import numpy as np

import smoothjax as sj
from benchmarks import cases
from benchmarks.report import header, row
from benchmarks.timing import measure

KEY, NUM_SERIES, LENGTH = jax.random.key(0), 10, 100


def summary(model, method):
    smooth = jax.jit(functools.partial(sj.smooth, method=method, key=KEY))
    series = [sj.simulate(model, LENGTH, key=jax.random.key(seed + 1)) for seed in range(NUM_SERIES)]
    try:
        seconds = measure(lambda: jax.block_until_ready(smooth(model, series[0][1])), 2).wall
    except ValueError:
        return "cannot run"
    results = [smooth(model, y) for _, y in series]
    errors = np.array([result.state - x for result, (x, _) in zip(results, series, strict=True)])
    covered = np.mean(np.abs(errors) < 1.96 * np.array([result.stderr for result in results]))
    flagged = sum(not result.ok for result in results)
    text = f"{np.sqrt(np.nanmean(errors**2)):.3f}, {covered:.0%}, {1e3 * seconds:,.1f} ms"
    return text + f" ({flagged} not ok)" * bool(flagged)


def main(options):
    header("Methods: error from the true state, coverage, time", "model", "`Kalman`", "`Laplace`", "`Particle`")
    models = {
        "the paper's linear": sj.models.PaperLinear(),
        "stochastic volatility": cases.volatility(),
        "the paper's tanh": sj.models.PaperTanh(),
        "20 Poisson rates": cases.ManyCounts(),
    }
    for name, model in models.items():
        row(name, *(summary(model, method) for method in (sj.Kalman(), sj.Laplace(), sj.Particle())))

    header("Laplace on 20 Poisson rates", "T", "wall s", "µs a step", "iterations")
    for length in (1000, 10_000):
        y = sj.simulate(cases.ManyCounts(), length, key=KEY)[1]
        found = measure(lambda y=y: jax.block_until_ready(sj.smooth(cases.ManyCounts(), y, method=sj.Laplace())), 1)
        row(length, found.wall, round(1e6 * found.wall / length), int(found.output.diagnostics.iterations))

    if options.returns is None:
        source, y = "945 simulated returns", sj.simulate(cases.volatility(), 945, key=KEY)[1]
    else:
        source, y = "the given returns", np.loadtxt(options.returns, delimiter=",", skiprows=1, ndmin=2)[:, -1]
    header(f"Fitting volatility to {source}", "method", "first fit s", "second fit s", "mu", "phi", "sigma", "ok")
    start = sj.models.StochasticVolatility(mu=0.0, phi=0.8, sigma=0.5)
    for method in (sj.Laplace(), sj.Particle()):
        found = measure(lambda method=method: sj.fit(start, y, method=method, key=KEY, progress=False), 1)
        fitted = found.output
        cells = [
            f"{value:.3f} ± {error:.3f}"
            for value, error in zip(*map(jax.tree.leaves, (fitted.model, fitted.stderr)), strict=True)
        ]
        row(f"`{type(method).__name__}`", found.first, found.wall, *cells, fitted.ok)
