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
from tests.support.cases import KEY

SEEDS = st.integers(0, 2**32 - 1)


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
    draws = np.asarray(
        jax.jit(jax.vmap(lambda stream: stream.normal((200_000,))))(RandomStream.of(KEY).at(np.arange(2)))
    )
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(draws)[0, 1]) < 0.01


def test_a_borrowed_derivative_survives_differentiating_a_scan_twice():
    def cube(a):
        return jax.lax.scan(lambda c, _: (with_derivative_of(jax.lax.stop_gradient(c * a), c * a), None), 1.0, None, 3)[
            0
        ]

    assert jax.hessian(cube)(2.0) == 12
