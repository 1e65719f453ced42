"""The built-in continuous distributions."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, gammaln
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._numerics.dependence import Link
from ..._numerics.linalg import diagonal, factorise_covariance, is_covariance, matmul, wrap
from ..._numerics.types import Flag, Key, Matrix, Scalar, Vector
from ..._pickling import public

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
Values = Float[Array, "*shape"]
Seen = Bool[Array, "*shape"] | bool


def as_floats(value: Any) -> Values:
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


class Distribution(eqx.Module):
    """A built-in distribution. `log_prob` leaves out NaN components, and is NaN where a parameter is invalid."""

    # The log density is concave in the state if just one of these fields depends on it, and by this link.
    _concave_links: ClassVar[dict[str, Link]] = {}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one value."""
        return np.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(self)))

    @abc.abstractmethod
    def log_prob(self, value: ArrayLike) -> Values:
        """The log density.

        Args:
            value: The point, with NaN for a missing component.

        Returns:
            One entry for each independent component.

        Example:
            ```python
            log_densities = sj.Normal(0.0, 1.0).log_prob(jnp.array([0.5, jnp.nan]))
            ```
        """

    @abc.abstractmethod
    def sample(self, key: Key) -> Array:
        """Draw one value.

        Args:
            key: A JAX random key.

        Returns:
            An array of shape `shape`.

        Example:
            ```python
            value = sj.Normal(0.0, 1.0).sample(jax.random.key(0))
            ```
        """

    @abc.abstractmethod
    def _moments(self) -> tuple[Values, Values]:
        """Each component's mean and variance; they broadcast to `shape`."""

    @abc.abstractmethod
    def _is_valid(self) -> Flag:
        """Whether the parameters are in range. A location that is not finite shows in the samples and densities."""

    def _has_density(self) -> Flag:
        return jnp.array(True)

    def _tails(self, value: Values) -> tuple[Values, Values, Values]:
        """Each component's probabilities of lying below, at and above `value`. Gaussians have no need of it."""
        raise NotImplementedError


def _standardise(value: Values, seen: Seen, loc: Values, scale: Values, period: Values | None) -> tuple[Values, Values]:
    """Standardised residuals and log scales. No NaN from a component that is not seen enters the others' gradients."""
    scale = jnp.where(seen, scale, 1)
    return wrap(jnp.where(seen, value - loc, 0), period) * (1 / scale), jnp.log(scale)


@public
class Normal(Distribution):
    """Independent Gaussian components.

    Args:
        loc: The mean.
        scale: The standard deviation. Zero makes a component of the state noiseless; in `initial`, infinity makes
            it exactly diffuse.
        period: For angles: the residual is wrapped to within half a period. 0 marks a component that is no angle.

    Example:
        ```python
        range_and_bearing = sj.Normal([100.0, 3.1], [5.0, 0.02], period=[0, 2 * np.pi])
        ```
    """

    loc: Values
    scale: Values
    period: Values | None
    _concave_links: ClassVar = {"loc": Link.IDENTITY, "scale": Link.LOG}

    def __init__(self, loc: Any, scale: Any, period: Any = None) -> None:
        self.loc, self.scale, self.period = as_floats(loc), as_floats(scale), _as_period(period)

    def log_prob(self, value: ArrayLike) -> Values:
        return self._log_terms(as_floats(value), ~jnp.isnan(as_floats(value)))

    def _log_terms(self, value: Values, seen: Seen) -> Values:
        z, log_scale = _standardise(value, seen, self.loc, self.scale, self.period)
        # A scale that underflowed to zero, as exp does at a far-out particle, makes any other value impossible.
        return -0.5 * z * z - jnp.where(seen & (self.scale != 0), log_scale + _LOG_ROOT_TWO_PI, 0)

    def sample(self, key: Key) -> Values:
        noise = jax.random.normal(key, self.shape, jnp.result_type(self.loc, self.scale))
        return self.loc + jnp.where(self.scale < 0, jnp.nan, self.scale) * noise

    def _moments(self) -> tuple[Values, Values]:
        return self.loc, self.scale**2

    def _is_valid(self) -> Flag:
        return jnp.all((self.scale >= 0) & (self.scale < jnp.inf))

    def _has_density(self) -> Flag:
        return jnp.all(self.scale != 0)


class Factored(NamedTuple):
    """What drawing and densities need of a covariance."""

    root: Matrix  # NaN if the covariance is invalid.
    whitener: Matrix
    log_normaliser: Scalar
    has_density: Flag


@jax.jit
def factor(cov: Matrix) -> Factored:
    factors = factorise_covariance(cov)
    root = jnp.where(is_covariance(cov), factors.root, jnp.nan)
    log_normaliser = 0.5 * factors.log_determinant + len(cov) * _LOG_ROOT_TWO_PI
    return Factored(root, factors.whitener, log_normaliser, jnp.all(factors.pivots != 0))


