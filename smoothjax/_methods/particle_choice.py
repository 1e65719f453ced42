"""Choosing between the bootstrap and the guided filter.

One runs first, and is kept if it is healthy. Otherwise the other runs too, and the better is returned. The bootstrap
filter is first unless the posterior is known to have one mode, since it cannot be misled by a guide at the wrong one.
A bare call compiles the second only if it needs it. A traced call compiles both, and gives the same numbers.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._model.status import Status
from .._numerics.control import if_any, is_bare
from .._numerics.trees import detach, namespace, select
from .._numerics.types import Codes, Flag, Scalar
from .._staging.stage import to_host

# A filter is healthy up to this error in the log-likelihood, in nats: a likelihood ratio good to about 10%.
_HEALTHY_ERROR = 0.1
# An unbiased estimate exceeds the truth by n nats with probability under exp(-n). So if the bootstrap's is this far
# above the guided one, beyond three of that one's errors, the guide has missed mass.
_OVERSHOOT, _ERRORS = 5.0, 3.0


class Quality(NamedTuple):
    """How a run went."""

    log_likelihood: Scalar
    stderr: Scalar
    ok: Flag
    noiseless: Flag
    lacks_density: Flag  # Whether the run gave nothing, for want of a transition density or a proper start.
    imprecise: Flag  # Whether the floating-point type is what failed.
    trusted: Flag  # Whether a guide was used, and its mode has all the mass.

    @staticmethod
    def of(log_likelihood: Any, stderr: Any, status: Codes, noiseless: Any, trusted: Any) -> "Quality":
        lacks_density = ((status == Status.NO_DENSITY) | (status == Status.DIFFUSE_START)).any()
        flags = ~status.any(), noiseless, lacks_density, (status == Status.LOW_PRECISION).any(), trusted
        return Quality(detach(log_likelihood), stderr, *map(namespace(status).asarray, flags))


def _is_enough(first: Quality, is_guided: bool) -> Flag:
    return first.ok & (first.stderr <= _HEALTHY_ERROR) & (first.trusted if is_guided else ~first.noiseless)


def _prefers_guide(bootstrap: Quality, guided: Quality) -> Flag:
    missed_mass = bootstrap.log_likelihood > guided.log_likelihood + _OVERSHOOT + _ERRORS * guided.stderr
    less_noisy = ~(guided.stderr > bootstrap.stderr) | bootstrap.noiseless
    better = guided.trusted & ~missed_mass & namespace(guided).where(guided.ok == bootstrap.ok, less_noisy, guided.ok)
    # In these cases neither is ok, and the guided run has the status that names the cause.
    explains = (bootstrap.lacks_density & ~(missed_mass & guided.ok)) | (guided.imprecise & ~bootstrap.ok)
    return better | explains


def _takes_second(first: Quality, second: Quality, guide_first: bool) -> Flag:
    return ~_is_enough(first, guide_first) & (
        ~_prefers_guide(second, first) if guide_first else _prefers_guide(first, second)
    )


def run_better(
    run: Callable, bootstrap: Any, guided: Any, operands: Any, guide_first: bool = False
) -> tuple[Any, Quality]:
    """`run(variant, operands)` gives a result and its `Quality`. Every array that it uses must be among `operands`."""
    first, second = (
        functools.partial(run, each) for each in ((guided, bootstrap) if guide_first else (bootstrap, guided))
    )
    if not is_bare():
        return _chosen(operands, first=first, second=second, guide_first=guide_first)
    output = first(operands)
    if _is_enough(quality := to_host(output[1]), guide_first):
        return output
    other = second(operands)
    return other if _takes_second(quality, to_host(other[1]), guide_first) else output


def _if_needed(second: Callable, operands: Any, output: tuple[Any, Quality], guide_first: bool) -> tuple[Any, Quality]:
    needed = ~_is_enough(output[1], guide_first)
    return if_any(needed, lambda: second(operands), lambda: jax.tree.map(jnp.zeros_like, output))


@eqx.filter_custom_jvp
def _chosen(operands: Any, *, first: Callable, second: Callable, guide_first: bool) -> tuple[Any, Quality]:
    output = first(operands)
    other = _if_needed(second, operands, output, guide_first)
    return select(_takes_second(output[1], other[1], guide_first), other, output)


@_chosen.def_jvp
def _chosen_rule(
    primals: tuple, tangents: tuple, *, first: Callable, second: Callable, guide_first: bool
) -> tuple[Any, Any]:
    """The run that is not chosen may have NaN derivatives, which in reverse mode would pass a `where` on the outputs.
    So its inputs are cut off too, once both values are known."""
    (operands,), (changes,) = primals, tangents
    moving = jax.tree.map(lambda change: change is not None, changes, is_leaf=lambda leaf: leaf is None)
    x, fixed = eqx.partition(operands, moving)
    output, first_slope = jax.linearize(lambda x: first(eqx.combine(x, fixed)), x)
    other, second_slope = jax.linearize(lambda x: _if_needed(second, eqx.combine(x, fixed), output, guide_first), x)
    use_second = _takes_second(output[1], other[1], guide_first)

    def only_if(condition: Flag) -> Any:
        return jax.tree.map(lambda change: jnp.where(condition, change, 0), changes)

    def choose(a: Any, b: Any) -> Any:
        return a if a.dtype == jax.dtypes.float0 else jnp.where(use_second, a, b)

    slope = jax.tree.map(choose, second_slope(only_if(use_second)), first_slope(only_if(~use_second)))
    return select(use_second, other, output), slope
