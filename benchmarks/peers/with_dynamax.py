"""dynamax: `lgssm_smoother`, jitted, keeping only the smoothed means and covariances so that XLA drops the rest.

- The scan is sequential. `parallel_lgssm_smoother` did not finish "long" within 55 s on two CPU cores.
- "many" is vmapped 100 series at a time in float32 and all at once in float64: the fastest, or within noise of it,
  of 25, 100, 250 and all. One series at a time takes twice as long.
"""

from functools import partial

import jax
import jax.numpy as jnp
from dynamax.linear_gaussian_ssm import lgssm_smoother
from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

from benchmarks import peers, problems


def prepare(problem, dtype):
    jax.config.update("jax_enable_x64", dtype == "float64")
    data = jax.tree.map(jnp.asarray, problems.load(problem))

    def one_series(data):
        y, params = data
        posterior = lgssm_smoother(make_lgssm_params(*(params[name] for name in ("m0", "P0", "F", "Q", "H", "R"))), y)
        return posterior.smoothed_means, posterior.smoothed_covariances

    many = partial(jax.lax.map, one_series, batch_size=100) if dtype == "float32" else jax.vmap(one_series)
    smooth = jax.jit(many if problem == "many" else one_series)
    return lambda: jax.block_until_ready(smooth(data))


if __name__ == "__main__":
    peers.run("dynamax", prepare, dict(long=["float64"], many=["float32", "float64"]), dict(long=3, many=5))
