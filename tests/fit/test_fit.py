import dataclasses
import io
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import smoothjax as sj
from smoothjax._fit.fit import _progress_bar
from tests.support.cases import AR, KEY, ar_series, central_differences

X, Y = ar_series(200)
KALMAN = sj.Kalman()


def values(model):
    return np.array([model.phi, model.sigma, model.noise])


def minus_log_likelihood(theta, y=Y):
    return -float(sj.log_likelihood(AR(*theta), y, method=KALMAN))


@pytest.fixture(scope="module")
def exact():
    return sj.fit(AR(), Y, method=KALMAN)


def test_agrees_with_a_search_without_derivatives(exact):
    bounds = [(-1, 1), (0.01, 9), (0.01, 9)]
    best = optimize.minimize(minus_log_likelihood, [0.9, 0.5, 1], method="Nelder-Mead", bounds=bounds, tol=1e-8)
    information = central_differences(lambda t: central_differences(minus_log_likelihood, t, 1e-4), best.x, 1e-4)
    assert exact.ok
    assert_allclose(values(exact.model), best.x, rtol=1e-5)
    assert_allclose(values(exact.stderr), np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-3)
    assert_allclose([exact.log_likelihood, exact.aic, exact.history[-1]], [-best.fun, 6 + 2 * best.fun, best.fun])
    assert np.isnan(exact.stderr.spread) and exact.model.spread == 1
    assert f"{best.x[0]:.4f}"[:-1] in repr(exact) and "<pre" in exact._repr_html_()
    assert_allclose(exact.to_frame().loc["noise", "estimate"], best.x[2], rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e7])
@pytest.mark.parametrize("start", [(-0.5, 1.0, 1.0), (0.0, 1e-4, 1e3), (0.999, 1e3, 1e-4)])
def test_converges_from_poor_starts_in_any_units(exact, start, unit):
    fitted = sj.fit(AR(*start, spread=unit), Y * unit, method=KALMAN)
    assert fitted.ok
    assert_allclose(values(fitted.model) / [1, unit, unit], values(exact.model), rtol=1e-4)


@pytest.mark.parametrize("proposal", ["auto", "bootstrap"])
def test_particle_estimates_and_standard_errors_agree_with_kalmans(exact, proposal):
    fitted = sj.fit(AR(0.3, 2.0, 0.5), Y, method=sj.Particle(500, proposal=proposal), key=KEY)
    assert fitted.ok
    assert -minus_log_likelihood(values(fitted.model)) > exact.log_likelihood - 0.1
    # Over 12 keys, in root mean square, the bootstrap filter is 8% off for `phi` and 3% for the others.
    limits = [0.2, 0.1, 0.1] if proposal == "bootstrap" else 0.05
    assert np.all(np.abs(values(fitted.stderr) / values(exact.stderr) - 1) < limits)


@pytest.mark.slow
def test_the_bootstrap_filter_names_only_what_is_not_identified():
    class Sensor(eqx.Module):
        bias: jax.Array
        weight: jax.Array

    class Redundant(AR):
        sensor: Sensor = Sensor(jnp.array(1.0), jnp.array(1.0))

        def observation(self, x, k, u):
            return sj.Normal(x + self.sensor.bias + self.sensor.weight, self.noise)

    method = sj.Particle(300, proposal="bootstrap")
    fitted = sj.fit(Redundant(), Y[:60], method=method, free=["noise", "sensor"], key=KEY)
    assert fitted.not_identified == ("sensor.bias", "sensor.weight") and fitted.stderr.noise > 0


def test_a_boundary_is_named_and_gets_no_standard_error():
    smooth = np.sin(np.arange(200) / 3)
    fitted = sj.fit(AR(), smooth, method=KALMAN)
    assert fitted.ok and fitted.at_boundary == ("noise",) and "at boundary" in repr(fitted)
    assert np.isnan(fitted.stderr.noise) and fitted.stderr.sigma > 0


def test_parameters_that_are_not_identified_are_named():
    class Redundant(AR):
        first: jax.Array = 1.0
        second: jax.Array = 1e3
        unused: jax.Array = sj.positive(default=1.0)

        def observation(self, x, k, u):
            return sj.Normal(x + self.first + self.second / 1e3, self.noise)

    fitted = sj.fit(Redundant(), Y, method=KALMAN)
    assert set(fitted.not_identified) == {"first", "second", "unused"} and not fitted.at_boundary
    assert np.isnan(fitted.stderr.first) and np.all(values(fitted.stderr) > 0)


