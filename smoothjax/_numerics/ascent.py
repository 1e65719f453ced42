"""Newton's method for a local maximum, safeguarded by a fallback step. `Particle` and `Laplace` find modes with it."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .control import is_bare, while_loop
from .linalg import diagonal, epsilon, factorise, factorise_positive, matmul
from .trees import select
from .types import Code, Flag, Matrix, Scalar, Vector

Point = Float[Array, "*shape"]


class Termination(enum.IntEnum):
    """Why a search ended. The failures have the codes of the statuses that they are reported as."""

    CONVERGED = 0
    STALLED = 10  # No step rises, though the score is not zero: `Status.KINK_OR_EDGE`.
    NOT_CONVERGED = 11


class Proposal(NamedTuple):
    """The steps that an objective offers at a point."""

    value: Scalar
    score: Point
    newton: Point  # NaN where the Hessian is not negative definite.
    fallback: Point  # A step that leads uphill once it is short enough.
    resolution: Scalar  # The spacing of floating-point numbers at this point, in standard errors.
    step: Point | None = None  # The iteration's own step, if it is not Newton's; NaN where it has none.
    extra: Any = None  # Handed back for the last point.


class Ascent(NamedTuple):
    mode: Any
    iterations: Int[Array, ""]  # Points tried after the start, the rejected ones included.
    status: Code
    extra: Any


class _State(NamedTuple):
    x: Any
    here: Proposal
    distance: Scalar  # The way left to the mode in standard errors, which does not depend on units.
    falling_back: Flag
    length: Scalar  # Of the fallback step. It carries over, so that a search near a kink does not start afresh.
    evaluations: Int[Array, ""]
    status: Code


_RUNNING = -1

# Shares of the rise that the slope predicts. A full step needs the first, which guards against overshooting; a
# fallback step is halved below the first and doubled above the second. They are the convention of trust regions.
_SUFFICIENT_RISE = 0.25
_GOOD_RISE = 0.75
# A fall of this many epsilons of the value is rounding error, and does not reject a step.
_VALUE_ROUNDING_EPS = 4
# Within `_NEAR_MODE` standard errors, a step is also accepted if it cuts the distance to `_CONTRACTION` of what it
# was, and the value falls by less than `eps ** _FALL_EXPONENT`. Otherwise rounding would stall the last steps.
_NEAR_MODE = 0.3
_CONTRACTION = 0.7
_FALL_EXPONENT = 0.25
# The search has stalled once the fallback is cut below `_STALLED_LENGTH`, and to a step `_STALLED_MARGIN` times finer
# than the tolerance. Both are required, so that a few rejected steps alone are not reported as a kink.
_STALLED_LENGTH = 1 / 16
_STALLED_MARGIN = 8


def ascend(
    propose: Callable[[Any], Proposal],
    start: Any,
    tolerance: float,
    max_iterations: int | Array,
    retract: Callable[[Any, Proposal, Array], Any] | None = None,
) -> Ascent:
    """Climb to a local maximum; or to several at once, if the proposal's value has an axis.

    A step is taken if the value rises by a quarter of `score . step`. Otherwise the fallback is taken, halved until
    the value rises. The loop evaluates one point an iteration, so the objective is compiled once.

    `retract(x, proposal, length)` gives the point that this share of the fallback leads to, where points are not
    simply added. Newton's step is then the fallback too, wherever there is one.
    """
    on_host = is_bare()
    xp, propose = (np, propose) if on_host else (jnp, jax.jit(propose))
    first_proposal = propose(start) if on_host else jax.eval_shape(propose, start)
    like, rank = first_proposal.value, len(first_proposal.value.shape)
    eps = epsilon(like)

    def dot(a: Point, b: Point) -> Scalar:
        return (a * b).reshape(len(a), -1).sum(axis=1) if rank else _dot(a, b)

    def is_missing(step: Point) -> Flag:
        return ~xp.isfinite(step.reshape(*like.shape, -1)[..., 0])

    def own_step(proposal: Proposal) -> Point:
        return proposal.newton if proposal.step is None else proposal.step

    def iterate(state: _State) -> _State:
        here, first, running = state.here, state.evaluations == 0, state.status == _RUNNING
        if retract is None:
            step = xp.where(first, 0, xp.where(state.falling_back, state.length * here.fallback, own_step(here)))
            x, slope = state.x + step, dot(here.score, step)
        else:
            share = xp.where(state.falling_back, state.length, 1)
            x = state.x if on_host and first.all() else select(first, state.x, retract(state.x, here, share))
            slope = xp.where(first, 0, share * dot(here.score, here.fallback))
        there = first_proposal if on_host and first.all() else propose(x)
        squared = dot(there.score, xp.where(xp.isnan(there.newton), there.fallback, there.newton))
        distance, rise = xp.sqrt(xp.abs(squared)), there.value - here.value
        required = xp.where(state.falling_back, 0, _SUFFICIENT_RISE * slope)
        has_risen = rise > required - _VALUE_ROUNDING_EPS * eps * (1 + xp.abs(here.value))
        # Near the mode a rise is lost in the rounding error of the user's density, but the score still shows it.
        closer = (
            (state.distance < _NEAR_MODE) & (distance < _CONTRACTION * state.distance) & (rise > -(eps**_FALL_EXPONENT))
        )
        finite = xp.isfinite(there.value) & xp.isfinite(distance)
        # XLA stores the result of a square root. Without it, these tests are compiled into every field's update.
        accepted = xp.sqrt((first | ((has_risen | closer) & finite)).astype(np.float32)) > 0
        accepted = accepted & running if rank else accepted
        factor = xp.where(
            accepted & (rise > _SUFFICIENT_RISE * slope), xp.where(rise > _GOOD_RISE * slope, 2.0, 1.0), 0.5
        )
        length = state.length * xp.where(state.falling_back, factor, 1).astype(like.dtype)

        close_enough = xp.maximum(tolerance, xp.where(accepted, there.resolution, here.resolution))
        stalled = state.falling_back & (length < _STALLED_LENGTH)
        stalled &= length * xp.abs(slope) < (close_enough / _STALLED_MARGIN) ** 2
        status = xp.where(
            (first & ~finite) | (state.evaluations >= max_iterations), Termination.NOT_CONVERGED, _RUNNING
        )
        status = xp.where(stalled, Termination.STALLED, status)
        status = xp.where(accepted & finite & (distance <= close_enough), Termination.CONVERGED, status).astype(
            np.int32
        )
        moved = select(accepted, (x, there, distance), (state.x, here, state.distance))
        counts = state.evaluations + 1, status
        counts = select(running, counts, (state.evaluations, state.status)) if rank else counts
        return _State(*moved, ~accepted | is_missing(own_step(there)), length, *counts)

    # Made from `start`, so that under `vmap` it is batched from the outset and the loop is traced only once more.
    never = xp.zeros(like.shape, bool) & (jax.tree.leaves(start)[0].ravel()[0] > 0)
    zero, count = never.astype(like.dtype), never.astype(np.int32)
    blank = (
        first_proposal
        if on_host
        else jax.tree.map(lambda x: jnp.full(x.shape, zero.ravel()[0], x.dtype), first_proposal)
    )
    state = _State(start, blank, zero, never, zero + 1, count, count + _RUNNING)
    state = while_loop(lambda state: (state.status == _RUNNING).any(), iterate, state)
    # One more Newton step costs no evaluation, and squares the error.
    closes = (state.status == Termination.CONVERGED) & ~is_missing(state.here.newton)
    closer = state.x + state.here.newton if retract is None else retract(state.x, state.here, zero + 1)
    return Ascent(select(closes, closer, state.x), state.evaluations - 1, state.status, state.here.extra)


def _dot(a: Point, b: Point) -> Scalar:
    return matmul(a.reshape(1, -1), b.ravel())[0]


def propose_dense(x: Vector, value: Scalar, score: Vector, information: Matrix, safe: Matrix) -> Proposal:
    """Newton's step where `information` is positive definite, falling back on `safe` made positive definite."""
    newton = solve_if_positive(information, score)
    # Where there is no curvature at all, step as far as it takes the value to rise by one.
    fallback = factorise_positive(safe, score**2 + jnp.finfo(x.dtype).tiny ** 0.5).solve(score)
    return Proposal(value, score, newton, fallback, resolution(x, diagonal(safe)))


def solve_if_positive(matrix: Matrix, score: Vector) -> Vector:
    factors = factorise(matrix)
    return jnp.where(factors.is_positive_definite, factors.solve(score), jnp.nan)


def resolution(x: Point, curvature: Point) -> Scalar:
    return epsilon(x) * jnp.sqrt(_dot(x * jnp.abs(curvature), x))
