"""What `fit` returns."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._api.arguments import Call
from .._extras import require
from .._methods.base import Method
from .._model.model import Model
from .._numerics.types import Key
from .._pickling import public
from .._problem.binding import may_be_diffuse
from .._results.report import Printable
from .._staging.stage import to_device
from .estimation import Estimate
from .objective import Objective, Prior
from .record import Uncertainty
from .space import Point, Space

_MOST_ROWS = 40
_COMPLEX_STEP = 1e-30  # Its square is lost in rounding beside any coordinate.
# The values of `Row.note`. Stored results hold them, so they cannot change.
_AT_BOUNDARY = "at boundary"
_NOT_IDENTIFIED = "not identified"
_TOO_NOISY = "too noisy"


class Row(NamedTuple):
    """A line of the table. Pickles of 0.1.0 name this class; newer results hold plain tuples."""

    parameter: str
    estimate: float
    stderr: float
    note: str


class Request(NamedTuple):
    """What `profile` needs in order to fit again. A pickle holds it as a plain tuple."""

    free: str | tuple[str, ...] | None
    prior: Prior | None
    has_prior: bool

    @staticmethod
    def of(free: str | tuple[str, ...] | None, prior: Prior | None) -> "Request":
        return Request(free, prior, prior is not None)

    def __reduce__(self) -> tuple:
        # A prior is code, which the process that loads the result may not have. The result must open all the same.
        return tuple, ((self.free, None, self.has_prior),)


@public
class FitResult(Printable):
    """A fitted model. Printed, it is a table.

    Attributes:
        model: The model with the fitted values; the best so far if the fit is not ok.
        stderr: The parameters' standard errors, shaped like the model, from the observed information. NaN where a
            field is fixed, at a boundary or not identified, or the fit did not converge. `None` for a custom loss.
        log_likelihood: That of `model`, without any prior.
        aic: Twice the number of free parameters, less twice the log-likelihood. After a diffuse start it
            depends on the units of `y`, so use `compare` to choose between models.
        history: The loss at the start and after each step.
        ok: Whether the search converged, and every step's status is fine at `model`.
        reason: Why it stopped.

    Example:
        ```python
        fitted = sj.fit(model, y, free="noise_var")
        estimate, stderr = fitted.model.noise_var, fitted.stderr.noise_var
        ```
    """

    model: Model
    stderr: Any
    log_likelihood: float
    aic: float
    history: Float[np.ndarray, " steps"]
    ok: bool
    reason: str
    _rows: tuple[tuple[str, float, float, str], ...]
    _interrupted: bool = eqx.field(static=True, default=False)  # Static, so that it adds no leaf to saved files.
    # What `compare` needs: each series with its inputs, the method, and the model's kind of start.
    _series: tuple[tuple[Any, Any], ...] = ()
    _method: Method | None = None
    _diffuse: bool = eqx.field(static=True, default=False)
    _request: Request | None = eqx.field(static=True, default=None)

    @property
    def _num_free(self) -> int:
        return round(self.aic / 2 + self.log_likelihood) if np.isfinite(self.aic) else 0

    @property
    def _table(self) -> list[Row]:
        return [Row(*row) for row in self._rows]

    @property
    def at_boundary(self) -> tuple[str, ...]:
        """The parameters whose best value is at the edge of their range."""
        return tuple(row.parameter for row in self._table if row.note == _AT_BOUNDARY)

    @property
    def not_identified(self) -> tuple[str, ...]:
        """The parameters that can change, alone or together, without changing the loss."""
        return tuple(row.parameter for row in self._table if row.note == _NOT_IDENTIFIED)

    def profile(
        self, name: str, level: float = 0.95, *, prior: Prior | None = None, key: Key | None = None
    ) -> tuple[float, float]:
        """A profile likelihood interval, which holds near a boundary, where a standard error does not.

        Args:
            name: One free number, such as `"phi"` or `"Q[1, 1]"`.
            level: The interval's coverage.
            prior: The fit's prior, which is needed again only after the result has been pickled.
            key: A JAX random key for `Particle`. By default a fixed one.

        Returns:
            `(low, high)`. An end that the data do not exclude is that of the parameter's range.

        Example:
            ```python
            low, high = sj.fit(model, y, free="noise_var").profile("noise_var")
            ```
        """
        if self._request is None or self._method is None:
            raise ValueError("This fit was stored by a release that kept no data with it; fit again from its model.")
        if self.stderr is None or not self.ok:
            raise ValueError(f"profile needs a likelihood fit that is ok. This one: {self._summary()[0]}")
        free, own_prior, has_prior = self._request
        prior = prior or own_prior
        if has_prior != (prior is not None):
            raise ValueError("profile needs the fit's own prior, if it had one: a pickle keeps none, so pass prior=.")
        from .profile import profile_interval  # SciPy takes half a second to import.

        key = jax.random.key(0) if key is None else key
        calls = [
            Call(self.model, *each, self._method, jax.random.fold_in(key, i)) for i, each in enumerate(self._series)
        ]
        return profile_interval(calls, free, prior, self.stderr, name, level)

    def to_frame(self) -> Any:
        """A DataFrame with each free parameter's `estimate`, `stderr` and `note`."""
        return require("pandas", "pandas").DataFrame(self._table).set_index("parameter")

    def _summary(self) -> list[str]:
        width = max(len("parameter"), *(len(row.parameter) for row in self._table[:_MOST_ROWS]))
        lines = [
            f"Fit of {type(self.model).__name__}: {'ok' if self.ok else 'NOT OK'}, "
            f"{len(self.history) - 1} steps, {self.reason}",
            f"  log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.3f}"
            + " (diffuse: choose between models with sj.compare)" * self._diffuse,
            f"  {'parameter':<{width}}  {'estimate':>12}  {'stderr':>10}",
        ]
        for name, estimate, stderr, note in self._rows[:_MOST_ROWS]:
            shown = "-" if np.isnan(stderr) else f"{stderr:.4g}"
            lines.append(f"  {name:<{width}}  {estimate:>12.6g}  {shown:>10}  {note}".rstrip())
        more = len(self._rows) - _MOST_ROWS
        return lines + [f"  and {more} more; see to_frame()"] * (more > 0)


