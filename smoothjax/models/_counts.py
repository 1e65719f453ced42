"""Counts with covariates."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import smoothjax as sj

from ._data import as_covariates, as_table, check_covariates, regress


class PoissonCounts(sj.Model):
    """Poisson counts of log rate `intercept + u @ coefficients + x[k]`, where x is a stationary AR(1).

    Attributes:
        rho: The autocorrelation of x.
        sigma: The standard deviation of its noise.
        intercept: The constant in the log rate, or `None`.
        coefficients: One for each column of the inputs, or `None`.

    Example:
        ```python
        model = sj.models.PoissonCounts(rho=0.8, sigma=0.3, intercept=1.5)
        ```
    """

    rho: Float[Array, ""] = sj.between(-1, 1)
    sigma: Float[Array, ""] = sj.positive()
    intercept: Float[Array, ""] | None = None
    coefficients: Float[Array, " m"] | None = None

    @classmethod
    def from_data(cls, y: Any, inputs: Any = None) -> Self:
        """A regression of the log counts. There is no intercept if a column of `inputs` is constant.

        Args:
            y: The counts, with NaN for a missing one.
            inputs: Covariates, `(T,)` or `(T, m)`, or `None`.

        Returns:
            A model to start `fit` from.

        Example:
            ```python
            model = sj.models.PoissonCounts.from_data([3, 0, 4, 7, 2], inputs=[0, 0, 1, 1, 0])
            ```
        """
        counts = as_table(y, columns=1)[:, 0]
        if np.any((counts < 0) | (counts > np.floor(counts))):
            raise ValueError("y holds a negative or fractional value; PoissonCounts needs whole counts.")
        design = np.zeros((len(counts), 0)) if inputs is None else as_covariates(inputs, len(counts))
        intercepts = int(not np.any((np.ptp(design, axis=0) == 0) & (design[0] != 0)))
        weights = regress(np.log(counts + 0.5), np.column_stack([np.ones((len(counts), intercepts)), design]))
        fields: Any = dict(rho=0.5, sigma=0.5, intercept=weights[0] if intercepts else None)
        return cls(**fields, coefficients=None if inputs is None else weights[intercepts:])  # pyright: ignore

    def initial(self) -> sj.Normal:
        return sj.Normal(0.0, self.sigma / jnp.sqrt(1 - self.rho**2))

    def transition(self, x: Array, k: Array, u: Any) -> sj.Normal:
        return sj.Normal(self.rho * x, self.sigma)

    def observation(self, x: Array, k: Array, u: Any) -> sj.Poisson:
        regression = 0 if self.coefficients is None else jnp.ravel(u) @ self.coefficients
        return sj.Poisson(jnp.exp((0 if self.intercept is None else self.intercept) + regression + x))

    def check_series(self, length: int, inputs: Any) -> None:
        check_covariates(self.coefficients, inputs)

    def default_method(self) -> sj.Laplace:
        return sj.Laplace()
