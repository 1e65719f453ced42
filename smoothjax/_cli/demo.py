"""The `demo` subcommand: the particle smoother against exact answers."""

import time
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

import smoothjax as sj

from .._extras import require

Series = Float[np.ndarray, " T"]
_LENGTH, _SERIES_FOR_COVERAGE = 101, 3


def exact_tanh(model: Any, y: Series) -> tuple[Series, Series]:
    """By sums on a grid: the backward chain of conditional modes, and the posterior standard deviations."""
    grid = np.linspace(-5, 5, 1001)

    @jax.jit
    def densities(k: Any, observed: Any) -> tuple[Any, Any]:
        moves = jax.vmap(lambda x: model.transition(x, k, None).log_prob(grid))(grid)
        return jax.numpy.exp(moves), jax.numpy.exp(model.observation(grid, k, None).log_prob(observed))

    filtered, future = np.ones((2, len(y), len(grid)))
    for k in range(len(y)):
        moves, likelihood = map(np.asarray, densities(k, y[k]))
        filtered[k] = likelihood * (filtered[k - 1] @ moves if k else np.exp(model.initial().log_prob(grid)))
        filtered[k] /= filtered[k].sum()
    modes = np.full(len(y), _peak(grid, filtered[-1]))
    for k in range(len(y) - 1, 0, -1):
        moves, likelihood = map(np.asarray, densities(k, y[k]))
        future[k - 1] = moves @ (likelihood * future[k] / future[k].max())
        modes[k - 1] = _peak(grid, filtered[k - 1] * np.exp(model.transition(grid, k, None).log_prob(modes[k])))
    smoothed = filtered * future / np.sum(filtered * future, axis=1, keepdims=True)
    return modes, np.sqrt(smoothed @ grid**2 - (smoothed @ grid) ** 2)


def _peak(grid: np.ndarray, density: np.ndarray) -> float:
    """The vertex of the parabola through the log density at the best grid point and its neighbours."""
    best = density.argmax()
    left, middle, right = np.log(density[best - 1 : best + 2])
    return grid[best] + (grid[1] - grid[0]) * (left - right) / (2 * (left - 2 * middle + right))


def _exact_linear(model: "sj.Model", y: Series) -> tuple[Any, Any]:
    exact = sj.smooth(model, y, method=sj.Kalman())
    return exact.state, exact.stderr


def _coverage(model: "sj.Model", verb: Any, **options: Any) -> str:
    covered = []
    for key in jax.random.split(jax.random.key(1), _SERIES_FOR_COVERAGE):
        states, y = sj.simulate(model, _LENGTH, key=key)
        low, high = verb(model, y, key=jax.random.fold_in(key, 1), **options).interval(0.95)
        covered.append((low <= states) & (states <= high))
    return f"{np.mean(covered):.1%}"


def run() -> int:
    flow = require("statsmodels.datasets.nile", "demo").load().data["volume"].to_numpy()
    key, paper_size = jax.random.key(0), sj.Particle(num_particles=2000, num_repeats=100, proposal="bootstrap")
    linear, tanh = sj.models.PaperLinear(), sj.models.PaperTanh()
    # A smooth trend: its level has no noise, and its start is vague. No bootstrap filter can smooth it.
    fields: Any = dict(trend_var=2.0, noise_var=19000.0, initial_level=1000.0, initial_scale=10_000.0)
    examples = [
        ("paper, linear", linear, sj.simulate(linear, _LENGTH, key=key)[1], _exact_linear),
        ("paper, tanh", tanh, sj.simulate(tanh, _LENGTH, key=key)[1], exact_tanh),
        ("Nile, trend", sj.models.Structural(**fields), flow, _exact_linear),
    ]
    print("The particle smoother in float32: the paper's examples at its size, the Nile at the defaults.\n")
    print(f"{'':<14}{'error':>8}{'coverage':>10}{'first call':>12}{'later calls':>13}  filter     status")
    all_ok = True
    for name, model, y, solve in examples:
        method = paper_size if name.startswith("paper") else sj.Particle()
        seconds, result = [], None
        for _ in range(2):
            start = time.perf_counter()
            result = jax.block_until_ready(sj.smooth(model, y, method=method, key=jax.random.key(2)))
            seconds.append(time.perf_counter() - start)
        assert result is not None
        state, spread = solve(model, np.asarray(y))
        error = np.sqrt(np.mean(((result.state - state) / spread) ** 2))
        coverage = "-" if y is flow else _coverage(model, sj.smooth, method=method)
        kind = "guided" if result.diagnostics.guided else "bootstrap"
        status = "ok" if result.ok else "NOT OK"
        print(
            f"{name:<14}{error:>8.4f}{coverage:>10}{seconds[0]:>10.1f} s{seconds[1]:>11.2f} s  {kind:<11}{status}",
            flush=True,
        )
        all_ok &= bool(result.ok)
        if y is flow:
            print("\nThe Nile's level is a smooth trend with no noise of its own, from a vague start:")
            for k in (0, len(y) // 2, len(y) - 1):
                ours, exact = (
                    f"{m[k, 0]:.1f} +- {s[k, 0]:.1f}" for m, s in ((result.state, result.stderr), (state, spread))
                )
                print(f"  {1871 + k}: particles {ours:<18}exact {exact}")
    print("\nerror: root mean square distance from the exact answer, in posterior standard deviations")
    print(f"coverage: true states inside the 95% interval, over {_SERIES_FOR_COVERAGE} simulated series")
    print(f"The tanh posterior has two modes; there the intervals of sample() cover {_coverage(tanh, sj.sample)}.")
    return 0 if all_ok else 1
