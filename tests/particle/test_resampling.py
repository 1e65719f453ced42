import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from smoothjax._smc.backward.starts import rough_weights
from smoothjax._smc.resampling import REPEAT_AXIS, cumulative_sum, gather, pick, systematic
from smoothjax._smc.unimodality import variance_and_is_bell

SEEDS = st.integers(0, 2**32 - 1)
_systematic, _pick, _cumulative = jax.jit(systematic), jax.jit(pick), jax.jit(cumulative_sum)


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
    variance, bell = variance_and_is_bell(draws.astype(np.float32))
    assert_allclose(variance, draws.var(axis=1), rtol=1e-3)
    assert_array_equal(bell, [True, False, False, False])
