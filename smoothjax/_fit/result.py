"""What `fit` returns."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._api.arguments import Call
from .._extras import require
from .._inference.binding import may_be_diffuse
from .._inference.method import Method
from .._model.model import Model
from .._particle.method import Particle
from .._pickling import public
from .._results.report import Printable
from .search.curvature import Outcome
from .objective import Objective

_MOST_ROWS = 40
# The values of `Row.note`. Stored results hold them, so they cannot change.
_AT_BOUNDARY = "at boundary"
_NOT_IDENTIFIED = "not identified"


class Row(NamedTuple):
    """A line of the table. Pickles of 0.1.0 name this class; newer results hold plain tuples."""

    parameter: str
    estimate: float
    stderr: float
    note: str


@public
class FitResult(Printable):
    """A fitted model. Printed, it is a table.

    Attributes:
        model: The model with the fitted values; the best so far if the fit is not ok.
        stderr: The parameters' standard errors, shaped like the model, from the observed information. NaN where a
            field is fixed, at a boundary or not identified, or the fit did not converge. `None` for a custom loss.
        log_likelihood: That of `model`.
        aic: Twice the number of free parameters, less twice the log-likelihood. After a diffuse start it
            depends on the units of `y`, so use `compare` to choose between models.
        history: The loss at the start and after each step.
        ok: Whether the search converged, and every step's status is fine at `model`.
        reason: Why it stopped.

    Example:
        ```python
        model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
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


def summarise(objective: Objective, calls: list[Call], outcome: Outcome, log_likelihood: float) -> FitResult:
    space, z = objective.space, jnp.asarray(outcome.z, objective.dtype)
    estimates = np.asarray(space.values(z), float)
    errors, notes = np.full(len(estimates), np.nan), np.full(len(estimates), "", object)
    if outcome.uncertainty is not None:
        cov, at_boundary, not_identified = outcome.uncertainty
        jacobian = np.asarray(jax.jacfwd(space.values)(z), float)
        # Taken at a generic point, since a derivative can vanish at the estimate.
        depends = np.asarray(jax.jacfwd(space.values)(jnp.ones_like(z))) != 0
        notes[depends @ not_identified] = _NOT_IDENTIFIED
        notes[depends @ at_boundary] = _AT_BOUNDARY
        if objective.is_likelihood:
            errors = np.where(notes == "", np.sqrt(np.einsum("ij,jk,ik->i", jacobian, cov, jacobian)), np.nan)
    model = objective.model_at(outcome.z)
    blank = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan) if eqx.is_inexact_array(x) else x, objective.model)
    return FitResult(
        model=model,
        stderr=space.place(blank, space.split(errors)) if objective.is_likelihood else None,
        log_likelihood=log_likelihood,
        aic=2 * len(z) - 2 * log_likelihood,
        history=np.array(objective.history),
        ok=outcome.converged,
        reason=outcome.reason,
        _rows=tuple(zip(space.labels, estimates.tolist(), errors.tolist(), notes, strict=True)),
        _interrupted=outcome.interrupted,
        _series=tuple(jax.tree.map(np.array, (call.y, call.inputs)) for call in calls),
        # A mesh names this machine's devices, so it cannot be stored.
        _method=dataclasses.replace(method, mesh=None) if isinstance(method := calls[0].method, Particle) else method,
        _diffuse=may_be_diffuse(model),
    )
