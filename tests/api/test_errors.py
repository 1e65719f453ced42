"""A bad call gets one clear error, before anything compiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smoothjax as sj
from tests.support.cases import AR, KEY, OwnAR

Y = np.zeros(4)
COUNTS = sj.models.PoissonCounts(0.5, 0.5, coefficients=[1.0])


def variant(**functions):
    return type("Variant", (AR,), functions)()


def smooth(model=None, y=Y, **options):
    return sj.smooth(AR() if model is None else model, y, **{"key": KEY} | options)


NEGATIVE, LOPSIDED = (
    AR(sigma=-1),
    sj.models.LinearGaussian(*[np.eye(2)] * 2, [[1, 1], [0, 1]], np.eye(2), [0, 0], np.eye(2)),
)
CALLS = {
    "empty": lambda: smooth(y=[]),
    "infinite at step 1": lambda: smooth(y=[0, np.inf]),
    "rectangular": lambda: smooth(y=[[1], [1, 2]]),
    "real numbers": lambda: smooth(y=["a"]),
    r"shape \(2, 2, 2\)": lambda: smooth(y=np.zeros((2, 2, 2))),
    r"observation has shape \(\) but y has shape \(4, 2\)": lambda: smooth(y=np.zeros((4, 2))),
    "only fit, fit_each and log_likelihood": lambda: smooth(y=sj.Batch([Y])),
    "a Batch of 2 too": lambda: sj.log_likelihood(AR(), sj.Batch([Y, Y]), inputs=Y, key=KEY),
    r"inputs\['u'\] has shape \(3,\).*length 4": lambda: smooth(inputs={"u": np.zeros(3)}),
    "NaN or infinite at step 2": lambda: smooth(inputs=[0, 0, np.nan, 0]),
    "no inputs were given": lambda: smooth(variant(transition=lambda self, x, k, u: sj.Normal(x + u, 1))),
    "no key": lambda: smooth(key=None),
    "one JAX random key": lambda: smooth(key=0),
    "sample draws random numbers": lambda: sj.sample(AR(), Y, method=sj.Kalman()),
    "AR.sigma is -1.*at least 0": lambda: smooth(NEGATIVE),
    "Q is .*semidefinite": lambda: smooth(LOPSIDED, np.zeros((4, 2))),
    "instance of a subclass": lambda: smooth(AR),
    "instance such as": lambda: smooth(method="kalman"),
    "needs a method initial": lambda: smooth(sj.Model()),
    "needs to return a distribution": lambda: smooth(variant(transition=lambda self, x, k, u: x)),
    r"transition has shape \(2,\)": lambda: smooth(variant(transition=lambda *_: sj.Normal(jnp.ones(2), 1))),
    "needs a density": lambda: smooth(variant(initial=lambda _: sj.Poisson(1))),
    "Kalman needs": lambda: smooth(OwnAR(), method=sj.Kalman()),
    "Laplace has no filter": lambda: sj.filter(AR(), Y, method=sj.Laplace()),
    r"needs \(p,\) and \(p, p\)": lambda: sj.MultivariateNormal(np.zeros(2), np.ones(2)),
    "no future_inputs": lambda: sj.forecast(COUNTS, Y, inputs=Y, steps=2),
    "rows of shape": lambda: sj.forecast(COUNTS, Y, inputs=Y, steps=2, future_inputs=np.ones((2, 3))),
    "steps is 0": lambda: sj.forecast(AR(), Y, steps=0, key=KEY),
    "num_paths is 2.5": lambda: sj.sample(AR(), Y, num_paths=2.5, key=KEY),
    "length is -1": lambda: sj.simulate(AR(), -1, key=KEY),
    "num_particles is -5": lambda: sj.Particle(-5),
    "num_repeats is True": lambda: sj.Particle(num_repeats=True),
    "iteration is 'Newton'": lambda: sj.Particle(iteration="Newton"),
    "discount is 2": lambda: sj.Particle(discount=2),
    "proposal is 'best'": lambda: sj.Particle(proposal="best"),
    "num_starts is -1": lambda: sj.Kalman(num_starts=-1),
    "widen is 'no'": lambda: sj.Particle(widen="no"),
    "mesh is 2": lambda: sj.Particle(mesh=2),
    "tolerance is 0": lambda: sj.Laplace(tolerance=0),
    "low < high": lambda: sj.between(1, 0),
    r"GB of memory.*num_particles": lambda: smooth(method=sj.Particle(10**12)),
    r"GB of memory.*num_repeats": lambda: smooth(method=sj.Particle(10, 10**12)),
    r"GB of memory.*num_paths": lambda: sj.sample(AR(), Y, num_paths=10**13, key=KEY),
    r"GB of memory.*steps": lambda: sj.forecast(AR(), Y, steps=10**10, key=KEY),
}


@pytest.mark.parametrize("message", CALLS)
@pytest.mark.parametrize("wrap", [lambda call: call, jax.jit], ids=["bare", "jit"])
def test_bad_call(message, wrap):
    with pytest.raises(ValueError, match=message):
        wrap(CALLS[message])()


def test_fit_cannot_be_traced():
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(lambda y: sj.fit(AR(), y, key=KEY))(Y)
