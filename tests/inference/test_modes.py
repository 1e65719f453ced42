"""What approximates about one mode says where there is another."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smoothjax as sj
from smoothjax._numerics.dependence import Link, links
from tests.support.cases import AR, KEY, rms


class Squared(AR):
    """The sensor cannot tell x from -x. The inputs say where each state is expected."""

    def initial(self):
        return sj.Normal(5.0, 1.0)

    def transition(self, x, k, u):
        return sj.Normal(0.1 * x + u, 1.0)

    def observation(self, x, k, u):
        return sj.Normal(x**2, 0.3)


def series(doubtful):
    """States near 5, but for a few whose prediction is near zero, and whose sign is then in doubt."""
    inputs, x = np.full(30, 4.5), 5 + 0.3 * np.random.default_rng(0).normal(size=30)
    inputs[doubtful], x[doubtful] = -0.45, 2.5
    return x**2, inputs


class Folded(Squared):
    """The same doubt, from a sensor that is linear about each mode. So nothing else troubles an extended filter."""

    def observation(self, x, k, u):
        return sj.Normal(5 * jnp.abs(x), 1.5)


@pytest.mark.parametrize(
    "method", [sj.Laplace(), sj.Kalman(), sj.Particle(proposal="guided")], ids=lambda m: type(m).__name__
)
def test_one_doubtful_step_in_a_series_is_found(method):
    @jax.jit
    def run(y, inputs):
        model, y = (Folded(), 5 * jnp.sqrt(y)) if isinstance(method, sj.Kalman) else (Squared(), y)
        return sj.sample(model, y, inputs=inputs, num_paths=99, method=method, key=KEY)

    assert run(*series([])).ok
    status = np.asarray(run(*series([17])).status)
    assert np.flatnonzero(status).tolist() == [17] and status[17] == sj.Status.MULTIPLE_MODES


def test_an_extended_filter_that_follows_one_of_two_smooth_branches_says_so():
    class Range(AR):
        def observation(self, x, k, u):
            return sj.Normal(jnp.sqrt(1 + x**2), 0.5)

    run = jax.jit(lambda centre: sj.smooth(Range(1.0, 0.1, centre=centre), np.full(8, 2.0), method=sj.Kalman()))
    assert run(3.0).ok
    assert set(run(0.5).status.tolist()) == {sj.Status.MULTIPLE_MODES}


def test_a_jump_that_could_lie_at_either_of_two_steps():
    class Jumping(AR):
        def transition(self, x, k, u):
            return sj.StudentT(2.0, x, 0.05)

    run = jax.jit(lambda y: sj.smooth(Jumping(noise=0.6), y, method=sj.Laplace()))
    assert run(np.repeat([0.0, 4, 4], [8, 1, 8])).ok
    assert run(np.repeat([0.0, 2, 4], [8, 1, 8])).status[8] == sj.Status.MULTIPLE_MODES


def test_repeats_are_pooled_at_the_heaviest_mode():
    y, inputs = series([5, 11, 17, 23])
    inputs[[5, 11, 17, 23]] = -0.55  # With few particles, many repeats then take the lighter side.
    with warnings.catch_warnings(action="ignore", category=sj.StatusWarning):
        result = sj.smooth(Squared(), y, inputs=inputs, method=sj.Particle(proposal="bootstrap"), key=KEY)
    signs = np.sign(result.diagnostics.repeat_states)
    assert np.any(np.ptp(signs, axis=0) == 2)
    assert np.all(np.sign(result.state) * signs.sum(axis=0) >= 0)
    assert rms(result.state**2 - y) < 0.05


@pytest.mark.parametrize(
    ("function", "jumps"),
    [
        (lambda x: jnp.where(jnp.arange(2) > 0, 2 * x, x.sum()), False),
        (lambda x: jnp.roll(x, 1).at[0].add(jnp.sign(3.0)), False),
        (lambda x: x + jnp.where(x > 0, 1, -1), True),
        (lambda x: x + jnp.sign(x), True),
        (lambda x: x + x.astype(int), True),
        (lambda x: jax.lax.scan(lambda c, _: (c + jnp.floor(c), None), x, length=2)[0], True),
    ],
)
def test_a_constant_jacobian_does_not_hide_a_jump(function, jumps):
    assert (links(jax.make_jaxpr(function)(jnp.ones(2)).jaxpr, [Link.IDENTITY]) == [Link.JUMPS]) == jumps


@pytest.mark.slow
def test_a_mode_far_out_in_the_prior_is_found():
    class Offset(Squared):
        def initial(self):
            return sj.Normal(1.4, 1.0)

        def transition(self, x, k, u):
            return sj.Normal(x, 0.05)

        def observation(self, x, k, u):
            return sj.Normal(x**2, 0.01)

    with pytest.warns(sj.StatusWarning, match="MULTIPLE_MODES"):
        sj.log_likelihood(Offset(), np.full(5, 0.25), method=sj.Laplace())


@pytest.mark.slow
def test_a_guided_filter_does_not_merge_the_modes_that_the_dynamics_make():
    with pytest.warns(sj.StatusWarning, match="MULTIPLE_MODES"):
        sj.filter(sj.models.PaperTanh(), np.zeros(10), method=sj.Particle(proposal="guided"), key=KEY)
