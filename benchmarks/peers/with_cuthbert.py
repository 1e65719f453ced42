"""cuthbert: 100 runs of its particle filter and backward sampler, averaged over all paths; and its Kalman smoother.

- The runs are vmapped 25 at a time. One at a time takes half as long again; 10 or 100 at a time are about as fast,
  and 100 need far more memory.
- Systematic resampling at every step. Resampling by effective sample size gains little alone, and nothing under vmap,
  where both branches run.
- One Metropolis step backwards, as for `particles`. The exact sampler is quadratic in the number of particles, and
  tracing the ancestors collapses to a few paths.
- The Kalman scans are sequential. With `parallel=True`, "long" did not finish within 50 s on two CPU cores.
"""

from functools import partial

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.gaussian import kalman
from cuthbert.smc import backward_sampler, particle_filter
from cuthbertlib.resampling import systematic
from cuthbertlib.smc.smoothing import mcmc

from benchmarks import peers, problems


def gaussian_parts(problem, params):
    """The drift, and H, m0, P0, Q and R as arrays, for either example."""
    if problem == "linear":
        return lambda x, k: jnp.dot(params["F"], x), *(params[name] for name in ("H", "m0", "P0", "Q", "R"))
    one = np.eye(1)
    return partial(problems.tanh_drift, xp=jnp), params["h"] * one, np.zeros(1), one, params["scale"] ** 2 * one, one


def log_kernel(cov):
    """A centred Gaussian's log density but for its constant. The covariance is factored once, outside the loops."""
    whiten = np.linalg.inv(np.linalg.cholesky(cov))
    return lambda residual: -0.5 * jnp.sum(jnp.dot(whiten, residual) ** 2)


def particle_smoother(problem, params):
    drift, H, m0, P0, Q, R = gaussian_parts(problem, params)
    root_P0, root_Q = np.linalg.cholesky(P0), np.linalg.cholesky(Q)
    log_move, log_noise = log_kernel(Q), log_kernel(R)
    size = problems.NUM_PARTICLES

    def initial(key):
        return m0 + jnp.dot(root_P0, jax.random.normal(key, m0.shape))

    def propagate(key, x, inputs):
        # cuthbert's initial state has no observation, so the step to k = 0 leaves it where it is.
        k, _ = inputs
        return jnp.where(k == 0, x, drift(x, k) + jnp.dot(root_Q, jax.random.normal(key, x.shape)))

    def log_observation(previous, x, inputs):
        return log_noise(inputs[1] - jnp.dot(H, x))

    def log_transition(previous, x, inputs):
        # The observation's density is the same for every ancestor, and cancels in the backward step.
        return log_move(x - drift(previous, inputs[0]))

    forward = particle_filter.build_filter(initial, propagate, log_observation, size, systematic.resampling)
    backward = backward_sampler.build_smoother(
        log_transition, partial(mcmc.simulate, n_steps=1), systematic.resampling, size
    )

    def one_run(y, key):
        keys = jax.random.split(key, 3)
        states = cuthbert.filter(forward, (jnp.arange(len(y)), y), forward.init_prepare(key=keys[0]), key=keys[1])
        observed = jax.tree.map(lambda leaf: leaf[1:], states)
        return cuthbert.smoother(backward, observed, key=keys[2]).particles.mean(axis=1)

    def smooth(y):
        keys = jax.random.split(jax.random.key(0), problems.NUM_REPEATS)
        mean = jax.lax.map(partial(one_run, y), keys, batch_size=25).mean(axis=0)
        return mean[:, 0] if problem == "tanh" else mean, None

    return smooth


def kalman_smoother(params):
    F, H, m0 = (jnp.asarray(params[name]) for name in ("F", "H", "m0"))
    root_Q, root_R, root_P0 = (jnp.linalg.cholesky(params[name]) for name in ("Q", "R", "P0"))

    def dynamics(inputs):
        # The step to k = 0 stands still, as in the particle filter.
        first = inputs[0] == 0
        return jnp.where(first, jnp.eye(len(F)), F), jnp.zeros(len(F)), jnp.where(first, 0.0, root_Q)

    forward = kalman.build_filter(m0, root_P0, dynamics, lambda inputs: (H, jnp.zeros(len(H)), root_R, inputs[1]))
    backward = kalman.build_smoother(dynamics)

    def smooth(y):
        states = cuthbert.filter(forward, (jnp.arange(len(y)), y), forward.init_prepare())
        smoothed = cuthbert.smoother(backward, states)
        root = smoothed.chol_cov[1:]
        return smoothed.mean[1:], root @ root.mT

    return smooth


def prepare(problem, dtype):
    jax.config.update("jax_enable_x64", dtype == "float64")
    y, params = problems.load(problem)
    y = jnp.asarray(y)
    smooth = jax.jit(kalman_smoother(params) if problem == "long" else particle_smoother(problem, params))
    return lambda: jax.block_until_ready(smooth(y))


if __name__ == "__main__":
    either = ["float32", "float64"]
    peers.run("cuthbert", prepare, dict(linear=either, tanh=either, long=["float64"]), dict(linear=1, tanh=1, long=2))
