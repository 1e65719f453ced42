import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from smoothjax._numerics.derivatives import with_derivative_of
from smoothjax._numerics.linalg import factorise, factorise_covariance, is_covariance
from smoothjax._numerics.random_streams import RandomStream, threefry
from smoothjax._particle.backward.starts import rough_weights
from smoothjax._particle.resampling import REPEAT_AXIS, cumulative_sum, gather, pick, systematic
from smoothjax._particle.unimodality import variance_and_shape
from tests.support.cases import KEY

SEEDS = st.integers(0, 2**32 - 1)
_systematic, _pick, _cumulative = jax.jit(systematic), jax.jit(pick), jax.jit(cumulative_sum)


@pytest.mark.parametrize("size", [3, 12])
@given(seed=SEEDS, deficit=st.integers(0, 2))
def test_factors_rebuild_a_covariance_of_any_rank_and_units(size, seed, deficit):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size - deficit)) * 10.0 ** rng.uniform(-6, 6, (size, 1))
    cov = root @ root.T
    units = np.outer(*[np.sqrt(np.diag(cov))] * 2)
    ours = np.asarray(factorise_covariance(cov).root)
    assert_allclose(ours @ ours.T / units, cov / units, atol=1e-9)
    assert is_covariance(cov)
    assert not is_covariance(cov - 1.001 * np.linalg.eigvalsh(cov / units)[-1] * np.diag(np.diag(cov)) / 2)
    assert_allclose(
        factorise(cov / units + np.eye(size)).inverse, np.linalg.inv(cov / units + np.eye(size)), atol=1e-12
    )


def test_threefry_is_the_generator_of_jax():
    seed, counters = jnp.array([7, 11], jnp.uint32), jnp.arange(8, dtype=jnp.uint32)
    assert_array_equal(jnp.concatenate(threefry(seed, counters[:4], counters[4:])), threefry_2x32(seed, counters))


def test_normal_numbers_are_normal_and_streams_independent():
    draws = np.asarray(jax.jit(jax.vmap(lambda stream: stream.normal((200_000,))))(RandomStream.split(KEY, (2,))))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(draws)[0, 1]) < 0.01


@given(seed=SEEDS, sharpness=st.floats(0, 20))
def test_resampling_agrees_with_a_search(seed, sharpness):
    rng = np.random.default_rng(seed)
    weights, uniform = np.exp(sharpness * rng.normal(size=2501)), rng.uniform()
    shares = np.cumsum(weights) / weights.sum()
    assert_allclose(_cumulative(weights), np.cumsum(weights))
    assert_array_equal(_systematic(weights, uniform), np.searchsorted(shares, (np.arange(2501) + 1 - uniform) / 2501))
    quantiles = rng.uniform(size=9)
    assert_array_equal(_pick(weights, quantiles), np.searchsorted(shares, quantiles))


def test_repeats_laid_end_to_end_stay_apart():
    rng = np.random.default_rng(0)
    weights, uniforms = np.exp(3 * rng.normal(size=(5, 200))), rng.uniform(size=5)
    weights[1], weights[2, 1:], weights[3, :-1] = np.nan, 0, 0
    together = jax.jit(jax.vmap(systematic))(weights, uniforms)
    for i in (0, 2, 3, 4):
        assert_array_equal(together[i], _systematic(weights[i], uniforms[i]))

    values, index = rng.normal(size=(5, 2, 7)), np.array([[0, 6, 7]] * 5)
    assert_array_equal(jax.vmap(gather, axis_name=REPEAT_AXIS)(values, index), values[..., [0, 6, 6]])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rough_weights_are_good_to_one_part_in_5000(dtype):
    logs = np.linspace(-87, 0, 20_001).astype(dtype)
    weights, peak = jax.jit(rough_weights)(np.append(logs + 3, [-90, -1e30, -np.inf]).astype(dtype))
    assert peak == 3
    assert_allclose(weights[:-3], np.exp(logs), rtol=1 / 5000)
    assert_array_equal(weights[-3:], 0)


@pytest.mark.parametrize("unit", [1e-15, 1.0, 1e15])
def test_only_one_bell_is_bell_shaped_in_any_units(unit):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=500)
    draws = unit * np.stack([1000 + noise, noise + 5 * rng.choice([-1, 1], 500), np.exp(2 * noise), 0 * noise])
    variance, bell = variance_and_shape(draws.astype(np.float32))
    assert_allclose(variance, draws.var(axis=1), rtol=1e-3)
    assert_array_equal(bell, [True, False, False, False])


def test_a_borrowed_derivative_survives_differentiating_a_scan_twice():
    def cube(a):
        return jax.lax.scan(lambda c, _: (with_derivative_of(jax.lax.stop_gradient(c * a), c * a), None), 1.0, None, 3)[
            0
        ]

    assert jax.hessian(cube)(2.0) == 12
