"""A user's own method, written with public names alone."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smoothjax as sj
from tests.support.cases import AR, KEY, ar_series

Y = ar_series()[1]


@pytest.fixture(scope="module")
def ensemble():
    page, namespace = (Path(__file__).parents[2] / "docs/extending.md").read_text(), {"__name__": __name__}
    exec(re.findall(r"```python\n(.*?)```", page, re.S)[0], namespace)
    return namespace["EnsembleKalman"]()


def test_a_filter_alone_gives_the_likelihood_a_forecast_and_a_fit(ensemble):
    ours, exact = dict(method=ensemble, key=KEY), dict(method=sj.Kalman())
    assert_allclose(sj.log_likelihood(AR(), Y, **ours), sj.log_likelihood(AR(), Y, **exact), atol=0.7)
    ahead, expected = (sj.forecast(AR(), Y, steps=3, **options).observation for options in (ours, exact))
    assert_allclose([ahead.mean, ahead.stderr], [expected.mean, expected.stderr], atol=0.06)
    fitted, best = (sj.fit(AR(noise=2.0), Y, free="noise", **options) for options in (ours, exact))
    assert fitted.ok
    assert_allclose(fitted.model.noise, best.model.noise, atol=0.2 * best.stderr.noise)
    assert_allclose(fitted.stderr.noise, best.stderr.noise, rtol=0.15)


def test_it_gets_the_checks_and_statuses(ensemble):
    with pytest.raises(ValueError, match="EnsembleKalman has no smooth; it implements filter"):
        sj.smooth(AR(), Y, method=ensemble, key=KEY)
    with pytest.raises(ValueError, match="no key"):
        sj.filter(AR(), Y, method=ensemble)
    run = jax.jit(lambda model, y: sj.filter(model, y, method=ensemble, key=KEY))
    assert "ok" in repr(run(AR(), Y))
    assert run(AR(), np.where(np.arange(len(Y)) == 5, np.inf, Y)).status[5] == sj.Status.INVALID_DATA
    assert run(AR(spread=-1.0), Y).status[0] == sj.Status.INVALID_MODEL


def returning(**changes):
    class Own(sj.Method):
        def smooth(self, problem, key):
            return sj.Estimates(**dict(state=jnp.zeros((3, 1)), cov=jnp.ones((3, 1, 1)), log_likelihood=0.0) | changes)

        def sample(self, problem, key, num_paths):
            return jnp.stack([self.smooth(problem, key).state] * num_paths), None

    return dict(model=AR(), y=np.zeros(3), method=Own())


@pytest.mark.parametrize(
    ("changes", "step"),
    [
        (dict(state=np.array([[0], [np.nan], [0]])), 1),
        (dict(cov=np.array([1.0, -1, 1]).reshape(3, 1, 1)), 1),
        (dict(log_likelihood=np.nan), 2),
    ],
)
def test_numbers_that_are_not_finite_are_not_ok(changes, step):
    with pytest.warns(sj.StatusWarning, match=f"NOT_FINITE at step {step}:"):
        assert not sj.smooth(**returning(**changes)).ok


def test_paths_are_checked_too():
    assert sj.sample(**returning(), num_paths=2, key=KEY).paths.shape == (2, 3)
    with pytest.warns(sj.StatusWarning, match="NOT_FINITE at step 1"):
        sj.sample(**returning(state=np.array([[0], [np.inf], [0]])), num_paths=2, key=KEY)


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"state from Own.smooth has shape \(3,\); it needs shape \(3, 1\)"):
        sj.smooth(**returning(state=jnp.zeros(3)))
