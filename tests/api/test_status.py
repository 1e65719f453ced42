"""Every way to go wrong gets its status at its step, bare and under `jit`."""

import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smoothjax as sj
from smoothjax import Status
from tests.support.cases import AR, KEY, OwnNormal, ar_series

LENGTH, AT = 20, 7
METHODS = {"Particle": sj.Particle(500, 8, widen=False), "Kalman": sj.Kalman(), "Laplace": sj.Laplace()}


class Dials(AR):
    """The inputs can break the model at any step, so that one compiled function meets many faults."""

    def transition(self, x, k, u):
        return sj.Normal(self.phi * x + jnp.log(u["drift"]), self.sigma * u["sigma"])

    def observation(self, x, k, u):
        return sj.Normal(u["gain"] * x, self.noise * u["noise"])


def dials(at=AT, **changes):
    data = dict(y=ar_series(LENGTH)[1]) | {name: np.ones(LENGTH) for name in ("drift", "sigma", "gain", "noise")}
    for name, value in changes.items():
        data[name][at] = value
    return data.pop("y"), data


@cache
def jitted(method):
    return jax.jit(lambda model, y, inputs: sj.smooth(model, y, inputs=inputs, method=method, key=KEY))


def provoke(status, step, method, model, y, inputs=None):
    with pytest.warns(sj.StatusWarning, match=rf"{status.name} at steps? {step}\b") as caught:
        bare = sj.smooth(model, y, inputs=inputs, method=method, key=KEY)
    assert len(caught) == 1 and caught[0].filename == __file__ and status.message in repr(bare)
    with warnings.catch_warnings(action="error"):
        traced = jitted(method)(model, y, inputs)
    for result in (bare, traced):
        assert not result.ok and result.status[step] == status and not result.status[:step].any()
    return traced


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fault", [dict(drift=-1), dict(sigma=-1), dict(noise=-1)], ids=str)
def test_an_invalid_model_gives_nan(method, fault):
    result = provoke(Status.INVALID_MODEL, AT, METHODS[method], Dials(), *dials(**fault))
    assert np.isnan(result.state).all() and np.isnan(result.stderr).all() and np.isnan(result.log_likelihood)


@pytest.mark.parametrize(
    ("method", "fault"), [("Particle", dict(sigma=0)), ("Particle", dict(noise=0)), ("Laplace", dict(noise=0))], ids=str
)
def test_no_noise_names_kalman(method, fault):
    provoke(Status.NO_DENSITY, AT, METHODS[method], Dials(), *dials(**fault))
    assert "Kalman" in Status.NO_DENSITY.message
    assert jitted(sj.Kalman())(Dials(), *dials(**fault)).ok


@pytest.mark.parametrize("method", METHODS)
def test_traced_wrong_values(method):
    run = jitted(METHODS[method])
    assert run(Dials(), *dials()).ok
    assert run(Dials(), *dials(y=np.inf)).status[AT] == Status.INVALID_DATA
    assert run(Dials(), *dials(gain=np.nan)).status[AT] == Status.INVALID_DATA
    result = run(Dials(phi=1.01), *dials())
    assert result.status[0] == Status.INVALID_PARAMETER and np.isnan(result.log_likelihood)


def test_a_gross_outlier_or_too_vague_a_prior_collapses_the_filter():
    provoke(Status.FILTER_COLLAPSED, AT, METHODS["Particle"], Dials(), *dials(y=60))
    provoke(Status.FILTER_COLLAPSED, 0, METHODS["Particle"], Dials(spread=1e7), *dials(at=0, y=1))


def test_tiny_process_noise_thins_the_backward_sample():
    provoke(Status.THIN_BACKWARD_SAMPLE, AT, METHODS["Particle"], Dials(), *dials(sigma=1e-6))


def test_exact_observations_that_disagree_are_impossible():
    y, inputs = dials(at=[AT - 1, AT], noise=0, sigma=0)
    inputs["sigma"][AT - 1] = 1
    assert provoke(Status.IMPOSSIBLE_OBSERVATION, AT, sj.Kalman(), Dials(), y, inputs).log_likelihood == -np.inf


def test_no_particle_explains_a_negative_count():
    model, y = sj.models.PoissonCounts(0.5, 0.5), np.array([1.0, 0, -2, 1])
    with pytest.warns(sj.StatusWarning, match="IMPOSSIBLE_OBSERVATION at step 2"):
        assert sj.log_likelihood(model, y, method=METHODS["Particle"], key=KEY) == -np.inf
    value, gradient = jax.jit(
        jax.value_and_grad(lambda m: sj.log_likelihood(m, y, method=METHODS["Particle"], key=KEY))
    )(model)
    assert value == -np.inf and np.isnan(gradient.sigma)


