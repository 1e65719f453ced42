"""Newton's method for a local maximum, safeguarded by a fallback step. `Particle` and `Laplace` find modes with it."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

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
    mode: Point
    iterations: Int[Array, ""]  # Points tried after the start, the rejected ones included.
    status: Code
    extra: Any


class _State(NamedTuple):
    x: Point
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
# The limits below are judgements, with no measurement on record.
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
    propose: Callable[[Point], Proposal],
    start: Point,
    tolerance: float,
    max_iterations: int | Array,
    retract: Callable[[Point, Proposal, Point], Point] | None = None,
) -> Ascent:
    """Climb to a local maximum.

    A step is taken if the value rises by a quarter of `score . step`. Otherwise the fallback is taken, halved until
    the value rises. The loop evaluates one point an iteration, so the objective is compiled once.

    `retract(x, proposal, step)` gives the point that a step leads to, where that is not `x + step`.
    """
    propose, eps = jax.jit(propose), epsilon(start)

    def own_step(proposal: Proposal) -> Point:
        return proposal.newton if proposal.step is None else proposal.step

    def iterate(state: _State) -> _State:
        here, first = state.here, state.evaluations == 0
        step = jnp.where(first, 0, jnp.where(state.falling_back, state.length * here.fallback, own_step(here)))
        x = state.x + step if retract is None else jnp.where(first, state.x, retract(state.x, here, step))
        there = propose(x)
        squared = _dot(there.score, jnp.where(jnp.isnan(there.newton), there.fallback, there.newton))
        distance, rise, slope = jnp.sqrt(jnp.abs(squared)), there.value - here.value, _dot(here.score, step)
        required = jnp.where(state.falling_back, 0, _SUFFICIENT_RISE * slope)
        has_risen = rise > required - _VALUE_ROUNDING_EPS * eps * (1 + jnp.abs(here.value))
        # Near the mode a rise is lost in the rounding error of the user's density, but the score still shows it.
        closer = (
            (state.distance < _NEAR_MODE) & (distance < _CONTRACTION * state.distance) & (rise > -(eps**_FALL_EXPONENT))
        )
        finite = jnp.isfinite(there.value) & jnp.isfinite(distance)
        # XLA stores the result of a square root. Without it, these tests are compiled into every field's update.
        accepted = jnp.sqrt((first | ((has_risen | closer) & finite)).astype(jnp.float32)) > 0
        factor = jnp.where(
            accepted & (rise > _SUFFICIENT_RISE * slope), jnp.where(rise > _GOOD_RISE * slope, 2.0, 1.0), 0.5
        )
        length = state.length * jnp.where(state.falling_back, factor, 1).astype(start.dtype)

        close_enough = jnp.maximum(tolerance, jnp.where(accepted, there.resolution, here.resolution))
        stalled = state.falling_back & (length < _STALLED_LENGTH)
        stalled &= length * jnp.abs(slope) < (close_enough / _STALLED_MARGIN) ** 2
        status = jnp.where(
            (first & ~finite) | (state.evaluations >= max_iterations), Termination.NOT_CONVERGED, _RUNNING
        )
        status = jnp.where(stalled, Termination.STALLED, status)
        status = jnp.where(accepted & finite & (distance <= close_enough), Termination.CONVERGED, status).astype(
            jnp.int32
        )
        moved = select(accepted, (x, there, distance), (state.x, here, state.distance))
        falling_back = ~accepted | ~jnp.isfinite(own_step(there).ravel()[0])
        return _State(*moved, falling_back, length, state.evaluations + 1, status)

    # Made from `start`, so that under `vmap` it is batched from the outset and the loop is traced only once more.
    never = jnp.zeros((), bool) & (start.ravel()[0] > 0)
    zero, count = never.astype(start.dtype), never.astype(jnp.int32)
    blank = jax.tree.map(lambda like: jnp.full(like.shape, zero, like.dtype), jax.eval_shape(propose, start))
    state = _State(start, blank, zero, never, zero + 1, count, count + _RUNNING)
    state = jax.lax.while_loop(lambda state: state.status == _RUNNING, iterate, state)
    if retract is not None:
        return Ascent(state.x, state.evaluations - 1, state.status, state.here.extra)
    # One more Newton step costs no evaluation, and squares the error.
    mode = state.x + jnp.where(
        (state.status == Termination.CONVERGED) & ~jnp.isnan(state.here.newton), state.here.newton, 0
    )
    return Ascent(mode, state.evaluations - 1, state.status, state.here.extra)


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
