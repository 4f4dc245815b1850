"""A batch on the last axis, against `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from bayes_cortex.core import _edges as edges
from bayes_cortex.engine._lanes import over_lanes

RANDOM = np.random.default_rng(0)
TABLE = RANDOM.normal(size=(6, 5, 2)).astype(np.float32)


def looped(own, shared):
    def step(carry, now):
        count, total = carry
        return (count + 1, jnp.tanh(total + now[0] * jnp.exp(own[0, 0]))), (count * now[1], total)

    return lax.scan(step, (0, jnp.zeros(5)), (own, shared), reverse=True)


FUNCTIONS = {
    "elementwise": lambda x, y: jnp.where(x > y[:1], x[:, :1] * y, jnp.clip(x, y.min(), 0.5) ** 2),
    "reductions": lambda x, y: (x.sum(), x[:3].max(axis=0), (x > y).any(axis=1), x.argmin(axis=1)),
    "shapes": lambda x, y: (jnp.stack([x, y], -1).T, jnp.pad(x[::-1], 1), jnp.split(x.ravel(), 3)),
    "short products": lambda x, y: (x[:2, :3] @ y[:3], y[:, :2] @ x[:2], jnp.outer(x[0], x[1])),
    "long products": lambda x, y: (x @ y.T, y @ x.T, x @ x.T, x[0] @ y[0]),
    "paired products": lambda x, y: (
        jnp.einsum("ab,abc->ca", x, TABLE),
        jnp.einsum("abc,ab->bc", TABLE, x),
        jnp.einsum("adb,abc->acd", jnp.stack([x, x * y, -x], 1), TABLE),
    ),
    "indexing": lambda x, y: (y[x[0].argmax()], x.at[y[0].argmax()].add(1), jnp.sort(x[0])),
    "branches": lambda x, y: [lax.cond(z[0, 0] > 0, lambda: x + y, lambda: y) for z in (x, y, -y)],
    "loop": looped,
    "unrelated": lambda x, y: (y.sum(), 1.0),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_is_vmap(name):
    function, own, shared = FUNCTIONS[name], *(RANDOM.normal(size=(n, 6, 5)) for n in (7, 1))
    found = jax.jit(lambda *rows: over_lanes(function, *rows))(own, shared)
    expected = jax.jit(jax.vmap(function, (0, None)))(own, shared[0])
    jax.tree.map(
        lambda x, y: np.testing.assert_allclose(x, y, 1e-5, 1e-5, strict=True), found, expected
    )


def test_custom_derivatives_hold_through_it():
    def total(scale):
        return over_lanes(lambda x: edges.exp(edges.log(scale * x)), jnp.array([1.0, 2.0])).sum()

    assert jax.jit(jax.grad(total))(0.0) == 3
