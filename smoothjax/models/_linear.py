"""The linear Gaussian model."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import smoothjax as sj

from ._data import as_covariates, as_table, check_covariates, first_seen, step_variance, vague_scale


class LinearGaussian(sj.Model):
    """`x[k] = F x[k-1] + G u[k] + N(0, Q)` and `y[k] = H x[k] + N(0, R)`, with `x[0] ~ N(m0, P0)`.

    F, G, H, Q and R are each one matrix, or a stack with one for every step, future ones included. Entry 0 of a
    stack of F, G or Q is not used. By default `fit` changes G, Q and R, where they are not stacks.

    Attributes:
        F: The transition matrix, `(p, p)`.
        H: The observation matrix, `(q, p)`.
        Q: The covariance of the process noise.
        R: The covariance of the observation noise.
        m0: The mean of the first state.
        P0: Its covariance.
        G: The effect of the inputs on the state, `(p, m)`, or `None`.

    Example:
        ```python
        model = sj.models.LinearGaussian(F=[[0.9]], H=[[1.0]], Q=[[0.2]], R=[[1.0]], m0=[0.0], P0=[[1.0]])
        ```
    """

    F: Float[Array, "*T p p"]
    H: Float[Array, "*T q p"]
    Q: Float[Array, "*T p p"] = sj.covariance()
    R: Float[Array, "*T q q"] = sj.covariance()
    m0: Float[Array, " p"] = sj.constant()
    P0: Float[Array, "p p"] = sj.constant()
    G: Float[Array, "*T p m"] | None = None

    @classmethod
    def from_data(cls, y: Any, inputs: Any = None) -> Self:
        """A random walk plus noise for each column of `y`.

        Args:
            y: The observations, `(T,)` or `(T, q)`, with NaN for a missing value.
            inputs: `(T,)` or `(T, m)`, or `None`. Their effect G starts at zero.

        Returns:
            A model to start `fit` from.

        Example:
            ```python
            model = sj.models.LinearGaussian.from_data(y)
            ```
        """
        y = as_table(y)
        identity, noise = np.eye(y.shape[1]), np.diag(step_variance(y) / 3)
        G = None if inputs is None else np.zeros((y.shape[1], as_covariates(inputs, len(y)).shape[1]))
        fields: Any = dict(F=identity, H=identity, Q=noise, R=noise, m0=first_seen(y), P0=np.diag(vague_scale(y) ** 2))
        return cls(**fields, G=G)  # pyright: ignore[reportArgumentType]

    def initial(self) -> sj.MultivariateNormal:
        return sj.MultivariateNormal(self.m0, self.P0)

    def transition(self, x: Array, k: Array, u: Any) -> sj.MultivariateNormal:
        control = 0 if self.G is None else _at(self.G, k) @ jnp.ravel(u)
        return sj.MultivariateNormal(_at(self.F, k) @ x + control, _at(self.Q, k))

    def observation(self, x: Array, k: Array, u: Any) -> sj.MultivariateNormal:
        return sj.MultivariateNormal(_at(self.H, k) @ x, _at(self.R, k))

    def check_series(self, length: int, inputs: Any) -> None:
        for name, matrix in self._matrices().items():
            if matrix.ndim not in (2, 3) or (matrix.ndim == 3 and len(matrix) < length):
                raise ValueError(f"{name} has shape {matrix.shape}; it needs to be a matrix, or a stack of {length}.")
        check_covariates(self.G, inputs)

    def default_method(self) -> sj.Kalman:
        return sj.Kalman()

    def default_free(self) -> tuple[str, ...]:
        return tuple(name for name, matrix in self._matrices().items() if name in "GQR" and matrix.ndim == 2)

    def _matrices(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in "FGHQR" if getattr(self, name) is not None}


def _at(matrix: Array, k: Array) -> Array:
    # A stream can outrun a stack. NaN then gives it a status, where plain indexing would repeat the last matrix.
    return matrix.at[k].get(mode="fill") if matrix.ndim == 3 else matrix
