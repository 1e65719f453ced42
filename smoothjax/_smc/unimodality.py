"""Telling a bell-shaped sample from one with several modes, by its moments."""

import operator

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.trees import detach, namespace

# A bell is less flat than a uniform distribution, and less skewed than an exponential one.
_UNIFORM_KURTOSIS, _EXPONENTIAL_SQUARED_SKEWNESS = 1.8, 4.0


def _means(*arrays: Float[Array, "*rows n"]) -> list[Float[Array, "*rows"]]:
    """In one kernel, where `jnp.mean` compiles three for each."""
    if namespace(arrays) is np:
        return [array.mean(axis=-1) for array in arrays]
    zeros = tuple(np.zeros((), array.dtype) for array in arrays)
    sums = jax.lax.reduce(arrays, zeros, lambda a, b: tuple(map(operator.add, a, b)), (arrays[0].ndim - 1,))
    return [total / arrays[0].shape[-1] for total in sums]


def _moments(draws: Float[Array, "*rows n"]) -> tuple[Float[Array, "*rows"], ...]:
    """The variance, the squared skewness, and the kurtosis less that.

    The last is 3 for a Gaussian, 1.8 for a uniform, and near 1 for two distant modes.
    """
    offsets = detach(draws - draws[..., :1])
    centre, reach = _means(offsets, abs(offsets))
    z = (offsets - centre[..., None]) * (1 / reach)[..., None]  # Fourth powers in the user's units could overflow.
    second, third, fourth = _means(z * z, z * z * z, (z * z) * (z * z))
    squared_skewness = third**2 / second**3
    return (
        namespace(reach).where(reach == 0, 0, second * reach**2),
        squared_skewness,
        fourth / second**2 - squared_skewness,
    )


def variance_and_is_bell(draws: Float[Array, "*rows n"]) -> tuple[Float[Array, "*rows"], Bool[Array, "*rows"]]:
    """The variance, without a derivative, and whether the draws are bell-shaped."""
    variance, squared_skewness, peakedness = _moments(draws)
    return variance, (peakedness > _UNIFORM_KURTOSIS) & (squared_skewness < _EXPONENTIAL_SQUARED_SKEWNESS)


def is_bimodal(draws: Float[Array, "*rows n"], least_variance: Float[Array, "*rows"]) -> Bool[Array, "*rows"]:
    """Whether the draws are flatter than a uniform distribution, and spread by more than `least_variance`."""
    variance, _, peakedness = _moments(draws)
    return (peakedness < _UNIFORM_KURTOSIS) & (variance > least_variance)
