"""The Gaussian engine on a model: exact where that is linear, and the extended Kalman filter otherwise."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks.linearity import linearity_status
from .._gaussian.augmentation import has_infinite_variance
from .._gaussian.chain import Start, Unknowns
from .._gaussian.inference import Forward, Needs, Summary, from_square_roots, solve
from .._gaussian.square_root.forward import FilterRecord, square_root_filter
from .._model.status import root_cause, with_diffuse_failure
from .._numerics.control import if_any
from .._numerics.trees import join, namespace, take
from .._numerics.types import Matrix, Vector
from .._problem.linearise import extended_chain, linearise
from .._problem.prediction import Margins, Predicted, predict_gaussian
from .._problem.problem import Problem
from .._staging.padding import trim
from .._staging.stage import stage


def run_chain(
    verb: Callable[[Forward], tuple[Any, Summary]],
    problem: Problem,
    square_root: bool,
    needs: Needs,
    resumed: tuple[Start, Unknowns | None] | None = None,
) -> tuple[Any, Summary]:
    """`resumed` takes the place of the model's first state."""
    if problem._form.is_linear:
        chain = linearise(problem)
        return solve(
            verb,
            chain if resumed is None else chain._replace(start=resumed[0], unknowns=resumed[1], diffuse=None),
            square_root,
            needs,
        )
    record, start = _extended_filter(problem, resumed and resumed[0], needs)
    parents = join(take(start[:2], None), take((record.mean, record.update.root), slice(-1)))
    chain = linearise(problem, (parents[0], record.predicted))
    forward = from_square_roots(chain._replace(start=start, diffuse=None), record)
    poor = trim(linearity_status(problem, (record.mean, record.update.root), parents, record.predicted), problem._count)
    # There is no state at which to linearise a diffuse component.
    status = with_diffuse_failure(
        root_cause(forward.summary.status, poor), chain.diffuse is not None and resumed is None and chain.diffuse.any()
    )
    return verb(forward._replace(summary=forward.summary._replace(status=status)))


@stage
def _extended_filter(problem: Problem, start: Start | None, needs: Needs) -> tuple[FilterRecord, Start]:
    chain = extended_chain(problem)
    chain = chain if start is None else chain._replace(start=start)
    return square_root_filter(chain, needs.smoothing, needs.draws), chain.start


def predict_from_last(
    future: Problem, mean: Vector, cov: Matrix, undetermined: Matrix, is_checked: bool = False
) -> Predicted:
    """`undetermined` is a covariance in the directions in which the last state's variance is infinite."""
    finite = predict_gaussian(future, mean, cov, is_checked)

    def widened() -> Predicted:
        def one(own: Margins, wider: Margins) -> Margins:
            is_infinite = has_infinite_variance(wider.variance - own.variance, own.variance)
            return own._replace(variance=namespace(own).where(is_infinite, np.inf, own.variance))

        wider = predict_gaussian(future, mean, cov + undetermined, is_checked)
        return Predicted(one(finite.state, wider.state), one(finite.observation, wider.observation), finite.status)

    return if_any(undetermined != 0, widened, lambda: finite)
