"""A Gaussian transition or observation as a linear one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float

from .._model.distributions.continuous import Gaussian
from .._model.distributions.gaussians import gaussian_cov, gaussian_mean, gaussian_root
from .._numerics.discontinuity import may_jump
from .._numerics.linalg import symmetric
from .._numerics.trees import is_constant
from .._numerics.types import Vector
from .problem import Problem, Step

Conditional = Callable[[Vector, Step], Any]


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
