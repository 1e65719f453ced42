"""Stochastic volatility."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import smoothjax as sj

from ._data import as_table, check_covariates


class StochasticVolatility(sj.Model):
    """Returns of mean zero and log variance `mu + x[k]`, where x is a stationary AR(1) with noise `sigma`.

    Attributes:
        mu: The mean of the log variance.
        phi: The autocorrelation of x.
        sigma: The standard deviation of its noise.

    Example:
        ```python
        model = sj.models.StochasticVolatility(mu=-1.0, phi=0.95, sigma=0.2)
        ```
    """

    mu: Float[Array, ""]
    phi: Float[Array, ""] = sj.between(-1, 1)
    sigma: Float[Array, ""] = sj.positive()

    @classmethod
    def from_data(cls, y: Any, inputs: Any = None) -> Self:
        """`mu` from the returns' mean square, with a persistence that is usual in daily data.

        Args:
            y: The returns, with NaN for a missing one.
            inputs: Not used.

        Returns:
            A model to start `fit` from.

        Example:
            ```python
            model = sj.models.StochasticVolatility.from_data(y)
            ```
        """
        return cls(mu=np.log(np.nanmean(as_table(y, columns=1) ** 2) or 1.0), phi=0.9, sigma=0.3)  # pyright: ignore

    def initial(self) -> sj.Normal:
        return sj.Normal(0.0, self.sigma / jnp.sqrt(1 - self.phi**2))

    def transition(self, x: Array, k: Array, u: Any) -> sj.Normal:
        return sj.Normal(self.phi * x, self.sigma)

    def observation(self, x: Array, k: Array, u: Any) -> sj.Normal:
        return sj.Normal(0.0, jnp.exp((self.mu + x) / 2))

    def check_series(self, length: int, inputs: Any) -> None:
        check_covariates(None, inputs)

    def default_method(self) -> sj.Laplace:
        return sj.Laplace()
