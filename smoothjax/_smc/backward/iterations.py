"""The four iterations. Each is one function from g at a point to a step; the ascent safeguards them all."""

from collections.abc import Callable
from typing import Any

from ..._numerics.ascent import Ascent, Proposal, ascend, propose_dense, solve_if_positive
from ..._numerics.implicit import implicit
from ..._numerics.linalg import value_score_information
from ..._numerics.types import Vector
from .objective import Local, Objective

# In standard errors, and already below any Monte Carlo error. The ascent's closing Newton step about squares them.
_TOLERANCE = {"float32": 1e-2, "float64": 1e-3}
# EM's inner search usually takes a few. One cut short is still a step uphill, which is all that EM needs.
_M_STEP_EVALUATIONS = 50


def newton(objective: Objective, x: Vector, local: Local) -> None:
    """The ascent works out Newton's step in any case, to measure the distance to the mode."""


def em_gradient(objective: Objective, x: Vector, local: Local) -> Vector:
    return solve_if_positive(local.complete_information, local.score)


def bhhh(objective: Objective, x: Vector, local: Local) -> Vector:
    return solve_if_positive(local.score_outer_product, local.score)


def em(objective: Objective, x: Vector, local: Local) -> Vector:
    weights = objective.weights(x)

    def propose(z: Vector) -> Proposal:
        value, score, information = value_score_information(lambda z: objective.expected(z, weights), z)
        return propose_dense(z, value, score, information, information)._replace(
            resolution=objective.resolution(z, information)
        )

    return ascend(propose, x, default_tolerance(x), _M_STEP_EVALUATIONS).mode - x


ITERATIONS: dict[str, Callable[[Objective, Vector, Local], Vector | None]] = {
    "newton": newton,
    "em-gradient": em_gradient,
    "bhhh": bhhh,
    "em": em,
}


def default_tolerance(x: Vector) -> float:
    return _TOLERANCE[x.dtype.name]


def find_mode(
    objective: Objective, start: Vector, iteration: str, tolerance: float | None, max_iterations: int
) -> Ascent:
    def propose(x: Vector) -> Proposal:
        local = objective.at(x)
        proposal = propose_dense(x, local.value, local.score, local.observed_information, local.complete_information)
        step, resolution = (
            ITERATIONS[iteration](objective, x, local),
            objective.resolution(x, local.complete_information),
        )
        return proposal._replace(resolution=resolution, step=step, extra=local)

    return ascend(propose, start, tolerance or default_tolerance(start), max_iterations)


def with_implicit_derivative(objective: Objective, ascent: Ascent) -> tuple[Vector, Any]:
    """The mode, and g there. A padded problem has no derivative, and is spared tracing one."""
    at_mode = ascent.mode, ascent.extra
    return implicit(objective.at, *at_mode) if objective.problem._count is None else at_mode
