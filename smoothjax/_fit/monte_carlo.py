"""The order of searches under a method that draws random numbers, from the cheapest that suits the model."""

from typing import Any

import equinox as eqx
import numpy as np

from .._methods.laplace import Laplace
from .._methods.particle import Particle
from .._model.status import Status
from .objective import Objective
from .record import Evaluation, Outcome, Stopped, run
from .search import deterministic, iterated_filtering, stochastic, user_optimizer
from .search.differences import ByScores, ByValues
from .search.noisy_newton import CONVERGED_GAIN, NoisyNewton, finish_or_stop
from .space import Point
from .start import checked_start

# With more parameters no information is estimated, since each key costs two gradients for each.
# It takes tens of keys without a control, and three with one.
_MAX_PARAMETERS, _MAX_PARAMETERS_WITH_CONTROL = 30, 250
# A Laplace fit that needs more steps than this, and two for each parameter, is following modes that come and go.
_LAPLACE_STEPS = 200
# The particle likelihood may be this many nats lower at Laplace's optimum than at the start, which allows for noise.
_LAPLACE_SLACK = 1.0
# Without the information, Adam is started again at most this many times from a better point along the gradient.
_MAX_RESTARTS = 3
# Between no discount and the user's, one with a memory of a hundred steps.
_MILD_DISCOUNT = 0.99
# The statuses of a guided run that leave its guide trusted.
_TRUSTED = (Status.OK, Status.NOISY_LIKELIHOOD)


def minimise(objective: Objective, start: Point, optimizer: Any) -> Outcome:
    method, problem = objective.method, objective.problems_at(start)[0]
    if isinstance(method, Particle) and optimizer is None and objective.record.is_likelihood:
        if not problem._form.has_gradient:
            return _without_gradient(objective, method, start)
        if method._may_guide(problem) and _can_afford(objective, _MAX_PARAMETERS_WITH_CONTROL):
            outcome = _from_laplace(objective, method, start)
            if outcome.converged:
                return outcome
            start = outcome.z
    steps = objective.under(method._for_search(objective.problems_at(start)))
    z = _descend(steps, checked_start(objective.space, objective.calls, steps(start)), optimizer)
    suited = method._for_search(objective.problems_at(z))
    if not eqx.tree_equal(suited, steps.method) and (first := objective.under(suited)(z)).is_finite:
        steps = objective.under(suited)  # What suited the start, a guide say, does not now.
        z = _descend(steps, first, optimizer)
    return _judge(steps, z, optimizer)


def _can_afford(objective: Objective, most: int) -> bool:
    space = objective.space
    return objective.record.is_likelihood and space.size <= (_MAX_PARAMETERS if space.in_network.any() else most)


def _descend(objective: Objective, first: Evaluation, optimizer: Any) -> Point:
    objective.record.best = None  # It may be of another method.
    objective.record.add(first)
    if optimizer is None:
        return stochastic.minimise(objective, first)
    return user_optimizer.minimise(objective, first, optimizer)


def _by_bias(objective: Objective) -> list[Objective]:
    """The loss with an unbiased score, then with less and less noise."""
    method = objective.method
    if not isinstance(method, Particle):
        return [objective]
    discounts = sorted({1.0, max(_MILD_DISCOUNT, method.discount), method.discount}, reverse=True)
    return [objective.under(method._with_discount(discount)) for discount in discounts]


def _judge(objective: Objective, z: Point, optimizer: Any) -> Outcome:
    record, versions = objective.record, _by_bias(objective)
    if _can_afford(objective, _MAX_PARAMETERS):
        scales = stochastic.natural_scales(objective, objective(z))
        return NoisyNewton([ByScores(each) for each in versions], scales).finish(z, polish=optimizer is None)
    judge, gain = (versions[0], CONVERGED_GAIN) if record.is_likelihood else (objective, record.unit)
    for restart in range(_MAX_RESTARTS + 1):
        if (better := stochastic.along_the_gradient(judge, z, gain)) is None:
            return Outcome(z, True, "the loss stopped falling")
        if optimizer is not None or restart == _MAX_RESTARTS:
            break
        z = _descend(judge, better, None)
    return Outcome(z, False, "the search stalled while the loss can still fall; fit again, or try another optimizer")


def _from_laplace(objective: Objective, method: Particle, start: Point) -> Outcome:
    """Laplace's optimum, corrected under the guide. If that fails, the point from which to go on."""
    record, failed = objective.record, Outcome(start, False, "")
    control, given_limit = objective.under(Laplace(num_starts=0)), record.max_steps
    if not (first := control(start)).is_finite:
        return failed
    record.max_steps = min(given_limit, _LAPLACE_STEPS + 2 * len(start))
    try:
        record.add(first)
        laplace = run(deterministic.minimise(record, first, to_boundary=False), control)
    except Stopped:
        if len(record.history) > given_limit:
            raise
        laplace = failed
    finally:
        record.max_steps = given_limit
    if laplace.uncertainty is None or laplace.hessian is None:
        record.history.clear()
        return failed
    versions = _by_bias(objective.under(method._for_steps("guided")))
    guided = versions[0]
    if not _is_trusted(there := guided(laplace.z)) or there.value > guided(start).value + _LAPLACE_SLACK:
        record.history.clear()
        return failed
    record.best = there
    if (held := laplace.uncertainty.at_boundary).any() and (
        better := stochastic.beyond_flat_region(guided, laplace.z, held, 0)
    ):
        return Outcome(better.z, False, "")
    probes = [ByScores(each, (control, laplace.hessian)) for each in versions]
    outcome = finish_or_stop(NoisyNewton([*probes], np.full(len(start), np.inf), laplace.uncertainty), laplace.z)
    return outcome._replace(converged=outcome.converged and _is_trusted(guided(outcome.z)))


def _is_trusted(guided: Evaluation) -> bool:
    return guided.is_finite and all(np.isin(status, _TRUSTED).all() for status in guided.statuses)


def _without_gradient(objective: Objective, method: Particle, start: Point) -> Outcome:
    objective = objective.under(method._for_steps("bootstrap")).without_gradient()
    first = objective(start)
    if first.value != np.inf or first.log_prior == -np.inf:  # The swarm can find its way from impossible data.
        checked_start(objective.space, objective.calls, first)
    objective.record.add(first)
    z, sizes, steps = iterated_filtering.minimise(objective, start, method.num_particles)
    return finish_or_stop(NoisyNewton([ByValues(objective)], sizes), z, steps)
