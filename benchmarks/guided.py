"""What the guide costs, and what it buys."""

import functools

import jax
import numpy as np

import smoothjax as sj
from benchmarks import cases, problems
from benchmarks.report import header, row, run
from benchmarks.timing import in_turns, measure

KEY = jax.random.key(0)


def smoother(model, y, *size, **options):
    return lambda: jax.block_until_ready(sj.smooth(model, y, method=sj.Particle(*size, **options), key=KEY))


def cost_of_choosing():
    header("`auto` where the bootstrap filter is healthy: M 2000, N 100", "work", "bootstrap s", "auto s", "ratio")
    for name, model in (("linear", sj.models.PaperLinear()), ("tanh", sj.models.PaperTanh())):
        y = problems.load(name)[0]
        calls = [smoother(model, y, 2000, 100, proposal=proposal) for proposal in ("bootstrap", "auto")]
        assert not calls[1]().diagnostics.guided
        bootstrap, auto = in_turns(calls, 3)
        row(name, bootstrap, auto, auto / bootstrap)


def cost_of_guiding():
    header("Guided against bootstrap: T 100, M 1000, N 16", "model", "states", "bootstrap s", "guided s", "ratio")
    models = {
        "volatility": cases.volatility(),
        "the paper's linear": sj.models.PaperLinear(),
        "Lorenz-96": cases.Lorenz96(),
    }
    for name, model in models.items():
        x, y = sj.simulate(model, 100, key=KEY)
        bootstrap, guided = in_turns([smoother(model, y, proposal=kind) for kind in ("bootstrap", "guided")], 5)
        row(name, x[0].size, bootstrap, guided, guided / bootstrap)


def scaling():
    header("Scaling under a guide: volatility", "T", "M", "N", "wall s", "ns a particle and step", "peak MB")
    for length, particles, repeats in [(101, 1000, 16), (1010, 1000, 16), (101, 10_000, 16), (101, 1000, 160)]:
        size = f"--length={length}", f"--particles={particles}", f"--repeats={repeats}"
        found = run("ours", "volatility", "--proposal=guided", *size, "--calls=3")
        each = 1e9 * found["wall"] / (length * particles * repeats)
        row(length, particles, repeats, found["wall"], each, round(found["peak_mb"]))


def efficiency(options):
    columns = "data", "library", "filter", "variance", "s", "peer's variance x s / ours"
    header("The log-likelihood's variance and time, float64", *columns)
    returns = [] if options.returns is None else [f"--returns={options.returns}"]
    with jax.enable_x64():
        models = {"volatility": cases.volatility(), "rates": cases.Rates()}
        for name, model in models.items():
            peer = run("peers.particles_filters", name, *returns, python=options.particles_python)
            y = problems.likelihood_data(name, options.returns)
            row(name, "particles", peer["filter"], peer["variance"], peer["seconds"], "")
            for proposal in ("auto", "guided"):
                value = functools.partial(sj.log_likelihood, model, y, method=sj.Particle(proposal=proposal))
                seconds = measure(lambda value=value: float(value(key=KEY)), 3).wall
                variance = float(np.var([value(key=jax.random.key(seed)) for seed in range(40)], ddof=1))
                ratio = peer["variance"] * peer["seconds"] / (variance * seconds)
                row(name, "smoothjax", proposal, variance, seconds, ratio)


def time_to_accuracy():
    columns = "proposal", "M", "N", "state error", "stderr error", "log-likelihood error", "s"
    header("The paper's linear example: root mean square errors, and time", *columns)
    model, y, exact = sj.models.PaperLinear(), problems.load("linear")[0], problems.exact("linear")
    for proposal, *size in (("bootstrap", 2000, 100), ("guided", 500, 4), ("guided", 1000, 16)):
        found = measure(smoother(model, y, *size, proposal=proposal), 3)
        result = found.output
        errors = problems.error("linear", result.state), float(np.sqrt(np.mean((result.stderr / exact.sd - 1) ** 2)))
        row(proposal, *size, *errors, float(result.diagnostics.log_likelihood_stderr), found.wall)


def main(options):
    cost_of_choosing()
    cost_of_guiding()
    time_to_accuracy()
    efficiency(options)
    scaling()
