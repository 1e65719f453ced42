"""The three methods on the same models, and Laplace on long series."""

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
