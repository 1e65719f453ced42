"""Arithmetic on particles that are held as `Rows`."""

import functools

import jax
import jax.numpy as jnp

from .linalg import SMALL, matmul
from .types import Matrix, Rows, Scalar, Vector, Weights


def as_rows(particles: Rows) -> Rows:
    return jnp.asarray(particles) if len(particles) > SMALL else tuple(particles)


def first_particle(rows: Rows) -> Vector:
    return jnp.asarray(jax.tree.map(lambda x: x[..., 0], rows))


def shifted(rows: Rows, by: Vector) -> Rows:
    if len(rows) > SMALL:
        return jnp.asarray(rows) + by[:, None]
    return tuple(row + shift for row, shift in zip(rows, by, strict=True))


def transform(matrix: Matrix, rows: Rows) -> Rows:
    if len(rows) > SMALL:
        return matmul(matrix, jnp.asarray(rows))
    return tuple(functools.reduce(jnp.add, map(jnp.multiply, line, rows)) for line in matrix)


def component_sum(rows: Rows) -> Weights:
    return jnp.asarray(rows).sum(axis=0) if len(rows) > SMALL else functools.reduce(jnp.add, rows)


def weighted_sum(weights: Weights, rows: Rows) -> Vector:
    if not isinstance(rows, tuple):
        return matmul(rows, weights)
    return jnp.stack([jnp.sum(weights * row) for row in rows])


def moments(weights: Weights, total: Scalar, rows: Rows) -> tuple[Vector, Matrix]:
    """Weighted mean and covariance, in one pass: the values must be near zero where the weights are large."""
    size, mean = len(rows), weighted_sum(weights, rows) / total
    if size == 1:  # The `where` keeps this product from XLA's library for sums, in which it is slower.
        second = jnp.sum(jnp.where(weights == 0, 0, weights * rows[0] * rows[0]))
    elif size > SMALL:
        second = matmul(jnp.asarray(rows) * weights[None], jnp.asarray(rows).T)
    else:
        lower = [[jnp.sum(weights * row * other) for other in rows[: i + 1]] for i, row in enumerate(rows)]
        second = jnp.stack([lower[max(i, j)][min(i, j)] for i in range(size) for j in range(size)])
    return mean, second.reshape(size, size) / total - mean[:, None] * mean[None]
