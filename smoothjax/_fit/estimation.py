"""From a start to an optimum that has been checked under the method as the user gave it."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .._api.compiled import log_likelihoods, smooth_result
from .._results.report import describe_status
from .._staging.stage import to_host
from .objective import Objective
from .record import Evaluation, Outcome, Record, Stopped, run
from .search import deterministic, user_optimizer
from .space import Point
from .start import checked_start

# Two searches that reach one mode agree in the log-likelihood to their tolerance and rounding, far within this.
SAME_MODE_NATS = 0.05


class Estimate(NamedTuple):
    outcome: Outcome
    log_likelihood: float
    errors: list  # Each series' Monte Carlo error in that, where it is known.


def estimate(objective: Objective, start: Point, optimizer: Any) -> Estimate:
    try:
        if objective.method.is_random:
            from . import monte_carlo  # Other fits do not wait for the particles' code to load.

            return _verified(objective, monte_carlo.minimise(objective, start, optimizer))
        return _without_noise(objective, start, optimizer)
    except (Stopped, KeyboardInterrupt) as stop:
        if not objective.record.history:
            raise
        return cut_short(objective.record, start, stop)


def cut_short(record: Record, start: Point, stop: BaseException) -> Estimate:
    interrupted, best = isinstance(stop, KeyboardInterrupt), record.best
    reason = "it was interrupted" if interrupted else str(stop)
    value = -best.value - best.log_prior if best is not None and record.is_likelihood else np.nan
    return Estimate(Outcome(start if best is None else best.z, False, reason, None, interrupted), value, [])


def spoiled_by(statuses: Any, outcome: Outcome) -> Outcome:
    """A bad status at the fitted values spoils the fit."""
    for index, status in enumerate(statuses):
        if np.asarray(status).any():
            where = f" for series {index}" if len(statuses) > 1 else ""
            reason = f"{outcome.reason}, but at the fitted values{where}: {describe_status(status)[0]}"
            return outcome._replace(converged=False, reason=reason)
    return outcome


def _without_noise(objective: Objective, start: Point, optimizer: Any) -> Estimate:
    record, steps = objective.record, objective
    if record.is_likelihood:  # A custom loss could not show that a cheaper search had followed another mode.
        steps = objective.under(objective.method._for_search(objective.problems_at(start)[:1]))
    outcome = _search(steps, checked_start(objective.space, objective.calls, steps(start)), optimizer)
    assert outcome.last is not None
    if not record.is_likelihood:
        return _verified(objective, outcome)
    last = outcome.last
    if not eqx.tree_equal(steps.method, objective.method):
        last = objective.without_gradient()(outcome.z)
        if abs(last.value - outcome.last.value) > SAME_MODE_NATS:
            record.best = None  # The steps, which try few starts, followed another mode of the path.
            outcome = _search(objective, objective(outcome.z), optimizer)
            last = outcome.last or last
    return Estimate(spoiled_by(last.statuses, outcome), -last.value - last.log_prior, [])


def _search(objective: Objective, first: Evaluation, optimizer: Any) -> Outcome:
    objective.record.add(first)
    if optimizer is None:
        return run(deterministic.minimise(objective.record, first), objective)
    z = user_optimizer.minimise(objective, first, optimizer)
    return run(deterministic.assess_optimum(objective.record, objective(z)), objective)


def _verified(objective: Objective, outcome: Outcome) -> Estimate:
    model, errors = objective.model_at(outcome.z), ()
    calls = [call._replace(model=model) for call in objective.calls]
    if objective.record.is_likelihood:
        values, statuses, errors = zip(*to_host(log_likelihoods(calls)), strict=True)
    else:
        results = [smooth_result(*call.bound) for call in calls]
        values, statuses = zip(*((result.log_likelihood, result.status) for result in results), strict=True)
    return Estimate(spoiled_by(statuses, outcome), sum(map(float, values)), list(errors))
