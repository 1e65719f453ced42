"""The cost, bias and spread of gradients through the particle smoother."""

import jax
import jax.numpy as jnp
import numpy as np

import smoothjax as sj
from benchmarks.cases import Autoregression
from benchmarks.report import header, row, run

THETA, NUM_KEYS = np.array([0.7, 0.3, 1.3]), 24


def accuracy(length):
    x, y = sj.simulate(Autoregression(0.9, 0.5, 1.0), length, key=jax.random.key(1))

    def losses(theta, method, key):
        result = sj.smooth(Autoregression(*theta), y, method=method, key=key)
        return jnp.stack([jnp.mean((result.state - x) ** 2), result.stderr.mean(), result.log_likelihood])

    jacobian = jax.jit(jax.jacfwd(losses), static_argnums=1)
    exact = jacobian(THETA, sj.Kalman(), None)
    size = np.linalg.norm(exact, axis=1)
    for discount in (0.97, 1.0):
        draws = np.array(
            [
                jacobian(THETA, sj.Particle(discount=discount, proposal="bootstrap"), jax.random.key(i))
                for i in range(NUM_KEYS)
            ]
        )
        bias, spread = (np.linalg.norm(e, axis=1) / size for e in (draws.mean(0) - exact, draws.std(0, ddof=1)))
        row(length, discount, *(f"{b:.1%} / {s:.1%}" for b, s in zip(bias, spread, strict=True)))


def main(options):
    header("Gradient cost, float32", "work", "T", "M", "N", "value s", "with gradient s", "ratio", "peak MB")
    for problem, *size in (("linear", 101, 2000, 100), ("tanh", 101, 2000, 100), ("tanh", 10_000, 1000, 16)):
        flags = [f"--{name}={value}" for name, value in zip(("length", "particles", "repeats"), size, strict=True)]
        calls = f"--calls={1 if size[0] > 1000 else 3}"
        value, both = (
            run("ours", problem, f"--work={work}", "--proposal=bootstrap", *flags, calls)
            for work in ("loss", "gradient")
        )
        row(problem, *size, value["wall"], both["wall"], both["wall"] / value["wall"], round(both["peak_mb"]))
    header("Gradient bias / spread", "T", "discount", "squared error of `.state`", "`.stderr`", "`.log_likelihood`")
    for length in (100, 1000):
        accuracy(length)
