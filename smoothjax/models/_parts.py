"""The seasonal and autoregressive parts of `Structural`."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Harmonics of a long period, unless told otherwise: enough for a yearly shape, without a state for every day.
_DEFAULT_HARMONICS = 6


def as_periods(period: Any) -> tuple[float, ...]:
    periods = () if period is None else tuple(period) if isinstance(period, list | tuple | np.ndarray) else (period,)
    if not all(isinstance(each, numbers.Real) and 2 <= float(each) < np.inf for each in periods):
        raise ValueError(f"period is {period!r}; it needs to be a number of at least 2, or several.")
    if len(set(periods)) < len(periods):
        raise ValueError(f"period is {period!r}; it needs each period only once.")
    return tuple(int(each) if each == int(each) else float(each) for each in periods)


def as_harmonics(harmonics: Any, periods: tuple[float, ...]) -> tuple[int, ...]:
    if harmonics is None:
        return tuple(min(int(period // 2), _DEFAULT_HARMONICS) for period in periods)
    counts = tuple(harmonics) if isinstance(harmonics, list | tuple | np.ndarray) else (harmonics,) * len(periods)
    fits = len(counts) == len(periods) > 0 and all(
        isinstance(count, numbers.Integral) and 1 <= int(count) <= period / 2
        for count, period in zip(counts, periods, strict=True)
    )
    if not fits:
        raise ValueError(
            f"harmonics is {harmonics!r}; it needs a whole number from 1 to half of each period in {periods}."
        )
    return tuple(map(int, counts))


def frequencies(periods: tuple[float, ...], harmonics: tuple[int, ...]) -> list[np.ndarray]:
    """Each period's, in cycles a step. One that a shorter period has too is left to it: no data could split it."""
    each = [np.arange(1, count + 1) / period for period, count in zip(periods, harmonics, strict=True)]
    shorter = [
        np.concatenate([[], *(f for f, other in zip(each, periods, strict=True) if other < period)])
        for period in periods
    ]
    return [
        own[~np.isclose(own[:, None], taken, rtol=1e-12, atol=0).any(axis=1)]
        for own, taken in zip(each, shorter, strict=True)
    ]


def num_sines(cycles: np.ndarray) -> int:
    """At half a cycle a step the sine is always zero, so it has no state."""
    return int(np.sum(cycles < 0.5))


def rotate(x: Float[Array, " n"], cycles: np.ndarray, elapsed: Any) -> Float[Array, " n"]:
    """A step of harmonics that are held as their cosine terms, and then their sine terms."""
    numpy = np if isinstance(elapsed, int) else jnp
    cos, sin = (f(2 * np.pi * cycles * elapsed).astype(x.dtype) for f in (numpy.cos, numpy.sin))
    cosines, sines = x[: len(cycles)], jnp.pad(x[len(cycles) :], (0, len(cycles) - num_sines(cycles)))
    return jnp.concatenate([cos * cosines + sin * sines, (cos * sines - sin * cosines)[: num_sines(cycles)]])


# The autoregression is held in lattice form: state m is the error in predicting the value m steps back from the m that
# follow it. Those errors are uncorrelated, so the stationary start is independent components, as a diffuse one is.


def lattice_step(x: Float[Array, " n"], partial: Float[Array, " n"]) -> Float[Array, " n"]:
    forward_errors = jnp.cumsum((partial * x)[::-1])[::-1]
    return jnp.concatenate([forward_errors[:1], x[:-1] - partial[:-1] * forward_errors[:-1]])


def lattice_noise(partial: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.concatenate([jnp.ones_like(partial[:1]), -partial[:-1]])


def lattice_variances(partial: Float[Array, " n"], noise_var: Float[Array, ""]) -> Float[Array, " n"]:
    return noise_var / jnp.cumprod((1 - partial**2)[::-1])[::-1]


def ar_coefficients(partial: Float[Array, " n"]) -> Float[Array, " n"]:
    """The Durbin-Levinson recursion."""
    coefficients = partial[:0]
    for last in partial:
        coefficients = jnp.append(coefficients - last * coefficients[::-1], last)
    return coefficients
