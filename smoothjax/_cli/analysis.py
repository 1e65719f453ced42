"""Fitting a model to a table, and all that the command shows of it."""

import argparse
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import numpy as np

import smoothjax as sj

from .._model.parameters import parameters
from .model_choice import build, is_tracking, model_file
from .reading.dataset import Table


class Analysis(NamedTuple):
    model: sj.Model
    fitted: sj.FitResult | None
    smoothed: sj.SmoothResult
    # For `Structural`, its parts at every step, future ones included.
    parts: dict[str, sj.Prediction] | None
    signal: sj.SignalResult | None
    residuals: sj.ResidualResult | None
    forecast: sj.ForecastResult | None

    @property
    def results(self) -> list[Any]:
        """Those that decide the exit status."""
        return [result for result in (self.fitted, self.smoothed, self.forecast) if result is not None]

    @property
    def state_names(self) -> list[str]:
        size = self.smoothed.state[0].size
        return list(getattr(self.model, "state_names", [f"state{i}" for i in range(size)])) if size > 1 else ["state"]


def _inputs(options: argparse.Namespace, table: Table) -> tuple[Any, Any]:
    """The model's inputs, past and future. A model that takes the time steps has them as its first column."""
    unit, typical, uneven = table.spacing
    if is_tracking(options) and table.covariates is None:
        table.notes.append(f"velocities are per {unit}")
    elif uneven is None:
        return table.covariates, None
    elif model_file(options.model) is not None:
        table.notes.append("the times are uneven: each row is one step, and the model sees only its covariates")
        return table.covariates, None
    else:
        table.notes.append(f"the times are uneven, so noise grows with each gap; rates and variances are per {unit}")
    steps, future = np.full(len(table.times), typical) if uneven is None else uneven, np.full(options.forecast, typical)
    return steps if table.covariates is None else np.column_stack([steps, table.covariates]), future


def analyse(options: argparse.Namespace, table: Table, show: Callable[[str], None]) -> Analysis:
    jax.config.update("jax_enable_x64", True)
    y, (inputs, future) = table.values[:, 0] if len(table.names) == 1 else table.values, _inputs(options, table)
    model, length = build(options, y, inputs, table.spacing.uneven is not None), len(y)
    method = getattr(sj, options.method.capitalize())() if options.method else None
    shared: dict[str, Any] = dict(method=method, key=jax.random.key(options.seed))
    is_structural = isinstance(model, sj.models.Structural) and model_file(options.model) is None
    has_parts = is_structural and len(cast(sj.models.Structural, model).state_names) > 1

    def extended(steps: int) -> tuple[Any, Any]:
        """Followed by gaps. Their inputs are the first future ones, or else the last known."""
        rows = None if inputs is None else inputs[-1:] if future is None or not len(future) else future[:1]
        longer = None if inputs is None or rows is None else np.concatenate([inputs, np.repeat(rows, steps, axis=0)])
        return np.concatenate([y, np.full((steps, *y.shape[1:]), np.nan)]), longer

    long_y, long_inputs = extended(options.forecast * has_parts)

    def run(verb: Callable) -> Any:
        return verb(model, long_y, inputs=long_inputs, **shared)

    def if_possible(verb: Callable, name: str) -> Any:
        try:
            return _first_steps(run(verb), length)
        except ValueError as error:
            table.notes.append(f"this model has no {name}: {error}")
            return None

    with warnings.catch_warnings(action="ignore", category=sj.StatusWarning):  # The printed results say the same.
        show("")
        fitted = None
        if any(parameter.range is not None for parameter in parameters(model)):
            fitted = sj.fit(model, long_y, inputs=long_inputs, progress=sys.stderr.isatty(), **shared)
            if fitted._interrupted:
                raise KeyboardInterrupt
            model = fitted.model
        show("compiling and smoothing")
        smoothed = run(sj.smooth)
        parts = (
            jax.tree.map(
                lambda x: np.asarray(x)[: length + options.forecast], cast(sj.models.Structural, model).parts(smoothed)
            )
            if has_parts
            else None
        )
        signal = if_possible(sj.signal, "signal")
        residuals = if_possible(sj.residuals, "residuals") if options.plot else None
        forecast = None
        if options.forecast:
            show("compiling and forecasting")
            forecast = sj.forecast(model, y, steps=options.forecast, inputs=inputs, future_inputs=future, **shared)
    return Analysis(model, fitted, _first_steps(smoothed, length), parts, signal, residuals, forecast)


def _first_steps(result: Any, length: int) -> Any:
    added = len(result.status) - length
    if not added:
        return result

    def first(path: tuple, leaf: Any) -> Any:
        name = jax.tree_util.keystr(path)
        # Draws come before steps; and of a particle method's diagnostics, which are printed, all the steps are kept.
        if (
            np.ndim(leaf) == 0
            or isinstance(getattr(result, "diagnostics", None), sj.ParticleDiagnostics)
            and "diagnostics" in name
        ):
            return leaf
        return jax.device_put(np.asarray(leaf)[:, :-added] if "_draws" in name else np.asarray(leaf)[:-added])

    return jax.tree.map_with_path(first, result)
