"""The square-root filter, one step at a time.

The carry keeps the filter's belief at each step of the window. The lagged smoother starts from the oldest, so an update
does no work for it. A diffuse start is de Jong's regression (`augmentation.py`), with running sums.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from .._inference.prediction import Predicted
from .._inference.problem import Problem
from .._inference.recursion import Recent, RunningSum, Totals, pushed
from .._model.distributions.continuous import Normal
from .._model.status import Status, flag, root_cause
from .._numerics.batching import any_in_batch
from .._numerics.linalg import diagonal, gram, matmul, row_products, sandwich
from .._numerics.trees import detach, take
from .._numerics.types import Codes, Flag, Key, Matrix, Scalar, Vector
from . import verbs
from .augmentation import scaled_eigenvectors
from .record import Filtered
from .square_root.forward import Start, run_filter
from .square_root.likelihood import likelihood
from .start import Unknowns


class _Regression(NamedTuple):
    """The state is the Gaussian part plus `loadings' delta`, and delta has this score and information at zero."""

    loadings: Matrix
    score: Vector
    information: Matrix


class _Belief(NamedTuple):
    gaussian: Start
    regression: _Regression | None


class _Carry(NamedTuple):
    beliefs: _Belief
    log_likelihood: RunningSum  # At delta = 0.


class _Solved(NamedTuple):
    delta: Vector
    unknowns: Unknowns  # About that estimate: standard normal where it is determined, and flat elsewhere.
    log_integral: Scalar  # What integrating over delta adds to the log-likelihood.
    imprecise: Flag


def _solve(regression: _Regression) -> _Solved:
    scales, vectors, is_null = scaled_eigenvectors(regression.information)
    basis, kept = vectors.T / scales[None], ~is_null
    rotated = jnp.where(kept[:, None] & kept[None], sandwich(basis, regression.information), jnp.diag(is_null))
    cholesky = jnp.linalg.cholesky(rotated)
    rows = solve_triangular(cholesky, basis, lower=True)
    whitened = jnp.where(kept, matmul(rows, regression.score), 0)
    unscaled_null = gram(jnp.where(is_null[:, None], basis, 0)) + jnp.diag(kept)
    log_determinant = 2 * jnp.sum(jnp.log(diagonal(cholesky) * scales)) + jnp.linalg.slogdet(unscaled_null)[1]
    # As for a whole series: float32 cannot tell a poorly determined direction from an undetermined one.
    imprecise = (is_null.sum() > jnp.sum(diagonal(regression.information) == 0)) & (scales.dtype != jnp.float64)
    unknowns = Unknowns(matmul(rows, regression.loadings), kept.astype(scales.dtype))
    return _Solved(matmul(rows.T, whitened), unknowns, 0.5 * (jnp.sum(whitened**2) - log_determinant), imprecise)


def _resumed(belief: _Belief) -> tuple[verbs.Resumed, Scalar | int]:
    """The belief as a first state, and what delta adds to the log-likelihood."""
    gaussian, regression = belief
    if regression is None:
        return (gaussian, None), 0
    solved = _solve(regression)
    mean = gaussian.mean + matmul(regression.loadings.T, solved.delta)
    # A direction that moves nothing, since its component was not diffuse, must not count as flat.
    unknowns = solved.unknowns._replace(
        precision=jnp.where(solved.unknowns.loadings.any(axis=1), solved.unknowns.precision, 1)
    )
    return (gaussian._replace(mean=mean), unknowns), solved.log_integral


def _regressed(before: _Regression, moved: Matrix, filtered: Filtered) -> tuple[_Regression, Vector, Scalar, Flag]:
    """The regression after one more step, with delta measured from its new estimate so that no sum cancels.

    Returns also the shift in the mean, the step's log-likelihood, and whether the precision is too low.
    """
    regressors = row_products(moved, filtered.design)
    loadings = moved - matmul(regressors, filtered.gain)
    information = before.information + gram(regressors)
    solved = _solve(detach(_Regression(loadings, before.score + matmul(regressors, filtered.innovation), information)))
    errors, prior = filtered.innovation - matmul(regressors.T, solved.delta), matmul(before.information, solved.delta)
    value = jnp.sum(solved.delta * (before.score - prior / 2)) - 0.5 * (jnp.sum(errors**2) + filtered.log_determinant)
    after = _Regression(loadings, before.score - prior + matmul(regressors, errors), information)
    return after, matmul(loadings.T, solved.delta), value, solved.imprecise


def _from_row(window: Problem, row: int | jax.Array) -> Problem:
    """The steps from `row` on, then gaps. The first stands for its filtered belief, as a step 0 without data."""
    places = np.arange(window.length)
    steps = take(window.steps, jnp.minimum(places + row, window.length - 1))
    has_data = (places > 0) & (places + row < window.length)
    k = jnp.where(places == 0, 0, jnp.maximum(steps.k, 1))
    return dataclasses.replace(window, steps=steps._replace(k=k, y=jnp.where(has_data[:, None], steps.y, jnp.nan)))


class KalmanRecursion:
    def start(self, first: Problem, length: int) -> _Carry:
        (gaussian, unknowns), zero = verbs.first_state(first), jnp.zeros((), first.dtype)
        regression = None
        # Whatever the scale, so that a stream's shape does not depend on whether its model was traced.
        if isinstance(first.initial(), Normal) and verbs.is_linear(first):
            nothing = jnp.zeros_like(gaussian.cov)
            loadings, precision = unknowns or (nothing, jnp.ones_like(gaussian.mean))
            regression = _Regression(loadings, nothing[0], jnp.diag(precision))
        beliefs = jax.tree.map(lambda x: jnp.broadcast_to(x[None], (length, *x.shape)), _Belief(gaussian, regression))
        return _Carry(beliefs, RunningSum(zero, zero))

    def advance(self, carry: _Carry, newest: Problem, key: Key) -> tuple[_Carry, Codes]:
        (gaussian, regression), is_first = take(carry.beliefs, -1), newest.steps.k[0] == 0
        record = run_filter(newest, gaussian)
        value, status = likelihood(newest, gaussian, record)
        mean = record.mean[0]
        if regression is None:
            status = root_cause(status, flag(is_first & newest.is_diffuse, Status.DIFFUSE_START)[None])
        elif newest.may_be_diffuse:

            def regress(before: _Regression = regression) -> tuple:
                moved = jnp.where(
                    is_first, before.loadings, row_products(before.loadings, record.transition.jacobian[0])
                )
                return _regressed(before, moved, take(verbs.whitened(record), 0))

            plain = regression, jnp.zeros_like(mean), value, jnp.array(False)
            regression, shift, value, imprecise = jax.lax.cond(any_in_batch(newest.is_diffuse), regress, lambda: plain)
            mean, status = mean + shift, root_cause(status, flag(imprecise, Status.LOW_PRECISION)[None])
        belief = _Belief(Start(mean, record.update.root[0], record.posterior.cov[0]), regression)
        return _Carry(pushed(carry.beliefs, belief, is_first), carry.log_likelihood.plus(value)), status

    def _belief(self, carry: _Carry, problem: Problem, row: int | jax.Array) -> _Belief:
        belief = take(carry.beliefs, row)
        return belief if problem.may_be_diffuse else belief._replace(regression=None)

    def totals(self, carry: _Carry, newest: Problem) -> Totals:
        (gaussian, _), log_integral = _resumed(self._belief(carry, newest, -1))
        return Totals(gaussian.mean, carry.log_likelihood.value + log_integral, jnp.zeros((), newest.dtype))

    def recent(self, carry: _Carry, window: Problem, key: Key) -> tuple[Recent, None]:
        resumed = _resumed(self._belief(carry, window, -window.length))[0]
        if window.length == 1 and resumed[1] is None:
            return Recent(resumed[0].mean[None], resumed[0].cov[None], jnp.zeros(1, jnp.int32)), None
        copies = jnp.maximum(window.length - 1 - window.steps.k[-1], 0)
        moments, summary, status = verbs.smooth(_from_row(window, copies), True, resumed=resumed)
        cov = jnp.where(moments.undetermined[:, None] & np.eye(window.size, dtype=bool)[None], jnp.inf, moments.cov)
        found = Recent(moments.state, cov, root_cause(summary.status, status))
        return take(found, jnp.maximum(np.arange(window.length) - copies, 0)), None

    def forecast(self, carry: _Carry, whole: Problem, key: Key) -> Predicted:
        past = _from_row(dataclasses.replace(whole, steps=take(whole.steps, slice(1))), 0)
        return verbs.forecast(past, whole, True, _resumed(self._belief(carry, whole, -1))[0])[0]