class Shaped(sj.Model):
    """One step, whose log density is -|x - y|**power, turned upside down within `dent` of y."""

    power: jax.Array
    dent: jax.Array = 0.0

    def initial(self):
        return sj.Normal(0.0, 1.0)

    def transition(self, x, k, u):
        return sj.Normal(x, 1.0)

    def observation(self, x, k, u):
        def log_prob(y):
            return -3 * jnp.abs(x - y) ** self.power + self.dent * (x - y) ** 2

        return type("Density", (), dict(log_prob=staticmethod(log_prob)))()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        sj.Particle(100, 2, num_starts=0, max_iterations=60, proposal="bootstrap"),
        sj.Laplace(max_iterations=60, num_starts=0),
    ],
    ids=["Particle", "Laplace"],
)
def test_a_search_that_fails(method):
    provoke(Status.KINK_OR_EDGE, 0, method, Shaped(1.0), np.array([0.5]))
    if isinstance(method, sj.Laplace):
        assert np.isnan(provoke(Status.NOT_POSITIVE_DEFINITE, 0, method, Shaped(4.0, 2.0), np.array([0.0])).stderr)
        assert np.isnan(provoke(Status.NOT_CONVERGED, 0, method, Shaped(40.0), np.array([50.0])).log_likelihood)


def test_a_particle_search_that_runs_out_of_iterations():
    method = sj.Particle(100, 2, num_starts=0, max_iterations=1, tolerance=1e-12, proposal="bootstrap")
    with pytest.warns(sj.StatusWarning, match="NOT_CONVERGED at step 0"):
        sj.smooth(Shaped(4.0), [0.5], method=method, key=KEY)


@pytest.mark.slow
def test_an_update_that_outruns_the_extended_filters_tangent():
    class Bent(AR):
        def observation(self, x, k, u):
            return sj.Normal(jnp.exp(x), 0.1)

    provoke(Status.POOR_LINEARISATION, 1, sj.Kalman(), Bent(), np.array([1.0, 5.0]))


def test_an_observation_with_a_moving_edge_has_no_gradient():
    class Box(OwnNormal):
        def log_prob(self, value):
            return jax.scipy.stats.uniform.logpdf(value, self.loc - self.scale, 2 * self.scale)

    class Boxed(AR):
        def observation(self, x, k, u):
            return Box(x, self.noise)

    run = jax.value_and_grad(lambda model: sj.log_likelihood(model, [0.0], method=METHODS["Particle"], key=KEY))
    value, gradient = jax.jit(run)(Boxed())
    assert value == pytest.approx(np.log(0.6827 / 2), abs=0.05) and np.isnan(gradient.noise)


def test_float32_that_cannot_resolve_the_data_names_x64():
    y = ar_series()[1] + 1e8
    with jax.enable_x64(False):
        provoke(Status.LOW_PRECISION, 0, sj.Kalman(), AR(centre=1e8), y)
        with pytest.warns(sj.StatusWarning, match="jax_enable_x64"):
            sj.log_likelihood(AR(centre=1e8), y, method=METHODS["Particle"], key=KEY)


def test_a_partly_missing_row_under_a_user_defined_joint_density():
    class Joint(OwnNormal):
        def log_prob(self, value):
            return super().log_prob(value).sum()

    class Paired(AR):
        def observation(self, x, k, u):
            return Joint(jnp.stack([x, x]), 1.0)

    y = np.array([[0, 0], [np.nan, np.nan], [1, np.nan]])
    with pytest.raises(ValueError, match="Step 2: Part of this row"):
        sj.smooth(Paired(), y, key=KEY)
    assert jitted(sj.Laplace())(Paired(), y, None).status.tolist() == [0, 0, Status.PARTLY_MISSING]


def test_one_failed_series_leaves_the_others_whole():
    batch = jax.tree.map(lambda *x: np.stack(x), dials(), dials(drift=-1))
    results = jax.vmap(jitted(METHODS["Particle"]), (None, 0, 0))(Dials(), *batch)
    assert results.ok.tolist() == [True, False]
    assert_allclose(results.state[0], jitted(METHODS["Particle"])(Dials(), *dials()).state)


@pytest.mark.parametrize("name", ["Kalman", "Particle"])
@pytest.mark.parametrize("fault", [dict(drift=-1), dict(noise=-1)], ids=["transition", "observation"])
def test_the_filter_keeps_the_steps_before_a_failure(name, fault):
    def run(y, inputs):
        return sj.filter(Dials(), y, inputs=inputs, method=METHODS[name], key=KEY)

    with pytest.warns(sj.StatusWarning):
        result = run(*dials(**fault))
    assert not result.status[:AT].any() and np.isnan(result.state[AT:]).all()
    assert_allclose(result.state[:AT], run(*dials()).state[:AT], atol=1e-4)


@pytest.mark.parametrize(("shift", "unit"), [(0, 1e-9), (1e6, 1), (-1e14, 1e9)])
def test_units_do_not_matter_to_particles(shift, unit):
    _, y = ar_series()
    plain, moved = (
        sj.smooth(AR(), y, key=KEY),
        sj.smooth(AR(0.9, unit / 2, unit, shift, unit), shift + unit * y, key=KEY),
    )
    assert moved.ok
    assert_allclose((moved.state - shift) / unit, plain.state, atol=1e-6)
    assert_allclose(moved.stderr / unit, plain.stderr, rtol=1e-5)
