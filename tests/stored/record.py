"""Store a few objects as a user would: `python record.py FOLDER`, with the release to be recorded installed."""

import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import smoothjax as sj

Y = np.array([1.0, 2.5, np.nan, 2.0, 4.0, 3.5, 5.5, 4.0, 6.5, 7.5, 6.0, 8.5])


def objects():
    model = sj.models.Structural(0.5, 1.0, 3.0, level_var=0.25, seasonal_var=0.125, period=2)
    level = sj.models.Structural(0.5, 1.0, 3.0, level_var=0.25)
    method = sj.Particle(200, 2, discount=0.5)
    return dict(
        model=model,
        method=method,
        distribution=sj.MultivariateNormal(np.zeros(2), np.eye(2)),
        status=sj.Status.NOT_CONVERGED,
        verb=sj.smooth,
        kalman=sj.smooth(model, Y),
        particle=sj.smooth(level, Y, method=method, key=jax.random.key(0)),
        forecast=sj.forecast(model, Y, steps=2),
        fit=sj.fit(level, Y),
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, stored = Path(sys.argv[1]), objects()
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    eqx.tree_serialise_leaves(folder / "model.eqx", stored["model"])
