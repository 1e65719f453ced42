"""A target at nearly constant velocity."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import smoothjax as sj

from ._data import Table, as_covariates, as_table, check_time_steps, first_seen, vague_scale


class _Target(sj.Model):
    """The state is (position, velocity) for each axis in turn. `inputs[k]` is the time since step k - 1, or 1."""

    acceleration_scale: Float[Array, ""] = sj.positive()
    noise_scale: Float[Array, " *q"] = sj.positive()
    initial_state: Float[Array, " p"] = sj.constant()
    initial_scale: Float[Array, " *p"] = sj.constant()

    @property
    def state_names(self) -> list[str]:
        return [f"{part}{axis}" for axis in range(len(self.initial_state) // 2) for part in ("position", "velocity")]

    def initial(self) -> sj.Normal:
        return sj.Normal(self.initial_state, self.initial_scale)

    def transition(self, x: Array, k: Array, u: Any) -> sj.MultivariateNormal:
        dt = jnp.asarray(1 if u is None else u, x.dtype).reshape(())
        block = self.acceleration_scale**2 * jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        mean = jnp.stack([x[::2] + dt * x[1::2], x[1::2]], axis=1).ravel()
        return sj.MultivariateNormal(mean, jnp.kron(jnp.eye(len(x) // 2, dtype=x.dtype), block))

    def check_series(self, length: int, inputs: Any) -> None:
        if inputs is not None and getattr(inputs, "shape", None) not in ((length,), (length, 1)):
            raise ValueError(f"inputs needs to be the time since the previous step, of shape ({length},).")
        if inputs is not None:
            check_time_steps(inputs)

    def default_method(self) -> sj.Kalman:
        return sj.Kalman()


def _start(positions: Table, inputs: Any) -> tuple[Any, float, float]:
    """The fields but for the noise; the noise in a position; and a typical time step."""
    dt = 1.0 if inputs is None or len(positions) < 2 else float(as_covariates(inputs, len(positions))[1:].mean()) or 1.0
    bends = np.abs(np.diff(positions, 2, axis=0))
    bends = bends[bends > 0]
    noise = float(np.median(bends) / 1.65 if bends.size else vague_scale(positions).max() / 100)
    state = np.column_stack([first_seen(positions), np.zeros(positions.shape[1])]).ravel()
    return dict(acceleration_scale=0.3 * noise / dt**1.5, initial_state=state), noise, dt


class ConstantVelocity(_Target):
    """Positions observed with noise, on any number of axes; the acceleration is white noise.

    The state is (position, velocity) for each axis in turn. `inputs[k]` is the time since step k - 1; without
    inputs it is 1.

    Attributes:
        acceleration_scale: The standard deviation of the change in a velocity over one unit of time.
        noise_scale: The standard deviation of an observed position.
        initial_state: The prior mean of the first state.
        initial_scale: Its prior standard deviations.

    Example:
        ```python
        model = sj.models.ConstantVelocity(0.1, noise_scale=2.0, initial_state=jnp.zeros(4), initial_scale=10.0)
        ```
    """

    @classmethod
    def from_data(cls, y: Any, inputs: Any = None) -> Self:
        """Starting values and a vague start in the data's units.

        Args:
            y: The positions, with a column for each axis.
            inputs: The time since the previous step, or `None` for steps of 1.

        Returns:
            A model to start `fit` from.

        Example:
            ```python
            model = sj.models.ConstantVelocity.from_data([[0.0, 0.1], [1.1, 0.4], [1.9, 1.1], [3.2, 1.4]])
            ```
        """
        y = as_table(y)
        fields, noise, dt = _start(y, inputs)
        return cls(**fields, noise_scale=noise, initial_scale=np.outer(vague_scale(y), [1, 1 / dt]).ravel())  # pyright: ignore

    def observation(self, x: Array, k: Array, u: Any) -> sj.Normal:
        return sj.Normal(x[::2], self.noise_scale)


class RangeBearing(_Target):
    """`ConstantVelocity` in the plane, seen from `sensor` as (range, bearing); `noise_scale` has one entry for each.

    The bearing is in radians, anticlockwise from the first axis, and wraps. The default method is the extended
    Kalman smoother; use `Laplace` for a target that passes close to the sensor, or is lost soon after the start.

    Attributes:
        acceleration_scale: The standard deviation of the change in a velocity over one unit of time.
        noise_scale: The standard deviations of the range and the bearing.
        initial_state: The prior mean of the first state.
        initial_scale: Its prior standard deviations.
        sensor: The sensor's position.

    Example:
        ```python
        model = sj.models.RangeBearing(0.1, [2.0, 0.01], initial_state=[100, 1, 50, 0], initial_scale=5.0)
        ```
    """

    sensor: Float[Array, "2"] = sj.constant(default=(0.0, 0.0))

    @classmethod
    def from_data(cls, y: Any, inputs: Any = None, *, sensor: Any = (0.0, 0.0)) -> Self:
        """Starting values, with the start at the first fix, where the extended filter linearises.

        Args:
            y: The range and the bearing, `(T, 2)`.
            inputs: The time since the previous step, or `None` for steps of 1.
            sensor: The sensor's position.

        Returns:
            A model to start `fit` from.

        Example:
            ```python
            model = sj.models.RangeBearing.from_data([[100, 0.50], [103, 0.52], [104, 0.55]], sensor=(10, 0))
            ```
        """
        distance, bearing = as_table(y, columns=2).T
        positions = as_table(np.asarray(sensor) + (distance * [np.cos(bearing), np.sin(bearing)]).T)
        fields, noise, dt = _start(positions, inputs)
        scales = np.outer(vague_scale(positions) / 10, [1, 1 / dt]).ravel()
        fields |= dict(noise_scale=[noise, noise / np.nanmedian(np.abs(distance))], initial_scale=scales)
        return cls(**fields, sensor=sensor)

    def observation(self, x: Array, k: Array, u: Any) -> sj.Normal:
        east, north = x[::2] - self.sensor
        mean = jnp.stack([jnp.hypot(east, north), jnp.arctan2(north, east)])
        return sj.Normal(mean, self.noise_scale, period=[0.0, 2 * np.pi])
