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
# Particles with each component in an array of its own, which fuses with whatever reads it; stacked if there are many.
Rows: TypeAlias = tuple[Weights, ...] | Particles
