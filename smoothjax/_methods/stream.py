"""What a method gives a stream: a filter that takes one step at a time, in a state of fixed size."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.trees import Tree
from .._numerics.types import Codes, Flag, Key, Matrices, Scalar, Vector, Vectors
from .._problem.prediction import Predicted
from .._problem.problem import Problem
from .._problem.structure import Structure


class Recent(NamedTuple):
    """The last steps given all that has arrived, oldest first. Rows from before step 0 hold anything."""

    state: Vectors
    cov: Matrices
    status: Codes


class Totals(NamedTuple):
    """What needs no backward pass."""

    mean: Vector
    log_likelihood: Scalar
    log_likelihood_stderr: Scalar


class Recursion(Protocol):
    """A `window` is a problem with the stream's last steps. Until there are enough, it starts with copies of step 0."""

    def start(self, first: Problem, length: int) -> Any:
        """The carry before step 0, for windows of `length` steps."""

    def advance(self, carry: Any, newest: Problem, key: Key) -> tuple[Any, Codes]:
        """`newest` has one step."""
        ...

    def totals(self, carry: Any, newest: Problem) -> Totals: ...

    def recent(self, carry: Any, window: Problem, key: Key) -> tuple[Recent, Any]:
        """`window` may be shorter than the carry's. The second result is what `choose` needs."""
        ...

    def choose(self, run: Callable[[Any, Any], Any], form: Structure, operands: Any) -> Any:
        """The first result of `run(method, operands)`. A method with several variants may run each."""

    def forecast(self, carry: Any, newest: Problem, future: Problem, key: Key) -> Predicted: ...


def pushed(window: Tree, newest: Tree, is_first: Flag) -> Tree:
    """Without its oldest row, and with `newest` as its last. The first fills all the rows."""

    def one(rows: Array, row: Array) -> Array:
        row = row[None].astype(rows.dtype)
        return row if len(rows) == 1 else jnp.where(is_first, row, jnp.concatenate([rows[1:], row]))

    return jax.tree.map(one, window, newest)


class RunningSum(NamedTuple):
    """A sum with its rounding error beside it (Neumaier 1974), so that float32 can add millions of terms."""

    high: Array
    low: Array

    def plus(self, term: Array) -> "RunningSum":
        term = term + self.low
        total = self.high + term
        lost = jnp.where(jnp.abs(self.high) >= jnp.abs(term), (self.high - total) + term, (term - total) + self.high)
        return RunningSum(total, jax.lax.stop_gradient(jnp.where(jnp.isfinite(total), lost, 0)))

    @property
    def value(self) -> Array:
        return self.high + self.low
