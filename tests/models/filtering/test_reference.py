"""Against the output of SPM12, where that is at hand."""

import jax
import numpy as np
import pytest

import bayes_cortex as bc
from benchmarks.measure import UnavailableError
from benchmarks.papers import spm

try:
    OPERATORS = spm.load("operators")
except UnavailableError as error:
    pytest.skip(str(error), allow_module_level=True)


def test_the_operators(float64):
    for case in OPERATORS["temporal"]:
        np.testing.assert_allclose(
            bc.filtering.temporal_precision(case["n"], case["s"]), case["precision"], 1e-8, 1e-14
        )
    for case in OPERATORS["embedding"]:
        found = bc.filtering.embed(OPERATORS["embedding_series"], case["order"], [case["t"] - 1])
        np.testing.assert_allclose(found[0], case["derivatives"], 1e-8, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("name", spm.NAMES)
def test_the_posteriors(name):
    errors = spm.errors(name)
    if name == "lorenz":  # Its curvature is nearly singular, so rounding decides these.
        del errors["x_sd"]
    assert max(errors.values()) < 1e-5
    assert not jax.enable_x64.value
