"""The `Laplace` method."""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._inference.chain import is_lost_in_rounding
from .._inference.method import Estimates, Likelihood, Method
from .._inference.prediction import Predicted, predict_from_gaussian
from .._inference.problem import Problem, Step, inspect
from .._model.series import as_count, as_tolerance
from .._model.status import Status, first_failure, flag, root_cause
from .._model.stored import Stored
from .._numerics.ascent import ascend
from .._numerics.derivatives import mask_failed
from .._numerics.implicit import implicit
from .._numerics.linalg import diagonal, epsilon, matmul
from .._numerics.memory import check_memory
from .._numerics.random_streams import RandomStream
from .._numerics.trees import detach
from .._numerics.types import Code, Codes, Key, Matrices, Paths, Vector, Vectors
from .._pickling import public
from .banded import Elimination
from .joint import evaluate, propose
from .start import starting_paths


@public
class LaplaceDiagnostics(Stored):
    """The diagnostics of `Laplace`.

    Attributes:
        iterations: The paths that the search tried after its start.
    """

    iterations: Int[Array, ""]

    def _summary(self) -> list[str]:
        return [f"{int(self.iterations)} iterations"]


class _Approximation(NamedTuple):
    mode: Vectors
    cov: Matrices
    lag_one_cov: Matrices
    elimination: Elimination
    likelihood: Likelihood
    iterations: Int[Array, ""]


@public
class Laplace(Method):
    """The mode of the whole path and a Gaussian about it, for models whose posterior has one mode.

    It uses no particles, so it suits states of many components. It has no `filter`.

    Attributes:
        tolerance: The distance from the mode, in standard errors, at which the search takes a last Newton step and
            stops. By default 0.01 in float32 and 0.00001 in float64.
        max_iterations: The most paths that the search may try.
    """

    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=300, kw_only=True)

    _reports_failures: ClassVar[bool] = True

    def __check_init__(self) -> None:
        object.__setattr__(self, "tolerance", as_tolerance(self.tolerance))
        object.__setattr__(self, "max_iterations", as_count("max_iterations", self.max_iterations))

    def check(self, problem: Problem, verb: str) -> None:
        needed = 12 * problem.length * problem.size**2 * problem.dtype.itemsize
        check_memory(needed, "the length of y or the size of the state")

    def _approximate(self, problem: Problem) -> _Approximation:
        problem = problem.factored()
        fixed = detach(problem)
        starts = starting_paths(fixed)
        tolerance = self.tolerance or (1e-2 if epsilon(starts) > 1e-10 else 1e-5)
        ascents = jax.lax.map(lambda x: ascend(lambda z: propose(fixed, z), x, tolerance, self.max_iterations), starts)
        first, second = jax.vmap(lambda x: fixed.log_terms(x).sum())(ascents.mode)
        # At one and the same mode, a search that converged wins over one that did not.
        margin = jnp.where((ascents.status[0] != 0) & (ascents.status[1] == 0), -0.01, 0.01)
        found = jax.tree.map(lambda x: x[((second > first + margin) | jnp.isnan(first)).astype(jnp.int32)], ascents)

        local = evaluate(fixed, found.mode)
        mode, (terms, score, information) = implicit(lambda x: evaluate(problem, x), found.mode, local)
        elimination = information.eliminate()
        cov, lag_one_cov = elimination.chain.covariances()
        value = jnp.sum(terms - 0.5 * (elimination.log_determinants - problem.size * math.log(2 * math.pi)))

        unsettled = jnp.nan_to_num(jnp.max(score**2 / jnp.abs(diagonal(information.diagonal)), axis=1))
        indefinite = ~elimination.definite
        search = root_cause(
            jnp.where(unsettled >= unsettled.max() / 4, found.status, 0),
            flag(indefinite & (problem.steps.k == jnp.argmax(indefinite)), Status.NOT_POSITIVE_DEFINITE),
        )
        rounding = flag(is_lost_in_rounding(information.diagonal, cov) & ~indefinite.any(), Status.LOW_PRECISION)
        status = first_failure(_inspect_path(fixed, *detach((mode, terms))), root_cause(search, rounding))
        likelihood = Likelihood(mask_failed(value, search.any(), problem), status)
        cov, lag_one_cov = (mask_failed(x, indefinite.any(), problem) for x in (cov, lag_one_cov))
        return _Approximation(mode, cov, lag_one_cov, elimination, likelihood, found.iterations)

    def log_likelihood(self, problem: Problem, key: Key) -> Likelihood:
        return self._approximate(problem).likelihood

    def smooth(self, problem: Problem, key: Key) -> Estimates:
        mode, cov, lag_one_cov, _, likelihood, iterations = self._approximate(problem)
        return Estimates(mode, cov, *likelihood, lag_one_cov=lag_one_cov, diagnostics=LaplaceDiagnostics(iterations))

    def filter(self, problem: Problem, key: Key) -> Estimates:
        raise ValueError(
            "Laplace has no filter, since it finds all the states at once; use method=Particle() or method=Kalman()."
        )

    def sample(self, problem: Problem, key: Key, num_paths: int) -> tuple[Paths, Codes]:
        fit = self._approximate(problem)
        noise = jax.vmap(lambda s: s.normal((problem.size, num_paths)))(RandomStream.split(key, (problem.length,)))
        shocks = jax.vmap(matmul)(fit.elimination.conditional_root, noise.astype(problem.dtype))
        return (fit.mode + jnp.moveaxis(fit.elimination.chain.propagate(shocks), -1, 0), fit.likelihood.status)

    def _forecast(self, past: Problem, whole: Problem, key: Key) -> Predicted:
        fit = self._approximate(past)
        return predict_from_gaussian(whole, fit.likelihood.status, fit.mode[-1], fit.cov[-1], key)


def _inspect_path(problem: Problem, path: Vectors, terms: Array) -> Codes:
    def one(x: Vector, parent: Vector, term: Array, step: Step, transition_step: Step) -> Code:
        moving = jnp.where(
            step.k == 0, inspect(problem.initial(), x), inspect(problem.transition(parent, transition_step), x)
        )
        observing = jnp.where(jnp.isnan(step.y).all(), 0, inspect(problem.observation(x, step), step.y))
        code = root_cause(moving, jnp.where(jnp.isfinite(term) & (observing == Status.NO_DENSITY), 0, observing))
        failure = jnp.where(term == -jnp.inf, Status.IMPOSSIBLE_OBSERVATION, Status.INVALID_MODEL)
        return jnp.where(jnp.isfinite(term) | (code == Status.NO_DENSITY), code, failure).astype(jnp.int32)

    return jax.vmap(one)(path, jnp.roll(path, 1, axis=0), terms, problem.steps, problem.transition_steps)
