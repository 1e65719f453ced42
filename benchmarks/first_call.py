"""The wait for a new model: each work in a new process, at JAX's default settings and with no cache on disk."""

import json
import sys
import time

import numpy as np

from benchmarks.report import header, row, run

# The model, the length, the method and the verb.
WORKS = {
    "`Kalman`, fit and smooth, local level, T 100": ("level", 100, "Kalman", "fit"),
    "`Kalman`, fit and smooth, trend and period 12, T 192": ("seasonal", 192, "Kalman", "fit"),
    "`Laplace`, smooth, volatility, T 945": ("volatility", 945, "Laplace", "smooth"),
    "`Laplace`, fit and smooth, the same": ("volatility", 945, "Laplace", "fit"),
    "`Particle`, guided, smooth, the same": ("volatility", 945, "Particle", "smooth"),
    "`Particle`, bootstrap, smooth, tanh, T 101": ("tanh", 101, "Particle", "smooth"),
}
PEERS = {"level": dict(level="llevel"), "seasonal": dict(level="lltrend", seasonal=12)}


def series(name, length):
    rng, x = np.random.default_rng(0), np.zeros(length)
    for k in range(1, length):
        x[k] = (np.tanh(np.pi * x[k - 1]) if name == "tanh" else 0.97 * x[k - 1]) + 0.3 * rng.normal()
    if name == "volatility":
        return np.exp(x / 2) * rng.normal(size=length)
    return x + rng.normal(size=length) + (name == "seasonal") * np.sin(np.pi * np.arange(length) / 6)


def seconds(function, *arguments):
    start = time.perf_counter()
    assert function(*arguments)
    return time.perf_counter() - start


def ours(name, length, method, verb):
    import jax

    import smoothjax as sj

    jax.config.update("jax_enable_x64", True)
    y = series(name, length)

    def new_model():
        """Of a new class, as after an edit."""
        if name in PEERS:
            return type("Edited", (sj.models.Structural,), {}).from_data(
                y, **(dict(trend=True, period=12) if name == "seasonal" else {})
            )
        if name == "tanh":
            return type("Edited", (sj.models.PaperTanh,), {})()
        return type("Edited", (sj.models.StochasticVolatility,), {})(0.0, 0.95, 0.3)

    def work(model, y):
        options = dict(method=getattr(sj, method)(), key=jax.random.key(0))
        return sj.smooth(sj.fit(model, y, **options).model if verb == "fit" else model, y, **options).ok

    model = new_model()
    times = [seconds(work, *each) for each in ((model, y), (new_model(), y), (model, y[:-7]))]
    return [*times, min(seconds(work, model, y) for _ in range(5))]


def statsmodels(name, length):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    def work(y):
        return np.isfinite(UnobservedComponents(y, **PEERS[name], use_exact_diffuse=True).fit(disp=False).llf)

    return seconds(work, series(name, length))


def main(options):
    columns = "first s", "edited model s", "other length s", "again s", "statsmodels' first s"
    header("The first call, float64", "work", *columns)
    for title, work in WORKS.items():
        medians = np.median([run("first_call", *work) for _ in range(3)], axis=0).tolist()
        row(title, *medians, run("first_call", *work[:2]) if work[0] in PEERS else "")


if __name__ == "__main__":
    name, length, *rest = sys.argv[1:]
    print(json.dumps(ours(name, int(length), *rest) if rest else statsmodels(name, int(length))))
