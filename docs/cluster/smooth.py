"""Share the repeats of one smoothing over every device of every process. Under SLURM it needs no arguments."""

import argparse
import json

import jax
import numpy as np

import smoothjax as sj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--coordinator", help="host:port of process 0")
parser.add_argument("--processes", type=int)
parser.add_argument("--process", type=int)
options = parser.parse_args()
jax.distributed.initialize(
    options.coordinator, options.processes, options.process, coordinator_bind_address=options.coordinator
)

# Every process must hold the same model, data and key.
model = sj.models.Structural(noise_var=1.0, level_var=0.25, initial_level=0.0, initial_scale=2.0)
y = np.sin(np.arange(100) / 10) + np.random.default_rng(0).normal(size=100)
mesh = jax.sharding.Mesh(jax.devices(), ("repeats",))
result = sj.smooth(model, y, method=sj.Particle(2000, 25, mesh=mesh), key=jax.random.key(0))

result = jax.device_get(result)
if jax.process_index() == 0:
    exact = jax.device_get(sj.smooth(model, y, method=sj.Kalman()))
    error = float(np.sqrt(np.mean(((result.state - exact.state) / exact.stderr) ** 2)))
    print(json.dumps(dict(processes=jax.process_count(), devices=mesh.size, ok=bool(result.ok), error=error)))
jax.distributed.shutdown()
