"""How often 95% intervals hold the true state."""

import functools

import jax
import numpy as np

import smoothjax as sj
from benchmarks import cases
from benchmarks.report import header, row

NUM_SERIES, LENGTH = 200, 101


def coverage(model, verb):
    """Over every series, flagged or not. Steps of one series are dependent, so the error is taken between series."""
    verb, shares, flagged = jax.jit(verb), [], 0
    for seed in range(NUM_SERIES):
        data_key, key = jax.random.split(jax.random.key(seed))
        states, y = sj.simulate(model, LENGTH, key=data_key)
        result = verb(model, y, key=key)
        low, high = map(np.asarray, result.interval(0.95))
        shares.append(np.mean((low <= np.asarray(states)) & (np.asarray(states) <= high)))
        flagged += not result.ok
    return f"{100 * np.mean(shares):.1f} ± {100 * np.std(shares, ddof=1) / NUM_SERIES**0.5:.1f} ({flagged})"


def main(options):
    header("Coverage, % ± Monte Carlo error (series not ok)", "model", "as printed", "`smooth`", "`sample`")
    verbs = [
        functools.partial(sj.smooth, method=sj.Particle(num_starts=0, widen=False)),
        functools.partial(sj.smooth, method=sj.Particle(proposal="bootstrap")),
        functools.partial(sj.sample, method=sj.Particle(proposal="bootstrap")),
    ]
    models = {
        "the paper's linear": sj.models.PaperLinear(),
        "the paper's tanh": sj.models.PaperTanh(),
        "stochastic volatility": cases.volatility(),
        "growth": cases.Growth(),
        "4-D tracking": cases.tracking(),
    }
    for name, model in models.items():
        row(name, *(coverage(model, verb) for verb in verbs))
