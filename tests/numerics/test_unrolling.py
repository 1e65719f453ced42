"""Unrolled functions against the same functions under plain `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from smoothjax._numerics import unrolling
from smoothjax._numerics.unrolling import over_particles

RNG = np.random.default_rng(0)
PARTICLES, MATRIX, WIDE = RNG.normal(size=(4, 5)), RNG.normal(size=(4, 4)), RNG.normal(size=(70, 4))


@pytest.fixture(autouse=True, scope="module")
def rank_promotion_as_in_a_users_model():
    with jax.numpy_rank_promotion("allow"):
        yield


@jax.custom_jvp
def misleading(x):
    return x


misleading.defjvp(lambda primals, tangents: (primals[0], 3 * tangents[0]))

UNROLLED = {
    "products": lambda x, a: a @ x + x @ a + (x @ x) * jnp.outer(x, a[0]) @ a[1],
    "batched product": lambda x, a: jnp.einsum("ibj,jkb->bki", a.reshape(2, 2, 4) * x, (a * x).reshape(4, 2, 2)),
    "components": lambda x, a: jnp.stack([*reversed([*x]), x[-1] * a[0, 1], 2.0]),
    "rearranged": lambda x, a: jnp.concatenate([(a * x).T[::-1, 1::2], jnp.stack(jnp.split(x, [1, 2])[:2], 1)]),
    "permuted broadcast": lambda x, a: jax.lax.broadcast_in_dim(a * x[None], (4, 2, 4), (2, 0)),
    "column major": lambda x, a: jax.lax.reshape(a * x, (2, 8), dimensions=(1, 0)),
    "reductions": lambda x, a: (a * x).sum(0) + x.prod() + (x > 0).all() + (x > 1).any(),
    "choices": lambda x, a: jnp.where(x > a, jnp.clip(x, -0.5, 0.5), jnp.floor(x).astype(int)) ** 2,
    "hessian": lambda x, a: jax.hessian(lambda x: jnp.tanh(x @ a[0]))(x),
    "constant": lambda x, a: a[0],
}
OTHERS = {
    "custom derivative": lambda x, a: misleading(a @ x) + misleading(x[0]) * jax.nn.softplus(x),
    "extremes": lambda x, a: (a * x).max(1) + x.min(),
    "tied extremes": lambda x, a: jnp.max(x - jax.lax.stop_gradient(x)) + jnp.min(a * x - jax.lax.stop_gradient(a * x)),
    "updates": lambda x, a: x.at[1].add(a[0, 0] * x[2])[jnp.array([3, 1])] + x[jnp.argmax(x)],
    "wide layer": lambda x, a: x + WIDE.T @ jnp.tanh(WIDE @ (a @ x)),
    "control flow": lambda x, a: jax.lax.cond(
        x[0] > 0, lambda: jax.lax.fori_loop(0, 2, lambda _, z: a @ z, x), lambda: x
    ),
    "library": lambda x, a: jnp.linalg.solve(a + jnp.diag(x**2), jnp.cumsum(x)),
    "empty and boolean": lambda x, a: x[:0].sum() + ((a > 0) @ (x > 0)) * x,
}


def both_ways(function):
    def unrolled(particles, a):
        return jnp.asarray(over_particles(lambda x: function(x, a), particles)).reshape(-1, particles.shape[1])

    def plain(particles, a):
        return jax.vmap(lambda x: jnp.ravel(function(x, a)), in_axes=1, out_axes=1)(particles)

    return unrolled, plain


@pytest.mark.parametrize("name", UNROLLED | OTHERS)
def test_values_and_derivatives_are_those_of_vmap(name):
    def with_derivative(f):
        return jax.jit(lambda *at: jax.jvp(f, at, at))(PARTICLES, MATRIX)

    found, expected = map(with_derivative, both_ways((UNROLLED | OTHERS)[name]))
    assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", UNROLLED)
def test_ordinary_model_code_leaves_only_rows(name):
    traced = jax.make_jaxpr(lambda *rows: over_particles(lambda x: UNROLLED[name](x, MATRIX), rows))(*PARTICLES)
    shapes = {result.aval.shape for equation in traced.eqns for result in equation.outvars}
    assert {shape for shape in shapes if 5 in shape} == {(5,)}


@given(seed=st.integers(0, 2**32 - 1))
def test_random_chains_of_operations(seed):
    steps = [
        lambda z, a: z.T,
        lambda z, a: z[::-1],
        lambda z, a: a @ z,
        lambda z, a: jnp.sin(z) @ z.T,
        lambda z, a: z - z.mean(axis=1, keepdims=True),
        lambda z, a: z.reshape(2, 2, 4).transpose(2, 0, 1).reshape(4, 4),
        lambda z, a: jnp.concatenate([z[:, 3:], z[:, :3]], axis=1),
        lambda z, a: jnp.where(z > 0, z, a),
        lambda z, a: jnp.cumsum(z, axis=0),
    ]
    chain = np.random.default_rng(seed).choice(steps, 4)

    def function(x, a):
        z = a * x
        for step in chain:
            z = step(z, a)
        return z

    unrolled, plain = both_ways(function)
    assert_allclose(unrolled(PARTICLES, MATRIX), plain(PARTICLES, MATRIX), rtol=1e-10, atol=1e-10)


def test_what_exceeds_the_budget_runs_as_written(monkeypatch):
    monkeypatch.setattr(unrolling, "_BUDGET", 40)
    unrolled, plain = both_ways(lambda x, a: a @ jnp.tanh(a @ x))
    assert str(jax.make_jaxpr(unrolled)(PARTICLES, MATRIX)).count("dot_general") == 1
    assert_allclose(unrolled(PARTICLES, MATRIX), plain(PARTICLES, MATRIX))


def test_a_long_state_stays_stacked():
    particles = RNG.normal(size=(9, 5))
    total, doubled = over_particles(lambda x: (x.sum(), 2 * x), particles)
    assert_allclose(total, particles.sum(axis=0))
    assert doubled.shape == (9, 5)
    assert_allclose(doubled, 2 * particles)