class Tables(NamedTuple):
    """For each of several fits, its free entries' estimates, standard errors and notes, also as models."""

    estimates: Float[np.ndarray, "fits entries"]
    errors: Float[np.ndarray, "fits entries"]
    notes: np.ndarray
    model: Any
    stderr: Any


def _jacobian(space: Space, z: Point) -> Float[np.ndarray, "entries n"]:
    """Of the entries by the coordinates. A complex step gives it to rounding, and compiles nothing."""
    return np.array([space.values(z + 1j * _COMPLEX_STEP * row).imag for row in np.eye(len(z))]).T / _COMPLEX_STEP  # pyright: ignore


def tabulate(space: Space, models: Model, z: Point, uncertainties: list[Uncertainty | None]) -> Tables:
    """`models` and `z` have a leading axis over the fits."""
    own, estimates = [take_arrays(models, i) for i in range(len(z))], np.array(list(map(space.values, z)), float)
    errors, notes = np.full(estimates.shape, np.nan), np.full(estimates.shape, "", object)
    if any(uncertainties):
        known = [i for i, each in enumerate(uncertainties) if each is not None]
        cov, at_boundary, not_identified, too_noisy = map(np.array, zip(*filter(None, uncertainties), strict=True))
        jacobian = np.array([_jacobian(space, z[i].astype(float)) for i in known])
        # What depends on what is taken at a generic point, since a derivative can vanish at the estimate.
        depends = _jacobian(space, np.ones(z.shape[1])).T != 0
        masks = [mask @ depends for mask in (at_boundary, not_identified, too_noisy)]
        notes[known] = np.select(masks, [_AT_BOUNDARY, _NOT_IDENTIFIED, _TOO_NOISY], "").tolist()
        errors[known] = np.where(notes[known] == "", np.sqrt(np.abs(np.sum(jacobian @ cov * jacobian, axis=2))), np.nan)
    blank = jax.tree.map(lambda x: np.full_like(x, np.nan) if eqx.is_inexact_array(x) else x, own)
    fitted, stderr = (
        stacked(list(map(space.with_values, own, estimates))),
        stacked(list(map(space.with_values, blank, errors))),
    )
    return Tables(estimates, errors, notes, to_device(fitted), to_device(stderr))


def stacked(models: list[Model]) -> Model:
    return jax.tree.map(lambda *leaves: np.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0], *models)


def take_arrays(models: Any, index: int) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index] if eqx.is_array(leaf) else leaf, models)


def member(models: Any, index: int) -> Any:
    return to_device(take_arrays(models, index))


def storable(method: Method) -> Method:
    """A mesh names this machine's devices, so it cannot be stored."""
    return (
        dataclasses.replace(method, mesh=None)
        if isinstance(getattr(method, "mesh", None), jax.sharding.Mesh)
        else method
    )


def summarise(objective: Objective, estimate: Estimate, request: Request) -> FitResult:
    record, outcome, space = objective.record, estimate.outcome, objective.space
    z = np.asarray(outcome.z, record.dtype)[None]
    # Only the floats are mapped over, since another may be an array that NumPy cannot hold, such as a key.
    is_float = jax.tree.map(eqx.is_inexact_array, objective.model)
    floats = jax.tree.map(lambda leaf, kept: leaf if kept else 0, objective.model, is_float)
    tables = tabulate(space, stacked([floats]), z, [outcome.uncertainty])
    model, stderr = (
        jax.tree.map(lambda new, old, kept: new if kept else old, member(each, 0), objective.model, is_float)
        for each in (tables.model, tables.stderr)
    )
    errors = tables.errors[0] if record.is_likelihood else np.full(len(tables.errors[0]), np.nan)
    return FitResult(
        model=model,
        stderr=stderr if record.is_likelihood else None,
        log_likelihood=estimate.log_likelihood,
        aic=2 * space.size - 2 * estimate.log_likelihood,
        history=np.array(record.history),
        ok=outcome.converged,
        reason=outcome.reason,
        _rows=tuple(zip(space.labels, tables.estimates[0].tolist(), errors.tolist(), tables.notes[0], strict=True)),
        _interrupted=outcome.interrupted,
        _series=tuple(jax.tree.map(np.array, (call.y, call.inputs)) for call in objective.calls),
        _method=storable(objective.calls[0].method),
        _diffuse=may_be_diffuse(model),
        _request=request,
    )