@public
class MultivariateNormal(Distribution):
    """A Gaussian vector.

    Args:
        mean: The mean, of shape `(p,)`.
        cov: The covariance, of shape `(p, p)`. It may be singular.
        period: For angles: the residual is wrapped to within half a period. 0 marks a component that is no angle.

    Example:
        ```python
        correlated = sj.MultivariateNormal(jnp.zeros(2), [[1.0, 0.5], [0.5, 2.0]])
        ```
    """

    mean: Vector
    cov: Matrix
    period: Vector | None
    _factored: Factored | None = eqx.field(repr=False)
    _concave_links: ClassVar = {"mean": Link.IDENTITY}

    def __init__(self, mean: Any, cov: Any, period: Any = None) -> None:
        self.mean, self.cov, self.period = as_floats(mean), as_floats(cov), _as_period(period)
        self._factored = None
        if self.mean.ndim != 1 or self.cov.shape != self.mean.shape * 2:
            raise ValueError(
                f"MultivariateNormal got a mean of shape {self.mean.shape} and a cov of shape {self.cov.shape}; "
                "it needs (p,) and (p, p). Use Normal for a scalar or for independent components."
            )
        if self.period is not None and self.period.shape not in ((), self.mean.shape):
            raise ValueError(f"period has shape {self.period.shape}; it needs the mean's shape, {self.mean.shape}.")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    @property
    def _factors(self) -> Factored:
        return factor(self.cov) if self._factored is None else self._factored

    def log_prob(self, value: ArrayLike) -> Scalar:
        value = as_floats(value)
        return jnp.where(self._is_valid() | jnp.isnan(value).all(), self._log_marginal(value), jnp.nan)

    def _log_marginal(self, value: Vector) -> Scalar:
        """The density of the components that are seen. The others become independent standard normals at zero."""
        seen = ~jnp.isnan(value)
        factors = factorise_covariance(jnp.where(seen[:, None] & seen[None], self.cov, np.eye(len(seen), dtype=bool)))
        constant = 0.5 * factors.log_determinant + _LOG_ROOT_TWO_PI * jnp.sum(seen, dtype=self.cov.dtype)
        return self._log_kernel(jnp.where(seen, value - self.mean, 0), factors.whitener) - constant

    def _log_whole(self, value: Vector) -> Scalar:
        factors = self._factors
        if self._factored is None:
            return self._log_kernel(value - self.mean, factors.whitener) - factors.log_normaliser
        z = factors.whitener @ wrap(value - self.mean, self.period)  # Its Hessian compiles faster than `matmul`'s.
        return -0.5 * jnp.sum(z * z) - factors.log_normaliser

    def _log_kernel(self, residual: Vector, whitener: Matrix) -> Scalar:
        z = matmul(whitener, wrap(residual, self.period))
        return -0.5 * matmul(z[None], z)[0]

    def sample(self, key: Key) -> Vector:
        return self.mean + matmul(self._factors.root, jax.random.normal(key, self.shape, self.cov.dtype))

    def _moments(self) -> tuple[Vector, Vector]:
        return self.mean, diagonal(self.cov)

    def _is_valid(self) -> Flag:
        return ~jnp.isnan(self._factors.root[0, 0])

    def _has_density(self) -> Flag:
        return self._factors.has_density


@public
class StudentT(Distribution):
    """Independent heavy-tailed components.

    Args:
        df: The degrees of freedom.
        loc: The centre.
        scale: The scale; the variance is `scale**2 * df / (df - 2)`.

    Example:
        ```python
        noise_with_outliers = sj.StudentT(df=4, loc=0.0, scale=0.5)
        ```
    """

    df: Values
    loc: Values
    scale: Values
    _concave_links: ClassVar = {"scale": Link.LOG}

    def __init__(self, df: Any, loc: Any, scale: Any) -> None:
        self.df, self.loc, self.scale = as_floats(df), as_floats(loc), as_floats(scale)

    def log_prob(self, value: ArrayLike) -> Values:
        return self._log_terms(as_floats(value), ~jnp.isnan(as_floats(value)))

    def _log_terms(self, value: Values, seen: Seen) -> Values:
        z, log_scale = _standardise(value, seen, self.loc, self.scale, None)
        df = self.df
        # The difference of log gammas cancels at a large df, where its series is exact to rounding.
        series = -1 / (4 * df) + 1 / (24 * df**3) - 1 / (20 * df**5) + 17 / (112 * df**7)
        excess = jnp.where(df > 30, series, gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * jnp.log(df / 2))
        constant = jnp.where(seen, excess - _LOG_ROOT_TWO_PI - log_scale, 0)
        return constant - (df + 1) / 2 * jnp.log1p(z * z * (1 / df))

    def sample(self, key: Key) -> Values:
        radius, angle = jax.random.uniform(key, (2, *self.shape), jnp.result_type(self.loc, self.scale, self.df))
        return self._from_polar(jnp.maximum(radius, jnp.finfo(radius.dtype).eps / 2), jnp.cos(jnp.pi * angle))

    def _from_polar(self, uniform: Values, cosine: Values) -> Values:
        """Bailey's (1994) polar form: exact, with no rejection loop, and differentiable in `df`."""
        radius = jnp.sqrt(self.df * jnp.expm1(-2 / self.df * jnp.log(uniform)))
        return self.loc + jnp.where((self.scale < 0) | (self.df <= 0), jnp.nan, self.scale) * radius * cosine

    def _tails(self, value: Values) -> tuple[Values, Values, Values]:
        z = (value - self.loc) / self.scale
        tail = 0.5 * betainc(self.df / 2, 0.5, self.df / (self.df + z**2))
        return jnp.where(z < 0, tail, 1 - tail), jnp.zeros_like(tail), jnp.where(z < 0, 1 - tail, tail)

    def _moments(self) -> tuple[Values, Values]:
        variance = self.scale**2 * self.df / jnp.where(self.df > 2, self.df - 2, 1)
        return jnp.where(self.df > 1, self.loc, jnp.nan), jnp.where(self.df > 2, variance, jnp.inf)

    def _is_valid(self) -> Flag:
        return jnp.all((self.scale >= 0) & (self.scale < jnp.inf) & (self.df > 0) & (self.df < jnp.inf))

    def _has_density(self) -> Flag:
        return jnp.all(self.scale != 0)


def _as_period(period: Any) -> Values | None:
    if isinstance(period, list | tuple):
        period = [0.0 if entry is None else entry for entry in period]
    return None if period is None else as_floats(period)


Gaussian = Normal | MultivariateNormal
Continuous = Normal | MultivariateNormal | StudentT
