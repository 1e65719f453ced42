"""Priors, single entries, profiles, many parameters and many series, against SciPy on likelihoods in NumPy."""

import dataclasses
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import smoothjax as sj
from smoothjax._fit.search import deterministic
from tests.support.cases import AR, ar_series, central_differences, draw_linear
from tests.support.reference import dense

Y, KALMAN = ar_series(60)[1], sj.Kalman()
DROP = stats.chi2.ppf(0.95, 1) / 2
FREE = ("sigma", "noise")


def exact(sigma, noise, y=Y):
    F, H, Q, R, P0 = np.reshape([0.9, 1, sigma**2, noise**2, 1], (5, 1, 1))
    return dense(y[:, None], F, H, Q, R, np.zeros(1), P0).log_likelihood


def best(function, start):
    found = optimize.minimize(lambda x: -function(*x), start, method="Nelder-Mead", tol=1e-9)
    information = central_differences(lambda t: central_differences(lambda x: -function(*x), t, 1e-4), found.x, 1e-4)
    return found.x, -found.fun, np.sqrt(np.diag(np.linalg.inv(information)))


def test_a_prior_gives_the_posterior_mode_and_its_curvature_and_a_pickle_still_opens():
    def prior(model):
        return -20 * (model.sigma - 0.2) ** 2

    fitted = sj.fit(AR(), Y, method=KALMAN, free=FREE, prior=prior)
    mode, _, stderr = best(lambda sigma, noise: exact(sigma, noise) - 20 * (sigma - 0.2) ** 2, [0.5, 1])
    assert_allclose([fitted.model.sigma, fitted.model.noise, fitted.log_likelihood], [*mode, exact(*mode)], rtol=1e-5)
    assert_allclose([fitted.stderr.sigma, fitted.stderr.noise], stderr, rtol=1e-3)
    loaded = pickle.loads(pickle.dumps(fitted))
    with pytest.raises(ValueError, match="pass prior="):
        loaded.profile("sigma")
    assert loaded.profile("sigma", prior=prior) == fitted.profile("sigma")


@pytest.mark.parametrize("y", [Y, np.sin(np.arange(60) / 3)], ids=["inside", "at the boundary"])
def test_a_profile_interval(y):
    fitted = sj.fit(AR(), y, method=KALMAN, free=FREE)
    low, high = fitted.profile("noise")
    assert (low == 0) == ("noise" in fitted.at_boundary) and low < fitted.model.noise < high
    for end in filter(None, (low, high)):
        rest = optimize.minimize_scalar(lambda sigma, end=end: -exact(sigma, end, y), bounds=(0.01, 5))
        assert_allclose(fitted.log_likelihood + rest.fun, DROP, atol=2e-3)
    with pytest.raises(ValueError, match="one free number"):
        fitted.profile("phi")


@pytest.mark.slow
def test_entries_and_slices_of_matrices():
    def matrices(a, b, covariance, variance):
        Q = np.array([[0.5, covariance], [covariance, variance]])
        return dict(F=np.array([[0.8, 0.1], [a, b]]), H=np.eye(2), Q=Q, R=0.2 * np.eye(2), m0=np.zeros(2), P0=np.eye(2))

    y = draw_linear(np.random.default_rng(0), 60, **matrices(0.1, 0.6, 0.3, 1.0))
    fitted = sj.fit(sj.models.LinearGaussian(**matrices(0, 0, 0, 0.4)), y, free=["F[-1]", "Q[1, :]"])
    mode, top, stderr = best(lambda *x: dense(y, **matrices(*x)).log_likelihood, [0.1, 0.6, 0.3, 1.0])
    for name in "FQ":
        assert_allclose(getattr(fitted.model, name), matrices(*mode)[name], rtol=1e-4)
    assert_allclose([*fitted.stderr.F[1], *fitted.stderr.Q[1], fitted.aic], [*stderr, 8 - 2 * top], rtol=1e-3)
    assert np.isnan(fitted.stderr.Q[0, 0]) and fitted.stderr.Q[0, 1] == fitted.stderr.Q[1, 0]
    low = fitted.profile("Q[1, 1]")[0]
    assert_allclose(top - best(lambda *x: dense(y, **matrices(*x, low)).log_likelihood, mode[:3])[1], DROP, atol=2e-3)
    for name in ("Q[2, 0]", "Q[i]", "Q[1"):
        with pytest.raises(ValueError, match="no entry or slice of Q"):
            sj.fit(fitted.model, y, free=name)


class Regression(AR):
    beta: jax.Array = eqx.field(default_factory=lambda: jnp.zeros(110))

    def observation(self, x, k, u):
        return sj.Normal(u @ self.beta, 1.0)


