"""The two examples of Surya (2023), arXiv:2303.16364. The fields default to the paper's values."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import smoothjax as sj

from ._data import as_table, check_covariates, step_variance


class PaperLinear(sj.Model):
    """Three linear states, of which the sum of the last two is observed.

    Attributes:
        process_var: The variance of each state's noise.
        noise_var: The variance of the observation noise.

    Example:
        ```python
        result = sj.smooth(sj.models.PaperLinear(noise_var=0.5), [0.3, -1.2, 0.8, 2.1, -0.4])
        ```
    """

    process_var: Float[Array, "3"] = sj.positive(default=(0.2, 0.3, 0.5))
    noise_var: Float[Array, ""] = sj.positive(default=0.1)

    @classmethod
    def from_data(cls, y: Any, inputs: Any = None) -> Self:
        """The paper's variances, scaled to the size of the data's changes.

        Args:
            y: One series, with NaN for a missing value.
            inputs: Not used.

        Returns:
            A model to start `fit` from.

        Example:
            ```python
            model = sj.models.PaperLinear.from_data(y)
            ```
        """
        paper, scale = cls(), step_variance(as_table(y, columns=1))[0]
        return cls(scale * paper.process_var, scale * paper.noise_var)

    def check_series(self, length: int, inputs: Any) -> None:
        check_covariates(None, inputs)

    def initial(self) -> sj.Normal:
        return sj.Normal(jnp.zeros(3), 0.3**0.5)

    def transition(self, x: Array, k: Array, u: Any) -> sj.Normal:
        a, b, c = x
        mean = jnp.stack([0.66 * a - 1.31 * b - 1.11 * c, 0.07 * a + 0.73 * b - 0.06 * c, 0.08 * b + 0.8 * c])
        return sj.Normal(mean, jnp.sqrt(self.process_var))

    def observation(self, x: Array, k: Array, u: Any) -> sj.Normal:
        return sj.Normal(x[1] + x[2], jnp.sqrt(self.noise_var))

    def default_method(self) -> sj.Kalman:
        return sj.Kalman()


class PaperTanh(sj.Model):
    """A scalar state that a steep tanh drives to one side or the other, so that its posterior has two modes.

    Attributes:
        process_var: The variance of the state's noise.
        noise_var: The variance of the observation noise.

    Example:
        ```python
        model = sj.models.PaperTanh(noise_var=0.5)
        ```
    """

    process_var: Float[Array, ""] = sj.positive(default=0.2)
    noise_var: Float[Array, ""] = sj.positive(default=1.0)

    @classmethod
    def from_data(cls, y: Any, inputs: Any = None) -> Self:
        """The noise from the size of the data's changes.

        Args:
            y: One series, with NaN for a missing value.
            inputs: Not used.

        Returns:
            A model to start `fit` from.

        Example:
            ```python
            model = sj.models.PaperTanh.from_data(y)
            ```
        """
        return cls(noise_var=step_variance(as_table(y, columns=1))[0] / 2)

    def check_series(self, length: int, inputs: Any) -> None:
        check_covariates(None, inputs)

    def initial(self) -> sj.Normal:
        return sj.Normal(0.0, 1.0)

    def transition(self, x: Array, k: Array, u: Any) -> sj.Normal:
        gain = 1 + 0.5 * jnp.sin(2 * np.pi * k / 20)
        return sj.Normal(gain * jnp.tanh(np.pi * x), jnp.sqrt(self.process_var))

    def observation(self, x: Array, k: Array, u: Any) -> sj.Normal:
        return sj.Normal(x / 2, jnp.sqrt(self.noise_var))
