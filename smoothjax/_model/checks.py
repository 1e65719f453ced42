"""Checks on the model and the random key that a user passes, and the choice of floating-point type."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.trees import is_traced
from .model import Model
from .parameters import parameters


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise ValueError(f"model is {model!r}; it needs to be an instance of a subclass of smoothjax.Model.")
    for parameter in parameters(model):
        if parameter.range is None or is_traced(parameter.value):
            continue
        value = np.asarray(parameter.value)
        if not parameter.range.contains(value):
            shown = " ".join(np.array2string(value, threshold=9).split())
            raise ValueError(f"{type(model).__name__}.{parameter.name} is {shown}; it needs to be {parameter.range}.")


def check_key(key: Any, user: str) -> None:
    if key is None:
        raise ValueError(f"{user} draws random numbers and got no key; pass key=jax.random.key(0).")
    typed = eqx.is_array(key) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ()
    if not (typed or (eqx.is_array(key) and key.dtype == jnp.uint32 and key.shape == (2,))):
        raise ValueError(f"key is {key!r}; it needs to be one JAX random key, such as jax.random.key(0).")


def working_dtype(*trees: Any) -> Any:
    """The widest floating-point type among the arrays, or JAX's default if there is none; at least float32."""
    floats = [
        jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in jax.tree.leaves(trees) if eqx.is_inexact_array(leaf)
    ]
    return jnp.result_type(jnp.float32, *floats) if floats else jnp.result_type(float)
