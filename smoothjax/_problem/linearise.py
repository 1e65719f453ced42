"""A Gaussian model as a `LinearChain`: exactly if it is linear, and otherwise by its tangents."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._gaussian.chain import Affine, Linear, LinearChain, Start
from .._gaussian.smoother import System
from .._model.distributions.continuous import Gaussian, MultivariateNormal
from .._model.distributions.gaussians import gaussian_cov, gaussian_mean, gaussian_period, gaussian_root
from .._numerics.linalg import SMALL, matmul, symmetric
from .._numerics.types import Vector, Vectors
from .._staging.stage import stage
from .problem import Problem, Step


def _tangent(distribution: Callable[[Vector], Gaussian], x: Vector) -> tuple[Gaussian, Float[Array, "n p"]]:
    def mean(x: Vector) -> tuple[Vector, Gaussian]:
        gaussian = distribution(x)
        return gaussian_mean(gaussian), gaussian

    return jax.jacfwd(mean, has_aux=True)(x)[::-1]


def _linear(gaussian: Gaussian, jacobian: Array) -> Linear:
    cov, root = symmetric(gaussian_cov(gaussian)), gaussian_root(gaussian)
    return Linear(gaussian_mean(gaussian), jacobian, cov, root, gaussian_period(gaussian))


def first_state(problem: Problem) -> Start:
    initial = problem.initial()
    return Start(gaussian_mean(initial), gaussian_root(initial), symmetric(gaussian_cov(initial)))


class Tangent(eqx.Module):
    """A nonlinear transition or observation in place of an `Affine`, for an extended Kalman pass."""

    problem: Problem
    name: str = eqx.field(static=True)
    fixed: Linear  # What is the same at every state and step, computed outside the loop; the rest is None.

    @staticmethod
    def of(problem: Problem, name: str) -> "Tangent":
        form, (x, step) = getattr(problem._form, name), problem.example
        local, empty = _linear(*_tangent(lambda x: getattr(problem, name)(x, step), x)), Linear(*[None] * 5)  # pyright: ignore
        fixed = empty._replace(jacobian=local.jacobian) if form.has_fixed_matrix else empty
        return Tangent(problem, name, fixed._replace(cov=local.cov, root=local.root) if form.has_fixed_noise else fixed)

    @property
    def rows(self) -> Step:
        return self.problem.transition_steps if self.name == "transition" else self.problem.steps

    def at(self, row: Step, x: Vector) -> Linear:
        local = _linear(*_tangent(lambda x: getattr(self.problem, self.name)(x, row), x))
        return Linear._make(own if fixed is None else fixed for own, fixed in zip(local, self.fixed, strict=True))


class _Structured(eqx.Module):
    """A large linear transition, applied by the user's own code. That keeps a shift or blocks, which a matrix loses."""

    problem: Problem

    @property
    def rows(self) -> Step:
        return self.problem.transition_steps

    def maps(self, row: Step) -> tuple[Callable, Callable]:
        def mean(x: Vector) -> Vector:
            return gaussian_mean(self.problem.transition(x, row))

        origin = self.problem.example[0]
        forward = jax.vmap(lambda x: jax.jvp(mean, (origin,), (x,))[1])
        return forward, jax.vmap(lambda x: jax.vjp(mean, origin)[1](x)[0])


def _affine(problem: Problem, name: str, points: Vectors | Vector, checked: bool = True) -> tuple[Affine, Any]:
    """The tangents at `points`. If `checked`, they have their roots, and come with where the distribution is valid."""
    form, steps = getattr(problem._form, name), problem.transition_steps if name == "transition" else problem.steps

    def one(x: Vector, step: Step) -> tuple[Affine, Any]:
        gaussian, matrix = _tangent(lambda x: getattr(problem, name)(x, step), x)
        offset = gaussian_mean(gaussian) - (0 if points.ndim == 1 else matmul(matrix, x))
        if isinstance(gaussian, MultivariateNormal):
            noise = symmetric(gaussian.cov), gaussian._factors.root if checked else None, None
        else:
            noise = None, None, jnp.broadcast_to(gaussian.scale, gaussian.shape).ravel()
        period = gaussian_period(gaussian) if name == "observation" else None
        return Affine(offset, matrix, *noise, period), gaussian._is_valid() if checked else None

    # What never changes is computed once.
    matrix, noise = (None if is_fixed else 0 for is_fixed in (form.has_fixed_matrix, form.has_fixed_noise))
    axes: Any = Affine(0, matrix, noise, noise, noise, 0), 0  # pyright: ignore[reportArgumentType]
    return jax.vmap(one, (0 if points.ndim == 2 else None, 0), axes)(points, steps)


def system(problem: Problem) -> System:
    """What the likelihood of a linear model depends on. It is quicker to trace than the whole chain."""
    initial, origin = problem.initial(), problem.example[0]
    start = Start(gaussian_mean(initial), None, symmetric(gaussian_cov(initial)))  # pyright: ignore[reportArgumentType]
    transition, observation = (
        _affine(problem, name, origin, checked=False)[0] for name in ("transition", "observation")
    )
    return System.of(LinearChain(start, transition, observation, *problem.steps[:2]))


@stage
def tabulate(problem: Problem, points: tuple[Vectors, Vectors] | None) -> tuple[LinearChain, Bool[Array, " T"]]:
    """The chain's arrays, and where the model is valid. A nonlinear one needs each step's parent and prediction."""
    initial, (k, y, _), (parents, states) = problem.initial(), problem.steps, points or (problem.example[0],) * 2
    (transition, moves), (observation, observes) = (
        _affine(problem, "transition", parents),
        _affine(problem, "observation", states),
    )
    valid = jnp.where(k == 0, initial._is_valid(), moves) & (observes | jnp.isnan(y).all(axis=1))
    return LinearChain(first_state(problem), transition, observation, None, None, diffuse=problem.diffuse), valid  # pyright: ignore


def linearise(problem: Problem, points: tuple[Vectors, Vectors] | None = None) -> LinearChain:
    """The problem is padded, in a bare call."""
    chain, valid = tabulate(problem, points)
    if points is None and problem.size > SMALL and not problem._form.has_traced_closure:
        chain = chain._replace(transition=chain.transition._replace(operator=_Structured(problem)))
    return chain._replace(k=problem.steps.k, y=problem.steps.y, valid=valid, count=problem._count)


def extended_chain(problem: Problem) -> LinearChain:
    """A chain that linearises the model wherever a filter's pass takes it."""
    k, y, _ = problem.steps
    tangents: Any = (Tangent.of(problem, name) for name in ("transition", "observation"))
    return LinearChain(first_state(problem), *tangents, k, y, count=problem._count)  # pyright: ignore[reportCallIssue]
