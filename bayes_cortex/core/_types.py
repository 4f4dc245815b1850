"""Names for the array types that recur across the package."""

from typing import Any, TypeAlias

from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

Key: TypeAlias = PRNGKeyArray
Seed: TypeAlias = int | Key
Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Index: TypeAlias = Int[Array, ""]
Vector: TypeAlias = Float[Array, " states"]

# What a caller may pass for an array: a number, a nested list, a NumPy, pandas or JAX array.
Numbers: TypeAlias = Any
# Any pytree of arrays. Each model defines its own state and observation.
Tree: TypeAlias = Any
