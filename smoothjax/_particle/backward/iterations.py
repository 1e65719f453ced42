"""The four iterations. Each is one function from g at a point to a step; the ascent safeguards them all."""

from collections.abc import Callable

from ..._numerics.ascent import Ascent, Proposal, ascend, propose_dense, solve_if_positive
from ..._numerics.linalg import epsilon, value_score_information
from ..._numerics.types import Vector
from .objective import Local, Objective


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
        return propose_dense(z, value, score, information, information)

    return ascend(propose, x, default_tolerance(x), 50).mode - x


ITERATIONS: dict[str, Callable[[Objective, Vector, Local], Vector | None]] = {
    "newton": newton,
    "em-gradient": em_gradient,
    "bhhh": bhhh,
    "em": em,
}


def default_tolerance(x: Vector) -> float:
    """In standard errors. The ascent's closing Newton step about squares it."""
    return 1e-2 if epsilon(x) > 1e-10 else 1e-3


def find_mode(
    objective: Objective, start: Vector, iteration: str, tolerance: float | None, max_iterations: int
) -> Ascent:
    def propose(x: Vector) -> Proposal:
        local = objective.at(x)
        proposal = propose_dense(x, local.value, local.score, local.observed_information, local.complete_information)
        return proposal._replace(step=ITERATIONS[iteration](objective, x, local), extra=local)

    return ascend(propose, start, tolerance or default_tolerance(start), max_iterations)
