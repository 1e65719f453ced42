"""The base class of models."""

import dataclasses
import re
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._pickling import public
from .parameters import MARKER
from .stored import Stored


@public
class Model(Stored):
    """A state-space model: fields for its parameters, and three pure functions that each return a distribution.

    A distribution is any object with `log_prob(value)` and `sample(key)`. Numbers, lists of numbers and NumPy arrays
    in the fields become JAX arrays, so that new values never recompile. A field annotated `int` or `bool` is left
    as it is.

    Example:
        ```python
        class LocalLevel(sj.Model):
            level_scale: jax.Array = sj.positive()
            noise_scale: jax.Array = sj.positive()

            def initial(self):
                return sj.Normal(0.0, 10.0)

            def transition(self, x, k, u):
                return sj.Normal(x, self.level_scale)

            def observation(self, x, k, u):
                return sj.Normal(x, self.noise_scale)

        states, y = sj.simulate(LocalLevel(0.5, 1.0), 5, key=jax.random.key(0))
        ```
    """

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            if not field.metadata.get("static"):
                object.__setattr__(self, field.name, _as_parameter(getattr(self, field.name), field))

    def initial(self) -> Any:
        """The distribution of `x[0]`, the state at the first observation."""
        raise ValueError(f"{type(self).__name__} needs a method initial(self) that returns a distribution.")

    def transition(self, x: Float[Array, "*state"], k: Int[Array, ""], u: Any) -> Any:
        """The distribution of `x[k]` given `x[k-1]`.

        Args:
            x: The previous state, `x[k-1]`.
            k: The step, from 1.
            u: `inputs[k]`, or `None` if there are no inputs.

        Returns:
            A distribution over values shaped like `x`.

        Example:
            ```python
            def transition(self, x, k, u):
                return sj.Normal(self.phi * x + u, self.sigma)
            ```
        """
        raise ValueError(f"{type(self).__name__} needs a method transition(self, x, k, u) that returns a distribution.")

    def observation(self, x: Float[Array, "*state"], k: Int[Array, ""], u: Any) -> Any:
        """The distribution of `y[k]` given `x[k]`.

        Args:
            x: The state, `x[k]`.
            k: The step, from 0.
            u: `inputs[k]`, or `None` if there are no inputs.

        Returns:
            A distribution over values shaped like `y[k]`.

        Example:
            ```python
            def observation(self, x, k, u):
                return sj.Poisson(jnp.exp(x))
            ```
        """
        raise ValueError(
            f"{type(self).__name__} needs a method observation(self, x, k, u) that returns a distribution."
        )

    def check_series(self, length: int, inputs: Any) -> None:
        """Raise a `ValueError` if the model cannot describe such a series.

        Args:
            length: The number of steps, future ones included.
            inputs: The inputs, which may be traced, or `None`.

        Example:
            ```python
            def check_series(self, length, inputs):
                if inputs is None:
                    raise ValueError("This model needs the dose at each step as inputs.")
            ```
        """

    def default_method(self) -> Any:
        """The method for calls that name none. `None` leaves it to the library, which uses `Particle()`."""
        return None

    def default_free(self) -> tuple[str, ...] | None:
        """The fields that `fit` changes when `free` is not given. `None` means all but the constant ones."""
        return None


def _is_numeric(value: Any) -> bool:
    return isinstance(value, int | float | np.number) or eqx.is_array(value)


def _as_parameter(value: Any, field: dataclasses.Field) -> Any:
    annotation = str(field.type)
    counts = re.search(r"\b(int|bool|Int|Bool|Integer)\b", annotation) and not re.search(r"\bfloat\b", annotation)
    has_range = field.metadata.get(MARKER) is not None
    if counts and not has_range:
        return value
    if isinstance(value, list | tuple) and not re.search(r"\b(list|tuple|Sequence)\b", annotation):
        entries = jax.tree.flatten(value, is_leaf=lambda node: not isinstance(node, list | tuple))[0]
        if entries and all(map(_is_numeric, entries)):
            return jnp.asarray(value, dtype=float)

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, bool) or not _is_numeric(leaf):
            return leaf
        if isinstance(leaf, int | float) or (has_range and not jnp.issubdtype(leaf.dtype, jnp.floating)):
            return jnp.asarray(leaf, dtype=float)
        # Naming the dtype drops a weak type, which would compile apart from the arrays that `fit` returns.
        return jnp.asarray(leaf, dtype=jnp.result_type(leaf)) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(convert, value, is_leaf=lambda node: isinstance(node, eqx.Module))
