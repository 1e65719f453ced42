"""Checks on what a user's own method returns, and on why a method could not be traced."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._model.status import Status, flag, root_cause
from .._numerics.trees import detach
from .._numerics.types import Codes, Flag, Scalar, Vector, Vectors
from .problem import Problem, Step, distribution_status


def as_shaped(value: Any, shape: tuple[int, ...], problem: Problem, name: str) -> Array:
    value = jnp.asarray(value)
    if value.shape != shape:
        raise ValueError(f"The {name} has shape {value.shape}; it needs shape {shape}.")
    return value.astype(problem.dtype)


def as_status(codes: Any, problem: Problem, source: str) -> Codes:
    codes = jnp.zeros(problem.length, jnp.int32) if codes is None else jnp.asarray(codes)
    if codes.shape != (problem.length,) or not jnp.issubdtype(codes.dtype, jnp.integer):
        raise ValueError(f"The status from {source} needs to be None, or a Status code for each of the steps.")
    return codes.astype(jnp.int32)


def failure_status(problem: Problem, states: Vectors, sound: Bool[Array, " T"], log_likelihood: Scalar) -> Codes:
    """INVALID_MODEL where the model is invalid at the estimated states, and NOT_FINITE where `sound` is false.

    A log-likelihood that is not finite belongs to no one step, so it is reported at the last.
    """
    problem, states = detach((problem, states))

    def is_invalid(x: Vector, parent: Vector, step: Step, transition_step: Step) -> Flag:
        initial, moved = (
            distribution_status(problem.initial(), x),
            distribution_status(problem.transition(parent, transition_step), x),
        )
        observed = jnp.where(
            jnp.isnan(step.y).all(), Status.OK, distribution_status(problem.observation(x, step), step.y)
        )
        invalid = (jnp.where(step.k == 0, initial, jnp.where(jnp.isfinite(parent).all(), moved, 0)), observed)
        # A distribution that is evaluated at NaN looks invalid, but then the fault is the method's.
        return (invalid[0] == Status.INVALID_MODEL) | ((invalid[1] == Status.INVALID_MODEL) & jnp.isfinite(x).all())

    invalid = jax.vmap(is_invalid)(states, jnp.roll(states, 1, axis=0), problem.steps, problem.transition_steps)
    sound = sound.at[-1].set(sound[-1] & (jnp.isfinite(log_likelihood) | ~sound.all()))
    return root_cause(flag(invalid, Status.INVALID_MODEL), flag(~sound, Status.NOT_FINITE))


def check_derivatives(problem: Problem, user: str, error: Exception) -> None:
    """After a method has raised `error`: if that is since JAX cannot differentiate the model, say what mends it."""
    x, step = problem.example
    functions = {"observation": lambda x: problem.log_observation(x, step)}
    if not problem.is_simulator:
        functions["transition"] = lambda x: problem.log_transition(x, x, step)
    for name, function in functions.items():
        try:
            jax.eval_shape(function, x)
        except (TypeError, ValueError, NotImplementedError):
            return
        try:
            jax.eval_shape(lambda x, f=function: (jax.jacfwd(f)(x), jax.hessian(f)(x)), x)
        except (TypeError, ValueError, NotImplementedError):
            raise ValueError(
                f"{user} differentiates {name} both forwards and in reverse, and JAX cannot: it has a custom_vjp, a "
                "while_loop or a callback. With diffrax, pass adjoint=diffrax.DirectAdjoint() to diffeqsolve. "
                "Otherwise use custom_jvp, or scan."
            ) from error
