import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import smoothjax as sj
from tests.support.cases import AR, KEY, OwnAR, ar_series, central_differences

X, Y = ar_series()
THETA = np.array([0.7, 0.4, 1.2])
MANY = sj.Particle(1000, 64, proposal="bootstrap")


def relative_error(ours, exact):
    return np.linalg.norm(ours - exact, axis=-1) / np.linalg.norm(exact, axis=-1)


@pytest.mark.slow
def test_gradients_to_model_data_and_inputs_with_widening_at_repeated_eigenvalues():
    rng = np.random.default_rng(0)
    y, inputs = rng.normal(size=(20, 2)), rng.normal(size=(20, 2))
    y[3], y[7, 1] = np.nan, np.nan

    def outputs(theta, y, inputs, method):
        eye = jnp.eye(2)
        model = sj.models.LinearGaussian(
            theta[0] * eye, eye, theta[1] ** 2 * eye, theta[2] * eye, [0, 0], eye, 0.1 * eye
        )
        result = sj.smooth(model, y, inputs=inputs, method=method, key=KEY)
        losses = jnp.stack([jnp.mean((result.state - 1) ** 2), result.stderr.mean(), result.log_likelihood])
        return losses, result.diagnostics

    def jacobians(method):
        return jax.jit(jax.jacrev(lambda *a: outputs(*a, method), (0, 1, 2), True))(
            np.array([0.95, 0.1, 1.0]), y, inputs
        )

    (ours, diagnostics), (exact, _) = (
        jacobians(sj.Particle(3000, 128, discount=1.0, proposal="bootstrap")),
        jacobians(sj.Kalman()),
    )
    assert diagnostics.widened.mean() > 0.3
    assert relative_error(ours[0], exact[0]).max() < 0.06
    # Over 24 keys, the error of the small gradient by the inputs is 0.04 with a standard deviation of 0.016.
    for mine, theirs, limit in zip(ours[1:], exact[1:], (0.06, 0.09), strict=True):
        assert relative_error(mine[::2].reshape(2, -1), theirs[::2].reshape(2, -1)).max() < limit


@pytest.mark.slow
def test_forward_mode_through_the_filter():
    def slope(method):
        def outputs(theta):
            result = sj.filter(AR(*theta), Y, method=method, key=KEY)
            return jnp.stack([jnp.mean((result.state - X) ** 2), result.cov.mean(), jnp.mean(result.mean * X)])

        return jax.jit(lambda: jax.jvp(outputs, (THETA,), (np.array([1.0, 1.0, -1.0]),))[1])()

    assert_allclose(slope(MANY), slope(sj.Kalman()), rtol=0.05)


def test_a_sampler_that_hides_its_derivative_still_gives_the_score():
    exact = central_differences(lambda t: sj.log_likelihood(AR(*t), Y, method=sj.Kalman()), THETA)
    ours = jax.jit(jax.grad(lambda t: sj.log_likelihood(OwnAR(*t), Y, method=MANY, key=KEY)))(THETA)
    assert relative_error(ours, exact) < 0.05


def test_the_moments_of_paths_have_the_right_gradient():
    def exact(theta):
        result = sj.smooth(AR(*theta), Y, method=sj.Kalman())
        return jnp.mean(result.state**2 + result.cov)

    def ours(theta, key):
        return jnp.mean(
            sj.sample(AR(*theta), Y, num_paths=8000, method=sj.Particle(proposal="bootstrap"), key=key).paths ** 2
        )

    # One key's gradient has a standard deviation of 5%, beside a bias of as much from the discount.
    gradient = jax.jit(jax.grad(ours))
    mean = np.mean([gradient(THETA, jax.random.key(i)) for i in range(16)], axis=0)
    assert relative_error(mean, central_differences(exact, THETA)) < 0.1


@pytest.mark.slow
def test_second_derivatives_through_the_implicit_rule():
    """With one step no particle enters the mode, so finite differences are exact."""

    class Once(AR):
        def observation(self, x, k, u):
            return sj.Poisson(self.noise * jnp.exp(x))

    def loss(theta):
        method = sj.Particle(20, 1, num_starts=0, widen=False, tolerance=1e-9)
        result = sj.smooth(Once(noise=theta[0], spread=theta[1]), [4], method=method, key=KEY)
        return result.state[0] ** 2 + result.stderr[0]

    both = jax.jit(jax.jacfwd(lambda t: (jax.grad(loss)(t),) * 2, has_aux=True))
    theta = np.array([1.5, 0.8])
    assert_allclose(both(theta)[0], central_differences(lambda t: both(t)[1], theta), rtol=1e-5)


@pytest.mark.slow
def test_a_network_in_the_transition_learns_through_the_smoother():
    class Learned(sj.Model):
        net: eqx.nn.MLP

        def initial(self):
            return sj.Normal(0.0, 1.0)

        def transition(self, x, k, u):
            return sj.Normal(self.net(x), 0.5)

        def observation(self, x, k, u):
            return sj.Normal(x, 1.0)

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def error(model, x, y, key):
        return jnp.mean((sj.smooth(model, y, method=sj.Particle(100, 2, proposal="bootstrap"), key=key).state - x) ** 2)

    untrained = model = Learned(eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=KEY))
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.01))
    state, update = optimizer.init(eqx.filter(model, eqx.is_array)), jax.jit(optimizer.update)
    for step in range(80):
        updates, state = update(error(model, *ar_series(seed=step), jax.random.key(step))[1], state)
        model = eqx.apply_updates(model, updates)
    before, after = (
        np.mean([error(m, *ar_series(seed=s), KEY)[0] for s in range(100, 110)]) for m in (untrained, model)
    )
    assert after < 0.6 * before
