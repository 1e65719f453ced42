"""Models and data that the tests share. Compiling dominates their time, so they share shapes too."""

from functools import cache
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import smoothjax as sj

KEY = jax.random.key(0)
T = 60


def rms(x):
    return float(np.sqrt(np.mean(np.square(x))))


def central_differences(function, x, step=1e-5):
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))])


class AR(sj.Model):
    phi: jax.Array = sj.between(-1, 1, default=0.9)
    sigma: jax.Array = sj.positive(default=0.5)
    noise: jax.Array = sj.positive(default=1.0)
    centre: jax.Array = sj.constant(default=0.0)
    spread: jax.Array = sj.constant(default=1.0)

    def initial(self):
        return sj.Normal(self.centre, self.spread)

    def transition(self, x, k, u):
        return sj.Normal(self.centre + self.phi * (x - self.centre), self.sigma)

    def observation(self, x, k, u):
        return sj.Normal(x, self.noise)


@cache
def _ar_series(length, seed, phi, sigma):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=length)
    for k in range(1, length):
        x[k] = phi * x[k - 1] + sigma * x[k]
    y = rng.normal(x)
    y[[0, length // 2, length // 2 + 1]] = np.nan
    return x, y


def ar_series(length=T, seed=0, phi=0.9, sigma=0.5):
    """States and observations, with gaps."""
    return tuple(part.copy() for part in _ar_series(length, seed, phi, sigma))


class OwnNormal:
    """A user's distribution: no pytree, and no promise that its draws can be differentiated."""

    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale

    def log_prob(self, value):
        return jax.scipy.stats.norm.logpdf(value, self.loc, self.scale)

    def sample(self, key):
        return jax.lax.stop_gradient(self.loc + self.scale * jax.random.normal(key, jnp.shape(self.loc)))


class OwnAR(AR):
    def transition(self, x, k, u):
        return OwnNormal(self.phi * x, self.sigma)

    def observation(self, x, k, u):
        return OwnNormal(x, self.noise)


def random_linear(rng, size=3, observed=2):
    def covariance(n):
        root = rng.normal(size=(n, n + 2))
        return root @ root.T / n

    F = rng.normal(size=(size, size))
    F *= rng.uniform(0.3, 1.0) / np.abs(np.linalg.eigvals(F)).max()
    H, m0 = rng.normal(size=(observed, size)), rng.normal(size=size)
    return dict(F=F, H=H, Q=covariance(size), R=covariance(observed), m0=m0, P0=covariance(size))


def draw_linear(rng, length, F, H, Q, R, m0, P0):
    x, rows = rng.multivariate_normal(m0, P0), []
    for _ in range(length):
        rows.append(rng.multivariate_normal(H @ x, R))
        x = rng.multivariate_normal(F @ x, Q)
    return np.array(rows)


def tracking(dt, q=1.0, r=1.0, prior=1.0):
    block = dict(F=[[1, dt], [0, 1]], H=[[1, 0]], Q=q * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]))
    matrices = {name: np.kron(np.eye(2), matrix) for name, matrix in block.items()}
    return matrices | dict(R=r * np.eye(2), m0=np.zeros(4), P0=prior * np.eye(4))


class Pendulum(sj.Model):
    """The angle has no noise of its own."""

    gravity: jax.Array = 9.81
    kick: jax.Array = sj.positive(default=0.08)

    def initial(self):
        return sj.Normal(jnp.array([1.0, 0.0]), 0.2)

    def transition(self, x, k, u):
        angle = x[0] + 0.1 * x[1]
        return sj.Normal(jnp.array([angle, x[1] - 0.1 * self.gravity * jnp.sin(angle)]), self.kick * jnp.array([0, 1]))

    def observation(self, x, k, u):
        return sj.Normal(jnp.sin(x[0]), 0.05)

    def path(self, noises):
        def move(x, noise):
            moved = self.transition(x, 0, None)
            return (moved.loc + moved.scale * noise,) * 2

        first = self.initial().loc + 0.2 * noises[0]
        return jnp.vstack([first, jax.lax.scan(move, first, noises[1:])[1]])


@cache
def pendulum_series(length=25):
    """Observations with a gap, and Laplace's approximation by dense algebra on all the noises at once."""
    rng, model = np.random.default_rng(0), Pendulum()
    true = rng.normal(size=2 * length)
    y = rng.normal(np.sin(model.path(true.reshape(-1, 2))[:, 0]), 0.05)
    y[10:12] = np.nan
    seen = ~np.isnan(y)

    def path(z):
        return model.path(z.reshape(-1, 2))

    def cost(z):
        return z @ z / 2 - jax.scipy.stats.norm.logpdf(y[seen], jnp.sin(path(z)[seen, 0]), 0.05).sum()

    hessian, slope = jax.jit(jax.hessian(cost)), jax.jit(jax.value_and_grad(cost))
    mode = optimize.minimize(slope, true, jac=True, hess=hessian, method="trust-exact", options=dict(gtol=1e-9))
    loadings = jax.jacfwd(path)(mode.x) @ np.linalg.cholesky(np.linalg.inv(hessian(mode.x)))
    log_likelihood = -mode.fun - np.linalg.slogdet(hessian(mode.x))[1] / 2
    state, stderr = np.asarray(path(mode.x)), np.linalg.norm(loadings, axis=-1)
    return y, SimpleNamespace(state=state, stderr=stderr, log_likelihood=log_likelihood)


def awkward_linear(kind, seed=0, length=15):
    """Matrices and a gapped series on which a bootstrap filter gives out. All have the same shapes."""
    rng = np.random.default_rng(seed)
    m, direction = random_linear(rng), rng.normal(size=(3, 1))
    trend = np.array([[1.0, 1, 0], [0, 1, 0], [0, 0, 1]])
    m |= {
        "precise sensor": dict(R=1e-8 * m["R"]),
        "vague prior": dict(P0=1e6 * np.eye(3)),
        "outlier": {},
        "one noise": dict(Q=direction @ direction.T),
        "trend and constant": dict(F=trend, Q=np.diag([0, 0.01, 0])),
        "known start": dict(F=trend, Q=np.diag([0, 0.01, 0]), P0=np.zeros((3, 3))),
        "no noise": dict(Q=np.zeros((3, 3))),
    }[kind]
    y = draw_linear(rng, length, **m)
    y[3], y[6, 0] = np.nan, np.nan
    y[9] += 40 * (kind == "outlier")
    return m, y


AWKWARD = ["precise sensor", "vague prior", "outlier", "one noise", "trend and constant", "known start", "no noise"]
