"""Exact filtering as a product of matrices, taken in any grouping (Hassan et al. 2021)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bayes_cortex.core._logspace import finite_or_zero, log_normalize
from bayes_cortex.core._types import Flag, Index, Tree
from bayes_cortex.core._weights import LogWeights, matmul
from bayes_cortex.models.updating._filter import FilterState, WorldFilter

Logs = Float[Array, "*steps states states"]
Flags = Bool[Array, " steps"]


def all_states(
    model: WorldFilter, state: FilterState, observations: Tree, real: Flags, observed: Flags
) -> FilterState:
    start = state.belief.log_probs
    certain = jnp.log(jnp.eye(len(start), dtype=start.dtype))
    times = state.time + jnp.cumsum(real, dtype=state.time.dtype) - real.astype(state.time.dtype)

    def matrix(observation: Tree, time: Index, real: Flag, observed: Flag) -> Logs:
        """log P(next state, observation | state)."""
        moved, likelihood = jax.vmap(lambda x: model.log_terms(x, time > 0, observation))(certain)
        moved = jnp.where(time > 0, moved, certain)
        return jnp.where(real, moved + jnp.where(observed, likelihood, 0), certain)

    first = jnp.broadcast_to(start, certain.shape)[None]
    matrices = jax.vmap(matrix)(observations, times, real, observed)[:-1]
    products = jax.lax.associative_scan(_product, jnp.concatenate([first, matrices]))
    return FilterState(LogWeights(log_normalize(products[:, 0])[0]), times)


def _product(first: Logs, second: Logs) -> Logs:
    """Up to a factor, which keeps the logarithms small."""
    inner = finite_or_zero(second.max(axis=-1, keepdims=True))
    first, second = first + inner.mT, second - inner
    rows, columns = (
        finite_or_zero(x.max(i, keepdims=True)) for x, i in ((first, -1), (second, -2))
    )
    logs = jnp.log(matmul(jnp.exp(first - rows), jnp.exp(second - columns))) + rows + columns
    return logs - finite_or_zero(logs.max(axis=(-2, -1), keepdims=True))


def agree(first: FilterState, second: FilterState) -> Flag:
    logs, others = first.belief.log_probs, second.belief.log_probs
    rounding = 500 * float(jnp.finfo(logs.dtype).eps)
    return jnp.isclose(logs, others, rounding, rounding).all()
