"""The safeguarded ascent that finds every mode, and the derivative of a mode."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .derivatives import keep
from .linalg import diagonal, epsilon, factorise, factorise_positive
from .status import Status
from .trees import select
from .types import Code, Flag, Matrix, Scalar, Vector

Point = Float[Array, "*shape"]


class Proposal(NamedTuple):
    """What an objective offers at a point."""

    value: Scalar
    score: Point
    step: Point  # The iteration's own step; NaN where its matrix is not positive definite.
    fallback: Point  # A step that leads uphill once it is short enough.
    newton: Point  # Newton's step, NaN where the Hessian is not negative definite.
    resolution: Scalar  # The spacing of floating-point numbers at this point, in standard errors.

    @property
    def distance(self) -> Scalar:
        """The way left to the mode in standard errors, which does not depend on units."""
        squared = jnp.sum(self.score * self.newton)
        return jnp.sqrt(jnp.abs(jnp.where(jnp.isnan(squared), jnp.sum(self.score * self.fallback), squared)))


class Ascent(NamedTuple):
    mode: Point
    iterations: Int[Array, ""]  # Points tried after the start, the rejected ones included.
    status: Code


class _State(NamedTuple):
    x: Point
    here: Proposal
    falling_back: Flag
    length: Scalar  # Of the fallback step. It carries over, so that a search near a kink does not start afresh.
    evaluations: Int[Array, ""]


def ascend(propose: Callable[[Point], Proposal], start: Point, tolerance: float, max_iterations: int) -> Ascent:
    """Climb to a local maximum.

    A step is taken if the value rises by a quarter of `score . step`. Otherwise the fallback is taken, halved until
    the value rises. The loop evaluates one point a turn, so the objective is compiled once.
    """

    def has_converged(state: _State) -> Flag:
        return state.here.distance <= jnp.maximum(tolerance, state.here.resolution)

    def has_stalled(state: _State) -> Flag:
        size = state.length * jnp.sqrt(jnp.abs(jnp.sum(state.here.score * state.here.fallback)))
        return (state.length < 1 / 16) & (size < jnp.maximum(tolerance, state.here.resolution) / 8)

    def is_running(state: _State) -> Flag:
        usable = jnp.isfinite(state.here.value) & ~jnp.isnan(state.here.distance)
        ended = has_converged(state) | has_stalled(state) | ~usable | (state.evaluations > max_iterations)
        return (state.evaluations == 0) | ~ended

    def turn(state: _State) -> _State:
        here, first = state.here, state.evaluations == 0
        step = jnp.where(state.falling_back, state.length * here.fallback, here.step)
        there = propose(state.x + step)
        rise, slope = there.value - here.value, jnp.sum(here.score * step)
        rounding = 4 * epsilon(start) * (1 + jnp.abs(here.value))
        risen = rise > jnp.where(state.falling_back, 0, slope / 4) - rounding
        # Near the mode a rise is lost in the rounding error of the user's density, but the score still shows it.
        closer = (here.distance < 0.3) & (there.distance < 0.7 * here.distance) & (rise > -(epsilon(start) ** 0.25))
        accepted = first | ((risen | closer) & jnp.isfinite(there.value) & jnp.isfinite(there.distance))
        factor = jnp.where(accepted, jnp.where(rise > 0.75 * slope, 2.0, 1.0), 0.5)
        return _State(
            *select(accepted, (state.x + step, there), (state.x, here)),
            falling_back=~accepted | ~jnp.all(jnp.isfinite(there.step)),
            length=state.length * jnp.where(state.falling_back, factor, 1).astype(start.dtype),
            evaluations=state.evaluations + 1,
        )

    zero, still = jnp.zeros((), start.dtype), jnp.zeros_like(start)
    state = _State(start, Proposal(zero, still, still, still, still, zero), jnp.array(False), zero + 1, jnp.int32(0))
    state = jax.lax.while_loop(is_running, turn, state)
    converged, newton = has_converged(state) & jnp.isfinite(state.here.value), state.here.newton
    failure = jnp.where(has_stalled(state), Status.KINK_OR_EDGE, Status.NOT_CONVERGED)
    # One more Newton step costs no evaluation, and squares the error.
    mode = state.x + jnp.where(converged & jnp.all(jnp.isfinite(newton)), newton, 0)
    status = jnp.where(converged, Status.OK, failure).astype(jnp.int32)
    return Ascent(keep(mode), state.evaluations - 1, status)


def implicit(
    score: Callable[[Point], Point], mode: Point, solve: Callable[[Callable[[Point], Point], Point], Point]
) -> Point:
    """`mode`, differentiated as the root of `score` rather than through the iterations that found it.

    `solve(linear, b)` solves `linear(x) = b`. It must read the Hessian off `linear`: one saved from the ascent would
    give the right gradient and a wrong second derivative.
    """
    return jax.lax.custom_root(score, jax.lax.stop_gradient(mode), lambda _, found: found, solve)


def propose_dense(x: Vector, value: Scalar, score: Vector, information: Matrix, safe: Matrix) -> Proposal:
    """Newton's step where `information` is positive definite, falling back on `safe` made positive definite."""
    newton = solve_if_positive(information, score)
    # Where there is no curvature at all, step as far as it takes the value to rise by one.
    fallback = factorise_positive(safe, score**2 + jnp.finfo(x.dtype).tiny ** 0.5).solve(score)
    return Proposal(value, score, newton, fallback, newton, resolution(x, diagonal(safe)))


def solve_if_positive(matrix: Matrix, score: Vector) -> Vector:
    factors = factorise(matrix)
    return jnp.where(factors.is_positive_definite, factors.solve(score), jnp.nan)


def resolution(x: Point, curvature: Point) -> Scalar:
    return epsilon(x) * jnp.sqrt(jnp.sum((x * jnp.sqrt(jnp.abs(curvature))) ** 2))
