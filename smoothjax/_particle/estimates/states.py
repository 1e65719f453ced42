"""From each repeat's forward pass to its modes, and from all the repeats' modes to one estimate with its statuses."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from ..._inference.chain import Chain
from ..._inference.linearise import is_linear_gaussian
from ..._inference.problem import Problem
from ..._model.status import root_cause
from ..._numerics.linalg import diagonal
from ..._numerics.types import Matrices, Vectors
from .. import pooling
from ..backward.modes import Modes, Search, cross_information, find_modes
from ..forward import FilterSummary, History
from ..guided.backward import find_guided_modes
from ..guided.twisting import GuidedStage
from ..keys import StepKeys
from .paths import simulate_backwards, trace_ancestors, weighted_filter_draws

# Paths behind the diagnostics: enough to tell a tenth of the mass from a twentieth. They need less variety than
# those that the user gets, so they try fewer parents at each step.
_DIAGNOSTIC_PATHS, _DIAGNOSTIC_PROPOSALS = 256, 3


class Options(NamedTuple):
    guided: bool
    num_particles: int
    num_repeats: int
    discount: float
    search: Search
    batch_size: int
    mesh: Mesh | None

    def share(self, total: int) -> int:
        return math.ceil(total / self.num_repeats)


class Repeat(NamedTuple):
    """One repeat after its forward pass. `stages` is None under the bootstrap filter."""

    problem: Problem
    stages: GuidedStage | None
    history: History
    summary: FilterSummary
    keys: StepKeys


class States(NamedTuple):
    modes: Modes
    chain: Chain | None
    cross: Matrices | None
    draws: Float[Array, "n T p"]


def find_states(options: Options, smoothing: bool, repeat: Repeat) -> States:
    problem, stages, history, summary, keys = repeat
    count = options.share(_DIAGNOSTIC_PATHS)
    if stages is None:
        modes, chain = find_modes(problem, history, summary.mean, keys, options.search, smoothing), None
        cross = cross_information(problem, modes.state) if smoothing else None
    else:
        modes, chain, cross = find_guided_modes(problem, stages, history, options.search, smoothing)
    # A stream's guided steps keep no ancestry, so there too the draws are the filter's.
    if not smoothing or (stages is not None and problem.is_window):
        draws = weighted_filter_draws(history, keys, count)[0]
    elif stages is None:
        draws = simulate_backwards(problem, history, keys, count, _DIAGNOSTIC_PROPOSALS)
    else:
        draws = trace_ancestors(history, keys, count)[0]
    return States(modes, chain, cross if smoothing else None, jax.lax.stop_gradient(draws))


def pool_states(
    problem: Problem, found: States, included: pooling.RepeatMask, guide_stderr: Vectors | None, smoothing: bool
) -> pooling.Pooled:
    modes, chain, cross, draws = found
    if guide_stderr is None or chain is None:
        pooled = pooling.pool_modes(problem, modes, cross, included)
        if smoothing:
            step_variance = jnp.var(jnp.diff(draws, axis=2, prepend=jnp.nan), axis=(0, 1))
        else:
            step_variance = 1 / diagonal(pooling.average(modes.complete_information, included))
        return pooled._replace(
            status=root_cause(pooled.status, pooling.contradiction_status(draws, pooled.cov, step_variance))
        )
    pooled = pooling.pool_guided_modes(problem, modes, chain, included, guide_stderr)
    # The filter's guide sees the modes that an observation makes, but not those that the dynamics make. In a stream
    # it may also have given way to the bootstrap filter, which keeps every mode.
    if problem.is_window or not (smoothing or is_linear_gaussian(problem, problem.transition)):
        return pooled._replace(status=root_cause(pooled.status, pooling.bimodality_status(draws, pooled.state)))
    return pooled
