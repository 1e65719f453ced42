"""The built-in distributions of counts.

All three are written through one Poisson term in the saddle-point form of Loader (2000). The textbook form is a
difference of terms of size `count * log(count)`, which in float32 is mostly rounding error from about 1e5 on.
"""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc, gammainc, gammaincc, gammaln
from jaxtyping import Array, ArrayLike, Int

from ..._numerics.dependence import Link
from ..._numerics.types import Flag, Key
from ..._pickling import public
from .continuous import Distribution, Values, as_floats

_LARGE = 30.0


def _stirling_error(n: Values) -> Values:
    """log(n!) less Stirling's formula, for n above `_LARGE`."""
    inverse = 1 / n
    return inverse / 12 - inverse**3 / 360 + inverse**5 / 1260 - inverse**7 / 1680


def _log_poisson(count: Values, rate: Values) -> Values:
    """log(rate**count exp(-rate) / gamma(count + 1)), for any real count >= 0."""
    # A count at a rate of zero is impossible. Taking the log there would make every other particle's gradient NaN.
    impossible = (rate == 0) & (count > 0)
    rate, large = jnp.where(impossible, 1, rate), count > _LARGE
    few, many = jnp.where(large, 0, count), jnp.where(large, count, _LARGE)
    direct = few * jnp.log(jnp.where(few == 0, 1, rate)) - rate - gammaln(few + 1)
    ratio_rate = jnp.where(large, rate, _LARGE)
    near = ratio_rate > many / 2
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, ratio_rate - many, 0) / many), jnp.log(ratio_rate / many))
    saddle = many * log_ratio - (ratio_rate - many) - 0.5 * jnp.log(2 * jnp.pi * many) - _stirling_error(many)
    return jnp.where(impossible, -jnp.inf, jnp.where(large, saddle, direct))


def _log_binomial(successes: Values, failures: Values, p: Values, complement: Values) -> Values:
    total = successes + failures
    return _log_poisson(successes, total * p) + _log_poisson(failures, total * complement) - _log_poisson(total, total)


class Count(Distribution):
    """A distribution on 0, 1, 2, ..."""

    def log_prob(self, value: ArrayLike) -> Values:
        value = jnp.asarray(value).astype(jnp.result_type(value, *jax.tree.leaves(self)))
        possible = (value >= 0) & (value == jnp.floor(value))
        log_prob = jnp.where(possible, self._log_mass(jnp.where(possible, value, 0)), -jnp.inf)
        return jnp.where(jnp.isnan(value), 0, jnp.where(self._in_range(), log_prob, jnp.nan))

    def _is_valid(self) -> Flag:
        return jnp.all(self._in_range())

    def _tails(self, value: Values) -> tuple[Values, Values, Values]:
        below = jnp.where(value > 0, self._split(jnp.maximum(value, 1))[0], 0)
        return below, jnp.exp(self.log_prob(value)), self._split(value + 1)[1]

    @abc.abstractmethod
    def _split(self, count: Values) -> tuple[Values, Values]:
        """The probabilities of less than `count`, which is at least one, and of the rest."""

    @abc.abstractmethod
    def _log_mass(self, count: Values) -> Values: ...

    @abc.abstractmethod
    def _in_range(self) -> Array: ...


@public
class Poisson(Count):
    """Independent Poisson counts.

    Args:
        rate: The mean.

    Example:
        ```python
        arrivals = sj.Poisson(rate=jnp.exp(1.2))
        ```
    """

    rate: Values
    _concave_links: ClassVar = {"rate": Link.LOG}

    def __init__(self, rate: Any) -> None:
        self.rate = as_floats(rate)

    def sample(self, key: Key) -> Int[Array, "*shape"]:
        return jax.random.poisson(key, jax.lax.stop_gradient(self.rate), self.shape)

    def _log_mass(self, count: Values) -> Values:
        # A rate that overflowed, as exp does at a far-out particle, makes any count impossible.
        overflowed = self.rate == jnp.inf
        return jnp.where(overflowed, -jnp.inf, _log_poisson(count, jnp.where(overflowed, 1, self.rate)))

    def _split(self, count: Values) -> tuple[Values, Values]:
        return gammaincc(count, self.rate), gammainc(count, self.rate)

    def _in_range(self) -> Array:
        return self.rate >= 0

    def _moments(self) -> tuple[Values, Values]:
        return self.rate, self.rate


