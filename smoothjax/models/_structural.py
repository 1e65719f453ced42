"""Structural time series."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import smoothjax as sj

from ._data import as_covariates, as_table, check_covariates, first_seen, regress, step_variance, vague_scale


class Structural(sj.Model):
    """`y = level + seasonal + u @ coefficients + noise`, where the level moves by a trend that drifts in turn.

    A field that is `None` leaves its part out. A trend without `level_var` is a smooth trend, and a regression
    alone has a fixed level as its intercept. The seasonal effects of one period sum to noise of `seasonal_var`.
    The state holds what `state_names` lists. Its start is `initial_level`, give or take `initial_scale`, which
    `from_data` makes so wide that it does not matter.

    Attributes:
        noise_var: The variance of the observation noise.
        initial_level: The prior mean of the first level.
        initial_scale: The prior standard deviation of each component of the first state.
        level_var: The variance of the level's noise.
        trend_var: The variance of the trend's noise.
        seasonal_var: The variance of the sum of one period's seasonal effects.
        coefficients: One for each column of the inputs.
        period: The steps in a seasonal cycle.

    Example:
        ```python
        local_level = sj.models.Structural(noise_var=1.0, initial_level=0.0, initial_scale=100.0, level_var=0.1)
        ```
    """

    noise_var: Float[Array, ""] = sj.positive()
    initial_level: Float[Array, ""] = sj.constant()
    initial_scale: Float[Array, ""] = sj.constant()
    level_var: Float[Array, ""] | None = sj.positive(default=None)
    trend_var: Float[Array, ""] | None = sj.positive(default=None)
    seasonal_var: Float[Array, ""] | None = sj.positive(default=None)
    coefficients: Float[Array, " m"] | None = None
    period: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if (self.period is None) != (self.seasonal_var is None) or not isinstance(self.period or 2, int | np.integer):
            raise ValueError(f"period is {self.period!r}; a seasonal part needs both seasonal_var and a whole period.")
        if self.period is not None and self.period < 2:
            raise ValueError(f"period is {self.period}; it needs to be at least 2.")

    @classmethod
    def from_data(
        cls, y: Any, inputs: Any = None, *, level: bool = True, trend: bool = False, period: int | None = None
    ) -> Self:
        """Starting values in the data's units.

        Args:
            y: One series, with NaN for a missing value.
            inputs: Covariates, `(T,)` or `(T, m)`, which add a regression.
            level: Whether the level has noise of its own.
            trend: Whether to add a trend.
            period: The steps in a seasonal cycle, which adds a seasonal part.

        Returns:
            A model to start `fit` from.

        Example:
            ```python
            model = sj.models.Structural.from_data([0.3, -1.2, 0.8, 2.1, -0.4], trend=True, period=2)
            ```
        """
        y, coefficients = as_table(y, columns=1), None
        scale = vague_scale(y)[0]
        if inputs is not None:
            design = as_covariates(inputs, len(y))
            coefficients = regress(y[:, 0], np.column_stack([np.ones(len(y)), design - design.mean(axis=0)]))[1:]
            y = y - (design @ coefficients)[:, None]
        variance = step_variance(y)[0]
        fields: Any = dict(
            noise_var=variance / 4,
            initial_level=first_seen(y)[0],
            initial_scale=max(scale, vague_scale(y)[0]) + (0 if inputs is None else 100 * abs(first_seen(y)[0])),
            level_var=variance / 4 if level else None,
            trend_var=variance / 100 if trend else None,
            seasonal_var=None if period is None else variance / 100,
        )
        return cls(**fields, coefficients=coefficients, period=period)  # pyright: ignore[reportArgumentType]

    @property
    def state_names(self) -> list[str]:
        has_trend = self.trend_var is not None
        has_level = self.level_var is not None or has_trend or self.period is None
        seasonal = [f"seasonal_lag{lag}" if lag else "seasonal" for lag in range((self.period or 1) - 1)]
        return ["level"] * has_level + ["trend"] * has_trend + seasonal

    def _indicator(self, name: str) -> Float[np.ndarray, " p"]:
        return np.array([own == name for own in self.state_names], np.float32)

    def initial(self) -> sj.Normal:
        return sj.Normal(self.initial_level * self._indicator("level"), self.initial_scale)

    def transition(self, x: Array, k: Array, u: Any) -> sj.MultivariateNormal:
        seasons = (self.period or 1) - 1
        matrix = np.triu(np.ones((len(x), len(x)), np.float32))
        if seasons:
            matrix[:, -seasons:] = 0
            matrix[-seasons:, -seasons:] = np.eye(seasons, k=-1)
            matrix[-seasons, -seasons:] = -1
        parts = {"level": self.level_var, "trend": self.trend_var, "seasonal": self.seasonal_var}
        variances = sum(
            (var * self._indicator(name) for name, var in parts.items() if var is not None),
            np.zeros(len(x), np.float32),
        )
        return sj.MultivariateNormal(matrix @ x, jnp.diag(variances))

    def observation(self, x: Array, k: Array, u: Any) -> sj.Normal:
        regression = 0 if self.coefficients is None else jnp.ravel(u) @ self.coefficients
        signal = x @ (self._indicator("level") + self._indicator("seasonal"))
        return sj.Normal(signal + regression, jnp.sqrt(self.noise_var))

    def check_series(self, length: int, inputs: Any) -> None:
        check_covariates(self.coefficients, inputs)

    def default_method(self) -> sj.Kalman:
        return sj.Kalman()
