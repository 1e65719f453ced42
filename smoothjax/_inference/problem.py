"""A model bound to its data, in the form that methods use: states are flat vectors, densities are scalars."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._model.distributions.continuous import (
    Continuous,
    Distribution,
    Factored,
    Gaussian,
    MultivariateNormal,
    Normal,
    StudentT,
)
from .._model.distributions.counts import Count
from .._model.distributions.gaussians import gaussian_mean, gaussian_period
from .._model.model import Model
from .._model.status import Status, flag, root_cause
from .._numerics.linalg import epsilon
from .._numerics.trees import is_constant, join, take
from .._numerics.types import Code, Flag, Scalar, Vector, Vectors
from .._pickling import public

# Rounding errors are a fifth of the spacing between numbers or more, and add up over steps.
_COARSEST_SPACING = 0.25
# A distribution has an atom if a value comes up this often in this many draws. Where floats are spaced at under
# `_ATOM_RESOLUTION` of the draws' range, rounding does that with a chance of under one in a million.
_ATOM_DRAWS, _ATOM_REPEATS, _ATOM_RESOLUTION = 16, 3, 3e-5


class Step(NamedTuple):
    """One step's index, observation and inputs; or all of them, along a leading axis."""

    k: Int[Array, "*T"]
    y: Float[Array, "*T q"]
    u: Any


@public
class Problem(eqx.Module):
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

    def factored(self) -> "Problem":
        """The same problem, with the covariances that never change factored once, outside any loop."""

        def factors(distribution: Any) -> Factored | None:
            return distribution._factors if isinstance(distribution, MultivariateNormal) else None

        moving = self.transition(*self.example)
        fixed = isinstance(moving, MultivariateNormal) and is_constant(
            lambda *a: self.transition(*a).cov, *self.example
        )
        return dataclasses.replace(
            self, initial_factors=factors(self.initial()), transition_factors=factors(moving) if fixed else None
        )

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
            return self.steps._replace(k=jnp.maximum(self.steps.k, 1))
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
            terms = _user_log_prob(self.observation(x, step), value)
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
        distribution = self.observation(*self.example)
        if isinstance(distribution, Distribution):
            return False
        return _user_log_prob(distribution, jnp.ones(self.observation_shape)).shape != self.observation_shape

    @property
    def period(self) -> Vector | None:
        """The period of each component of the state, where the transition declares any."""
        distribution = self.transition(*self.example)
        return gaussian_period(distribution) if isinstance(distribution, Gaussian) else None

    @property
    def is_simulator(self) -> bool:
        """Whether the state has no density in which to seek a mode: it is discrete, or can only be simulated."""
        both = self.initial(), self.transition(*self.example)
        return any(not hasattr(distribution, "log_prob") or is_discrete(distribution) for distribution in both)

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
        if (user_defined := _as_user_defined(distribution)) is not None:
            return user_defined
        cast = jax.tree.map(lambda leaf: leaf.astype(self.dtype), distribution)
        if factors is not None:
            object.__setattr__(cast, "_factored", factors)
        return cast


_OVERRIDABLE = ("log_prob", "sample")


def is_user_subclass(distribution: Distribution) -> bool:
    """Whether a user's subclass has given a built-in distribution its own `log_prob` or `sample`."""
    users = [base for base in type(distribution).__mro__ if base.__module__.partition(".")[0] != "smoothjax"]
    return any(name in vars(base) for base in users for name in _OVERRIDABLE)


def _as_user_defined(distribution: Distribution) -> Any:
    """Such a subclass as just those two methods, so that no fast path bypasses them. None for any other."""
    if not is_user_subclass(distribution):
        return None
    kind, names = type(distribution), _OVERRIDABLE
    members = {name: staticmethod(getattr(distribution, name)) for name in names}
    pathwise = is_pathwise(distribution)
    return type(kind.__name__, (), {**members, "has_rsample": pathwise, "__module__": kind.__module__})()


