"""The contract, checked for every model in the catalogue."""

from pathlib import Path

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import bayes_cortex as bc
from bayes_cortex.analysis import _conformance as conformance
from bayes_cortex.analysis._conformance import score
from bayes_cortex.storage._codec import Encoder
from tests.catalogue import CASES

STEPS = 6
# Gradients have a stricter test below, and forecasts need each model's outcomes.
OF_ANY_MODEL = [
    pytest.param(x, marks=() if x.__name__ in ("shapes", "beliefs") else pytest.mark.slow)
    for x in conformance.CHECKS
    if x.__name__ not in ("forecast", "gradients")
]
# Each class that a saved file may hold, with its fields. A new class adds a line to the last list,
# and so do new fields, which also need a migration.
LISTS = (Path(__file__).parent / "saved").glob("*/classes.txt")
RELEASED = {line for file in LISTS for line in file.read_text().splitlines()}


@pytest.fixture(params=CASES, scope="module")
def case(request, free_programs):
    yield CASES[request.param]
    free_programs()


def observe(case, steps=STEPS, seed=0):
    return case.observe(np.random.default_rng(seed), steps)


def cut(tree, index):
    """On the host, where a slice compiles nothing."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def plain(outputs):
    """Outputs as a dict of arrays, whichever arithmetic the belief is held in."""
    fields = dict(vars(outputs))
    belief = fields.pop("belief")
    spread = belief.probs if isinstance(belief, bc.Categorical) else belief.cov
    fields = {name: getattr(value, "probs", value) for name, value in fields.items()}
    return fields | {"spread": spread, "mean": belief.mean}


def assert_close(first, second, tolerance=2e-5):
    def check(a, b):
        assert not np.isnan(np.asarray(a, float)).any()
        np.testing.assert_allclose(np.asarray(a, float), b, rtol=tolerance, atol=tolerance)

    jax.tree.map(check, first, second)


def assert_same_run(first, second):
    assert_close(plain(first.outputs), plain(second.outputs))
    assert_close((first.state, first.log_evidence), (second.state, second.log_evidence))


@pytest.mark.parametrize("check", OF_ANY_MODEL, ids=lambda check: check.__name__)
def test_the_contract(case, check):
    variants = [case.build(value) for value in (0.1, 0.3, 0.6)]
    check(conformance.Specimen(variants[1], observe(case), variants, tolerance=2e-5))


@pytest.mark.slow
def test_the_filler_of_masked_steps_does_not_matter(case):
    mask = np.array([1, 0, 1, 0, 1, 1], bool)

    def filled(filler):
        return jax.tree.map(lambda x: np.where(mask, x.T, filler).T, observe(case))

    @jax.jit
    @jax.value_and_grad
    def loss(value, observations):
        return score(bc.run(case.build(value), observations, mask=mask))

    expected = loss(0.3, filled(0.0))
    for filler in (np.nan, -np.inf, 99.0):
        assert_close(loss(0.3, filled(filler)), expected, 0)
        assert_close(score(bc.run(case.build(0.3), filled(filler), mask=mask)), expected[0])


@pytest.mark.slow
def test_both_precisions_agree(case):
    single = bc.run(case.build(0.3), observe(case))
    with jax.enable_x64(True):
        double = bc.run(case.build(0.3), observe(case))
        assert plain(double.outputs)["spread"].dtype == double.surprise.dtype == np.float64
        expected = jax.device_get(plain(double.outputs))
    assert plain(single.outputs)["spread"].dtype == single.surprise.dtype == np.float32
    assert_close(plain(single.outputs), expected)


@pytest.mark.slow
def test_gradients_equal_finite_differences(case, float64):
    def loss(value):
        return score(bc.run(case.build(value), observe(case)))

    gradient = jax.jit(jax.grad(loss))(0.3)
    np.testing.assert_allclose(gradient, (loss(0.3 + 1e-6) - loss(0.3 - 1e-6)) / 2e-6, 1e-5, 1e-7)
    assert (gradient != 0) == case.smooth


def precisions(program):
    for equation in program.eqns:
        if equation.primitive.name in ("dot_general", "conv_general_dilated"):
            yield equation.params["precision"]
        for inner in jaxprs_in_params(equation.params):
            yield from precisions(inner)


@pytest.mark.slow
def test_every_product_asks_for_full_precision(case):
    """An accelerator would otherwise use TF32 or bfloat16."""

    def loss(value):
        trace = bc.run(case.build(value), observe(case), observed=np.arange(STEPS) != 2)
        return score(trace), plain(trace.outputs)

    program = jax.make_jaxpr(jax.value_and_grad(loss, has_aux=True))(0.3)
    assert set(precisions(program.jaxpr)) <= {(jax.lax.Precision.HIGHEST,) * 2}


@pytest.mark.slow
def test_one_compilation_per_shape_and_no_implicit_promotion(case, compilations):
    def work(value, seed):
        # The batch has the shape of the contract's own, so the compiler has its program already.
        models = [case.build(each) for each in (0.1, value, 0.6)]
        observations = observe(case, seed=seed)
        ragged = [cut(observations, slice(length)) for length in (3, STEPS, 2 + seed)]
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            bc.run_batch(models, ragged)
        bc.run(models[1], observations)

    work(0.3, 0)
    assert compilations
    compilations.clear()
    work(0.4, 1)
    assert not compilations


def layouts(value):
    def walk(node):
        if (
            isinstance(node, dict)
            and "object" in node
            and not node["object"][0].startswith("user.")
        ):
            yield " ".join([node["object"][0], *sorted(node["object"][1])])
        for part in (
            node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
        ):
            yield from walk(part)

    return set(walk(Encoder()(value)))


def test_saving_and_loading_continues_bit_for_bit(case, tmp_path):
    model, observations = case.build(0.3), observe(case)
    first = bc.run(model, cut(observations, slice(3)))
    bc.save(tmp_path / "saved", (model, state := first.state))
    assert layouts((model, first)) <= RELEASED, "saved files would no longer open: migrate them"
    loaded = bc.load(tmp_path / "saved", like=(case.build(0.6), None))
    traces = [
        bc.run(m, cut(observations, slice(3, None)), state=x) for m, x in ((model, state), loaded)
    ]
    jax.tree.map(np.testing.assert_array_equal, *traces)