def test_a_batch_of_any_lengths_sums_the_likelihoods():
    series = [Y, ar_series(150, 1)[1], ar_series(110, 2)[1]]
    fitted = sj.fit(AR(), sj.Batch(series), method=KALMAN)

    def total(theta):
        return sum(minus_log_likelihood(theta, np.pad(y, (0, 200 - len(y)), constant_values=np.nan)) for y in series)

    assert_allclose(fitted.log_likelihood, -total(values(fitted.model)))
    assert_allclose(sj.log_likelihood(fitted.model, sj.Batch(series), method=KALMAN), fitted.log_likelihood)
    assert_allclose(central_differences(total, values(fitted.model)), 0, atol=1e-3)


def test_a_custom_loss_on_the_free_fields():
    def loss(result):
        return jnp.mean((result.state - X) ** 2)

    start = AR(0.3, 0.1, 1.3)
    fitted = sj.fit(start, Y, method=KALMAN, loss=loss, free=("phi", "sigma"))
    assert fitted.ok and fitted.stderr is None and fitted.model.noise == start.noise
    assert fitted.history[-1] <= loss(sj.smooth(AR(), Y, method=KALMAN)) * 1.001


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_the_users_optimizer(exact, optimizer):
    fitted = sj.fit(AR(0.5, 1.0, 2.0), Y, method=KALMAN, optimizer=optimizer)
    assert fitted.ok
    assert_allclose(values(fitted.model), values(exact.model), rtol=0.01)


@pytest.mark.parametrize("reason", ["interrupted", "NaN", "max_steps"])
def test_a_fit_that_is_cut_short_returns_the_best_so_far(reason):
    def update(gradient, count, params=None):
        if count == 5 and reason == "interrupted":
            raise KeyboardInterrupt
        return gradient * (np.nan if count == 5 and reason == "NaN" else -0.002), count + 1

    optimizer = optax.GradientTransformation(lambda _: 0, update)
    with pytest.warns(sj.StatusWarning, match=reason):
        fitted = sj.fit(AR(0.5, 1.0, 2.0), Y, method=KALMAN, optimizer=optimizer, max_steps=9)
    assert not fitted.ok and np.isnan(fitted.stderr.phi)
    assert fitted._interrupted == (reason == "interrupted")
    assert_allclose(minus_log_likelihood(values(fitted.model)), np.nanmin(fitted.history))
    assert np.nanmin(fitted.history) < fitted.history[0]


@pytest.mark.parametrize("wrap", [lambda optimizer: optimizer, optax.chain], ids=["alone", "chained"])
def test_a_type_error_in_the_users_optimizer_reaches_them(wrap):
    def update(gradient, state, params=None):
        raise TypeError("a bad value of mine")

    with pytest.raises(TypeError, match="of mine"):
        sj.fit(AR(0.5, 1.0, 2.0), Y, method=KALMAN, optimizer=wrap(optax.GradientTransformation(lambda _: 0, update)))


def test_a_start_that_is_not_finite_names_the_term():
    with pytest.raises(ValueError, match="the initial term at step 0"):
        sj.fit(AR(spread=-1.0), Y, method=KALMAN)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, dict(free=["rho"]), "'rho'.*phi"),
        ({}, dict(free="spread"), "constant"),
        (dict(sigma=0.0), {}, "sigma starts at the edge"),
        ({}, dict(optimizer="adam"), "optax"),
        ({}, dict(loss=3), "function"),
    ],
)
def test_bad_requests(changes, options, message):
    with pytest.raises(ValueError, match=message):
        sj.fit(dataclasses.replace(AR(), **changes), Y, method=KALMAN, **options)


def test_the_progress_bar_shows_only_where_someone_watches(capsys, monkeypatch):
    sj.fit(AR(), Y, method=KALMAN)
    assert capsys.readouterr() == ("", "")
    sj.fit(AR(), Y, method=KALMAN, progress=True)
    assert "gradients" in capsys.readouterr().err
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    assert _progress_bar(None).disable
    monkeypatch.setattr(sys, "stderr", type("Terminal", (io.StringIO,), dict(isatty=lambda _: True))())
    assert not _progress_bar(None).disable
