"""Adam for a noisy loss, in stages that set their own step sizes and average their iterates."""

import jax
import numpy as np
import optax

from .boundary import leave_flat_region
from .objective import Evaluation, Objective, Stopped
from .space import Point

_STAGE, _FIRST_RATE, _MOST_PROBED = 20, 0.1, 30
_ADAM = optax.scale_by_adam(b1=0.6, b2=0.9, eps=1e-20)
_adam_direction = jax.jit(_ADAM.update)
NAN_REASON = "the loss or its gradient became NaN or infinite"


def natural_scales(objective: Objective, here: Evaluation) -> Point:
    """For each coordinate, a change that one observation would notice. That is 1 for a log; others have units."""
    space = objective.space
    scales, unbounded = np.where(space.bounded, 1, 0.1), np.flatnonzero(~space.bounded & ~space.in_network)
    if len(unbounded) > _MOST_PROBED:
        return scales
    noticed = objective.unit * (objective.num_steps if objective.is_likelihood else 100)
    for index in unbounded:
        scale = abs(here.z[index]) or 1.0
        for _ in range(12):
            step = np.where(np.arange(len(scales)) == index, 0.3 * scale, 0)
            draw = objective.fresh_draw()
            above, below = objective(here.z + step, draw), objective(here.z - step, draw)
            curvature = abs(above.gradient[index] - below.gradient[index]) / (0.6 * scale)
            if curvature == 0:
                break
            factor = np.sqrt(noticed / curvature) / scale if above.is_finite and below.is_finite else 0.1
            scale *= np.clip(factor, 0.03, 30)
            if 1 / 3 < factor < 3:
                break
        scales[index] = scale
    return scales


def averaged(objective: Objective, z: Point, count: int) -> Evaluation:
    each = [objective(z) for _ in range(count)]
    gradient = np.mean([one.gradient for one in each], axis=0)
    return each[0]._replace(value=float(np.mean([one.value for one in each])), gradient=gradient)


def minimise(objective: Objective, here: Evaluation) -> Point:
    while True:
        z, noise = _anneal(objective, here)
        better = leave_flat_region(
            objective, lambda z: averaged(objective, z, 2), averaged(objective, z, 8), 3 * noise + 0.5 * objective.unit
        )
        if better is None:
            return z
        here = better


def _anneal(objective: Objective, here: Evaluation) -> tuple[Point, float]:
    """The last stage's average, and the noise in its losses.

    A coordinate that travels steadily through a stage gets a longer step in the next, and any other a shorter one.
    """
    rates = _FIRST_RATE * natural_scales(objective, here)
    longest = np.select([objective.space.bounded, objective.space.in_network], [0.3, 0.03], np.inf)
    previous, quiet = np.inf, 0
    while True:
        visited = _stage(objective, here, rates)
        here, points = visited[-1], np.array([one.z for one in visited])
        values = np.array([one.value for one in visited])
        noise = float(np.std(np.diff(values)) / np.sqrt(2))
        falling = previous - values.mean() > max(2 * noise * np.sqrt(2 / len(values)), 0.02 * objective.unit)
        previous, quiet = values.mean(), 0 if falling else quiet + 1
        if quiet == 3:
            return points.mean(axis=0), noise
        travelling = np.abs(points[-1] - points[0]) > 0.35 * _STAGE * rates
        rates = np.minimum(rates * np.where(travelling, 2.0, 0.8 if falling else 0.5), longest)


def _stage(objective: Objective, here: Evaluation, rates: Point) -> list[Evaluation]:
    state, visited = _ADAM.init(here.z.astype(objective.dtype)), []
    # Adam ignores each coordinate's scale, so dividing by a typical gradient only keeps its squares in range.
    typical = np.abs(here.gradient) + objective.unit / rates
    for _ in range(_STAGE):
        direction, state = _adam_direction((here.gradient / typical).astype(objective.dtype), state)
        for shrinkage in (1, 1 / 4, 1 / 16, 1 / 64):
            there = objective(here.z - shrinkage * rates * np.asarray(direction, float))
            if there.is_finite:
                break
        else:
            raise Stopped(NAN_REASON)
        here = there
        objective.record(here)
        visited.append(here)
    return visited
