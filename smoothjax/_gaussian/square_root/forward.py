"""The forward pass in square-root form. It is extended where the chain holds a model's tangents."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.control import scan
from ..._numerics.derivatives import with_derivative_of
from ..._numerics.linalg import (
    apply,
    factorise,
    gram,
    matmul,
    row_products,
    row_sums,
    sandwich,
    unit_lower_inverse,
    wrap,
)
from ..._numerics.trees import detach, namespace, previous, take
from ..._numerics.types import Flag, Matrices, Matrix, Vector
from ..._staging.stage import stage
from ..chain import Affine, Filtered, Linear, LinearChain
from .gram_schmidt import for_one_series
from .steady_state import all_updates, is_long, update_unless_steady
from .update import SystemMatrices, Update, compute_update
from .update_derivative import Conditioned, with_update_derivative


class CovarianceStep(NamedTuple):
    """A step again in terms of covariances, which have derivatives where the roots have none.

    `observation` and `posterior` refer to the decorrelated observation, and `observation.mean` is its innovation.
    Without decorrelating, the precision of several precise readings of one quantity would be lost to rounding.
    """

    transition: Linear
    observation: Linear
    predicted_cov: Matrix
    posterior: Conditioned


class FilterRecord(NamedTuple):
    """Each step's record, along a leading axis. All values come from `update`."""

    mean: Vector
    predicted: Vector
    innovation: Float[Array, " q"]  # Zero where it is missing.
    backward_shift: Vector  # What the innovation adds to the previous step's standardised state.
    update: Update
    covariances: CovarianceStep | None  # A padded chain has no derivative, and so no need of them.

    @property
    def cov(self) -> Matrices:
        root = self.update.root
        return root @ root.mT if self.covariances is None else self.covariances.posterior.cov


class _Carry(NamedTuple):
    mean: Vector
    cov: Matrix
    update: Update
    steady: Flag


def is_time_invariant(chain: LinearChain) -> bool:
    return all(isinstance(each, Affine) and each.is_time_invariant for each in (chain.transition, chain.observation))


@stage
def square_root_filter(chain: LinearChain, smoothing: bool = False, for_draws: bool = False) -> FilterRecord:
    """`smoothing` records what the backward pass needs; `for_draws` gives the roots derivatives."""
    detach_unless_drawing = (lambda tree: tree) if for_draws else detach
    compute = for_one_series(functools.partial(compute_update, smoothing=smoothing, for_draws=for_draws), for_draws)
    may_be_steady = not for_draws and len(chain.k) > 1 and is_time_invariant(chain)

    def forward_step(previous: _Carry, row: tuple) -> tuple[_Carry, FilterRecord]:
        transition_row, observation_row, k, y, same_as_previous, precomputed = row
        transition, seen = chain.transition.at(transition_row, previous.mean), ~jnp.isnan(y)
        predicted = jnp.where(k == 0, previous.mean, transition.mean)
        observation = chain.observation.at(observation_row, predicted)
        innovation = wrap(jnp.where(seen, y - observation.mean, 0), observation.period)

        system = (transition.jacobian, transition.root, observation.jacobian, observation.root)
        matrices = detach_unless_drawing(SystemMatrices(*system, seen, k > 0))
        if precomputed is not None:
            update, steady = precomputed, previous.steady
        elif may_be_steady:
            reusable = previous.steady & same_as_previous
            update, steady = update_unless_steady(previous.update, reusable, matrices, smoothing)
        else:
            update, steady = compute(previous.update.root, matrices), previous.steady

        correction, cov, covariances = matmul(update.gain, innovation), previous.cov, None
        if chain.count is None:
            predicted_cov = jnp.where(k == 0, cov, sandwich(transition.jacobian, cov) + transition.cov)
            observation, values = _decorrelated(observation, innovation, seen, detach(update))
            posterior = with_update_derivative(values, predicted_cov, observation.jacobian, observation.cov)
            correction = with_derivative_of(correction, matmul(posterior.gain, observation.mean))
            cov, covariances = posterior.cov, CovarianceStep(transition, observation, predicted_cov, posterior)
        mean, shift = predicted + correction, _backward_shift(update, innovation)
        return _Carry(mean, cov, update, steady), FilterRecord(mean, predicted, innovation, shift, update, covariances)

    missing, rows = jnp.isnan(chain.y), (chain.transition.rows, chain.observation.rows)
    transition, observation = (
        each.at(take(row, 0), chain.start.mean) for each, row in zip(chain[1:3], rows, strict=True)
    )
    fixed = detach((transition.jacobian, transition.root, observation.jacobian, observation.root))
    root = detach_unless_drawing(chain.start.root)
    blank = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(compute, root, SystemMatrices(*fixed, missing[0], missing[0, 0]))
    )
    start = _Carry(chain.start.mean, chain.start.cov, blank._replace(root=root), jnp.array(False))
    same_as_previous, precomputed = (previous(chain.k) > 0) & jnp.all(missing == previous(missing), axis=1), None
    if may_be_steady and is_long(len(chain.k)):
        precomputed = all_updates(
            start.update, lambda k: SystemMatrices(*fixed, ~missing[k], k > 0), same_as_previous, smoothing
        )
    record = scan(forward_step, start, (*rows, chain.k, chain.y, same_as_previous, precomputed), chain.count)[1]
    if precomputed is None:
        return record
    return record._replace(update=precomputed, backward_shift=jax.vmap(_backward_shift)(precomputed, record.innovation))


