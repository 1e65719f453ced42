"""The log-likelihood's stated error against its true one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smoothjax as sj
from smoothjax._api.compiled import log_likelihood_result
from smoothjax._problem.binding import bind
from tests.support.cases import AR, KEY, rms

BOOTSTRAP = sj.Particle(200, 8, proposal="bootstrap")


class Many(AR):
    """Six independent copies, of which `u` says how many are observed precisely enough to matter."""

    def initial(self):
        return sj.Normal(jnp.zeros(6), 1.0)

    def observation(self, x, k, u):
        return sj.Normal(x, u)


@pytest.mark.parametrize(("observed", "flagged"), [(1, False), (3, None), (6, True)])
def test_the_stated_error_is_true_and_thin_weights_are_flagged(observed, flagged):
    model, noise = Many(0.5, 1.0), np.tile(np.where(np.arange(6) < observed, 1.0, 1e3), (40, 1))
    y = sj.simulate(model, 40, inputs=noise, key=KEY)[1]
    exact = sj.log_likelihood(model, y, inputs=noise, method=sj.Kalman())
    runs = [log_likelihood_result(bind(model, y, noise, 40), BOOTSTRAP, jax.random.key(i)) for i in range(60)]
    errors, ok = np.array([run.value - exact for run in runs]), np.array([not run.status.any() for run in runs])
    assert 0.7 < rms([run.stderr for run in runs]) / rms(errors) < 1.6
    assert np.mean(ok & (np.abs(errors) > 1)) < 0.1
    if flagged is not None:
        assert np.all(ok != flagged) and any(sj.Status.NOISY_LIKELIHOOD in run.status for run in runs) == flagged


def test_sheer_length_is_no_fault_but_a_bare_number_warns():
    y = 1.5 * (-1.0) ** np.arange(3000)  # Every step is a little surprising, and none is an outlier.
    with pytest.warns(sj.StatusWarning, match="log-likelihood has a Monte Carlo error of about"):
        sj.log_likelihood(AR(), y, method=BOOTSTRAP, key=KEY)
    found = log_likelihood_result(bind(AR(), y, None, 3000), BOOTSTRAP, KEY)
    assert found.stderr > 1 and not found.status.any()
