"""Array shapes that recur: p is the state's size, q the observation's, T the series' length, M the particle count."""

from typing import TypeAlias

from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

Key: TypeAlias = PRNGKeyArray
Flag: TypeAlias = Bool[Array, ""]
Code: TypeAlias = Int[Array, ""]
Codes: TypeAlias = Int[Array, " T"]
Scalar: TypeAlias = Float[Array, ""]
Vector: TypeAlias = Float[Array, " p"]
Matrix: TypeAlias = Float[Array, "p p"]
Vectors: TypeAlias = Float[Array, "T p"]
Matrices: TypeAlias = Float[Array, "T p p"]
Particles: TypeAlias = Float[Array, "p M"]
Weights: TypeAlias = Float[Array, " M"]
# Particles with an array for each component, since a slice of a stack is a copy; but stacked if there are many.
Rows: TypeAlias = tuple[Weights, ...] | Particles
Paths: TypeAlias = Float[Array, "n T p"]
