"""LAPACK is never handed a batch, on which jaxlib's threads can wait for each other for ever."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import bayes_cortex as bc
from bayes_cortex.models.filtering._composed import Span
from bayes_cortex.models.filtering._linalg import inverted_positive, solve
from bayes_cortex.models.filtering._operators import temporal_log_determinant

F = bc.filtering


def test_values_and_two_derivatives_under_nested_batches(float64):
    random = np.random.default_rng(0)
    roots, right = random.normal(size=(2, 3, 4, 4)), random.normal(size=(4, 2))
    matrices = roots @ roots.mT + np.eye(4)

    @jax.jit
    def both(matrices, right):
        skewed = jax.vmap(jax.vmap(lambda x: solve(x + jnp.triu(x), right)))(matrices)
        return skewed, *jax.vmap(jax.vmap(inverted_positive))(matrices)

    expected = (
        np.linalg.solve(matrices + np.triu(matrices), right),
        np.linalg.inv(matrices),
        -np.linalg.slogdet(matrices)[1],
    )
    for found, value in zip(both(matrices, right), expected, strict=True):
        np.testing.assert_allclose(found, value, atol=1e-12)
    check_grads(both, (matrices, right), order=2, modes=["rev"], eps=1e-6)


@pytest.mark.parametrize(("order", "smoothness"), [(0, 1.0), (2, 0.5), (6, 3.0)])
def test_the_log_determinant_of_the_temporal_precision(float64, order, smoothness):
    expected = np.linalg.slogdet(F.temporal_precision(order, smoothness))[1]
    assert temporal_log_determinant(order, smoothness) == pytest.approx(expected, abs=1e-9)


def batch_axes_of_lapack(function, *arguments):
    lowered = jax.jit(jax.vmap(function)).trace(*arguments).lower(lowering_platforms=("cpu",))
    return set(re.findall(r'@lapack_.*num_batch_dims = "(\d+)"', lowered.as_text()))


@pytest.mark.slow
def test_a_batch_of_filters_and_its_gradient_factorise_one_matrix_at_a_time():
    def surprise(rate, data):
        level = F.Level(lambda x, v, p: x, lambda x, v, p: -p["rate"] * jnp.sin(x), states=[0.0])
        model = F.GeneralizedFilter(F.System(level, {"rate": rate}), order=2, float64=False)
        return bc.run(model, data).surprise.sum()

    rates, data = np.ones(7), np.ones((7, 9, 1))
    assert batch_axes_of_lapack(jax.value_and_grad(surprise), rates, data) == {"0"}


def test_so_do_kalman_steps_that_are_composed():
    def twice(matrix):
        span = Span.of_sample(matrix, matrix, matrix[0], jnp.ones(2, bool))
        return span.then(span)

    assert batch_axes_of_lapack(twice, np.ones((7, 2, 2))) == {"0"}
