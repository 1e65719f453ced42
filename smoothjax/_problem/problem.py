"""A model bound to its data, in the form that methods use: states are flat vectors, densities are scalars."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._model.distributions.continuous import (
    Distribution,
    Factored,
    MultivariateNormal,
    Normal,
    StudentT,
)
from .._model.distributions.foreign import as_user_defined, user_log_prob
from .._model.distributions.gaussians import gaussian_mean, gaussian_period
from .._model.model import Model
from .._model.stored import PlainMethods
from .._numerics.control import is_bare
from .._numerics.trees import join, namespace, take
from .._numerics.types import Flag, Scalar, Vector, Vectors
from .._pickling import public
from .._staging.padding import pad, round_length
from .._staging.stage import stage
from .structure import Structure, learn_structure


class Step(NamedTuple):
    """One step's index, observation and inputs; or all of them, along a leading axis."""

    k: Int[Array, "*T"]
    y: Float[Array, "*T q"]
    u: Any


@public
class Problem(PlainMethods):
    """A model bound to its data, as a `Method` receives it. States are flat vectors of `size` components.

    Attributes:
        model: The user's model.
        steps: A named tuple `(k, y, u)` of the indices, the observations and the inputs, each with a leading axis of
            `length`. `y` is `(T, q)`, with NaN where it is missing. A scan over it yields one `step` at a time.

    Example:
        ```python
        def observation_log_density(problem: sj.Problem, path):
            return jax.vmap(problem.log_observation)(path, problem.steps).sum()
        ```
    """

    model: Model
    steps: Step
    state_shape: tuple[int, ...] = eqx.field(static=True)
    observation_shape: tuple[int, ...] = eqx.field(static=True)
    may_be_diffuse: bool = eqx.field(static=True, default=False)
    initial_factors: Factored | None = None
    transition_factors: Factored | None = None
    # The type in which the model draws and is given a state of whole numbers. Methods hold it as floats all the same.
    whole_type: Any = eqx.field(static=True, default=None)
    # Whether the steps are a stretch of a stream, so that the first may have a transition, even if it is the only one.
    is_window: bool = eqx.field(static=True, default=False)
    _structure: Structure | None = eqx.field(static=True, default=None, kw_only=True)
    # In a padded problem, the number of real steps. Loops stop there, so nothing may be differentiated through them.
    _count: Int[Array, ""] | None = eqx.field(default=None, kw_only=True)

    @property
    def _form(self) -> Structure:
        return self._structure or learn_structure(self)

    def _replace(self, **changes: Any) -> "Problem":
        """`dataclasses.replace`, in a tenth of the time."""
        other = object.__new__(Problem)
        vars(other).update(vars(self), **changes)
        return other

    def _lengthened(self, length: int) -> "Problem":
        """With missing steps at the end. They repeat the last index and inputs, so the model is asked nothing new."""
        k, y, u = self.steps
        if length == len(k):
            return self
        y = namespace(y).concatenate([y, np.full((length - len(k), y.shape[1]), np.nan, y.dtype)])
        return self._replace(steps=Step(pad(k, length), y, pad(u, length)))

    def _width(self, extra: int = 0) -> int:
        """About how many numbers a step holds: a matrix, and `extra`."""
        return extra + (self.size + self.steps.y.shape[1]) ** 2

    def _padded(self, extra: int = 0) -> "Problem":
        """In a bare call, lengthened to a round length."""
        if not is_bare() or self._count is not None:
            return self
        length = round_length(self.length, self._width(extra))
        return self._lengthened(length)._replace(_count=np.int32(self.length))

    def factored(self) -> "Problem":
        """The same problem, with the covariances that never change factored once, outside any loop."""

        def factors(distribution: Any) -> Factored | None:
            return distribution._factors if isinstance(distribution, MultivariateNormal) else None

        moving = factors(self.transition(*self.example)) if self._form.transition.has_fixed_noise else None
        return self._replace(initial_factors=factors(self.initial()), transition_factors=moving)

    @property
    def length(self) -> int:
        """The number of steps, T."""
        return len(self.steps.k)

    @property
    def size(self) -> int:
        """The number of components of the state, p."""
        return math.prod(self.state_shape)

    @property
    def dtype(self) -> Any:
        """The floating-point type in which the call runs."""
        return self.steps.y.dtype

    @property
    def transition_steps(self) -> Step:
        """The steps as `transition` sees them. Step 0 has none, so it borrows step 1's for a scan to discard."""
        if self.is_window:
            return self.steps._replace(k=self.steps.k.clip(1))
        return join(take(self.steps, slice(1, 2) if self.length > 1 else slice(1)), take(self.steps, slice(1, None)))

    @property
    def example(self) -> tuple[Vector, Step]:
        """Arguments with which to learn what kind of distribution a function returns."""
        return jnp.zeros(self.size, self.dtype), take(self.steps, -1)

    def initial(self) -> Any:
        """The distribution of the first state. Its draws have the shape of the user's state; flatten them."""
        initial = self._prepare(self.model.initial(), self.initial_factors)
        if not self.may_be_diffuse:
            return initial
        # A diffuse component has scale one here. Methods that take one look at `diffuse`; the others get a status.
        return Normal(initial.loc, jnp.where(initial.scale == jnp.inf, 1, initial.scale), initial.period)

    @property
    def diffuse(self) -> Bool[Array, " p"] | None:
        """Which components of the first state have a flat prior; None if it is known when tracing that none has."""
        if not self.may_be_diffuse:
            return None
        initial = self.model.initial()
        return jnp.broadcast_to(initial.scale == jnp.inf, initial.shape).ravel()

    @property
    def is_diffuse(self) -> Flag | bool:
        return self.diffuse is not None and self.diffuse.any()

    def transition(self, x: Vector, step: Step) -> Any:
        """The distribution of the state at `step`, given that the one before was `x`."""
        if self.length == 1 and not self.is_window:
            return self.initial()  # There is no valid k; the result is discarded.
        return self._prepare(self.model.transition(self._for_model(x), step.k, step.u), self.transition_factors)

    def observation(self, x: Vector, step: Step) -> Any:
        """The distribution of the observation at `step`, given the state `x`."""
        return self._prepare(self.model.observation(self._for_model(x), step.k, step.u))

    def log_initial(self, x: Vector) -> Scalar:
        """The log density of `x` as the first state."""
        # The diffuse likelihood keeps a normal density's constant, and drops only the log of its variance.
        initial, diffuse = self.initial(), self.diffuse
        return self.log_density(initial, x if diffuse is None else jnp.where(diffuse, gaussian_mean(initial), x))

    def log_transition(self, x: Vector, parent: Vector, step: Step) -> Scalar:
        """The log density of `x` as the state at `step`, given that the one before was `parent`."""
        return self.log_density(self.transition(parent, step), x)

    def log_density(self, distribution: Any, x: Vector) -> Scalar:
        if isinstance(distribution, MultivariateNormal):
            return distribution._log_whole(x)
        if isinstance(distribution, Normal | StudentT):  # A state has no missing components to look for.
            return jnp.sum(distribution._log_terms(x.reshape(self.state_shape), True)).astype(self.dtype)
        return jnp.sum(distribution.log_prob(x.reshape(self.state_shape))).astype(self.dtype)

    def log_observation(self, x: Vector, step: Step) -> Scalar:
        """The log density of the components of `step.y` that are not missing, given the state `x`."""
        distribution, y = self.observation(x, step), step.y.reshape(self.observation_shape)
        if isinstance(distribution, MultivariateNormal):
            return distribution._log_marginal(y)  # `distribution_status` checks the covariance, once a step.
        if isinstance(distribution, Distribution):
            return jnp.sum(distribution.log_prob(y)).astype(self.dtype)
        seen = ~jnp.isnan(y)

        def log_prob() -> Scalar:
            # A missing component takes a value from elsewhere in the series, so that it lies in the support.
            known = ~jnp.isnan(self.steps.y)
            stand_in = jnp.take_along_axis(self.steps.y, jnp.argmax(known, axis=0)[None], axis=0).reshape(y.shape)
            value = jnp.where(seen, y, jax.lax.stop_gradient(jnp.nan_to_num(stand_in, nan=1.0)))
            terms = user_log_prob(self.observation(x, step), value)
            return jnp.sum(jnp.where(seen, terms, 0) if terms.shape == y.shape else terms).astype(self.dtype)

        return jax.lax.cond(jnp.any(seen), log_prob, lambda: jnp.zeros((), self.dtype))

    def log_terms(self, path: Vectors) -> Float[Array, " T"]:
        """Each step's share of the log density of a whole path and its observations."""
        moves = jax.vmap(self.log_transition)(path[1:], path[:-1], take(self.steps, slice(1, None)))
        observations = jax.vmap(self.log_observation)(path, self.steps)
        return jnp.concatenate([self.log_initial(path[0])[None], moves]) + observations

    @property
    def needs_whole_rows(self) -> bool:
        """Whether the observation is a joint density that cannot leave out a component."""
        return self._form.needs_whole_rows

    @property
    def period(self) -> Vector | None:
        """The period of each component of the state, where the transition declares any."""
        return (
            _period(self._replace(steps=take(self.steps, slice(-2, None))))
            if self._form.transition.has_period
            else None
        )

    @property
    def is_simulator(self) -> bool:
        """Whether the state has no density in which to seek a mode: it is discrete, or can only be simulated."""
        return self._form.is_simulator

    def require_density(self, user: str) -> None:
        if self.is_simulator:
            raise ValueError(
                f"{user} needs a density for the state, but initial or transition has no log_prob, or draws whole "
                "numbers. Use sample() under Particle() for paths given all the data."
            )

    def _for_model(self, x: Vector) -> Array:
        x = x.reshape(self.state_shape)
        return x if self.whole_type is None else x.astype(self.whole_type)

    def to_state_shape(self, x: Float[Array, "*batch p"]) -> Float[Array, "..."]:
        return x.reshape(x.shape[:-1] + self.state_shape)

    def to_cov_shape(self, x: Float[Array, "*batch p p"]) -> Float[Array, "..."]:
        return x.reshape(x.shape[:-2] + self.state_shape * 2)

    def _prepare(self, distribution: Any, factors: Factored | None = None) -> Any:
        if not isinstance(distribution, Distribution):
            return distribution
        if (user_defined := as_user_defined(distribution)) is not None:
            return user_defined
        cast = jax.tree.map(lambda leaf: leaf.astype(self.dtype), distribution)
        if factors is not None:
            object.__setattr__(cast, "_factored", factors)
        return cast


@stage
def _period(problem: Problem) -> Vector | None:
    return gaussian_period(problem.transition(*problem.example))
