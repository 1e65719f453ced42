"""The square-root filter, one step at a time.

The carry keeps the filter's belief at each step of the window. The lagged smoother starts from the oldest, so an update
does no work for it. A diffuse start is de Jong's regression (`augmentation.py`), with running sums.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._gaussian.augmentation import invert, scaled_eigenvectors
from .._gaussian.chain import Filtered, Start, Unknowns
from .._gaussian.inference import Needs, last_state, smooth_chain
from .._gaussian.start import split_start
from .._model.distributions.continuous import Normal
from .._model.status import Status, flag, root_cause
from .._numerics.control import if_any
from .._numerics.linalg import cholesky, gram, lower_inverse, matmul, row_products, sandwich
from .._numerics.trees import detach, take
from .._numerics.types import Codes, Flag, Key, Matrix, Scalar, Vector
from .._problem.linearise import linearise
from .._problem.prediction import Predicted
from .._problem.problem import Problem
from .._problem.structure import Structure
from .extended import predict_from_last, run_chain
from .stream import Recent, RunningSum, Totals, pushed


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


def _resumed(belief: _Belief) -> tuple[tuple[Start, Unknowns | None], Scalar | int]:
    """The belief as a first state, and what integrating over delta adds to the log-likelihood."""
    gaussian, regression = belief
    if regression is None:
        return (gaussian, None), 0
    inverse = invert(regression.information)
    whitened = inverse.root @ regression.score
    mean = gaussian.mean + regression.loadings.T @ (inverse.root.T @ whitened)
    # About its estimate, delta is standard normal where it is determined, and flat elsewhere.
    scales, vectors, is_null = scaled_eigenvectors(regression.information)
    basis = vectors.T / scales[None]
    rotated = jnp.where(~is_null[:, None] & ~is_null[None], sandwich(basis, regression.information), jnp.diag(is_null))
    loadings = lower_inverse(cholesky(rotated)) @ basis @ regression.loadings
    # A direction that moves nothing, since its component was not diffuse, must not count as flat.
    unknowns = Unknowns(loadings, (~is_null | ~loadings.any(axis=1)).astype(mean.dtype))
    return (gaussian._replace(mean=mean), unknowns), 0.5 * (jnp.sum(whitened**2) - inverse.log_determinant)


def _regressed(before: _Regression, moved: Matrix, filtered: Filtered) -> tuple[_Regression, Vector, Scalar, Flag]:
    """The regression after one more step, with delta measured from its new estimate so that no sum cancels.

    Returns also the shift in the mean, the step's log-likelihood, and whether the precision is too low.
    """
    regressors = row_products(moved, filtered.design)
    loadings = moved - matmul(regressors, filtered.gain)
    information = before.information + gram(regressors)
    inverse = invert(detach(information))
    delta = inverse.root.T @ (inverse.root @ detach(before.score + matmul(regressors, filtered.innovation)))
    errors, prior = filtered.innovation - matmul(regressors.T, delta), matmul(before.information, delta)
    value = jnp.sum(delta * (before.score - prior / 2)) - 0.5 * (jnp.sum(errors**2) + filtered.log_determinant)
    after = _Regression(loadings, before.score - prior + matmul(regressors, errors), information)
    return after, matmul(loadings.T, delta), value, inverse.imprecise


def _from_row(window: Problem, row: int | jax.Array) -> Problem:
    """The steps from `row` on, then gaps. The first stands for its filtered belief, as a step 0 without data."""
    places = np.arange(window.length)
    steps = take(window.steps, jnp.minimum(places + row, window.length - 1))
    has_data = (places > 0) & (places + row < window.length)
    k = jnp.where(places == 0, 0, jnp.maximum(steps.k, 1))
    return window._replace(steps=steps._replace(k=k, y=jnp.where(has_data[:, None], steps.y, jnp.nan)))


class KalmanRecursion(NamedTuple):
    method: Any

    def start(self, first: Problem, length: int) -> _Carry:
        chain, zero = split_start(linearise(first)), jnp.zeros((), first.dtype)
        gaussian, unknowns = chain.start, chain.unknowns
        regression = None
        # Whatever the scale, so that a stream's shape does not depend on whether its model was traced.
        if isinstance(first.initial(), Normal) and first._form.is_linear:
            nothing = jnp.zeros_like(gaussian.cov)
            loadings, precision = unknowns or (nothing, jnp.ones_like(gaussian.mean))
            regression = _Regression(loadings, nothing[0], jnp.diag(precision))
        beliefs = jax.tree.map(lambda x: jnp.broadcast_to(x[None], (length, *x.shape)), _Belief(gaussian, regression))
        return _Carry(beliefs, RunningSum(zero, zero))

    def advance(self, carry: _Carry, newest: Problem, key: Key) -> tuple[_Carry, Codes]:
        (gaussian, regression), is_first = take(carry.beliefs, -1), newest.steps.k[0] == 0
        forward, (value, status, *_) = run_chain(
            lambda forward: (forward, forward.summary), newest, True, Needs(), (gaussian, None)
        )
        record, mean = forward.record, forward.means[0]
        if regression is None:
            status = root_cause(status, flag(is_first & newest.is_diffuse, Status.DIFFUSE_START)[None])
        elif newest.may_be_diffuse:

            def regress(before: _Regression = regression) -> tuple:
                moved = jnp.where(
                    is_first, before.loadings, row_products(before.loadings, record.covariances.transition.jacobian[0])
                )
                return _regressed(before, moved, take(forward.filtered, 0))

            plain = regression, jnp.zeros_like(mean), value, jnp.array(False)
            regression, shift, value, imprecise = if_any(newest.is_diffuse, regress, lambda: plain)
            mean, status = mean + shift, root_cause(status, flag(imprecise, Status.LOW_PRECISION)[None])
        belief = _Belief(Start(mean, record.update.root[0], record.cov[0]), regression)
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
        smoothed, summary = run_chain(smooth_chain, _from_row(window, copies), True, Needs(smoothing=True), resumed)
        recent = Recent(smoothed.state, smoothed.cov_or_infinite, root_cause(summary.status, smoothed.status))
        return take(recent, jnp.maximum(np.arange(window.length) - copies, 0)), None

    def choose(self, run: Callable[[Any, Any], Any], form: Structure, operands: Any) -> Any:
        return run(self.method, operands)[0]

    def forecast(self, carry: _Carry, newest: Problem, future: Problem, key: Key) -> Predicted:
        resumed = _resumed(self._belief(carry, newest, -1))[0]
        return predict_from_last(future, *run_chain(last_state, _from_row(newest, 0), True, Needs(), resumed)[0])
