"""The derivative of a mode, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .ascent import Point
from .derivatives import save_for_gradient, with_derivative_of


class Local(Protocol):
    """An objective's gradient and Hessian at one point."""

    @property
    def score(self) -> Point: ...

    def solve(self, b: Point) -> Point:
        """The inverse of minus the Hessian, times `b`."""
        ...


AnyLocal = TypeVar("AnyLocal", bound=Local)


def implicit(evaluate: Callable[[Point], AnyLocal], mode: Point, local: AnyLocal) -> tuple[Point, AnyLocal]:
    """`mode` and `local`, which is `evaluate(mode)`, differentiated as the root of the score, not through the search.

    `evaluate` runs only when a derivative is taken.
    """
    mode, local = jax.tree.map(save_for_gradient, jax.lax.stop_gradient((mode, local)))
    return _at_root(eqx.filter_closure_convert(evaluate, mode), mode, local)


@eqx.filter_custom_jvp
def _at_root(evaluate: Callable, mode: Point, local: Any) -> tuple[Point, Any]:
    return mode, local


@eqx.filter_custom_jvp
def _at_root_with_surrogate(evaluate: Callable, mode: Point, local: Any) -> tuple[Point, Any]:
    """The same, but with the right first derivative where JAX drops the rule: that of one Newton step."""
    mode = with_derivative_of(mode, local.solve(evaluate(mode).score))
    return mode, with_derivative_of(local, evaluate(mode))


def _root_rule(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    # The Hessian comes from this function's own output, and so has a derivative in turn. One saved from the search
    # would give the right gradient and a wrong second derivative.
    evaluate, change = primals[0], tangents[0]
    mode, local = _at_root_with_surrogate(*primals)
    if not jax.tree.leaves(change):
        return (mode, local), jax.tree.map(jnp.zeros_like, (mode, local))
    _, d_score = eqx.filter_jvp(lambda f: f(mode).score, (evaluate,), (change,))
    d_mode = local.solve(jnp.zeros_like(mode) if d_score is None else d_score)
    _, d_local = eqx.filter_jvp(lambda f, x: f(x), (evaluate, mode), (change, d_mode))
    d_local = jax.tree.map(lambda x, d: jnp.zeros_like(x) if d is None else d, local, d_local)
    return (mode, local), (d_mode, d_local)


_at_root.def_jvp(_root_rule)
_at_root_with_surrogate.def_jvp(_root_rule)
