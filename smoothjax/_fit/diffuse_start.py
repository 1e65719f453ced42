"""The diffuse start of a fitted model, which `compare` leaves out."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from .._gaussian.inference import solve, summarise_chain
from .._methods.laplace import Laplace
from .._model.model import Model
from .._model.status import root_cause
from .._numerics.types import Codes, Scalar
from .._problem.approximating import gaussian_stand_in
from .._problem.binding import bind
from .._staging.stage import settings


def diffuse_start(model: Model, y: Array, inputs: Any) -> tuple[int, Callable[[int], tuple[Scalar, Codes]]]:
    """Its length; and a function that gives the log-likelihood of the first steps, with its statuses.

    For a model that is not linear and Gaussian, both come from its approximating model at the mode of all the data.
    The first steps alone may have no mode, as where a count is zero.
    """
    problem, path, status = bind(model, y, inputs, len(y)), None, np.zeros(len(y), np.int32)
    with settings():
        if not problem._form.has_gaussian_posterior:
            path, _, _, status, *_ = Laplace().smooth(problem, np.zeros(2, np.uint32))  # pyright: ignore[reportArgumentType]
        chain, excess = gaussian_stand_in(problem, path)
        whole = solve(functools.partial(summarise_chain, innovations=True), chain, False)[1]

    def first_steps(length: int) -> tuple[Scalar, Codes]:
        with settings():
            part = solve(
                summarise_chain,
                chain._replace(y=np.where(np.arange(len(chain.y))[:, None] < length, chain.y, np.nan)),
                False,
            )[1]
        return part.log_likelihood + excess[:length].sum(), root_cause(status, whole.status, part.status)  # pyright: ignore

    return int(whole.start_length), first_steps
