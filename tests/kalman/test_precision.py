"""Values in float32, where a result is far smaller than the numbers that it comes from."""

import jax
import numpy as np
import pytest

import smoothjax as sj
from smoothjax.models import LinearGaussian
from tests.support.cases import draw_linear

PRIORS = np.logspace(0, 14, 57)


def regression_on_the_year(rng):
    design = np.stack([np.ones(100), 2000 + np.arange(100) / 52], axis=1)[:, None]
    y = 5 + rng.normal(size=(100, 1))
    return dict(F=np.eye(2), H=design, Q=np.diag([0.01, 0]), R=np.eye(1)), y


def distance_between_two_targets(rng):
    matrices = dict(
        F=np.eye(4) + np.eye(4, k=2), H=np.array([[1.0, -1, 0, 0]]), Q=np.diag([0, 0, 1e-4, 1e-4]), R=np.eye(1)
    )
    return matrices, draw_linear(rng, 1000, **matrices, m0=np.zeros(4), P0=np.eye(4))


def monthly_seasons(rng):
    F = np.eye(12, k=-1)
    F[0, 0], F[1] = 1, [0] + [-1] * 11
    matrices = dict(F=F, H=np.eye(1, 12) + np.eye(1, 12, 1), Q=np.diag([0.05, 1e-5] + [0] * 10), R=0.02 * np.eye(1))
    return matrices, draw_linear(rng, 100, **matrices, m0=np.zeros(12), P0=np.eye(12))


@jax.jit
def under_each_prior(matrices, y, priors):
    size = len(matrices["F"])
    return jax.vmap(lambda prior: sj.smooth(LinearGaussian(**matrices, m0=np.zeros(size), P0=prior * np.eye(size)), y))(
        priors
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", [regression_on_the_year, distance_between_two_targets, monthly_seasons])
def test_ever_vaguer_priors_are_right_or_say_so(case):
    arguments = jax.tree.map(lambda x: np.float32(x).astype(float), (*case(np.random.default_rng(0)), PRIORS))
    exact = jax.tree.map(np.asarray, under_each_prior(*arguments))
    with jax.enable_x64(False):
        ours = jax.tree.map(np.asarray, under_each_prior(*arguments))
    ok = (ours.status == sj.Status.OK).all(axis=1)
    right = (
        (np.abs(ours.state - exact.state) < 0.3 * exact.stderr).all(axis=(1, 2))
        & (np.abs(ours.stderr - exact.stderr) < 0.1 * exact.stderr).all(axis=(1, 2))
        & (np.abs(ours.log_likelihood - exact.log_likelihood) < 0.5)
    )
    assert (exact.status == sj.Status.OK).all()
    assert not right.all()
    assert right[ok].all()
    assert ok[PRIORS <= 10].all()
    assert set(ours.status.ravel()) == {sj.Status.OK, sj.Status.LOW_PRECISION}
