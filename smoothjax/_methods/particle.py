"""The `Particle` method: its options, and their checks."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._model.series import as_count, as_tolerance
from .._numerics.types import Codes, Key, Paths
from .._pickling import public
from .._problem.prediction import Margins, Predicted
from .._problem.problem import Problem
from .._problem.signal import NUM_SIGNAL_DRAWS, signal_of_paths
from .._problem.structure import Structure
from .._smc.backward.iterations import ITERATIONS
from .._smc.backward.modes import Search
from .._smc.repeats import Settings, choose_batch_size, history_bytes
from .._smc.resampling import MAX_PARTICLES
from .._staging.memory import check_memory, default_device
from .base import Differentiator, Estimates, Likelihood, Method, NoisyLikelihood, own_paths
from .particle_choice import Quality, run_better
from .particle_stream import ParticleRecursion
from .particle_verbs import (
    guide_of,
    particle_estimates,
    particle_forecast,
    particle_likelihood,
    particle_paths,
    particle_residuals,
    particle_score,
)

_PROPOSALS = ("auto", "bootstrap", "guided")
# Two repeats a device give a gradient step some averaging; the optimiser does the rest over its steps.
_REPEATS_A_STEP = 2


@public
class Particle(Method):
    """The maximum likelihood particle smoother, for any model whose transition is Gaussian or has a density.

    A transition that can only be simulated runs under every verb but `smooth`.

    `num_starts=0, widen=False` is the method as the paper prints it.

    Attributes:
        num_particles: The particles in each repeat, M.
        num_repeats: The independent repeats that are averaged, N.
        iteration: How a mode is sought: `"newton"`, `"em-gradient"`, `"bhhh"` or `"em"`.
        num_starts: The particles tried as starts, beside the filter's mean, under the bootstrap filter.
        widen: Whether to widen a Gaussian mixture at steps where few particles carry the backward weight.
        discount: The share of the weights' derivative that survives a resampling. At 1 the gradient has no bias
            from it, but a variance that grows with the length of the series. A user-defined transition without
            `has_rsample` uses its fifth root.
        tolerance: The distance from the mode, in standard errors, at which a search takes a last Newton step and
            stops. By default 0.01 in float32 and 0.001 in float64.
        max_iterations: The most points that one search may try.
        batch_size: The repeats that run at once on a device. By default it is chosen for the backend.
        mesh: A `jax.sharding.Mesh` over whose devices the repeats are shared.
        proposal: `"bootstrap"` draws from the transition, as the paper does. `"guided"` draws near the data, by a
            guide built from the model's derivatives; it needs built-in Gaussians in `initial` and `transition`, and
            without them the bootstrap filter runs. `"auto"` keeps the bootstrap filter where it is healthy, and
            otherwise takes a guide that can be trusted. For counts or volatility over a linear Gaussian state, whose
            posterior has one mode, it tries the guide first. With `widen=False` it is `"bootstrap"`.

    Example:
        ```python
        model, y = sj.models.PaperTanh(), [0.3, -1.2, 0.8, 2.1, -0.4]
        result = sj.smooth(model, y, method=sj.Particle(num_particles=1000), key=jax.random.key(0))
        ```

    References:
        - Surya (2023). Maximum likelihood smoothing estimation in state-space models: an incomplete-information
          based approach. arXiv:2303.16364.
        - Guarniero, Johansen and Lee (2017). The iterated auxiliary particle filter.
        - Vihola, Helske and Franks (2020). Importance sampling type estimators based on approximate marginal MCMC.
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
    proposal: str = eqx.field(static=True, default="auto", kw_only=True)
    # In place of `discount`, and traced, so that a fit can change it without compiling again.
    _discount: Any = eqx.field(default=None, kw_only=True, repr=False)

    is_random: ClassVar[bool] = True
    _checks_model: ClassVar[bool] = True

    def __check_init__(self) -> None:
        least = {"num_particles": 2, "num_repeats": 1, "num_starts": 0, "max_iterations": 1}
        for name, bound in (least | ({} if self.batch_size is None else {"batch_size": 1})).items():
            object.__setattr__(self, name, as_count(name, getattr(self, name), bound))
        object.__setattr__(self, "tolerance", as_tolerance(self.tolerance))
        if not isinstance(self.iteration, str) or self.iteration not in ITERATIONS:
            raise ValueError(f"iteration is {self.iteration!r}; it needs to be one of {list(ITERATIONS)}.")
        if not isinstance(self.proposal, str) or self.proposal not in _PROPOSALS:
            raise ValueError(f"proposal is {self.proposal!r}; it needs to be one of {list(_PROPOSALS)}.")
        if not isinstance(self.widen, bool):
            raise ValueError(f"widen is {self.widen!r}; it needs to be True or False.")
        if not isinstance(self.discount, numbers.Real) or not 0 <= self.discount <= 1:
            raise ValueError(f"discount is {self.discount!r}; it needs to be a number from 0 to 1.")
        object.__setattr__(self, "discount", float(self.discount))
        if self.mesh is not None and not isinstance(self.mesh, Mesh):
            raise ValueError(f"mesh is {self.mesh!r}; it needs to be a jax.sharding.Mesh.")

    def check(self, problem: Problem, verb: str) -> None:
        if not problem._form.can_simulate:
            kind = type(problem.transition(*problem.example))
            raise ValueError(f"transition returned a {kind.__name__}; Particle needs it to have sample(key).")
        if verb == "smooth":
            problem.require_density("smooth")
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

    def log_likelihood(self, problem: Problem, key: Key) -> Likelihood:
        pair, quality = self._run(particle_likelihood, problem, key)
        likelihood = NoisyLikelihood(*pair)
        likelihood.stderr = quality.stderr
        return likelihood

    def smooth(self, problem: Problem, key: Key) -> Estimates:
        return self._run(particle_estimates, problem, key, True)[0]

    def filter(self, problem: Problem, key: Key) -> Estimates:
        return self._run(particle_estimates, problem, key, False, looks_ahead=False)[0]

    def sample(self, problem: Problem, key: Key, num_paths: int) -> tuple[Paths, Codes]:
        return self._run(particle_paths, problem, key, num_paths)[0]

    def _forecast(self, problem: Problem, future: Problem, key: Key) -> tuple[Predicted, Codes]:
        return self._run(particle_forecast, problem, key, future)[0]

    def _signal(self, problem: Problem, key: Key) -> tuple[Margins, Codes]:
        paths, status = own_paths(self, problem, key, NUM_SIGNAL_DRAWS)
        return signal_of_paths(problem, paths), status

    def _residuals(self, problem: Problem, key: Key) -> tuple[Float[Array, "T q"], Codes]:
        return self._run(particle_residuals, problem, key, looks_ahead=False)[0]

    def _score(self, problem: Problem, key: Key, by: Differentiator) -> tuple[Likelihood, Any]:
        if self._chooses(problem._form):
            return super()._score(problem, key, by)
        return particle_score(self._settings(problem), problem, key, by)

    def _for_search(self, problems: list[Problem]) -> "Particle":
        """A trusted guide is taken even where the bootstrap filter is healthy: its gradient has far less noise."""
        if not self._chooses(problems[0]._form):
            return self._for_steps(self.proposal)
        is_trusted = not any(guide_of(problem).status.any() for problem in problems)
        return self._for_steps("guided" if is_trusted else "bootstrap")

    def _ignores_trailing_gaps(self, problem: Problem) -> bool:
        return True

    def _recursion(self) -> ParticleRecursion:
        return ParticleRecursion(self)

    def _for_steps(self, proposal: str) -> "Particle":
        repeats = min(self.num_repeats, _REPEATS_A_STEP * (1 if self.mesh is None else self.mesh.size))
        return dataclasses.replace(self._with_discount(self.discount), num_repeats=repeats, proposal=proposal)

    def _with_discount(self, discount: float) -> "Particle":
        return dataclasses.replace(self, _discount=np.asarray(discount, np.float32))

    def _chooses(self, form: Structure) -> bool:
        return self.proposal == "auto" and self.widen and form.can_be_guided

    def _may_guide(self, problem: Problem) -> bool:
        return self._chooses(problem._form) or (self.proposal == "guided" and problem._form.can_be_guided)

    def _batch_size(self, problem: Problem) -> int:
        platform = (default_device() if self.mesh is None else self.mesh.devices.flat[0]).platform
        # By the next power of two, so that lengths that share their padding share their batches too.
        history = history_bytes(problem, self.num_particles) // problem.length << (problem.length - 1).bit_length()
        return self.batch_size or choose_batch_size(history, self.num_particles, platform)

    def _settings(self, problem: Problem) -> Settings:
        search = Search(self.iteration, self.num_starts, self.widen, self.tolerance, self.max_iterations)
        guided = self.proposal == "guided" and problem._form.can_be_guided
        discount = self.discount if self._discount is None else self._discount.astype(problem.dtype)
        return Settings(
            guided, self.num_particles, self.num_repeats, discount, search, self._batch_size(problem), self.mesh
        )

    def _choose(self, run: Callable, problem: Problem, operands: Any, guide_first: bool = False) -> tuple[Any, Quality]:
        """`run(settings, operands)` under the proposal that suits."""
        settings = self._settings(problem)
        if not self._chooses(problem._form):
            return run(settings, operands)
        return run_better(run, settings, settings._replace(guided=True), operands, guide_first)

    def _run(self, verb: Callable, problem: Problem, *arguments: Any, looks_ahead: bool = True) -> tuple[Any, Quality]:
        # Under a Gaussian posterior the bootstrap filter is often healthy, and then takes half the time.
        guide_first = looks_ahead and problem._form.is_log_concave and not problem._form.has_gaussian_posterior
        return self._choose(lambda settings, each: verb(settings, *each), problem, (problem, *arguments), guide_first)
