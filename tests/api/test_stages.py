"""A bare call runs in stages: it gives what `jit` gives, and compiles nothing that it has compiled before."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smoothjax as sj
from tests.support.cases import AR, KEY, ar_series

Y = ar_series()[1]


class Counts(AR):
    def observation(self, x, k, u):
        return sj.Poisson(jnp.exp(x))


class Bent(AR):
    def transition(self, x, k, u):
        return sj.Normal(self.phi * x + 0.2 * jnp.sin(x), self.sigma)


CASES = {
    "Kalman": (AR(), Y, sj.Kalman()),
    "diffuse": (AR(spread=np.inf), Y, sj.Kalman()),
    "extended": (Bent(), Y, sj.Kalman(num_starts=0)),
    "Laplace": (Counts(), np.round(np.abs(Y)), sj.Laplace()),
    "bootstrap": (Bent(), Y, sj.Particle(proposal="bootstrap")),
    "guided": (Counts(), np.round(np.abs(Y)), sj.Particle(proposal="guided")),
}


def run(verb, model, y, method):
    options = {"forecast": {"steps": 3}, "sample": {"num_paths": 20}}.get(verb, {})
    return getattr(sj, verb)(model, y, method=method, key=KEY, **options)


@contextlib.contextmanager
def compiled():
    """The names of the programs that XLA compiles meanwhile."""
    names = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    ("case", "verb"),
    [(case, "smooth") for case in CASES]
    + [("diffuse", verb) for verb in ("filter", "forecast", "sample", "residuals")]
    + [("Laplace", "forecast"), ("Laplace", "sample"), ("bootstrap", "forecast"), ("guided", "log_likelihood")],
)
def test_a_bare_call_gives_what_jit_gives(case, verb):
    model, y, method = CASES[case]
    bare, traced = run(verb, model, y, method), jax.jit(lambda model, y: run(verb, model, y, method))(model, y)
    assert jax.tree.structure(bare) == jax.tree.structure(traced)
    assert np.isfinite(bare) if verb == "log_likelihood" else bare.ok
    for ours, theirs in zip(jax.tree.leaves(bare), jax.tree.leaves(traced), strict=True):
        assert isinstance(ours, jax.Array) and ours.dtype == theirs.dtype
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("verb", ["smooth", "forecast", "log_likelihood", "sample"])
def test_nearby_lengths_compile_nothing(case, verb):
    model, y, method = CASES[case]
    run(verb, model, y, method)
    with compiled() as names:
        for length in (59, 54, 47):
            run(verb, model, y[:length], method)
    assert names == []


def test_an_edited_model_compiles_no_loop_again():
    class Edited(AR):
        def observation(self, x, k, u):
            return sj.Normal(2 * x + 1, self.noise)

    run("smooth", *CASES["Kalman"])
    with compiled() as names:
        assert run("smooth", Edited(), Y, sj.Kalman()).ok
    assert names == ["jit(tabulate)"]


def test_a_subclass_of_particle_is_asked_to_smooth():
    class Shifted(sj.Particle):
        def smooth(self, problem, key):
            estimates = super().smooth(problem, key)
            return estimates._replace(state=estimates.state + 100)

    model, y, method = CASES["bootstrap"]
    shifted = run("smooth", model, y, Shifted(proposal="bootstrap"))
    assert_allclose(shifted.state, run("smooth", model, y, method).state + 100)
