"""The first evaluation of a search, and what is wrong if it is not finite."""

import numpy as np

from .._api.arguments import Call
from .._api.compiled import simulated
from .._model.status import Status, is_fatal
from .record import Evaluation
from .space import Space

_NO_GRADIENT = (
    "Look for sqrt, log or a norm at zero; under Particle, for an observation of bounded support; and under Kalman, "
    "for a prior too vague or states too strongly correlated for float32, which jax_enable_x64 mends."
)


def checked_start(space: Space, calls: list[Call], first: Evaluation) -> Evaluation:
    if not first.is_finite:
        raise ValueError(f"fit cannot start: {_explain(space, calls, first)}")
    return first


def _explain(space: Space, calls: list[Call], first: Evaluation) -> str:
    """Which term makes the loss or its gradient not finite."""
    if not np.isfinite(first.log_prior):
        return f"prior returned {first.log_prior}; start where the prior has mass."
    for index, (call, status) in enumerate(zip(calls, first.statuses, strict=True)):
        if not np.isfinite(first.value) and status.any():
            fatal = np.asarray(is_fatal(status))  # pyright: ignore[reportArgumentType]
            step = int(np.argmax(fatal if fatal.any() else status != 0))
            code, where = Status(int(status[step])), f" of series {index}" if len(calls) > 1 else ""
            return f"{_term(call, step, code)} at step {step}{where} is not finite ({code.name}). {code.message}"
    if not np.isfinite(first.value):
        return f"loss returned {first.value}, though the smoother's result is finite; check the loss function."
    return (
        f"the gradient with respect to {space.names_where(~np.isfinite(first.gradient))} is not finite. {_NO_GRADIENT}"
    )


def _term(call: Call, step: int, code: Status) -> str:
    if code == Status.IMPOSSIBLE_OBSERVATION:
        return "the observation term"
    if code != Status.INVALID_MODEL:
        return "the log-likelihood"
    states, _ = simulated(call.model, len(call.y), call.inputs, call.key)
    if np.isfinite(states[: step + 1]).all():
        return "the observation term"
    return "the transition term" if step else "the initial term"
