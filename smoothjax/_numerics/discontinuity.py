"""Finding jumps in a function, which its derivatives cannot show."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array

# Operations whose result changes with an operand while its derivative says that it does not. Those that turn a
# float into an integer or a boolean, such as a comparison, are found by their types.
_STEPS = frozenset(["ceil", "floor", "rem", "round", "sign", "stop_gradient"])


def may_jump(function: Callable[[Array], Any], x: Array) -> bool:
    """Whether `x` reaches a comparison, a rounding or the like inside `function`."""
    return _reaches_step(jax.make_jaxpr(function)(x).jaxpr, [True])[0]


def _reaches_step(jaxpr: Jaxpr, varying_inputs: list[bool]) -> tuple[bool, list[bool]]:
    """Whether a varying input reaches a step, and which outputs vary."""
    varying = {var for var, varies in zip(jaxpr.invars, varying_inputs, strict=True) if varies}

    def varies(atoms: Any) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in varying for atom in atoms]

    for equation in jaxpr.eqns:
        if not any(operands := varies(equation.invars)):
            continue
        if equation.primitive.name == "jit":
            found, results = _reaches_step(equation.params["jaxpr"].jaxpr, operands)
        else:  # What varies is not followed through a loop or a branch, so any step inside one counts.
            found, results = any(map(_is_step, _nested(equation))), [True] * len(equation.outvars)
        if found:
            return True, []
        varying.update(var for var, result in zip(equation.outvars, results, strict=True) if result)
    return False, varies(jaxpr.outvars)


def _nested(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    inner = [each for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns]
    if not inner:
        yield equation
    for each in inner:
        yield from _nested(each)


def _is_step(equation: JaxprEqn) -> bool:
    def are_floats(atoms: Any) -> list[bool]:
        return [jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact) for atom in atoms]

    return any(are_floats(equation.invars)) and (
        equation.primitive.name in _STEPS or not all(are_floats(equation.outvars))
    )
