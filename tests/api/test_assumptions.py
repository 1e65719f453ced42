"""What other libraries, and JAX's settings, let a user hand over."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose

import smoothjax as sj
from smoothjax._model.distributions.foreign import is_pathwise
from smoothjax._staging.memory import cgroup_limit, default_device
from tests.support.cases import AR, KEY, ar_series

Y, KALMAN = ar_series(12)[1], sj.Kalman()
COLUMNS = dict(zip(["price", "rain"], np.random.default_rng(0).normal(size=(2, 14)), strict=True))


class Sales(AR):
    def observation(self, x, k, u):
        return sj.Normal(x + u["shop"] @ jnp.array([2.0, -5.0]), self.noise)


def forecast(past, future, y=Y):
    inputs = dict(inputs={"shop": past}, future_inputs={"shop": future})
    return sj.forecast(Sales(), y, steps=2, method=KALMAN, **inputs).observation.mean


@pytest.mark.parametrize("earlier", [pd, polars])
@pytest.mark.parametrize("later", [pd, polars])
def test_future_columns_are_matched_by_name(earlier, later):
    past, future, plain = (
        earlier.DataFrame(COLUMNS)[:12],
        later.DataFrame(COLUMNS)[12:],
        np.transpose([*COLUMNS.values()]),
    )
    assert_allclose(forecast(past, future[["rain", "price"]]), forecast(plain[:12], plain[12:]))
    with pytest.raises(ValueError, match="it needs .*price"):
        forecast(past, later.DataFrame(dict(rain=[0.0, 0], cost=[0.0, 0])))


@pytest.mark.parametrize(
    "index",
    [pd.date_range("2020", periods=15, freq="MS"), pd.period_range("2020", periods=15, freq="Q"), range(1990, 2005)],
)
def test_future_rows_must_follow_the_data(index):
    frame = pd.DataFrame(np.ones((15, 2)), index=index)
    forecast(frame[:12], frame[12:14])
    for future in [frame[:2], frame[13:11:-1]] + [frame[13:]] * (not isinstance(index, range)):
        with pytest.warns(sj.StatusWarning, match="the data end at"):
            forecast(frame[:12], future)


@pytest.mark.parametrize("method", [sj.Kalman(num_starts=0), sj.Laplace(num_starts=0)], ids=["Kalman", "Laplace"])
def test_a_step_in_the_transition_counts_only_where_the_state_is_near_it(method):
    class Stepped(AR):
        def transition(self, x, k, u):
            return sj.Normal(0.2 * x + 2 * jnp.sign(x), 0.3)

    y = np.full(6, 2.5)
    assert sj.smooth(Stepped(centre=2.5, spread=0.3), y, method=method).ok
    y[0] = 0.2
    with pytest.warns(sj.StatusWarning, match="jump"):
        sj.smooth(Stepped(), y, method=method)


def test_has_rsample_counts_only_where_it_was_set_on_purpose():
    class Hidden(dist.Distribution):
        def sample(self, key, sample_shape=()):
            return 1.0 * jax.random.bernoulli(key)

    class Resampled(dist.Normal):
        sample = Hidden.sample

    class Declared(Hidden):
        has_rsample = True

    assert not any(map(is_pathwise, [Hidden(), Resampled(), Hidden().expand([2]).to_event(1), dist.Poisson(1.0)]))
    assert all(map(is_pathwise, [dist.Normal(), dist.LogNormal(), dist.Normal(jnp.zeros(2)).to_event(1), Declared()]))


@pytest.mark.parametrize("method", [KALMAN, sj.Laplace()], ids=lambda m: type(m).__name__)
def test_a_transition_without_a_forward_derivative_names_the_remedy(method):
    shrink = jax.custom_vjp(lambda x: 0.5 * x)
    shrink.defvjp(lambda x: (0.5 * x, None), lambda _, dx: (0.5 * dx,))

    class Reverse(AR):
        def transition(self, x, k, u):
            return sj.Normal(shrink(x), self.sigma)

    with pytest.raises(ValueError, match="transition.*DirectAdjoint"):
        sj.smooth(Reverse(), Y, method=method, key=KEY)


def test_gaps_do_not_trip_debug_nans():
    with jax.debug_nans(True):
        assert sj.smooth(AR(), Y, method=KALMAN).ok


def test_an_outer_shard_map_works_or_names_the_setting():
    def sharded(**options):
        mesh, one = jax.sharding.Mesh(jax.devices(), ("series",)), lambda y: sj.log_likelihood(AR(), y, method=KALMAN)
        return jax.shard_map(jax.vmap(one), mesh=mesh, in_specs=jax.P("series"), out_specs=jax.P("series"), **options)

    with pytest.raises(ValueError, match="smoothjax needs check_vma=False"):
        jax.jit(sharded())(Y[None])
    assert_allclose(jax.jit(sharded(check_vma=False))(Y[None]), sj.log_likelihood(AR(), Y, method=KALMAN))


@pytest.mark.parametrize(
    ("groups", "limit"),
    [
        ("", "memory.max"),
        ("0::/jobs/7", "jobs/memory.max"),
        ("4:cpu:/\n3:memory:/jobs/7", "memory/jobs/7/memory.limit_in_bytes"),
        ("3:memory:/not/mounted", "memory/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_a_control_group(groups, limit, tmp_path):
    for name, text in {"proc/self/cgroup": groups, f"sys/fs/cgroup/{limit}": "1000\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cgroup_limit(tmp_path) == 1000 and cgroup_limit(tmp_path / "elsewhere") == np.inf


def test_the_default_device_may_be_named_by_its_platform():
    with jax.default_device("cpu"):
        assert default_device() == jax.devices("cpu")[0]


def test_an_index_past_the_end_of_the_inputs_is_an_error():
    class Dosed(AR):
        def transition(self, x, k, u):
            return sj.Normal(x + u[1], self.sigma)

    with pytest.raises(ValueError, match="transition reads past the end of its input"):
        sj.smooth(Dosed(), Y, inputs=np.ones((12, 1)), method=KALMAN)
