"""From each repeat's forward pass to its modes, and from all the repeats' modes to one estimate with its statuses."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._gaussian.markov import Markov
from ..._model.status import root_cause
from ..._numerics.linalg import diagonal
from ..._numerics.trees import namespace
from ..._numerics.types import Matrices, Vectors
from ..._problem.problem import Problem
from ..._staging.padding import trim
from .. import pooling
from ..backward.modes import Modes, cross_information, find_modes
from ..guided.backward import find_guided_modes
from ..repeats import Repeat, Shared, per_repeat
from .paths import simulate_backwards, trace_ancestors, weighted_filter_draws

# Paths behind the diagnostics: enough to tell a tenth of the mass from a twentieth. They need less variety than
# those that the user gets, so they try fewer parents at each step.
_DIAGNOSTIC_PATHS, _DIAGNOSTIC_PROPOSALS = 256, 3


class States(NamedTuple):
    modes: Modes
    chain: Markov | None
    cross: Matrices | None
    draws: Float[Array, "n T p"]

    def trimmed(self, count: Any) -> "States":
        """Of all the repeats."""
        return States(*trim(self[:3], count, axis=1), trim(self.draws, count, axis=2))


@per_repeat
def find_states(shared: Shared, repeat: Repeat, smoothing: bool) -> States:
    (problem, options, rows), (history, summary, keys) = shared, repeat
    count = options.share(_DIAGNOSTIC_PATHS)
    if rows is None:
        modes, chain = find_modes(problem, history, summary.mean, keys, options.search, smoothing), None
        cross = cross_information(problem, modes.state) if smoothing else None
    else:
        modes, chain, cross = find_guided_modes(problem, rows, history, options.search, smoothing)
    # A stream's guided steps keep no ancestry, so there too the draws are the filter's.
    if not smoothing or (rows is not None and problem.is_window):
        draws = weighted_filter_draws(problem, history, keys, count)[0]
    elif rows is None:
        draws = simulate_backwards(problem, history, keys, count, _DIAGNOSTIC_PROPOSALS)
    else:
        draws = trace_ancestors(problem, history, keys, count)[0]
    return States(modes, chain, cross if smoothing else None, jax.lax.stop_gradient(draws))


def pool_states(
    problem: Problem, states: States, included: pooling.RepeatMask, guide_stderr: Vectors | None, smoothing: bool
) -> pooling.Pooled:
    modes, chain, cross, draws = states
    if guide_stderr is None or chain is None:
        pooled = pooling.pool_modes(problem, modes, cross, included)
        if smoothing:
            step_variance = namespace(draws).where(
                np.arange(problem.length)[:, None] == 0,
                np.nan,
                (draws - namespace(draws).roll(draws, 1, axis=2)).var(axis=(0, 1)),
            )
        else:
            step_variance = 1 / diagonal(pooling.average(modes.complete_information, included))
        return pooled._replace(
            status=root_cause(pooled.status, pooling.contradiction_status(draws, pooled.cov, step_variance))
        )
    pooled = pooling.pool_guided_modes(problem, modes, chain, included, guide_stderr)
    # The filter's guide sees the modes that an observation makes, but not those that the dynamics make. In a stream
    # it may also have given way to the bootstrap filter, which keeps every mode.
    if problem.is_window or not (smoothing or problem._form.transition.is_linear):
        return pooled._replace(status=root_cause(pooled.status, pooling.bimodality_status(draws, pooled.state)))
    return pooled
