"""The `fit` verb."""

import sys
import warnings
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np
import optax
from tqdm import tqdm

from .._api import compiled
from .._api.arguments import Call, check_batch, padded
from .._api.verbs import warn_if_uncertain
from .._inference.method import Method
from .._model.model import Model
from .._model.series import as_count
from .._model.status import Status, StatusWarning, is_fatal
from .._numerics.trees import is_traced
from .._numerics.types import Key
from .._pickling import public
from .._results.report import describe_status
from .search import deterministic, differences, stochastic, user_optimizer
from .search.curvature import Outcome
from .objective import Evaluation, Loss, Objective, Stopped
from .result import FitResult, summarise
from .space import make_space

_NO_GRADIENT = (
    "Look for sqrt, log or a norm at zero; under Particle, for an observation of bounded support; and under Kalman, "
    "for a prior too vague or states too strongly correlated for float32, which jax_enable_x64 mends."
)
# Two searches that reach one mode agree in the log-likelihood to their tolerance and rounding, far within this.
_SAME_MODE_NATS = 0.05


@public
def fit(
    model: Model,
    y: Any,
    *,
    method: Method | None = None,
    inputs: Any = None,
    key: Key | None = None,
    free: str | Iterable[str] | None = None,
    loss: Loss | None = None,
    optimizer: optax.GradientTransformation | None = None,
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
        free: The names of the fields to fit, such as `("phi", "net.layers[0]")`. By default, all but constants.
        loss: A function from the result of `smooth` to a scalar. By default, minus the log-likelihood.
        optimizer: An optax optimiser, run on one vector of unconstrained parameters. By default L-BFGS, or Adam
            with averaging under `Particle`; neither has a learning rate to choose.
        progress: Whether to show a progress bar. By default a long fit does, on a terminal or in a notebook.
        max_steps: The most steps that the search may take.

    Returns:
        The fitted model with its standard errors, and whether the search converged.

    Example:
        ```python
        model, y = sj.models.PaperLinear(), [0.3, -1.2, 0.8, 2.1, -0.4]
        fitted = sj.fit(model, y, free="noise_var")
        result = sj.smooth(fitted.model, y)
        ```
    """
    calls = check_batch(model, y, inputs, method, key)
    if is_traced(calls):
        raise ValueError("fit got traced values; it cannot run under jit, vmap or grad. Use log_likelihood there.")
    if loss is not None and not callable(loss):
        raise ValueError(f"loss is {loss!r}; it needs to be a function of the result of smooth.")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer is {optimizer!r}; it needs to be an optax optimiser, such as optax.adam(0.05).")
    if all(np.isnan(call.y).all() for call in calls):
        raise ValueError("Every value of y is missing; fit needs at least one observation.")
    space, start = make_space(model, free)
    with _progress_bar(progress) as bar:
        objective = Objective(space, calls, loss, as_count("max_steps", max_steps), bar)
        first = objective(start)
        if not first.is_finite:
            raise ValueError(f"fit cannot start: {_explain(objective, calls, first)}")
        objective.record(first)
        try:
            outcome = _search(objective, first, optimizer)
            if objective.adapt_method(
                objective.model_at(outcome.z)
            ):  # What suited the start, a guide say, does not now.
                outcome = _search_again(objective, outcome, optimizer)
            verified, log_likelihood, errors = _verify(objective, calls, outcome)
            if _missed_a_mode(objective, outcome, log_likelihood) and objective.use_method(calls[0].method):
                verified, log_likelihood, errors = _verify(
                    objective, calls, _search_again(objective, outcome, optimizer)
                )
            outcome = verified
            result = summarise(objective, calls, outcome, log_likelihood)
            if result.ok:
                warn_if_uncertain("fit", errors, stacklevel=2)
        except (Stopped, KeyboardInterrupt) as stop:
            best = objective.best or first
            interrupted = isinstance(stop, KeyboardInterrupt)
            outcome = Outcome(best.z, False, "it was interrupted" if interrupted else str(stop), None, interrupted)
            result = summarise(objective, calls, outcome, -best.value if loss is None else np.nan)
    if not result.ok:
        warnings.warn(f"fit is not ok: {result.reason}", StatusWarning, 2)
    return result


def _search(objective: Objective, first: Evaluation, optimizer: optax.GradientTransformation | None) -> Outcome:
    if optimizer is not None:
        z = user_optimizer.minimise(objective, first, optimizer)
        return (
            differences.assess_optimum(objective, z, False)
            if objective.method.is_random
            else deterministic.assess_optimum(objective, z)
        )
    if objective.method.is_random:
        return differences.assess_optimum(objective, stochastic.minimise(objective, first), polish=True)
    return deterministic.minimise(objective, first)


def _search_again(objective: Objective, outcome: Outcome, optimizer: optax.GradientTransformation | None) -> Outcome:
    objective.best = None
    objective.record(first := objective(outcome.z))
    return _search(objective, first, optimizer)


def _missed_a_mode(objective: Objective, outcome: Outcome, log_likelihood: float) -> bool:
    """Whether the steps, which try few starts, followed another mode of the path than the user's method finds."""
    if objective.method.is_random or not objective.is_likelihood:
        return False
    return abs(objective(outcome.z).value + log_likelihood) > _SAME_MODE_NATS


def _verify(objective: Objective, calls: list[Call], outcome: Outcome) -> tuple[Outcome, float, list]:
    """The log-likelihood under the method as it was given, and each series' Monte Carlo error in it.

    A bad status spoils the fit.
    """
    model, errors = objective.model_at(outcome.z), []
    calls = [call._replace(model=model) for call in calls]
    if not objective.is_likelihood:
        results = [compiled.smooth(*call) for call in calls]
        values, statuses = zip(*((result.log_likelihood, result.status) for result in results), strict=True)
    elif not objective.method.is_random and eqx.tree_equal(objective.method, calls[0].method):
        _, loss, _, statuses = objective(outcome.z)
        values = [-loss]
    else:
        pairs = zip(calls, padded(calls), strict=True)
        each = [compiled.log_likelihood(*long, np.asarray(len(call.y))) for call, long in pairs]
        values, statuses, errors = zip(*each, strict=True)
    log_likelihood = sum(map(float, values))
    for index, status in enumerate(statuses):
        if lines := describe_status(status):
            where = f" for series {index}" if len(statuses) > 1 else ""
            reason = f"{outcome.reason}, but at the fitted values{where}: {lines[0]}"
            return outcome._replace(converged=False, reason=reason), log_likelihood, []
    return outcome, log_likelihood, list(errors)


def _explain(objective: Objective, calls: list[Call], first: Evaluation) -> str:
    """Which term makes the loss or its gradient not finite."""
    for index, (call, status) in enumerate(zip(calls, first.statuses, strict=True)):
        fatal = np.asarray(is_fatal(status))  # pyright: ignore[reportArgumentType]
        if not np.isfinite(first.value) and status.any():
            step = int(np.argmax(fatal if fatal.any() else status != 0))
            code, where = Status(int(status[step])), f" of series {index}" if len(calls) > 1 else ""
            return f"{_term(call, step, code)} at step {step}{where} is not finite ({code.name}). {code.message}"
    if not np.isfinite(first.value):
        return f"loss returned {first.value}, though the smoother's result is finite; check the loss function."
    slots = objective.space.slots
    names = [slot.name for slot in slots if not np.isfinite(first.gradient[slot.start : slot.stop]).all()]
    return f"the gradient with respect to {', '.join(names)} is not finite. {_NO_GRADIENT}"


def _term(call: Call, step: int, code: Status) -> str:
    if code == Status.IMPOSSIBLE_OBSERVATION:
        return "the observation term"
    if code != Status.INVALID_MODEL:
        return "the log-likelihood"
    states, _ = compiled.simulate(call.model, len(call.y), call.inputs, call.key)
    if np.isfinite(states[: step + 1]).all():
        return "the observation term"
    return "the transition term" if step else "the initial term"


def _progress_bar(progress: bool | None) -> tqdm:
    if progress not in (None, True, False):
        raise ValueError(f"progress is {progress!r}; it needs to be True, False or None.")
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    return tqdm(desc="fit", unit=" gradients", disable=not shown, delay=0 if progress else 2, leave=False)
