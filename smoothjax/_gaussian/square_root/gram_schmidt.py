"""Conditioning Gaussian vectors in square-root form, by modified Gram-Schmidt.

A Gaussian vector is held as a matrix whose rows are its components' loadings on independent standard normals, so the
inner product of two rows is a covariance. Projecting one row out of the others therefore conditions them on that
component. No variances are subtracted, so none can turn negative.

Every array here ends in an axis B over series. `vmap` would put it first, where a CPU cannot vectorise over it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from ..._numerics.derivatives import with_derivative_of
from ..._numerics.linalg import SMALL, epsilon
from ..._numerics.trees import namespace

_WIDE_BATCH = 64  # From this many series on, `_take_out_first` stores its result. It affects only speed.
# A difference under this many epsilons of its operand is rounding error.
_DIFFERENCE_ROUNDING_EPS = 4
# A noiseless observed component is redundant if earlier ones explain all but this many epsilons of its standard
# deviation; dividing by that remainder would give a huge gain. It allows for several projections.
_REDUNDANT_EPS = 32


def for_one_series(kernel: Callable, differentiable: bool = False) -> Callable:
    """Wrap `kernel`, whose arrays end in the axis B, to take and return arrays without it.

    Under `vmap` the mapped axis becomes B. That needs `custom_vmap`, which is left out if `differentiable`.
    """
    batched_kernel = custom_vmap(kernel)

    @batched_kernel.def_vmap
    def _(size: int, batched: list, *arguments: Any) -> tuple[Any, Any]:
        def merge(x: Array, has_batch: bool) -> Array:
            x = jnp.moveaxis(x, 0, -1) if has_batch else jnp.broadcast_to(x[..., None], (*x.shape, size))
            return x.reshape(*x.shape[:-2], x.shape[-2] * size)

        outputs = batched_kernel(*jax.tree.map(merge, list(arguments), batched))
        outputs = jax.tree.map(
            lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], x.shape[-1] // size, size), -1, 0), outputs
        )
        return outputs, jax.tree.map(lambda _: True, outputs)

    def call(*arguments: Any) -> Any:
        outputs = (kernel if differentiable else batched_kernel)(*jax.tree.map(lambda x: x[..., None], arguments))
        return jax.tree.map(lambda x: x[..., 0], outputs)

    return call


def product(a: Float[Array, "i j B"], b: Float[Array, "j k B"]) -> Float[Array, "i k B"]:
    if len(b) > 2 * SMALL:
        return namespace(a, b).einsum("ijb,jkb->ikb", a, b)
    return sum((a[:, j, None] * b[None, j] for j in range(1, len(b))), a[:, 0, None] * b[None, 0])


def orthogonalise(
    rows: Float[Array, "r c B"], count: int, width: int, floors: Float[Array, "count B"] | None = None
) -> tuple[Float[Array, "r c B"], Float[Array, "r count B"]]:
    """Project each of the first `count` rows out of all later ones.

    Inner products use the first `width` columns. The other columns undergo the same row operations, and so record them.

    Returns the residual rows, and every row's loadings on the normalised first ones. A row whose squared length is
    no more than its floor is redundant, and is skipped.
    """
    least: Array = jnp.finfo(rows.dtype).tiny + (jnp.zeros((count, 1), rows.dtype) if floors is None else floors)
    if count > SMALL:
        return _orthogonalise_in_a_loop(rows, count, width, least)
    finished, columns = [], []
    for i in range(count):
        products = product(rows[:, :width], rows[0, :width, None])[:, 0]
        coefficients, column = _projections(products, products[0], least[i])
        finished.append(rows[:1])
        columns.append(jnp.pad(column, ((i, 0), (0, 0))))
        rows = _take_out_first(rows, coefficients)
    return jnp.concatenate([*finished, rows]), jnp.stack(columns, axis=1)


def _take_out_first(rows: Float[Array, "r c B"], coefficients: Float[Array, "r B"]) -> Float[Array, "r-1 c B"]:
    def rest() -> Array:
        return _subtract(rows[1:], coefficients[1:, None] * rows[:1])

    def skipping() -> Array:
        return jax.lax.cond(jnp.all(coefficients[0] == 0), lambda: rows[1:], rest)

    # A branch makes XLA store the rows. Otherwise it works them out again for each later use, which costs a wide
    # batch on a CPU half its speed.
    return rest() if rows.shape[-1] < _WIDE_BATCH else jax.lax.platform_dependent(cpu=skipping, default=rest)


def _orthogonalise_in_a_loop(
    rows: Float[Array, "r c B"], count: int, width: int, floors: Float[Array, "count #B"]
) -> tuple[Float[Array, "r c B"], Float[Array, "r count B"]]:
    """A loop's arrays cannot shrink, so the finished rows are masked."""
    index = jnp.arange(len(rows))[:, None]

    def step(i: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, loadings = state
        products = jnp.sum(rows[:, :width] * rows[i, :width][None], axis=1)
        coefficients, column = _projections(products, products[i], floors[i])
        loadings = jnp.where(index[:count] == i, jnp.where(index >= i, column, 0)[:, None], loadings)
        return _subtract(rows, jnp.where(index > i, coefficients, 0)[:, None] * rows[i][None]), loadings

    return jax.lax.fori_loop(0, count, step, (rows, jnp.zeros((len(rows), count, rows.shape[-1]), rows.dtype)))


def _projections(
    products: Float[Array, "r B"], squared_length: Float[Array, " B"], floor: Float[Array, " #B"]
) -> tuple[Float[Array, "r B"], Float[Array, "r B"]]:
    """From rows' products with one row: their coefficients on it, and their loadings on it once normalised."""
    usable = ~(squared_length <= floor)
    pivot = jnp.where(usable, squared_length, 1)
    return jnp.where(usable, products / pivot[None], 0), jnp.where(usable, products / jnp.sqrt(pivot)[None], 0)


def _subtract(rows: Float[Array, "r c B"], parts: Float[Array, "r c B"]) -> Float[Array, "r c B"]:
    """Return `rows - parts`, with entries that cancel to rounding error set to zero.

    Under a vague prior the residue is large enough to swamp a precise observation, and to give a variance to a
    component that is known exactly.
    """
    residual = rows - parts
    cancelled = jnp.abs(residual) < _DIFFERENCE_ROUNDING_EPS * epsilon(rows) * jnp.abs(rows)
    return with_derivative_of(jnp.where(cancelled, 0, residual), residual)


class Conditional(NamedTuple):
    """The distribution of some components given the observed ones: their regression on them."""

    gain: Float[Array, "r q B"]
    residual: Float[Array, "r c B"]
    decorrelator: Float[Array, "q q B"]  # Makes the observed components independent, each given those before it.
    scales: Float[Array, "q B"]  # Their standard deviations then; zero where one is missing or redundant.


def condition_on(
    observed: Float[Array, "q c B"], others: Float[Array, "r c B"], exact: Bool[Array, "q B"]
) -> Conditional:
    """Condition the rows `others` on the rows `observed`.

    `exact` marks the observed components with no noise of their own, which earlier ones may make redundant.
    """
    count, width, batch = observed.shape
    rows = jnp.concatenate([observed, others])
    rows = jnp.concatenate([rows, identity(len(rows), count, batch, rows.dtype)], axis=1)
    floors = jnp.where(exact, (_REDUNDANT_EPS * epsilon(rows)) ** 2 * jnp.sum(observed**2, axis=1), 0)
    rows, loadings = orthogonalise(rows, count, width, floors)
    return Conditional(-rows[count:, width:], rows[count:, :width], rows[:count, width:], diagonals(loadings[:count]))


def identity(rows: int, columns: int, batch: int, dtype: Any) -> Float[Array, "rows columns B"]:
    return jnp.broadcast_to(jnp.eye(rows, columns, dtype=dtype)[..., None], (rows, columns, batch))


def diagonals(square: Float[Array, "n n B"]) -> Float[Array, "n B"]:
    return square.reshape(-1, square.shape[-1])[:: len(square) + 1]
