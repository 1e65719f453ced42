"""The mode of the whole path, by Newton's method. Problems and trajectories are padded here, in a bare call."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._gaussian.information import Newton, Policy, Quadratic, maximise, posterior_chain
from .._gaussian.markov import covariances
from .._model.distributions.gaussians import gaussian_mean
from .._numerics.ascent import Proposal, Termination, ascend
from .._numerics.control import if_any, is_bare, placeholder, while_loop
from .._numerics.linalg import diagonal, epsilon
from .._numerics.trees import detach, join, namespace, select, take
from .._numerics.types import Code, Flag, Matrices, Paths, Vectors
from .._problem.problem import Problem
from .._staging.padding import pad, trim
from .._staging.stage import stage
from .expansion import Trajectory, convexified, expand, path_trellis, step_along
from .multistart import NUM_DISPERSED, Peak, Searches, disagreement, distance_unit, other_modes
from .recombination import recombined
from .starts import starting_paths

# For callers that need only the mode's basin and spread: a hundredth of a standard error, which float32 can reach,
# and the iteration limit that `Laplace` has by default.
ROUGH_TOLERANCE, MAX_ITERATIONS = 1e-2, 300
# Starts are searched together, so the slowest sets the cost. The best is taken up again if this stops it short.
_FIRST_ROUND_ITERATIONS = 60


class Options(NamedTuple):
    over_noises: bool = True
    num_dispersed: int = NUM_DISPERSED
    tolerance: float = ROUGH_TOLERANCE
    max_iterations: int = MAX_ITERATIONS


class PathMode(NamedTuple):
    trajectory: Trajectory
    status: Code
    iterations: Int[Array, ""]
    ambiguous: Bool[Array, " T"]  # Where another mode with real mass differs from this one.
    first_is_elsewhere: Bool[Array, " T"]  # Where the search from the first start ended at another mode.
    width: int  # The number of paths for which the stages have been compiled.


def _evaluate(problem: Problem, trajectories: Trajectory, over_noises: bool) -> Proposal:
    quadratic, count = expand(problem, trajectories, over_noises), problem._count
    exact, xp = maximise(quadratic, count), namespace(quadratic)
    definite = xp.isfinite(exact[0].noise.log_determinant).all(axis=1)
    policy, newton = if_any(
        ~definite, lambda: select(definite, exact, maximise(convexified(quadratic), count)), lambda: exact
    )
    step, path = policy.noise_step, trajectories.path
    spacing = epsilon(path) * xp.sqrt((path**2 * abs(diagonal(policy.information))).sum(axis=(1, 2)))
    value = trim(quadratic.log_density, count, axis=1).sum(axis=1)
    return Proposal(
        value,
        policy.noise_score,
        xp.where(definite[:, None, None], step, np.nan),
        step,
        spacing,
        extra=(quadratic, policy, newton),
    )


def _made_feasible(problem: Problem, start: Trajectory, follows_data: Any) -> Trajectory:
    """One Gauss-Newton step finds noises that lead close to any start. It also moves towards the data, if asked to."""
    quadratic = convexified(expand(problem, start, True))
    policy, newton = maximise(quadratic._replace(score=quadratic.score * follows_data), problem._count)
    return step_along(problem, start, policy, newton, np.ones(len(start.path), problem.dtype))  # pyright: ignore


def _search(problem: Problem, start: Trajectory, options: Options, limit: Any, follows_data: Any = True) -> Searches:
    def retract(trajectories: Trajectory, here: Proposal, share: Array) -> Trajectory:
        return step_along(problem, trajectories, here.extra[1], here.extra[2], share)

    feasible = _made_feasible(problem, start, follows_data) if options.over_noises else start
    ascent = ascend(
        lambda each: _evaluate(problem, each, options.over_noises), feasible, options.tolerance, limit, retract
    )
    # Where the model fails, the start shows at which step; the recursions would have spread NaN over all of them.
    trajectories = select(namespace(ascent).isfinite(ascent.mode.path).all(axis=(1, 2)), ascent.mode, start)
    return Searches(trajectories, ascent.extra[0], ascent.extra[1], ascent.status, ascent.iterations)


@stage
def _prior_centre(problem: Problem) -> Paths:
    return jnp.broadcast_to(gaussian_mean(problem.initial()), (1, problem.length, problem.size))


def _only_mode(problem: Problem, options: Options, near: Trajectory | None) -> PathMode:
    """Of a log-concave posterior, which any start leads to unless the model overflows on the way. The cheapest starts
    come first: `near`, the prior's centre, and then a filter's path."""
    cold = Trajectory.through(_prior_centre(problem))
    nowhere = np.zeros(problem.length if problem._count is None else problem._count, bool)
    if problem._form.has_gaussian_posterior:
        # The second step removes the rounding error of the first, which grows with the distance to the data.
        def newton_step(state: tuple[Array, Trajectory]) -> tuple[Array, Trajectory]:
            moved = _made_feasible(problem, state[1], True)
            return state[0] + 1, select(namespace(moved).isfinite(moved.path).all(), moved, state[1])

        mode = while_loop(lambda state: state[0] < 2, newton_step, (np.int32(0), cold))[1]
        return PathMode(take(mode, 0), np.int32(Termination.CONVERGED), np.int32(1), nowhere, nowhere, 1)  # pyright: ignore

    def attempt(state: tuple) -> tuple:
        number = state[0]
        start = cold if near is None else select(number == 0, take(near, None), cold)
        start = if_any(number == 2, lambda: Trajectory.through(starting_paths(problem, 0, True)[:1]), lambda: start)
        modes = _search(problem, start, options, options.max_iterations, number != 1)
        return number + 1, *take((modes.trajectory, modes.status, modes.iterations), 0)

    state = np.int32(near is None), take(cold, 0), np.int32(Termination.NOT_CONVERGED), np.int32(0)
    state = while_loop(lambda state: (state[0] < 3) & (state[2] != Termination.CONVERGED), attempt, state)
    return PathMode._make((*state[1:], nowhere, nowhere, 1))


class _Rounds(NamedTuple):
    number: Int[Array, ""]
    starts: Paths
    peaks: Peak  # The first round's, then the latest round's.
    best: tuple[Trajectory, Peak, Vectors]  # With the units in which distances from it are measured.
    again: Flag


def _best_of_many(problem: Problem, options: Options, first_start: Vectors | None) -> PathMode:
    """From dispersed starts; and, unless they all agree, again from recombinations of their modes."""
    starts, count, period = (
        starting_paths(problem, options.num_dispersed, options.over_noises),
        problem._count,
        problem.period,
    )
    starts = starts if first_start is None else join(pad(first_start, problem.length)[None], starts)
    xp, width = namespace(starts), len(starts)

    def one_round(starts: Paths, limit: Array) -> tuple[Peak, tuple[Trajectory, Peak, Vectors]]:
        modes = _search(problem, Trajectory.through(starts), options, limit)
        peaks = Peak.of(modes, count)
        best, peak = take((modes, peaks), xp.argmax(peaks.merit))
        variances = diagonal(covariances(posterior_chain(*trim((best.quadratic, best.policy), count))[0])[0])
        return peaks, (best.trajectory, peak, distance_unit(peak.path, xp.sqrt(abs(variances))))

    def advance(state: _Rounds) -> _Rounds:
        first = state.number == 0
        limit = xp.where(first, min(options.max_iterations, _FIRST_ROUND_ITERATIONS), options.max_iterations)
        peaks, best = one_round(state.starts, limit)
        if state.best is not None:
            best = select(first | (best[1].merit > state.best[1].merit), best, state.best)
        both = join(peaks if state.peaks is None else select(first, peaks, take(state.peaks, slice(width))), peaks)
        _, peak, unit = best
        cut_short = (
            (peak.status == Termination.NOT_CONVERGED) & (peak.iterations == limit) & (limit < options.max_iterations)
        )
        disagree, apart = disagreement(peaks, unit, period)
        again = first & (cut_short | disagree)

        def recombine() -> Paths:
            paths = pad(peaks.path, problem.length, axis=1)
            scores = trim(path_trellis(problem, paths, pad(unit, problem.length), options.over_noises), count)
            return recombined(
                paths, pad(scores, problem.length, repeat=False), pad(apart, problem.length, 2, repeat=False)
            )

        return _Rounds(state.number + 1, if_any(again, recombine, lambda: state.starts), both, best, again)

    # A loop, so that a traced search is compiled once.
    peaks, best = placeholder(one_round, starts, np.int32(0)) or (None, None)
    state = _Rounds(np.int32(0), starts, peaks and join(peaks, peaks), best, np.True_)  # pyright: ignore[reportArgumentType]
    state = while_loop(lambda state: state.again, advance, state)
    trajectory, peak, unit = state.best
    return PathMode(trajectory, peak.status, peak.iterations, *other_modes(peak, state.peaks, unit, period), width)


def find_path_mode(
    problem: Problem, options: Options, first_start: Vectors | None = None, near: Trajectory | None = None
) -> PathMode:
    """It has no derivative. `near` is the mode under like parameters, which serves only where there is one mode."""
    problem, first_start = detach((problem, first_start))
    if problem._form.is_log_concave and first_start is None:
        return detach(_only_mode(problem, options, near))  # Again, for what the model closes over.
    return detach(_best_of_many(problem, options, first_start))


def as_batch(one: Any, width: int) -> Any:
    """A batch of one. A bare call repeats it to the search's width, and so reuses the search's stages."""
    return take(take(one, None), np.zeros(width if is_bare() else 1, int))


def solve_at(
    problem: Problem,
    mode: PathMode,
    over_noises: bool,
    adjust: Callable = lambda x: x,
    extra_cov: Matrices | None = None,
) -> tuple[Quadratic, Policy, Newton]:
    quadratic = adjust(expand(problem, as_batch(mode.trajectory, mode.width), over_noises))
    solved = (
        maximise(quadratic, problem._count) if extra_cov is None else maximise(quadratic, problem._count, extra_cov)
    )
    return take((quadratic, *solved), 0)
