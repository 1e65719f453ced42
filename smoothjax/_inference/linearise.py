"""A Gaussian transition or observation as a linear one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.distributions.continuous import Distribution, Gaussian
from .._model.distributions.gaussians import gaussian_cov, gaussian_mean, gaussian_period, gaussian_root
from .._numerics.discontinuity import may_jump
from .._numerics.linalg import epsilon, symmetric, wrap
from .._numerics.trees import is_constant
from .._numerics.types import Flag, Matrix, Vector
from .problem import Problem, Step

Conditional = Callable[[Vector, Step], Any]
# A tangent is probed this many standard deviations out, the ends of a 95% interval. Its error there is measured in
# predicted standard deviations. At `MAX_BEND` the slope is half wrong, and on random models standard errors then
# were too. A function that only flattens out is wrong by at most two, so beyond `MAX_JUMP` it has jumped.
_PROBE_DEVIATIONS, MAX_BEND, MAX_JUMP = 2.0, 1.0, 3.0
_ROUNDING_EPS = 16  # The rounding error of a mean, with a margin.


class Linear(NamedTuple):
    mean: Float[Array, " n"]
    jacobian: Float[Array, "n p"]
    cov: Float[Array, "n n"]
    root: Float[Array, "n n"]


def _parts(function: Conditional) -> tuple[Callable, Callable, Callable]:
    def mean(x: Vector, step: Step) -> Vector:
        return gaussian_mean(function(x, step))

    def noise(x: Vector, step: Step) -> tuple[Array, Array]:
        return symmetric(gaussian_cov(function(x, step))), gaussian_root(function(x, step))

    return mean, jax.jacfwd(mean), noise


def lineariser(problem: Problem, function: Conditional) -> Callable[[Vector, Step], Linear]:
    """A function that linearises at a state and step. What depends on neither is computed once, outside any scan."""

    def hoist(part: Callable) -> Callable:
        if not is_constant(part, *problem.example):
            return part
        value = part(*problem.example)
        return lambda x, step: value

    mean, jacobian, noise = _parts(function)
    jacobian, noise = hoist(jacobian), hoist(noise)
    return lambda x, step: Linear(mean(x, step), jacobian(x, step), *noise(x, step))


def is_linear_gaussian(problem: Problem, function: Conditional) -> bool:
    x, step = problem.example
    if not isinstance(function(x, step), Gaussian):
        return False
    mean, jacobian, noise = _parts(function)
    smooth_part_is_linear = is_constant(lambda x: (jacobian(x, step), noise(x, step)), x)
    return smooth_part_is_linear and not may_jump(lambda x: mean(x, step), x)


def is_time_invariant(problem: Problem, function: Conditional) -> bool:
    """Whether a Gaussian's Jacobian and covariance are the same at every state and step."""
    return all(is_constant(part, *problem.example) for part in _parts(function)[1:])


def strays_from_tangent(
    function: Conditional, limit: float, x: Vector, root: Matrix, step: Step, seen: Any = True
) -> Flag:
    """Whether a built-in distribution's mean leaves its tangent at `x`, within the spread `root @ root.T` about it."""

    def mean(x: Vector) -> Vector:
        distribution = function(x, step)
        return jnp.broadcast_to(distribution._moments()[0], distribution.shape).ravel()

    here = function(x, step)
    centre, changes = jax.vmap(lambda column: jax.jvp(mean, (x,), (column,)), 1, (None, 0))(root)
    variance = jnp.broadcast_to(here._moments()[1], here.shape).ravel() + jnp.sum(changes**2, axis=0)
    offsets, changes = (_PROBE_DEVIATIONS * jnp.concatenate([each, -each]) for each in (root.T, changes))
    errors = jax.vmap(mean)(x[None] + offsets) - centre[None] - changes
    errors = wrap(errors, gaussian_period(here) if isinstance(here, Gaussian) else None)
    rounding = _ROUNDING_EPS * epsilon(x) * jnp.abs(centre)
    return jnp.any(seen & (jnp.nanmax(jnp.abs(errors), axis=0) > limit * jnp.sqrt(variance) + rounding))


def has_jump(problem: Problem, function: Conditional) -> bool:
    """Whether the state may reach a step in a built-in distribution's mean, which no derivative shows."""
    x, step = problem.example
    return isinstance(function(x, step), Distribution) and may_jump(lambda x: function(x, step)._moments()[0], x)
