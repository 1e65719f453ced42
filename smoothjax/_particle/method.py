"""The `Particle` method: its options, and how each verb is put together from the passes."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from .._inference.chain import Chain, is_lost_in_rounding
from .._inference.method import Estimates, Likelihood, Method
from .._inference.prediction import NUM_DRAWS, Predicted, predict_by_drawing
from .._inference.problem import Problem
from .._model.series import as_count, as_tolerance
from .._model.status import Status, first_failure, flag, root_cause
from .._numerics.linalg import diagonal, matmul
from .._numerics.memory import check_memory
from .._numerics.trees import take
from .._numerics.types import Codes, Key, Paths
from .._pickling import public
from . import pooling
from .backward.iterations import ITERATIONS
from .backward.modes import Search, cross_information, find_modes
from .diagnostics import diagnose
from .forward import FilterSummary, History, inherited, run_filter
from .keys import PATHS, StepKeys
from .paths import distinct_count, draw_filter_states, simulate_backwards, with_score_derivative
from .repeats import choose_batch_size, history_bytes, over_repeats
from .resampling import MAX_PARTICLES

_DIAGNOSTIC_PATHS, _LEAST_DISTINCT_PATHS = 256, 20


@public
class Particle(Method):
    """The maximum likelihood particle smoother, for any model whose transition has a density.

    `num_starts=0, widen=False` is the method as the paper prints it.

    Attributes:
        num_particles: The particles in each repeat, M.
        num_repeats: The independent repeats that are averaged, N.
        iteration: How a mode is sought: `"newton"`, `"em-gradient"`, `"bhhh"` or `"em"`.
        num_starts: The particles tried as starts, beside the filter's mean.
        widen: Whether to widen a Gaussian mixture at steps where few particles carry the backward weight.
        discount: The share of the weights' derivative that survives a resampling. At 1 the gradient has no bias
            from it, but a variance that grows with the length of the series.
        tolerance: The distance from the mode, in standard errors, at which a search takes a last Newton step and
            stops. By default 0.01 in float32 and 0.001 in float64.
        max_iterations: The most points that one search may try.
        batch_size: The repeats that run at once on a device. By default it is chosen for the backend.
        mesh: A `jax.sharding.Mesh` over whose devices the repeats are shared.
    """

    num_particles: int = eqx.field(static=True, default=1000)
    num_repeats: int = eqx.field(static=True, default=16)
    iteration: str = eqx.field(static=True, default="newton")
    num_starts: int = eqx.field(static=True, default=16)
    widen: bool = eqx.field(static=True, default=True)
    discount: float = eqx.field(static=True, default=0.97, kw_only=True)
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=200, kw_only=True)
    batch_size: int | None = eqx.field(static=True, default=None, kw_only=True)
    mesh: Mesh | None = eqx.field(static=True, default=None, kw_only=True)

    is_random: ClassVar[bool] = True
    _reports_failures: ClassVar[bool] = True
    _ignores_trailing_gaps: ClassVar[bool] = True

    def __check_init__(self) -> None:
        least = {"num_particles": 2, "num_repeats": 1, "num_starts": 0, "max_iterations": 1}
        for name, bound in (least | ({} if self.batch_size is None else {"batch_size": 1})).items():
            object.__setattr__(self, name, as_count(name, getattr(self, name), bound))
        object.__setattr__(self, "tolerance", as_tolerance(self.tolerance))
        if not isinstance(self.iteration, str) or self.iteration not in ITERATIONS:
            raise ValueError(f"iteration is {self.iteration!r}; it needs to be one of {list(ITERATIONS)}.")
        if not isinstance(self.widen, bool):
            raise ValueError(f"widen is {self.widen!r}; it needs to be True or False.")
        if not isinstance(self.discount, numbers.Real) or not 0 <= self.discount <= 1:
            raise ValueError(f"discount is {self.discount!r}; it needs to be a number from 0 to 1.")
        object.__setattr__(self, "discount", float(self.discount))
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise ValueError(f"mesh is {self.mesh!r}; it needs to be a jax.sharding.Mesh.")

    def check(self, problem: Problem, verb: str) -> None:
        if not hasattr(moving := problem.transition(*problem.example), "sample"):
            raise ValueError(f"transition returned a {type(moving).__name__}; Particle needs it to have sample(key).")
        size, itemsize = problem.size, problem.dtype.itemsize
        keeps_history = verb not in ("log_likelihood", "forecast")
        repeat = keeps_history * history_bytes(problem, self.num_particles) + 12 * size * itemsize * self.num_particles
        outputs = self.num_repeats * problem.length * (6 + 3 * size + 3 * size**2 * keeps_history) * itemsize
        passes = min(self._batch_size(problem), self.num_repeats) * repeat
        largest = "num_repeats" if outputs > passes else "batch_size" if self.batch_size else "num_particles"
        check_memory(passes + outputs, f"{largest} (now {getattr(self, largest):,})")
        if self.num_particles > MAX_PARTICLES:
            raise ValueError(
                f"num_particles is {self.num_particles:,}; the most is {MAX_PARTICLES:,}. Raise num_repeats."
            )

    @property
    def _particles_a_step(self) -> int:
        return self.num_particles * self.num_repeats

    def _for_gradient_steps(self) -> "Particle":
        devices = 1 if self.mesh is None else self.mesh.size
        return dataclasses.replace(self, num_repeats=min(self.num_repeats, 2 * devices))

    def _batch_size(self, problem: Problem) -> int:
        platform = jax.default_backend() if self.mesh is None else self.mesh.devices.flat[0].platform
        return self.batch_size or choose_batch_size(problem, self.num_particles, platform)

    def _run(
        self, problem: Problem, key: Key, finish: Callable[[Problem, History, FilterSummary, StepKeys], Any]
    ) -> Any:
        """Each repeat's filter report, and what `finish` makes of its history."""

        def repeat(problem: Problem, keys: StepKeys) -> tuple[FilterSummary, Any]:
            history, summary = run_filter(problem, keys, self.num_particles, self.discount)
            return summary, finish(problem, history, summary, keys)

        keys = StepKeys.split(key, self.num_repeats, problem.length)
        return over_repeats(repeat, problem.factored(), keys, self.num_particles, self._batch_size(problem), self.mesh)

    def _share(self, total: int) -> int:
        return math.ceil(total / self.num_repeats)

    @property
    def _search(self) -> Search:
        return Search(self.iteration, self.num_starts, self.widen, self.tolerance, self.max_iterations)

    def log_likelihood(self, problem: Problem, key: Key) -> Likelihood:
        return pooling.pool_likelihood(problem, self._run(problem, key, lambda *_: None)[0])

    def smooth(self, problem: Problem, key: Key) -> Estimates:
        def finish(problem: Problem, history: History, summary: FilterSummary, keys: StepKeys) -> tuple:
            modes = find_modes(problem, history, summary.mean, keys, self._search, smoothing=True)
            paths = simulate_backwards(problem, history, keys, self._share(_DIAGNOSTIC_PATHS), num_proposals=3)
            return modes, cross_information(problem, modes.state), paths

        summary, (modes, cross, paths) = self._run(problem, key, finish)
        is_finite_repeat = pooling.finite_repeats(summary)[:, -1:]
        pooled, cross = (
            pooling.pool_modes(problem, summary, modes, is_finite_repeat),
            pooling.average(cross, is_finite_repeat),
        )
        gain = -jax.vmap(matmul)(pooled.inverse_information, jnp.pad(cross, ((0, 1), (0, 0), (0, 0))))
        cov, lag_one_cov = Chain(gain, pooled.inverse_information).covariances()
        moves = jnp.var(jnp.diff(paths, axis=2, prepend=jnp.nan), axis=(0, 1))
        status = root_cause(
            pooled.status,
            flag(is_lost_in_rounding(pooled.information, cov), Status.LOW_PRECISION),
            flag(pooling.is_contradicted(paths, cov, moves), Status.THIN_BACKWARD_SAMPLE),
        )
        diagnostics = diagnose(problem, summary, modes, paths, is_finite_repeat, pooled, cov, cross)
        return Estimates(
            pooled.state, cov, *pooling.pool_likelihood(problem, summary), status, None, lag_one_cov, diagnostics
        )

    def filter(self, problem: Problem, key: Key) -> Estimates:
        def finish(problem: Problem, history: History, summary: FilterSummary, keys: StepKeys) -> tuple:
            modes = find_modes(problem, history, summary.mean, keys, self._search, smoothing=False)
            return modes, draw_filter_states(history, keys, self._share(_DIAGNOSTIC_PATHS))

        summary, (modes, draws) = self._run(problem, key, finish)
        is_finite_repeat = pooling.finite_repeats(summary)
        pooled = pooling.pool_modes(problem, summary, modes, is_finite_repeat)
        cov, mean = pooled.inverse_information, pooling.average_state(problem, summary.mean, is_finite_repeat)
        diagnostics = diagnose(problem, summary, modes, draws, is_finite_repeat, pooled, cov, None)
        moves = 1 / diagonal(pooling.average(modes.complete_information, is_finite_repeat))
        status = root_cause(
            pooled.status, flag(pooling.is_contradicted(draws, cov, moves), Status.THIN_BACKWARD_SAMPLE)
        )
        return Estimates(pooled.state, cov, *pooling.pool_likelihood(problem, summary), status, mean, None, diagnostics)

    def sample(self, problem: Problem, key: Key, num_paths: int) -> tuple[Paths, Codes]:
        def finish(problem: Problem, history: History, summary: FilterSummary, keys: StepKeys) -> Any:
            return simulate_backwards(problem, history, keys, self._share(num_paths), num_proposals=31)

        summary, paths = self._run(problem, key, finish)
        paths = pooling.pool_draws(paths, summary, jax.random.fold_in(key, 1))[:num_paths]
        thin = distinct_count(paths) < min(_LEAST_DISTINCT_PATHS, num_paths / 3)
        later = first_failure(pooling.density_status(problem, summary), flag(thin, Status.THIN_BACKWARD_SAMPLE))
        status = first_failure(pooling.pool_likelihood(problem, summary).status, later)
        return (with_score_derivative(problem, paths, self.discount), status)

    def _forecast(self, past: Problem, whole: Problem, key: Key) -> Predicted:
        def finish(problem: Problem, history: History, summary: FilterSummary, keys: StepKeys) -> tuple:
            log_weights = history.last.log_weights
            index = history.last.spread_out(self._share(NUM_DRAWS), take(keys, 0).offset(PATHS))
            return history.last.at(index).T, jax.nn.log_softmax(inherited(log_weights, index, 1.0))

        summary, draws = self._run(past, key, finish)
        states, log_weights = (pooling.pool_draws(part, summary, jax.random.fold_in(key, 1)) for part in draws)
        status = pooling.pool_likelihood(past, summary).status
        return predict_by_drawing(whole, status, states.T, log_weights, jax.random.fold_in(key, 2))
