"""smoothjax on one problem, in a process of its own so that compile time and peak memory are its alone."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import smoothjax as sj
from benchmarks import cases, problems, timing
from smoothjax._numerics.random_streams import RandomStream, antithetic


def floor(size, length, particles, repeats):
    """Only what no particle filter can do without: the random numbers, and one `exp` a particle and step."""

    def step(total, stream):
        noise = antithetic(stream.normal((size, particles // 2)), particles)
        return total + jnp.exp(sum(noise)), None

    def repeat(streams):
        return jax.lax.scan(step, jnp.zeros(particles, jnp.float32), streams)[0]

    steps = np.arange(repeats * length).reshape(repeats, length)
    return jax.jit(lambda key: jax.lax.map(repeat, RandomStream.of(key).at(steps), batch_size=25))


def prepare(options):
    y, parameters = ([], {}) if options.problem == "volatility" else problems.load(options.problem)
    key = jax.random.key(0)
    if options.problem in ("long", "many"):
        if options.gaps:
            y = np.where(np.random.default_rng(0).uniform(size=y.shape) < 0.1, np.nan, y)

        def one(model, y):
            result = sj.smooth(model, y)
            return result.state, result.cov, result.log_likelihood, result.ok

        def in_batches(*data):
            return jax.lax.map(lambda each: one(*each), data, batch_size=options.batch_size)

        many = in_batches if options.batch_size else jax.vmap(one)
        run = jax.jit(many if options.problem == "many" else one)
        data = sj.models.LinearGaussian(**parameters), jnp.asarray(y)
        return lambda: run(*data)

    if options.problem == "linear":
        model = sj.models.LinearGaussian(**parameters) if options.matrices else sj.models.PaperLinear()
    elif options.problem == "volatility":
        model = cases.volatility()
    else:
        model = sj.models.PaperTanh() if options.problem == "tanh" else cases.Student(**parameters)
    if options.length != len(y):
        y = np.asarray(sj.simulate(model, options.length, key=key)[1])
    if options.work == "floor":
        run = floor(3 if options.problem == "linear" else 1, len(y), options.particles, options.repeats)
        return lambda: run(key)
    mesh = jax.sharding.Mesh(jax.devices(), ("repeats",)) if options.devices else None
    shared = dict(method=sj.Particle(options.particles, options.repeats, mesh=mesh, proposal=options.proposal), key=key)
    if options.work in ("smooth", "log_likelihood"):
        return lambda: getattr(sj, options.work)(model, y, **shared)

    def loss(model):
        result = sj.smooth(model, y, **shared)
        return jnp.mean(result.state**2) + jnp.mean(result.stderr) + result.log_likelihood / len(y)

    run = jax.jit(jax.value_and_grad(loss) if options.work == "gradient" else loss)
    return lambda: run(model)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=[*problems.NAMES, "volatility"])
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--work", choices=["smooth", "log_likelihood", "loss", "gradient", "floor"], default="smooth")
    parser.add_argument("--proposal", choices=["auto", "bootstrap", "guided"], default="auto")
    parser.add_argument("--length", type=int, default=problems.LENGTH)
    parser.add_argument("--particles", type=int, default=problems.NUM_PARTICLES)
    parser.add_argument("--repeats", type=int, default=problems.NUM_REPEATS)
    parser.add_argument("--devices", type=int, help="share the repeats over this many CPU devices, or all the GPUs")
    parser.add_argument("--matrices", action="store_true", help="write the linear example as F @ x")
    parser.add_argument("--gaps", action="store_true", help="leave out a tenth of a Kalman problem's data")
    parser.add_argument("--batch-size", type=int, help="smooth this many series at a time, not all in one vmap")
    parser.add_argument("--calls", type=int, default=5)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    jax.config.update("jax_num_cpu_devices", options.devices or 1)

    call = prepare(options)
    measured = timing.measure(lambda: jax.block_until_ready(call()), options.calls)
    output, errors = measured.output, {}
    if options.problem in ("long", "many"):
        assert output[3].all()
        errors = {} if options.gaps else dict(error=problems.error(options.problem, output[0]))
    elif options.work == "smooth" and options.length == problems.LENGTH and options.problem in problems.NAMES:
        assert output.ok
        errors = dict(error=problems.error(options.problem, output.state, against="mode"))
    timing.emit(**measured.figures(), **errors)


if __name__ == "__main__":
    main()
