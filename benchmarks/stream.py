"""A four-state stream's update beside filterpy's, from a Python loop, in float64."""

import jax
import numpy as np
from filterpy.kalman import KalmanFilter

import smoothjax as sj
from benchmarks.report import header, row
from benchmarks.timing import in_turns

BLOCK = dict(F=[[1, 1], [0, 1]], H=[[1, 0]], Q=[[1 / 3, 1 / 2], [1 / 2, 1]], R=[[1]], P0=np.eye(2))
MATRICES = {name: np.kron(np.eye(2), matrix) for name, matrix in BLOCK.items()}


def peer(first):
    tracker = KalmanFilter(4, 2)
    tracker.F, tracker.H, tracker.Q, tracker.R, tracker.P = MATRICES.values()
    tracker.update(first)
    return tracker


def compare(targets, steps):
    ys = np.random.default_rng(0).normal(size=(steps + 1, targets, 2)).cumsum(axis=0)
    model = sj.models.LinearGaussian(**MATRICES, m0=np.zeros(4))
    if targets == 1:
        start, update, rows = sj.stream(model, ys[:1, 0]), sj.Stream.update, ys[1:, 0]
    else:
        start, rows = jax.vmap(lambda y: sj.stream(model, y[None]))(ys[0]), ys[1:]
        update = jax.jit(jax.vmap(sj.Stream.update))

    def ours():
        now = start
        for y in rows:
            now = update(now, y)
        return np.asarray(now.mean)

    def theirs():
        trackers = [peer(first) for first in ys[0]]
        for each in ys[1:]:
            for tracker, y in zip(trackers, each, strict=True):
                tracker.predict()
                tracker.update(y)
        return np.array([tracker.x[:, 0] for tracker in trackers])

    assert np.allclose(ours(), theirs())
    other, own = in_turns([theirs, ours], 3)
    row(targets, 1e6 * other / steps, 1e6 * own / steps, other / own)


def main(options):
    header("One update of four states", "targets", "filterpy µs", "smoothjax µs", "ratio")
    with jax.enable_x64():
        compare(1, 5000)
        compare(1000, 30)
