"""The `fit` verb."""

import sys
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from .._api.arguments import check_batch
from .._api.verbs import warn_if_uncertain
from .._methods.base import Method
from .._model.model import Model
from .._model.series import as_count
from .._model.status import StatusWarning
from .._numerics.trees import is_traced
from .._numerics.types import Key
from .._pickling import public
from .._staging.stage import settings
from .entries import chosen_entries
from .estimation import estimate
from .objective import Loss, Objective, Prior
from .result import FitResult, Request, summarise
from .search.user_optimizer import is_optimizer
from .space import make_space

if TYPE_CHECKING:
    import optax

NO_OBSERVATION = "Every value of y is missing; fit needs at least one observation."


@public
def fit(
    model: Model,
    y: Any,
    *,
    method: Method | None = None,
    inputs: Any = None,
    key: Key | None = None,
    free: str | Iterable[str] | None = None,
    prior: Prior | None = None,
    loss: Loss | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    progress: bool | None = None,
    max_steps: int = 3000,
) -> FitResult:
    """Fit the model's parameters by maximum likelihood, or to any loss of the smoother's result.

    Args:
        model: The model, holding the starting values.
        y: One series, or a `Batch` of series that share the model.
        method: As for `smooth`.
        inputs: As for `smooth`; a `Batch` if `y` is one.
        key: A JAX random key, which `Particle` needs.
        free: The names of the fields to fit, or of entries and slices of them, such as `("phi", "Q[1, 1]")`. By
            default, all but constants.
        prior: A function from the model to a log prior density of its fields. The fit is then the posterior mode.
        loss: A function from the result of `smooth` to a scalar. By default, minus the log-likelihood.
        optimizer: An optax optimiser, run on one vector of unconstrained parameters. By default a search that
            suits the method and the model, with no learning rate to choose.
        progress: Whether to show a progress bar. By default a long fit does, on a terminal or in a notebook.
        max_steps: The most steps that the search may take.

    Returns:
        The fitted model with its standard errors, and whether the search converged.

    Example:
        ```python
        fitted = sj.fit(model, y, free="noise_var")
        result = sj.smooth(fitted.model, y)
        ```
    """
    calls = check_batch(model, y, inputs, method, key)
    check_options("fit", calls, prior)
    if loss is not None and not callable(loss):
        raise ValueError(f"loss is {loss!r}; it needs to be a function of the result of smooth.")
    if optimizer is not None and not is_optimizer(optimizer):
        raise ValueError(f"optimizer is {optimizer!r}; it needs to be an optax optimiser, such as optax.adam(0.05).")
    if all(np.isnan(call.y).all() for call in calls):
        raise ValueError(NO_OBSERVATION)
    free = free if free is None or isinstance(free, str) else tuple(free)
    with settings(), _progress_bar(progress) as bar:
        space = make_space(model, chosen_entries(model, free))
        start = space.check_start(np.asarray(space.coordinates(model), float))
        objective = Objective(space, calls, loss, prior, as_count("max_steps", max_steps), bar)
        best = estimate(objective, start, optimizer)
        result = summarise(objective, best, Request.of(free, prior))
    if result.ok:
        warn_if_uncertain("fit", best.errors, stacklevel=2)
    else:
        warnings.warn(f"fit is not ok: {result.reason}", StatusWarning, 2)
    return result


def check_options(verb: str, arguments: Any, prior: Any) -> None:
    if is_traced(arguments):
        raise ValueError(f"{verb} got traced values; it cannot run under jit, vmap or grad. Use log_likelihood there.")
    if prior is not None and not callable(prior):
        raise ValueError(f"prior is {prior!r}; it needs to be a function from the model to a log density.")


def _progress_bar(
    progress: bool | None, desc: str = "compiling", unit: str = " gradients", total: int | None = None
) -> tqdm:
    if progress not in (None, True, False):
        raise ValueError(f"progress is {progress!r}; it needs to be True, False or None.")
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    return tqdm(desc=desc, unit=unit, total=total, disable=not shown, delay=0 if progress else 2, leave=False)
