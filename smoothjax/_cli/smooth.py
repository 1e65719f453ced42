"""The `smooth` subcommand."""

import argparse
import contextlib
import sys
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

import smoothjax as sj

from .._extras import require
from .errors import InputError, printable
from .model_choice import build, locate_user_errors, model_file
from .reading.dataset import Table
from .reading.series import read_series
from .writing.files import check_destinations, to_csv, write_whole

if TYPE_CHECKING:
    from smoothjax import FitResult, ForecastResult, Model, SmoothResult

_UNWRITTEN = "\0"  # Marks the states that are left out of the table; no name of a user's starts with it.
_PICTURES = (".png", ".pdf", ".svg")


class Analysis(NamedTuple):
    model: "Model"
    fitted: "FitResult | None"
    smoothed: "SmoothResult"
    forecast: "ForecastResult | None"

    @property
    def names(self) -> list[str]:
        """The states that are written. Lagged seasonal effects only repeat the current one."""
        size = self.smoothed.state[0].size
        names = getattr(self.model, "state_names", [f"state{i}" for i in range(size)])
        return [name for name in names if not name.startswith("seasonal_lag")] if size > 1 else ["state"]


def run_smooth(options: argparse.Namespace) -> int:
    source = model_file(options.model)
    if options.plot is not None:
        require("matplotlib", "cli")
        if options.plot.suffix.lower() not in _PICTURES:
            raise InputError(f"--plot needs a name that ends in {', '.join(_PICTURES)}")
    if options.forecast and options.covariate:
        raise InputError("--forecast would need future values of --covariate; add rows with them, and an empty series")
    outputs = [path for path in (options.output, options.plot) if path is not None]
    check_destinations(outputs, [options.file, *filter(None, [source])])
    settings = {name: getattr(options, name) for name in ("time", "encoding", "decimal", "date_order")}
    table = read_series(options.file, columns=options.column, covariates=options.covariate, **settings)
    future = table.future_times(options.forecast)

    # What the user's model prints must not end up in the table.
    with locate_user_errors(source), contextlib.redirect_stdout(sys.stderr):
        analysis = _analyse(options, table)
    results = [result for result in analysis[1:] if result is not None]
    for note in table.notes:
        print(f"note: {printable(note)}", file=sys.stderr)
    print(*results, sep="\n", file=sys.stderr)

    text = to_csv(_frame(analysis, table, future)).encode()
    contents = {} if options.output is None else {options.output: text}
    if options.plot is not None:
        from .writing.picture import draw

        contents[options.plot] = draw(analysis, table, future, options.plot.suffix.lower()[1:])
    write_whole(contents)
    if options.output is None:
        sys.stdout.buffer.write(text)
        sys.stdout.flush()
    if all(result.ok for result in results):
        return 0
    print("smoothjax: the result is NOT OK, for the reason above; do not rely on it", file=sys.stderr)
    return 1


def _analyse(options: argparse.Namespace, table: Table) -> Analysis:
    import jax

    from .._model.parameters import parameters

    jax.config.update("jax_enable_x64", True)
    y = table.values[:, 0] if len(table.names) == 1 else table.values
    model = build(options.model, options.period, y, table.covariates)
    method = getattr(sj, options.method.capitalize())() if options.method else None
    shared: dict[str, Any] = dict(method=method, inputs=table.covariates, key=jax.random.key(options.seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.StatusWarning)  # The printed results say the same.
        fitted = sj.fit(model, y, **shared) if any(p.range is not None for p in parameters(model)) else None
        if fitted is not None and fitted._interrupted:
            raise KeyboardInterrupt
        model = model if fitted is None else fitted.model
        forecast = sj.forecast(model, y, steps=options.forecast, **shared) if options.forecast else None
        return Analysis(model, fitted, sj.smooth(model, y, **shared), forecast)


def _frame(analysis: Analysis, table: Table, future: list) -> pd.DataFrame:
    """A row for each time. Forecast rows go on with the state, and add columns for the observation."""
    names = analysis.names
    every = [*names, *(f"{_UNWRITTEN}{i}" for i in range(len(names), analysis.smoothed.state[0].size))]
    frame = analysis.smoothed.to_frame(names=every)
    if analysis.forecast is not None:
        ahead = analysis.forecast.state.to_frame(names=every).assign(status=analysis.forecast.status[len(frame) :])
        observed = analysis.forecast.to_frame(names=table.names if len(table.names) > 1 else None)
        observed = observed.add_prefix("forecast_").rename(columns={"forecast_mean": "forecast"})
        frame = pd.concat([frame, ahead.join(observed)])
    frame = frame.loc[:, ~frame.columns.str.startswith(_UNWRITTEN)]
    frame["status"] = [sj.Status(code).name.lower() for code in frame.pop("status")]
    return frame.set_axis(pd.Index([*table.times, *future], name=table.time_name, dtype=object))
