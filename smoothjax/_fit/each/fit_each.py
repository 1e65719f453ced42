"""The `fit_each` verb."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from ..._api.arguments import Call, check_method
from ..._methods.base import Method
from ..._model.checks import working_dtype
from ..._model.model import Model
from ..._model.series import Batch, as_count, pair_up
from ..._model.status import StatusWarning
from ..._pickling import public
from ..._problem.binding import bind, may_be_diffuse
from ..._problem.problem import Problem
from ..._staging.stage import settings
from ..entries import chosen_entries
from ..estimation import SAME_MODE_NATS, Estimate, cut_short, spoiled_by
from ..fit import _progress_bar, check_options
from ..objective import Prior
from ..record import Outcome, Record, Search, Stopped
from ..result import Request, stacked, tabulate
from ..search import deterministic
from ..space import Space, make_space
from ..start import checked_start
from .driver import Driver, choose_width
from .groups import Series, checked, grouped, starting_models
from .result import FitEachResult


@public
def fit_each(
    model: Model | Sequence[Model],
    y: Batch,
    *,
    method: Method | None = None,
    inputs: Batch | None = None,
    free: str | Iterable[str] | None = None,
    prior: Prior | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    max_steps: int = 3000,
) -> FitEachResult:
    """Fit separate parameters to each of many series, in one compiled search.

    Each series stops on its own, with its own standard errors and verdict. One that is bad spoils no other.

    Args:
        model: The starting values: one model, or a list with one for each series.
        y: A `Batch` of series, of any lengths.
        method: `Kalman()` or `Laplace()`. By default the model's own choice.
        inputs: A `Batch` with each series' inputs.
        free: As for `fit`.
        prior: As for `fit`; it applies to each series.
        mesh: A `jax.sharding.Mesh` over whose devices the series are shared. By default that of `jax.set_mesh`, if any.
        progress: As for `fit`.
        max_steps: The most steps that each search may take.

    Returns:
        The fits, with a leading axis over the series.

    Example:
        ```python
        table = sj.fit_each(model, sj.Batch([y, y[::-1]]), free="noise_var").to_frame()
        ```
    """
    if not isinstance(y, Batch):
        raise ValueError(f"y is a {type(y).__name__}; fit_each needs sj.Batch([...]), with an entry for each series.")
    check_options("fit_each", (model, y, inputs), prior)
    models, max_steps = starting_models(model, len(y)), as_count("max_steps", max_steps)
    method = _checked_method(models, method)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ValueError(f"mesh is {mesh!r}; it needs to be a jax.sharding.Mesh.")
    mesh = mesh or (None if jax.sharding.get_mesh().empty else jax.sharding.get_mesh())
    series = [checked(start, *pair) for start, pair in zip(models, pair_up(y, inputs), strict=True)]
    free = free if free is None or isinstance(free, str) else tuple(free)
    with settings(), _progress_bar(progress, "fit_each", " series", len(y)) as bar:
        fits = _Fits(make_space(models[0], chosen_entries(models[0], free)), models, series, method, max_steps, bar)
        fits.search(prior, mesh)
        result = fits.result(Request.of(free, prior))
    if not result.ok.all():
        bad = np.flatnonzero(~result.ok)
        message = f"fit_each is not ok for {len(bad)} of {len(y)} series. Series {bad[0]}: {result.reason[bad[0]]}"
        warnings.warn(message, StatusWarning, 2)
    return result


def _checked_method(models: list[Model], given: Method | None) -> Method:
    method = check_method(models[0], given)
    if method.is_random:
        raise ValueError(
            f"fit_each cannot use {type(method).__name__}, which draws random numbers; pass method=Kalman() or "
            "method=Laplace(), or call fit on each series."
        )
    return method


class _Fits:
    """The state of every series' fit."""

    def __init__(
        self,
        space: Space,
        models: list[Model],
        series: list[Series | ValueError],
        method: Method,
        max_steps: int,
        bar: Any,
    ) -> None:
        self._space, self._models, self._method, self._bar = space, models, method, bar
        self._stacked, self._max_steps = stacked(models), max_steps
        self._starts = np.array(list(map(space.coordinates, models)), float)
        self._series: dict[int, Series] = {}
        self._records: dict[int, Record] = {}
        self._estimates: dict[int, Estimate] = {}
        errors = []
        for index, each in enumerate(series):
            try:
                if isinstance(each, ValueError):
                    raise each
                space.check_start(self._starts[index])
                self._series[index] = each
            except ValueError as error:
                errors.append(error)
                self._finish(index, self._refused(index, error))
        if not self._series:
            raise errors[0]

    def _refused(self, index: int, error: ValueError) -> Estimate:
        return Estimate(Outcome(self._starts[index], False, str(error)), np.nan, [])

    def _finish(self, index: int, estimate: Estimate) -> None:
        self._bar.update(index not in self._estimates)
        self._estimates[index] = estimate

    def _problem(self, index: int) -> Problem:
        y, inputs = self._series[index]
        return bind(self._models[index], y, inputs, len(y))

    def search(self, prior: Prior | None, mesh: Mesh | None) -> None:
        try:
            self._drop_other_shapes()
            problem = self._problem(max(self._series, key=lambda index: len(self._series[index][0])))
            may_pad = self._method._ignores_trailing_gaps(problem)
            cheap = self._method._for_search([problem])
            diffuse = any(map(may_be_diffuse, {id(each): each for each in self._models}.values()))
            for indices, group in grouped(self._stacked, self._series, may_pad, diffuse):
                driver = Driver(self._space, prior, mesh, group, choose_width(group, problem.size, mesh))
                self._search_group(driver, indices, cheap)
        except KeyboardInterrupt as stop:
            if not self._records:
                raise
            for index in self._series.keys() - self._estimates.keys():
                record = self._records.get(index) or Record(self._space.bounded, float, True, 0)
                self._estimates[index] = cut_short(record, self._starts[index], stop)

    def _drop_other_shapes(self) -> None:
        """Binding finds a series whose shape the model cannot take. One of each shape is enough."""
        errors: dict[str, ValueError | None] = {}
        for index, each in list(self._series.items()):
            shape = str([leaf.shape[1:] for leaf in jax.tree.leaves(each)])
            if shape not in errors:
                try:
                    errors[shape] = self._problem(index) and None
                except ValueError as error:
                    errors[shape] = error
            if (error := errors[shape]) is not None:
                del self._series[index]
                self._finish(index, self._refused(index, error))
                if not self._series:
                    raise error

    def _search_group(self, driver: Driver, indices: list[int], cheap: Method) -> None:
        rows, dtype, bounded = range(len(indices)), driver.group.y.dtype, self._space.bounded
        is_final, unverified, missed = eqx.tree_equal(cheap, self._method), {}, {}

        def searches(starts: Iterable[tuple[int, np.ndarray]]) -> Iterable[tuple[int, Search]]:
            for row, start in starts:
                record = self._records.setdefault(indices[row], Record(bounded, dtype, True, self._max_steps))
                yield row, self._one_search(indices[row], record, start)

        def searched(row: int, estimate: Estimate) -> None:
            if is_final or estimate.outcome.last is None:
                self._finish(indices[row], estimate)
            else:
                unverified[row] = estimate

        def verify(estimate: Estimate) -> Search[Estimate | None]:
            last = yield estimate.outcome.z
            if abs(last.value + last.log_prior + estimate.log_likelihood) > SAME_MODE_NATS:
                return None  # The steps, which try few starts, followed another mode of the path.
            return estimate._replace(
                outcome=spoiled_by(last.statuses, estimate.outcome) if estimate.outcome.converged else estimate.outcome
            )

        def verified(row: int, estimate: Estimate | None) -> None:
            if estimate is None:
                missed[row] = unverified[row].outcome.z
            else:
                self._finish(indices[row], estimate)

        driver.run(cheap, searches((row, self._starts[indices[row]]) for row in rows), searched)
        driver.run(self._method, ((row, verify(estimate)) for row, estimate in unverified.items()), verified, False)
        driver.run(self._method, searches(missed.items()), lambda row, estimate: self._finish(indices[row], estimate))

    def _one_search(self, index: int, record: Record, start: np.ndarray) -> Search[Estimate]:
        first = yield start
        try:
            if not first.is_finite:
                y, inputs = self._series[index]
                call = Call(self._models[index], y, inputs, self._method, jax.random.key(0))  # pyright: ignore
                checked_start(self._space, [call], first)
            record.best = None
            record.add(first)
            outcome = yield from deterministic.minimise(record, first)
        except ValueError as error:
            return self._refused(index, error)
        except Stopped as stop:
            return cut_short(record, start, stop)
        assert outcome.last is not None
        return Estimate(spoiled_by(outcome.last.statuses, outcome), -outcome.last.value - outcome.last.log_prior, [])

    def result(self, request: Request) -> FitEachResult:
        indices = range(len(self._models))
        outcomes = [self._estimates[index].outcome for index in indices]
        values = np.array([self._estimates[index].log_likelihood for index in indices])
        z = np.array([outcome.z for outcome in outcomes], working_dtype(self._models[0]))
        tables = tabulate(self._space, self._stacked, z, [outcome.uncertainty for outcome in outcomes])
        histories = (self._records[index].history if index in self._records else [] for index in indices)
        return FitEachResult(
            model=tables.model,
            stderr=tables.stderr,
            log_likelihood=values,
            aic=2 * self._space.size - 2 * values,
            ok=np.array([outcome.converged for outcome in outcomes]),
            reason=tuple(outcome.reason for outcome in outcomes),
            _labels=tuple(self._space.labels),
            _estimates=tables.estimates,
            _errors=tables.errors,
            _notes=tuple(map(tuple, tables.notes)),
            _histories=tuple(np.array(history or [np.nan]) for history in histories),
            _series=tuple(self._series.get(index) for index in indices),
            _method=self._method,
            _request=request,
        )
