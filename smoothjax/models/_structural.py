"""Structural time series."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import smoothjax as sj

from . import _parts
from ._data import as_covariates, as_table, check_covariates, check_time_steps, first_seen, regress, step_variance

# Each kind of observation, and the fields that it needs.
_FAMILIES = {
    "normal": ("noise_var",),
    "student": ("noise_var", "df"),
    "poisson": (),
    "negative-binomial": ("concentration",),
}
_COUNTS = ("poisson", "negative-binomial")
_NO_TIME_STEPS = "With uneven=True, inputs or its first column is the time since the step before."


class Structural(sj.Model):
    """A series as the sum of parts: `level + seasonal + autoregression + u @ coefficients`, observed with noise.

    For counts that sum is the log of the mean. The level moves by a trend that drifts in turn. A field that is `None`
    leaves its part out: a trend without `level_var` is a smooth trend. The state holds what `state_names` lists, and
    `parts` reads the parts from it. Start from `from_data`.

    Attributes:
        noise_var: The variance of the observation noise; for `"student"`, its squared scale; for counts, `None`.
        initial_level: The prior mean of the first level.
        initial_scale: The prior standard deviation of each component of the first state; infinite for an exactly
            diffuse start. The autoregression always starts from its stationary distribution.
        level_var: The variance of the level's noise.
        trend_var: The variance of the trend's noise.
        seasonal_var: The variance of the sum of one period's seasonal effects; or, with harmonics, that of each one's
            noise, with an entry for each period if there are several.
        coefficients: One for each column of the inputs.
        period: The steps in a seasonal cycle, or in several.
        harmonics: The pairs of a sine and a cosine for each period. Without them, one whole period has an effect for
            each of its steps.
        fixed_level: Whether a level that has no noise is kept, as the series' mean.
        family: `"normal"`, `"student"`, `"poisson"` or `"negative-binomial"`.
        ar_partial: The autoregression's partial autocorrelations, which keep it stationary. See `ar_coefficients`.
        ar_var: The variance of its noise.
        df: The degrees of freedom, for `"student"`.
        concentration: That of `NegativeBinomial`.
        uneven: Whether the first column of the inputs is the time since the step before. Variances, the trend and
            periods are then per unit of that time, and the parts move in continuous time.

    Example:
        ```python
        local_level = sj.models.Structural(noise_var=1.0, initial_level=0.0, initial_scale=np.inf, level_var=0.1)
        ```
    """

    noise_var: Float[Array, ""] | None = sj.positive()
    initial_level: Float[Array, ""] = sj.constant()
    initial_scale: Float[Array, ""] = sj.constant()
    level_var: Float[Array, ""] | None = sj.positive(default=None)
    trend_var: Float[Array, ""] | None = sj.positive(default=None)
    seasonal_var: Float[Array, "*periods"] | None = sj.positive(default=None)
    coefficients: Float[Array, " m"] | None = None
    period: float | tuple[float, ...] | None = eqx.field(static=True, default=None)
    harmonics: tuple[int, ...] | None = eqx.field(static=True, default=None, kw_only=True)
    fixed_level: bool = eqx.field(static=True, default=False, kw_only=True)
    family: str = eqx.field(static=True, default="normal", kw_only=True)
    ar_partial: Float[Array, " order"] | None = sj.between(-1, 1, default=None, kw_only=True)
    ar_var: Float[Array, ""] | None = sj.positive(default=None, kw_only=True)
    df: Float[Array, ""] | None = sj.between(1, 1000, default=None, kw_only=True)
    concentration: Float[Array, ""] | None = sj.positive(default=None, kw_only=True)
    uneven: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        periods = _parts.as_periods(self.period)
        if bool(periods) == (self.seasonal_var is None):
            raise ValueError(f"period is {self.period!r}; a seasonal part needs both seasonal_var and a period.")
        by_harmonics = len(periods) > 1 or any(self.uneven or isinstance(period, float) for period in periods)
        if self.harmonics is not None or by_harmonics:
            object.__setattr__(self, "harmonics", _parts.as_harmonics(self.harmonics, periods))
        object.__setattr__(self, "period", periods if len(periods) > 1 else periods[0] if periods else None)
        if periods and np.size(self.seasonal_var) not in (1, len(periods)):  # pyright: ignore
            raise ValueError(f"seasonal_var needs one entry, or one for each of the {len(periods)} periods.")
        if (self.ar_partial is None) != (self.ar_var is None):
            raise ValueError("An autoregressive part needs both ar_partial and ar_var.")
        if self.uneven and self.harmonics is not None:
            # At half a cycle a unit the sine has no state, which is right only at whole times.
            below_half = [
                min(count, int(np.ceil(period / 2)) - 1) for count, period in zip(self.harmonics, periods, strict=True)
            ]
            if not all(below_half):
                raise ValueError(f"period is {self.period!r}; with uneven=True it needs to be over 2 units of time.")
            object.__setattr__(self, "harmonics", tuple(below_half))
        if self.uneven and self.ar_partial is not None:
            raise ValueError("An autoregressive part needs even steps; leave out ar, or put the series on a grid.")
        _check_family("family", self.family)
        given = tuple(name for name in ("noise_var", "df", "concentration") if getattr(self, name) is not None)
        if given != _FAMILIES[self.family]:
            raise ValueError(f"The {self.family} family has the fields {_FAMILIES[self.family]}, but got {given}.")

    @classmethod
    def from_data(
        cls,
        y: Any,
        inputs: Any = None,
        *,
        level: bool = True,
        trend: bool = False,
        period: Any = None,
        harmonics: Any = None,
        ar: int = 0,
        observation: str = "normal",
        uneven: bool = False,
    ) -> Self:
        """Starting values in the data's units, with an exactly diffuse start.

        Args:
            y: One series, with NaN for a missing value.
            inputs: Covariates, `(T,)` or `(T, m)`, which add a regression.
            level: Whether the level has noise of its own. If not, it is the series' mean.
            trend: Whether to add a trend.
            period: The steps in a seasonal cycle. It may be fractional, or several, such as `(7, 365.25)`.
            harmonics: How many pairs of a sine and a cosine each period gets. By default one whole period gets an
                effect for each step, and others up to 6 pairs.
            ar: The order of an autoregressive part.
            observation: `"normal"`, `"student"`, `"poisson"` or `"negative-binomial"`.
            uneven: Whether `inputs`, or its first column, is the time since the step before.

        Returns:
            A model to start `fit` from.

        Example:
            ```python
            y = np.random.default_rng(0).poisson(20, size=100)
            model = sj.models.Structural.from_data(y, period=(7, 30.4), harmonics=(3, 2), observation="poisson")
            ```
        """
        _check_family("observation", observation)
        if isinstance(ar, bool) or not isinstance(ar, int | np.integer) or ar < 0:
            raise ValueError(f"ar is {ar!r}; it needs to be the order of the autoregression, or 0 for none.")
        y, coefficients, periods = as_table(y, columns=1), None, _parts.as_periods(period)
        if observation in _COUNTS:
            if np.any((y < 0) | (y > np.floor(y))):
                raise ValueError(
                    f"y holds a negative or fractional value; {observation} observations are whole counts."
                )
            y = np.log(y + 0.5)
        design, step = None if inputs is None else as_covariates(inputs, len(y)), 1.0
        if uneven:
            if design is None:
                raise ValueError(_NO_TIME_STEPS)
            design, step = design[:, 1:], float(np.mean(design[1:, 0])) if design[1:, 0].any() else 1.0
        if design is not None and design.size:
            coefficients = regress(y[:, 0], np.column_stack([np.ones(len(y)), design - design.mean(axis=0)]))[1:]
            y = y - (design @ coefficients)[:, None]
        variance = step_variance(y)[0]
        # Most of the change in a small count is the count's own noise, and each harmonic has noise of its own.
        moving = variance / (40 if observation in _COUNTS else 4) / step
        by_effects = harmonics is None and len(periods) == 1 and isinstance(periods[0], int) and not uneven
        seasonal = variance / (100 if by_effects else 10_000) / step
        fields: Any = dict(
            noise_var=None if observation in _COUNTS else variance / 4,
            initial_level=first_seen(y)[0],
            initial_scale=np.inf,
            level_var=moving if level else None,
            trend_var=moving / 25 / step**2 if trend else None,
            seasonal_var=np.full(len(periods), seasonal) if len(periods) > 1 else seasonal if periods else None,
            coefficients=coefficients,
            ar_partial=0.5 * np.eye(ar)[0] if ar else None,
            ar_var=moving if ar else None,
            df=5.0 if observation == "student" else None,
            concentration=10.0 if observation == "negative-binomial" else None,
        )
        return cls(
            **fields,
            period=period,
            harmonics=harmonics,
            fixed_level=not (level or trend),
            family=observation,
            uneven=uneven,
        )

    @property
    def ar_coefficients(self) -> Float[Array, " order"] | None:
        """The autoregression's coefficients, from lag 1."""
        return None if self.ar_partial is None else _parts.ar_coefficients(jnp.ravel(self.ar_partial))

    @property
    def state_names(self) -> list[str]:
        """A name for each component of the state."""
        return [name for names in self._blocks().values() for name in names]

    def parts(self, result: Any, inputs: Any = None) -> dict[str, "sj.Prediction"]:
        """Each part of the model at every step, with its standard error.

        Args:
            result: From `smooth` or `filter` of this model.
            inputs: The covariates, if the regression is wanted too. Its coefficients are taken as known.

        Returns:
            A `mean`, `stderr` and `interval(level)` for each of `"level"`, `"trend"`, `"seasonal"` (with several
            periods, `"seasonal_7"` and so on), `"ar"` and `"regression"` that the model has.

        Example:
            ```python
            model = sj.models.Structural.from_data(y)
            low, high = model.parts(sj.smooth(model, y))["level"].interval(0.95)
            ```
        """
        size, parts = len(self.state_names), {}
        if getattr(getattr(result, "cov", None), "shape", ())[1:] != (size, size):
            raise ValueError(
                f"result needs to be from smooth or filter of one series, with this model's {size} states."
            )
        for name, index in self._summed().items():
            variance = result.cov[:, index][:, :, index].sum(axis=(1, 2))
            parts[name] = sj.Prediction(result.state[:, index].sum(axis=1), jnp.sqrt(jnp.maximum(variance, 0)))
        if inputs is not None and self.coefficients is not None:
            design = as_covariates(inputs, len(result.state))[:, int(self.uneven) :]
            effect = jnp.asarray(design, result.state.dtype) @ self.coefficients
            parts["regression"] = sj.Prediction(effect, jnp.zeros_like(effect))
        return parts

    def _cycles(self) -> dict[str, np.ndarray]:
        """The frequencies of each seasonal part that has harmonics."""
        if self.harmonics is None:
            return {}
        periods = _parts.as_periods(self.period)
        names = [f"seasonal_{period:g}" for period in periods] if len(periods) > 1 else ["seasonal"]
        return dict(zip(names, _parts.frequencies(periods, self.harmonics), strict=True))

    def _blocks(self) -> dict[str, list[str]]:
        """The names of each part's states, in order."""
        has_trend = self.trend_var is not None
        has_level = self.level_var is not None or has_trend or self.fixed_level or self.period is None
        blocks = {name: [name] for name in ["level"] * has_level + ["trend"] * has_trend}
        if self.period is not None and self.harmonics is None:
            blocks["seasonal"] = [f"seasonal_lag{lag}" if lag else "seasonal" for lag in range(int(self.period) - 1)]  # pyright: ignore
        for name, cycles in self._cycles().items():
            counts = {"cos": len(cycles), "sin": _parts.num_sines(cycles)}
            blocks[name] = [f"{name}_{kind}{i + 1}" for kind, count in counts.items() for i in range(count)]
        if self.ar_partial is not None:
            blocks["ar"] = [f"ar_lag{lag}" if lag else "ar" for lag in range(self.ar_partial.size)]
        return blocks

    def _slices(self) -> dict[str, slice]:
        blocks = self._blocks()
        ends = np.cumsum([len(names) for names in blocks.values()]).tolist()
        return {name: slice(end - len(blocks[name]), end) for name, end in zip(blocks, ends, strict=True)}

    def _summed(self) -> dict[str, np.ndarray]:
        """The states whose sum is each part."""
        counts = {name: len(cycles) for name, cycles in self._cycles().items()}
        return {name: where.start + np.arange(counts.get(name, 1)) for name, where in self._slices().items()}

    def initial(self) -> sj.Normal:
        names = self.state_names
        scale = jnp.broadcast_to(self.initial_scale, (len(names),))
        if self.ar_partial is not None and self.ar_var is not None:
            stationary = jnp.sqrt(_parts.lattice_variances(jnp.ravel(self.ar_partial), self.ar_var))
            scale = scale.at[self._slices()["ar"]].set(stationary)
        return sj.Normal(self.initial_level * np.array([name == "level" for name in names], np.float32), scale)

    def transition(self, x: Array, k: Array, u: Any) -> sj.MultivariateNormal:
        # Written part by part, since `Kalman` applies this code in place of a dense matrix.
        slices, cycles, means = self._slices(), self._cycles(), []
        variances, elapsed = jnp.zeros(len(x), x.dtype), jnp.ravel(u)[0].astype(x.dtype) if self.uneven else 1
        for name, where in slices.items():
            own, variance, noisy = x[where], None, where.start
            if name == "level":
                mean, variance = own + elapsed * x[slices["trend"]] if "trend" in slices else own, self.level_var
            elif name == "trend":
                mean, variance = own, self.trend_var
            elif name == "ar":
                mean = _parts.lattice_step(own, jnp.ravel(self.ar_partial))  # pyright: ignore[reportArgumentType]
            elif name in cycles:
                each = jnp.broadcast_to(self.seasonal_var, (len(cycles),))  # pyright: ignore[reportArgumentType]
                mean, variance, noisy = _parts.rotate(own, cycles[name], elapsed), each[list(cycles).index(name)], where
            else:
                mean, variance = jnp.concatenate([-own.sum(keepdims=True), own[:-1]]), self.seasonal_var
            means.append(mean)
            variances = variances if variance is None else variances.at[noisy].set(variance.reshape(()).astype(x.dtype))
        cov = jnp.diag(elapsed * variances)
        if self.uneven and "trend" in slices:  # The level takes up the trend's noise as that accrues.
            accrued = jnp.array([[elapsed**3 / 3, elapsed**2 / 2], [elapsed**2 / 2, 0]])
            cov = cov.at[:2, :2].add(variances[1] * accrued)
        if self.ar_partial is not None and self.ar_var is not None:
            loading = _parts.lattice_noise(jnp.ravel(self.ar_partial))
            cov = cov.at[slices["ar"], slices["ar"]].set((self.ar_var * jnp.outer(loading, loading)).astype(x.dtype))
        return sj.MultivariateNormal(jnp.concatenate(means), cov)

    def observation(self, x: Array, k: Array, u: Any) -> Any:
        design = np.zeros(len(x), np.float32)
        design[np.concatenate([index for name, index in self._summed().items() if name != "trend"])] = 1
        signal = x @ design + (0 if self.coefficients is None else jnp.ravel(u)[int(self.uneven) :] @ self.coefficients)
        if self.family == "poisson":
            return sj.Poisson(jnp.exp(signal))
        if self.family == "negative-binomial":
            return sj.NegativeBinomial(jnp.exp(signal), self.concentration)
        scale = jnp.sqrt(self.noise_var)  # pyright: ignore[reportArgumentType]
        return sj.StudentT(self.df, signal, scale) if self.family == "student" else sj.Normal(signal, scale)

    def check_series(self, length: int, inputs: Any) -> None:
        if not self.uneven:
            return check_covariates(self.coefficients, inputs)
        columns = 1 + (0 if self.coefficients is None else self.coefficients.shape[-1])
        if not hasattr(inputs, "shape") or np.prod(inputs.shape[1:]) != columns:
            raise ValueError(f"{_NO_TIME_STEPS} This model needs inputs of shape (T, {columns}).")
        check_time_steps(inputs.reshape(length, columns)[:, 0])

    def default_method(self) -> "sj.Kalman | sj.Laplace":
        return sj.Kalman() if self.family == "normal" else sj.Laplace()


def _check_family(name: str, family: Any) -> None:
    if not isinstance(family, str) or family not in _FAMILIES:
        raise ValueError(f"{name} is {family!r}; it needs to be one of {list(_FAMILIES)}.")