@public
class Binomial(Count):
    """Independent counts of successes.

    Args:
        total_count: The number of trials.
        probs: The chance of success in one trial.

    Example:
        ```python
        positive_tests = sj.Binomial(total_count=20, probs=jax.nn.sigmoid(-1.0))
        ```
    """

    total_count: Values
    probs: Values
    _concave_links: ClassVar = {"probs": Link.LOGIT}

    def __init__(self, total_count: Any, probs: Any) -> None:
        self.probs = as_floats(probs)
        self.total_count = jnp.asarray(total_count, self.probs.dtype)

    def sample(self, key: Key) -> Int[Array, "*shape"]:
        total_count, probs = jax.lax.stop_gradient((self.total_count, self.probs))
        return jax.random.binomial(key, total_count, probs, self.shape).astype(int)

    def _log_mass(self, count: Values) -> Values:
        failures = self.total_count - count
        log_mass = _log_binomial(count, jnp.maximum(failures, 0), self.probs, 1 - self.probs)
        return jnp.where(failures >= 0, log_mass, -jnp.inf)

    def _split(self, count: Values) -> tuple[Values, Values]:
        possible, rest = count <= self.total_count, jnp.maximum(self.total_count - count + 1, 1)
        less, more = betainc(rest, count, 1 - self.probs), betainc(count, rest, self.probs)
        return jnp.where(possible, less, 1), jnp.where(possible, more, 0)

    def _in_range(self) -> Array:
        trials = self.total_count
        return (self.probs >= 0) & (self.probs <= 1) & (trials >= 0) & (trials == jnp.floor(trials))

    def _moments(self) -> tuple[Values, Values]:
        mean = self.total_count * self.probs
        return mean, mean * (1 - self.probs)


@public
class NegativeBinomial(Count):
    """Independent overdispersed counts, with variance `mean + mean**2 / concentration`.

    Args:
        mean: The mean.
        concentration: The shape of the gamma that mixes the Poisson rate; large values approach the Poisson.

    Example:
        ```python
        cases = sj.NegativeBinomial(mean=12.0, concentration=3.0)
        ```
    """

    mean: Values
    concentration: Values
    _concave_links: ClassVar = {"mean": Link.LOG}

    def __init__(self, mean: Any, concentration: Any) -> None:
        self.mean, self.concentration = as_floats(mean), as_floats(concentration)

    def sample(self, key: Key) -> Int[Array, "*shape"]:
        mean, concentration = jax.lax.stop_gradient((self.mean, self.concentration))
        first, second = jax.random.split(key)
        return jax.random.poisson(second, mean * jax.random.gamma(first, concentration, self.shape) / concentration)

    def _log_mass(self, count: Values) -> Values:
        overflowed = self.mean == jnp.inf
        size, mean = self.concentration, jnp.where(overflowed, 1, self.mean)
        log_mass = _log_binomial(size, count, size / (size + mean), mean / (size + mean)) - jnp.log1p(count / size)
        # Near the Poisson limit that form's derivative in `size` cancels, so it is the Poisson with a correction.
        near = size > _LARGE + count + mean
        size = jnp.where(near, size, _LARGE + count + mean)
        rising = (size + count - 0.5) * jnp.log1p(count / size) - count
        rising += _stirling_error(size + count) - _stirling_error(size)
        corrected = _log_poisson(count, mean) + rising + (mean - (size + count) * jnp.log1p(mean / size))
        return jnp.where(overflowed, -jnp.inf, jnp.where(near, corrected, log_mass))

    def _split(self, count: Values) -> tuple[Values, Values]:
        size, total = self.concentration, self.concentration + self.mean
        return betainc(size, count, size / total), betainc(count, size, self.mean / total)

    def _in_range(self) -> Array:
        return (self.mean >= 0) & (self.concentration > 0)

    def _moments(self) -> tuple[Values, Values]:
        return self.mean, self.mean + self.mean**2 / self.concentration