@pytest.mark.parametrize("most_dense", [500, 50], ids=["dense", "without the matrix"])
def test_convergence_is_judged_alike_at_every_size(most_dense, monkeypatch):
    monkeypatch.setattr(deterministic, "MAX_DENSE", most_dense)
    rng = np.random.default_rng(0)
    u = rng.normal(size=(200, 110))
    y, options = rng.normal(u.sum(axis=1)), dict(inputs=u, method=KALMAN, free="beta")
    fitted = sj.fit(Regression(), y, **options)
    assert_allclose(fitted.model.beta, np.linalg.lstsq(u, y)[0], atol=1e-3)
    assert_allclose(
        fitted.stderr.beta, np.diag(np.linalg.inv(u.T @ u)) ** 0.5 if most_dense > 110 else np.nan, rtol=1e-5
    )
    with pytest.warns(sj.StatusWarning, match="stalled"):
        sj.fit(Regression(), y, optimizer=optax.adam(1e-12), **options)


def test_standard_errors_through_a_custom_jvp_under_debug_nans_and_another_generator():
    @jax.custom_jvp
    def square(x):
        return jax.lax.stop_gradient(x**2)

    square.defjvp(lambda x, dx: (square(*x), 2 * x[0] * dx[0]))

    class Squared(AR):
        def observation(self, x, k, u):
            return sj.Normal(x, square(self.noise + 0 * k))

    with jax.debug_nans(True), jax.default_prng_impl("rbg"):
        fitted = sj.fit(Squared(), sj.Batch([Y, Y[:40]]), method=KALMAN, free="noise")
    mode, _, stderr = best(lambda noise: exact(0.5, noise**2) + exact(0.5, noise**2, Y[:40]), [1.0])
    assert_allclose([fitted.model.noise, fitted.stderr.noise], [*mode, *stderr], rtol=1e-4)


def test_multi_steps_is_compiled_and_arrives():
    traces = []

    def update(gradient, state, params=None):
        traces.append(gradient)
        return gradient, state

    inner = optax.chain(optax.GradientTransformation(lambda _: (), update), optax.adam(0.05))
    fitted = sj.fit(AR(), Y, method=KALMAN, free=FREE, optimizer=optax.MultiSteps(inner, 3))
    assert len(traces) < 5
    assert_allclose([fitted.model.sigma, fitted.model.noise], best(exact, [0.5, 1])[0], rtol=0.02)


def test_each_series_gets_its_own_fit_and_a_bad_one_spoils_no_other():
    good = [ar_series(40 + i % 21, i)[1] for i in range(70)]
    bad = [np.full(9, np.nan), np.array([1.0, np.inf]), np.ones((50, 2))]
    with pytest.warns(sj.StatusWarning, match="3 of 73"):
        fits = sj.fit_each(AR(), sj.Batch(bad + good), method=KALMAN, free=FREE)
    assert fits.ok.tolist() == [False] * 3 + [True] * 70 and fits.model.sigma.shape == fits.stderr.phi.shape == (73,)
    assert all(word in fits.reason[i] for i, word in enumerate(["missing", "infinite", "shape"]))
    for i in (0, 69):
        mode, top, stderr = best(lambda *x, i=i: exact(*x, good[i]), [0.5, 1])
        one = pickle.loads(pickle.dumps(fits))[i + 3]
        assert_allclose([one.model.sigma, one.model.noise, one.log_likelihood], [*mode, top], rtol=1e-5)
        assert_allclose(fits.to_frame().loc[i + 3, ["sigma_stderr", "noise_stderr"]].astype(float), stderr, rtol=1e-3)
    assert "70 ok" in repr(fits) and "NOT OK" in repr(fits[0])
    with pytest.raises(ValueError, match="random numbers"):
        sj.fit_each(AR(), sj.Batch(good))


@pytest.mark.slow
def test_each_under_laplace_from_starts_of_their_own_with_named_inputs():
    class Counts(AR):
        def observation(self, x, k, u):
            return sj.Poisson(jnp.exp(x + u[0]))

    rng, method = np.random.default_rng(0), sj.Laplace(num_starts=0)
    frames = [pd.DataFrame(dict(offset=rng.uniform(1, 2, n), other=9.0)) for n in (30, 24)]
    ys = [rng.poisson(np.exp(ar_series(len(frame), 1)[0] + frame.offset)) for frame in frames]
    starts, inputs = [Counts(), dataclasses.replace(Counts(), phi=0.5)], [frames[0], frames[1][["other", "offset"]]]
    fits = sj.fit_each(starts, sj.Batch(ys), inputs=sj.Batch(inputs), method=method, free="sigma")

    def alone(sigma):
        return float(sj.log_likelihood(Counts(0.5, sigma), ys[1], inputs=frames[1], method=method))

    mode, top, stderr = best(alone, [0.5])
    assert_allclose(
        [fits.model.sigma[1], fits.stderr.sigma[1], fits.log_likelihood[1]], [*mode, *stderr, top], rtol=1e-3
    )