def _backward_shift(update: Update, innovation: Float[Array, " q"]) -> Vector:
    return matmul(*detach((update.backward_innovation_gain, innovation)))


def _decorrelated(
    observation: Linear, innovation: Float[Array, " q"], seen: Bool[Array, " q"], update: Update
) -> tuple[Linear, Conditioned]:
    """The observation model and the update, transformed so that the innovation's components are independent.

    `observation.root` is not transformed: only `update` is computed from it, and that is already done.
    """
    # The values do not need this mask, but without it reverse mode stores a sixth more for wide observations.
    decorrelator = jnp.where(seen, update.decorrelator, 0)
    observation = observation._replace(
        mean=matmul(decorrelator, innovation),
        jacobian=matmul(decorrelator, jnp.where(seen[:, None], observation.jacobian, 0)),
        cov=sandwich(decorrelator, jnp.where(seen[:, None] & seen[None], observation.cov, 0)),
    )
    gain = jnp.where(update.scales != 0, matmul(update.gain, unit_lower_inverse(update.decorrelator)), 0)
    return observation, Conditioned.from_roots(gain, update.root, jnp.eye(len(seen), dtype=gain.dtype), update.scales)


def log_determinants(record: FilterRecord) -> Float[Array, " T"]:
    """Of 2 pi times each innovation's covariance."""
    xp, scales = namespace(record), detach(record.update.scales)
    value = row_sums(2 * xp.log(xp.where(scales != 0, scales * math.sqrt(2 * math.pi), 1)))
    return (
        value if record.covariances is None else with_derivative_of(value, record.covariances.posterior.log_determinant)
    )


def standardised_innovations(record: FilterRecord) -> Float[Array, "T q"]:
    xp, update = namespace(record), detach(record.update)
    used = update.scales != 0
    value = xp.where(used, apply(update.decorrelator, detach(record.innovation)) / xp.where(used, update.scales, 1), 0)
    if record.covariances is None:
        return value
    return with_derivative_of(value, apply(jax.vmap(_whitener)(record)[0], record.covariances.observation.mean))


def _whitener(record: FilterRecord) -> tuple[Array, Array]:
    """For one step: of the decorrelated innovation, and the transpose of its inverse. Both are diagonal in value."""
    assert record.covariances is not None
    used = record.update.scales != 0
    precision = jnp.where(
        used[:, None] & used[None], record.covariances.posterior.precision, jnp.eye(len(used), dtype=bool)
    )
    # Factored in reverse order, so that the whitener is lower triangular: each component is given the earlier ones.
    factors = factorise(jnp.flip(precision))
    return jnp.where(used[:, None], jnp.flip(factors.root.T), 0), jnp.flip(factors.whitener)


@stage
def whitened(observation: Affine, y: Float[Array, "T q"], record: FilterRecord) -> Filtered:
    """The record as the covariance form has it."""

    def one(row: Affine, y: Array, record: FilterRecord) -> tuple[Array, Array, Array]:
        update, used = detach(record.update), record.update.scales != 0
        decorrelator = jnp.where(jnp.isnan(y)[None], 0, update.decorrelator)
        if record.covariances is not None:
            (whitener, inverse), own = _whitener(record), record.covariances
            design, gain = matmul(whitener, own.observation.jacobian), row_products(inverse, own.posterior.gain)
            return design, gain, matmul(whitener, decorrelator)
        whitener = decorrelator * jnp.where(used, 1 / update.scales, 0)[:, None]
        gain = matmul(update.gain, unit_lower_inverse(update.decorrelator)).T * update.scales[:, None]
        return matmul(whitener, jnp.where(jnp.isnan(y)[:, None], 0, observation.step(row).matrix)), gain, whitener

    design, gain, whitener = jax.vmap(one)(observation.rows, y, record)
    cov = jax.vmap(gram)(record.update.root) if record.covariances is None else record.cov
    return Filtered(
        record.mean, cov, design, gain, standardised_innovations(record), log_determinants(record), whitener
    )
