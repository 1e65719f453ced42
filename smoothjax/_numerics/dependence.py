"""How a function's results depend on its arguments, read from its trace."""

import enum
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params


def varying(function: Callable[..., Any], *arguments: Any) -> Any:
    """For each result, whether it is computed from the arguments: that is when `vmap` gives it a batch axis."""
    seen = []

    @custom_vmap
    def probe(results: Any, arguments: Any) -> tuple:
        return ()

    @probe.def_vmap
    def _(size: int, batched: list, results: Any, arguments: Any) -> tuple:
        seen.append(batched[0])
        return (), ()

    pairs = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((2, *leaf.shape), leaf.dtype), arguments)
    jax.eval_shape(jax.vmap(lambda *each: probe(function(*each), each)), *pairs)
    return seen[0]


class Link(enum.Enum):
    """What a value is known to be as a function of x. `IDENTITY`, `LOG` and `LOGIT` are affine under that link."""

    CONSTANT = enum.auto()
    IDENTITY = enum.auto()
    LOG = enum.auto()
    LOGIT = enum.auto()
    CONTINUOUS = enum.auto()
    CUSTOM = enum.auto()  # x reaches a function with a derivative rule of its own, which need not be its slope.
    JUMPS = enum.auto()  # x reaches a comparison, a rounding or the like, which no derivative shows.


# Operations whose result changes with an operand while its derivative says that it does not. Those that turn a
# float into an integer or a boolean, such as a comparison, are found by their types.
_STEPS = frozenset(["ceil", "floor", "rem", "round", "sign", "stop_gradient"])
_MOVES = frozenset(
    ["broadcast_in_dim", "convert_element_type", "copy", "reshape", "rev", "slice", "squeeze", "transpose"]
)
_SUMS = frozenset(["add", "concatenate", "cumsum", "neg", "pad", "reduce_sum", "select_n", "split", "stack", "sub"])


def links(jaxpr: Jaxpr, inputs: Sequence[Link]) -> list[Link]:
    """The link of each output, given those of the inputs. An operation with no rule here is only continuous."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Any) -> list[Link]:
        return [Link.CONSTANT if isinstance(atom, Literal) else known.get(atom, Link.CONSTANT) for atom in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if set(operands) <= {Link.CONSTANT}:
            continue
        if equation.primitive.name == "jit":
            results = links(equation.params["jaxpr"].jaxpr, operands)
        else:
            results = [_link(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _link(equation: JaxprEqn, operands: list[Link]) -> Link:
    name, moving = equation.primitive.name, [link for link in operands if link != Link.CONSTANT]
    # What varies is not followed through a loop or a branch, so any step inside one counts.
    if Link.JUMPS in moving or any(map(_is_step, _nested(equation))):
        return Link.JUMPS
    if Link.CUSTOM in moving or any(each.primitive.name.startswith("custom_jvp") for each in _nested(equation)):
        return Link.CUSTOM
    if name in _MOVES or name in ("dynamic_slice", "gather"):
        return moving[0]
    if set(moving) == {Link.LOG} and name in ("div", "integer_pow", "mul", "rsqrt", "sqrt"):
        return Link.LOG
    if set(moving) == {Link.IDENTITY}:
        scales = len(moving) == 1 and (name in ("dot_general", "mul") or (name == "div" and operands[0] in moving))
        if scales or name in _SUMS:
            return Link.IDENTITY
        return {"exp": Link.LOG, "logistic": Link.LOGIT}.get(name, Link.CONTINUOUS)
    return Link.CONTINUOUS


def _nested(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    yield equation
    for jaxpr in jaxprs_in_params(equation.params):
        for each in jaxpr.eqns:
            yield from _nested(each)


def _is_step(equation: JaxprEqn) -> bool:
    def are_floats(atoms: Any) -> list[bool]:
        return [jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact) for atom in atoms]

    if any(jaxpr.eqns for jaxpr in jaxprs_in_params(equation.params)):
        return False  # A loop's counter is no step.
    return any(are_floats(equation.invars)) and (
        equation.primitive.name in _STEPS or not all(are_floats(equation.outvars))
    )
