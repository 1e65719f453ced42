"""Distributions that are not built in: a user's own, or those of another library."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .continuous import Continuous, Distribution
from .counts import Count

_OVERRIDABLE = ("log_prob", "sample")


def is_user_subclass(distribution: Distribution) -> bool:
    """Whether a user's subclass has given a built-in distribution its own `log_prob` or `sample`."""
    users = [base for base in type(distribution).__mro__ if base.__module__.partition(".")[0] != "smoothjax"]
    return any(name in vars(base) for base in users for name in _OVERRIDABLE)


def as_user_defined(distribution: Distribution) -> Any:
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


def user_log_prob(distribution: Any, value: Float[Array, "*shape"]) -> Array:
    """Pass whole numbers as integers to a distribution that draws integers: it may use them as indices."""
    if hasattr(distribution, "sample"):
        dtype = example_draw(distribution).dtype
        if jnp.issubdtype(dtype, jnp.integer):
            terms = jnp.asarray(distribution.log_prob(value.astype(dtype)))
            return jnp.where(jnp.all(value == jnp.floor(value)), terms, -jnp.inf)
    return jnp.asarray(distribution.log_prob(value))
