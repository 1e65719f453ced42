"""Symmetric block-tridiagonal matrices, in time and memory linear in their length."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._inference.chain import Chain
from .._numerics.linalg import factorise, matmul
from .._numerics.types import Matrices, Matrix, Vector, Vectors


class Elimination(NamedTuple):
    """An information matrix as the Gaussian chain whose precision it is."""

    chain: Chain
    conditional_root: Matrices
    log_determinants: Float[Array, " T"]
    definite: Bool[Array, " T"]

    def solve(self, b: Vectors) -> Vectors:
        def push(carried: Vector, entry: tuple[Chain, Vector]) -> tuple[Vector, Vector]:
            (gain, conditional_cov), own = entry
            return matmul(gain.T, own + carried), matmul(conditional_cov, own + carried)

        return self.chain.propagate(jax.lax.scan(push, jnp.zeros(b.shape[1:], b.dtype), (self.chain, b))[1])


class Banded(NamedTuple):
    diagonal: Matrices
    upper: Matrices  # Block (k, k + 1); the last is zero.

    def eliminate(self) -> Elimination:
        def step(carried: Matrix, row: Banded) -> tuple[Matrix, Elimination]:
            factors = factorise(row.diagonal + carried)
            inverse = factors.inverse
            gain = -matmul(inverse, row.upper)
            entry = Chain(gain, inverse), factors.whitener.T, factors.log_determinant, factors.is_positive_definite
            return matmul(row.upper.T, gain), Elimination(*entry)

        return jax.lax.scan(step, jnp.zeros_like(self.diagonal[0]), self)[1]