def is_pathwise(distribution: Any) -> bool:
    """Whether a draw can be differentiated as it stands: it is built in, or whoever wrote its `sample` says so."""
    if isinstance(distribution, Continuous) and not is_user_subclass(distribution):
        return True
    if getattr(distribution, "has_rsample", False) is not True:
        return False
    if "has_rsample" in getattr(distribution, "__dict__", ()):
        return True
    # numpyro's base class answers for any subclass, and says yes of one that lists no parameters at all.
    sampler, claimant = (_defining_class(distribution, name) for name in ("sample", "has_rsample"))
    if sampler.__module__.partition(".")[0] != claimant.__module__.partition(".")[0]:
        return issubclass(claimant, sampler) or bool(vars(sampler).get("reparametrized_params"))
    # A wrapper, such as `Independent`, passes on the answer of what it wraps.
    inner = getattr(distribution, "base_dist", None)
    return inner is None or is_pathwise(inner)


def _defining_class(value: Any, name: str) -> type:
    return next((base for base in type(value).__mro__ if name in vars(base)), type(value))


def is_discrete(distribution: Any) -> bool:
    if isinstance(distribution, Distribution):
        return isinstance(distribution, Count)
    return hasattr(distribution, "sample") and not jnp.issubdtype(example_draw(distribution).dtype, jnp.floating)


def example_draw(distribution: Any) -> jax.ShapeDtypeStruct:
    return jax.eval_shape(lambda: jnp.asarray(distribution.sample(jax.random.key(0))))


def _user_log_prob(distribution: Any, value: Float[Array, "*shape"]) -> Array:
    """Pass whole numbers as integers to a distribution that draws integers: it may use them as indices."""
    if hasattr(distribution, "sample"):
        dtype = example_draw(distribution).dtype
        if jnp.issubdtype(dtype, jnp.integer):
            terms = jnp.asarray(distribution.log_prob(value.astype(dtype)))
            return jnp.where(jnp.all(value == jnp.floor(value)), terms, -jnp.inf)
    return jnp.asarray(distribution.log_prob(value))


def is_unresolved(value: Float[Array, "*shape"], spread: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Whether floating-point numbers near `value` are too far apart to describe a spread this small."""
    return (spread > 0) & (epsilon(value) * jnp.abs(value) > _COARSEST_SPACING * spread)


def distribution_status(distribution: Any, value: Vector) -> Code:
    """Whether a built-in distribution is valid, has a density, and resolves `value`. A NaN value is not judged."""
    if not isinstance(distribution, Distribution):
        return jnp.int32(Status.OK)
    coarse: Flag = jnp.array(False)
    if isinstance(distribution, Continuous):
        spread = getattr(distribution, "scale", None)
        spread = jnp.sqrt(distribution._moments()[1]) if spread is None else spread
        coarse = jnp.any(is_unresolved(value.reshape(distribution.shape), spread))
    return root_cause(
        flag(~distribution._is_valid(), Status.INVALID_MODEL),
        flag(~distribution._has_density(), Status.NO_DENSITY),
        flag(coarse, Status.LOW_PRECISION),
    )


def state_status(distribution: Any, value: Vector) -> Code:
    """`distribution_status`, and NO_DENSITY where a user's distribution of floats draws from a discrete set."""
    if isinstance(distribution, Distribution) or not hasattr(distribution, "sample"):
        return distribution_status(distribution, value)
    draws = jax.vmap(distribution.sample)(jax.random.split(jax.random.key(0), _ATOM_DRAWS)).reshape(_ATOM_DRAWS, -1)
    draws = draws.astype(value.dtype)
    spread = jnp.ptp(draws, axis=0)
    resolved = (spread == 0) | (epsilon(draws) * jnp.abs(draws).max(axis=0) < _ATOM_RESOLUTION * spread)
    repeated = jnp.sum(draws[:, None] == draws[None], axis=0).max(axis=0) >= _ATOM_REPEATS
    return flag(jnp.any((resolved & repeated) | jnp.all(draws == jnp.round(draws), axis=0)), Status.NO_DENSITY)
