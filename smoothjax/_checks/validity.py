"""Whether the model is valid at the states that a method has reached."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._model.distributions.continuous import Continuous, Distribution
from .._model.status import Status, flag, root_cause
from .._numerics.linalg import epsilon, is_unresolved
from .._numerics.trees import detach, previous, select
from .._numerics.types import Code, Codes, Flag, Scalar, Vector, Vectors
from .._problem.problem import Problem, Step
from .._problem.structure import has_hessian
from .._staging.padding import pad, trim
from .._staging.stage import stage

# A distribution has an atom if a value comes up this often in this many draws. Where floats are spaced at under
# `_ATOM_RESOLUTION` of the draws' range, rounding does that with a chance of under one in a million.
_ATOM_DRAWS, _ATOM_REPEATS, _ATOM_RESOLUTION = 16, 3, 3e-5


def _distribution_status(distribution: Any, value: Vector) -> Code:
    """Whether a built-in distribution is valid, has a density, and resolves `value`. A NaN value is not judged."""
    if not isinstance(distribution, Distribution):
        return jnp.int32(Status.OK)
    coarse: Flag = jnp.array(False)
    if isinstance(distribution, Continuous):
        spread = getattr(distribution, "scale", None)
        spread = jnp.sqrt(distribution._moments()[1]) if spread is None else spread
        coarse = jnp.any(is_unresolved(value.reshape(distribution.shape), spread))
    return root_cause(
        flag(~distribution._is_valid(), Status.INVALID_MODEL),
        flag(~distribution._has_density(), Status.NO_DENSITY),
        flag(coarse, Status.LOW_PRECISION),
    )


def _state_status(problem: Problem, distribution: Any, x: Vector) -> Code:
    """`_distribution_status`; and for a user's own distribution, whether its draws have a density."""
    if isinstance(distribution, Distribution) or not hasattr(distribution, "sample"):
        return _distribution_status(distribution, x)
    if problem.is_simulator:  # Floats hold its counts, and are exact only up to a size.
        return flag((problem.whole_type is not None) & jnp.any(epsilon(x) * jnp.abs(x) > 2), Status.LOW_PRECISION)
    draws = jax.vmap(distribution.sample)(jax.random.split(jax.random.key(0), _ATOM_DRAWS)).reshape(_ATOM_DRAWS, -1)
    draws = draws.astype(x.dtype)
    spread = jnp.ptp(draws, axis=0)
    resolved = (spread == 0) | (epsilon(draws) * jnp.abs(draws).max(axis=0) < _ATOM_RESOLUTION * spread)
    repeated = jnp.sum(draws[:, None] == draws[None], axis=0).max(axis=0) >= _ATOM_REPEATS
    has_atoms = jnp.any((resolved & repeated) | jnp.all(draws == jnp.round(draws), axis=0))
    return flag(has_atoms, Status.NO_DENSITY)


class Validity(NamedTuple):
    state: Codes  # Of each step's transition, or of the initial distribution at step 0.
    observation: Codes
    off_support: Bool[Array, " T"]  # Whether a user's own density of the state is not finite there.
    is_diffuse: Flag


def validity(problem: Problem, states: Vectors, parents: Vectors) -> Validity:
    problem = problem._padded()
    *codes, is_diffuse = _validity(*detach((problem, *pad((states, parents), problem.length))))
    return Validity(*trim(codes, problem._count), is_diffuse)  # pyright: ignore[reportCallIssue]


@stage
def _validity(problem: Problem, states: Vectors, parents: Vectors) -> Validity:
    problem = problem.factored()

    def inspect(distribution: Any, x: Vector) -> tuple[Code, Flag]:
        is_own = not (isinstance(distribution, Distribution) or problem.is_simulator)
        off_support = ~jnp.isfinite(problem.log_density(distribution, x)) if is_own else jnp.array(False)
        return _state_status(problem, distribution, x), off_support

    def one(x: Vector, parent: Vector, step: Step, transition_step: Step) -> tuple[Code, Code, Flag]:
        moved = inspect(problem.transition(parent, transition_step), x)
        state, off_support = select(step.k == 0, inspect(problem.initial(), x), moved)
        observed = jnp.where(jnp.isnan(step.y).all(), 0, _distribution_status(problem.observation(x, step), step.y))
        return state, observed, off_support

    codes = jax.vmap(one)(states, parents, problem.steps, problem.transition_steps)
    return Validity(*codes, jnp.asarray(problem.is_diffuse))


def failure_status(problem: Problem, states: Vectors, sound: Bool[Array, " T"], log_likelihood: Scalar) -> Codes:
    """INVALID_MODEL where the model is invalid at the estimated states, and NOT_FINITE where `sound` is false.

    A log-likelihood that is not finite belongs to no one step, so it is reported at the last.
    """
    codes, finite = validity(problem, states, previous(states)), jnp.isfinite(states).all(axis=1)
    # A distribution that is evaluated at NaN looks invalid, but then the fault is the method's.
    invalid = (codes.state == Status.INVALID_MODEL) & (previous(finite) | (problem.steps.k == 0))
    invalid |= (codes.observation == Status.INVALID_MODEL) & finite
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
        if not has_hessian(function, x):
            raise ValueError(
                f"{user} differentiates {name} both forwards and in reverse, and JAX cannot: it has a custom_vjp, a "
                "while_loop or a callback. With diffrax, pass adjoint=diffrax.DirectAdjoint() to diffeqsolve. "
                "Otherwise use custom_jvp, or scan."
            ) from error
