"""Choosing between the bootstrap and the guided filter.

The bootstrap filter runs first, and is kept if it is healthy: it cannot be misled by a guide at the wrong mode.
Otherwise the guided one runs too, and the better is returned. An untraced call decides on the host, and so compiles
the guided filter only if it needs it. A traced call compiles both, and gives the same numbers.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._inference.method import Method, Run
from .._numerics.batching import any_in_batch
from .._numerics.sharding import sharded_automatically
from .._numerics.trees import is_traced, select
from .._numerics.types import Flag, Scalar

# The bootstrap filter is healthy up to this error in the log-likelihood, in nats: a likelihood ratio good to about
# 10%. The paper's two examples at its size have 0.05 or less. 945 daily returns have 0.1 to 0.17, and 0.01 if guided.
_HEALTHY_ERROR = 0.1
# An unbiased estimate exceeds the truth by n nats with probability under exp(-n). So if the bootstrap's is this far
# above the guided one, beyond three of that one's errors, the guide has missed mass.
_OVERSHOOT, _ERRORS = 5.0, 3.0


class Guidable(eqx.Module):
    """Whether a guide can be built for the model, which is known when it is traced."""

    has_guide: bool = eqx.field(static=True)


class Quality(NamedTuple):
    """How a run went."""

    log_likelihood: Scalar
    stderr: Scalar
    ok: Flag
    noiseless: Flag
    lacks_density: Flag  # Whether the run gave nothing, for want of a transition density or a proper start.
    imprecise: Flag  # Whether the floating-point type is what failed.
    trusted: Flag  # Whether a guide was used, and its mode has all the mass.
    model: Guidable


def _needs_guide(bootstrap: Quality) -> Flag:
    return ~(bootstrap.ok & (bootstrap.stderr <= _HEALTHY_ERROR)) | bootstrap.noiseless


@jax.jit
def _prefers_guide(bootstrap: Quality, guided: Quality) -> Flag:
    missed_mass = bootstrap.log_likelihood > guided.log_likelihood + _OVERSHOOT + _ERRORS * guided.stderr
    less_noisy = ~(guided.stderr > bootstrap.stderr) | bootstrap.noiseless
    better = guided.trusted & ~missed_mass & jnp.where(guided.ok == bootstrap.ok, less_noisy, guided.ok)
    # In these cases neither is ok, and the guided run has the status that names the cause.
    explains = (bootstrap.lacks_density & ~(missed_mass & guided.ok)) | (guided.imprecise & ~bootstrap.ok)
    return _needs_guide(bootstrap) & (better | explains)


def run_better(run: Run, bootstrap: Method, guided: Method, operands: Any) -> tuple[Any, Quality]:
    """`run(method, operands)` gives a result and its `Quality`. Every array that it uses must be among `operands`."""
    if not is_traced(operands):
        first = run(bootstrap, operands)
        if not is_traced(first):
            quality = first[1]
            if not quality.model.has_guide or not _needs_guide(jax.device_get(quality)):
                return first
            second = run(guided, operands)
            return second if _prefers_guide(quality, second[1]) else first
    return _run_traced(run, bootstrap, guided, operands)


@eqx.filter_jit
@sharded_automatically
def _run_traced(run: Run, bootstrap: Method, guided: Method, operands: Any) -> tuple[Any, Quality]:
    first, second = functools.partial(run, bootstrap), functools.partial(run, guided)
    if not eqx.filter_eval_shape(first, operands)[1].model.has_guide:
        return first(operands)
    return _chosen(operands, first=first, second=second)


def _if_needed(second: Callable, operands: Any, first_output: tuple[Any, Quality]) -> tuple[Any, Quality]:
    needed = any_in_batch(_needs_guide(first_output[1]))
    return jax.lax.cond(needed, lambda: second(operands), lambda: jax.tree.map(jnp.zeros_like, first_output))


@eqx.filter_custom_jvp
def _chosen(operands: Any, *, first: Callable, second: Callable) -> tuple[Any, Quality]:
    bootstrap = first(operands)
    guided = _if_needed(second, operands, bootstrap)
    return select(_prefers_guide(bootstrap[1], guided[1]), guided, bootstrap)


@_chosen.def_jvp
def _chosen_rule(primals: tuple, tangents: tuple, *, first: Callable, second: Callable) -> tuple[Any, Any]:
    """The run that is not chosen may have NaN derivatives, which in reverse mode would pass a `where` on the outputs.
    So its inputs are cut off too, once both values are known."""
    (operands,), (changes,) = primals, tangents
    moving = jax.tree.map(lambda change: change is not None, changes, is_leaf=lambda leaf: leaf is None)
    x, fixed = eqx.partition(operands, moving)
    bootstrap, bootstrap_slope = jax.linearize(lambda x: first(eqx.combine(x, fixed)), x)
    guided, guided_slope = jax.linearize(lambda x: _if_needed(second, eqx.combine(x, fixed), bootstrap), x)
    use_guide = _prefers_guide(bootstrap[1], guided[1])

    def only_if(condition: Flag) -> Any:
        return jax.tree.map(lambda change: jnp.where(condition, change, 0), changes)

    def choose(a: Any, b: Any) -> Any:
        return a if a.dtype == jax.dtypes.float0 else jnp.where(use_guide, a, b)

    slope = jax.tree.map(choose, guided_slope(only_if(use_guide)), bootstrap_slope(only_if(~use_guide)))
    return select(use_guide, guided, bootstrap), slope
