import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smoothjax as sj
from smoothjax.models import LinearGaussian
from tests.support.cases import AR, KEY, ar_series, central_differences, draw_linear, tracking
from tests.support.reference import dense_differentiable

BASE = dict(F=[[1, 1], [0, 0.9]], H=[[1, 0]], Q=np.eye(2), R=[[0.5]], m0=[0.3, 0.2], P0=np.eye(2))
EDGES = {
    "repeated eigenvalues": {},
    "no noise in a component": dict(Q=np.diag([1, 0])),
    "known start": dict(P0=np.zeros((2, 2))),
    "a component known throughout": dict(Q=np.diag([1, 0]), P0=np.diag([1, 0])),
    "exact observations": dict(R=[[0]]),
}
Y = np.array([[0.5], [1.0], [np.nan], [2.5], [2.0], [4.0]])


def score(result):
    return (
        jnp.sum(jnp.sin(result.state)) + jnp.sum(result.cov) + jnp.sum(result.lag_one_cov[:, 0]) + result.log_likelihood
    )


@jax.jit
def gradients(matrices):
    def both(of):
        return jax.grad(lambda m: of(sj.smooth(LinearGaussian(**m), Y)))(matrices)

    return both(score), jax.grad(lambda m: score(dense_differentiable(Y, m)))(matrices)


@pytest.mark.parametrize("edge", EDGES)
def test_gradients_agree_with_dense_conditioning(edge):
    ours, exact = gradients({name: np.array(value, float) for name, value in (BASE | EDGES[edge]).items()})
    for name in ours:
        expected = (exact[name] + exact[name].T) / 2 if name in ("Q", "R", "P0") else exact[name]
        assert_allclose(ours[name], expected, rtol=1e-7, atol=1e-9, err_msg=name)


def test_gradients_under_a_vague_start():
    """Dense conditioning loses its own digits here, so the reference is finite differences."""
    base = {name: np.array(value, float) for name, value in (BASE | dict(P0=1e8 * np.eye(2))).items()}

    def moved(steps):
        changed = {name: base[name] * (1 + step) for name, step in zip("FHQR", steps, strict=True)}
        return score(sj.smooth(LinearGaussian(**base | changed), Y))

    ours, _ = gradients(base)
    assert_allclose(
        [np.sum(ours[name] * base[name]) for name in "FHQR"], central_differences(moved, np.zeros(4)), rtol=1e-5
    )


def test_a_zero_standard_error_has_gradient_zero():
    _, y = ar_series()

    def errors(sigma):
        return (sj.smooth(AR(sigma=sigma, noise=0.0), y, method=sj.Kalman()).stderr,) * 2

    slope, stderr = jax.jit(jax.jacfwd(errors, has_aux=True))(0.7)
    assert np.all(stderr[~np.isnan(y)] == 0) and np.all(slope[~np.isnan(y)] == 0)
    assert_allclose(slope[30], stderr[30] / 0.7)


@pytest.mark.slow
def test_second_derivatives_and_those_of_paths():
    _, y = ar_series()

    def loss(theta):
        paths = sj.sample(AR(*theta), y, num_paths=3, method=sj.Kalman(), key=KEY).paths
        return jnp.sum(paths**2) + sj.log_likelihood(AR(*theta), y, method=sj.Kalman())

    def gradient(theta):
        value, gradient = jax.value_and_grad(loss)(theta)
        return gradient, (value, gradient)

    theta, everything = np.array([0.7, 0.4, 1.2]), jax.jit(jax.jacfwd(gradient, has_aux=True))
    hessian, (_, first) = everything(theta)
    assert_allclose(first, central_differences(lambda t: everything(t)[1][0], theta), rtol=1e-6)
    assert_allclose(hessian, central_differences(lambda t: everything(t)[1][1], theta), rtol=1e-6)


@pytest.mark.slow
def test_float32_over_a_long_series_with_a_vague_prior_and_tiny_noise():
    matrices = tracking(1.0, q=1e-12, r=1e-6, prior=1e8)
    y = draw_linear(np.random.default_rng(0), 30_000, **matrices | dict(P0=1e-12 * np.eye(4)))
    y[10_000:10_200, 0] = np.nan
    exact = jax.tree.map(np.asarray, sj.smooth(LinearGaussian(**matrices), y))
    with jax.enable_x64(False):
        ours = jax.tree.map(np.asarray, sj.smooth(LinearGaussian(**matrices), y))
    assert ours.cov.dtype == np.float32 and ours.ok
    assert_allclose(ours.stderr, exact.stderr, rtol=1e-3)
    assert np.linalg.eigvalsh(ours.cov / (ours.stderr[:, :, None] * ours.stderr[:, None])).min() > 0.05
    assert np.abs((ours.state - exact.state) / exact.stderr).max() < 0.1


def test_a_nonlinear_mean_gives_the_extended_filter():
    class Bent(AR):
        def observation(self, x, k, u):
            return sj.Normal(jnp.exp(x), self.noise)

    mean, variance, expected = 0.0, 1.0, []
    for y in (1.5, 0.7, 2.0):
        gain = variance * np.exp(mean) / (variance * np.exp(2 * mean) + 1)
        mean, variance = mean + gain * (y - np.exp(mean)), variance * (1 - gain * np.exp(mean))
        expected.append((mean, variance))
        mean, variance = 0.9 * mean, 0.81 * variance + 0.25
    result = sj.filter(Bent(), [1.5, 0.7, 2.0], method=sj.Kalman())
    assert_allclose(np.column_stack([result.state, result.cov]), expected)
