"""The same calls on a model of every family: devices, export and inference."""

import re

import jax
import numpy as np
import pytest

import bayes_cortex as bc
from bayes_cortex.engine import _run
from tests.catalogue import CASES, FAMILIES, RULE
from tests.test_conformance import assert_close, cut, observe, plain, score

pytestmark = pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")
COLLECTIVE = re.compile("all-reduce|all-gather|all-to-all|collective-|reduce-scatter")


@pytest.fixture(params=FAMILIES, scope="module")
def case(request, free_programs):
    yield CASES[FAMILIES[request.param]]
    free_programs()


def stacked(case, size):
    return jax.tree.map(lambda *x: np.stack(x), *(observe(case, seed=i) for i in range(size)))


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FAMILIES.values(), "column", "pc-cla", "bayesian-column"])
def test_step_run_and_gradient_lower_for_accelerators(name):
    case = CASES[name]
    observations = observe(case)

    def everything(value):
        model = case.build(value)
        step = model.step(model.init(jax.random.key(0)), cut(observations, 0))[1].surprise
        return step, jax.value_and_grad(lambda x: score(bc.run(case.build(x), observations)))(value)

    text = jax.export.export(jax.jit(everything), platforms=["cuda", "tpu"])(0.3).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search("callback|stablehlo.send|lapack", text)


@pytest.mark.slow
def test_four_devices_equal_one_and_never_talk(case, monkeypatch):
    model, batch, programs = case.build(0.3), stacked(case, 5), []
    expected = [bc.run(model, cut(batch, row)) for row in range(5)]

    def spy(function):
        def call(*arguments):
            programs.append(function.lower(*arguments).compile().as_text())
            return function(*arguments)

        return call

    for name in ("_begin", "_finish"):
        monkeypatch.setattr(_run, name, spy(getattr(_run, name)))
    for found, alone in zip(bc.run_batch(model, batch, devices=4), expected, strict=True):
        assert_close((plain(found.outputs), found.state), (plain(alone.outputs), alone.state))
    assert all("num_partitions=4" in text for text in programs[1::2])
    assert programs
    assert not any(map(COLLECTIVE.search, programs))


@pytest.mark.slow
def test_an_export_takes_any_batch_size(case):
    model, batch = case.build(0.3), stacked(case, 3)
    exported = jax.export.deserialize(bc.export(model, observe(case), keep=()).serialize())
    fields = (
        batch
        if isinstance(batch, np.ndarray)
        else {name: value for name, value in vars(batch).items() if value is not None}
    )
    assert_close(exported.call(fields)["surprise"][2], bc.run(model, cut(batch, 2)).surprise)


@pytest.mark.slow
def test_fit_compare_and_audit_on_the_observations_alone(case):
    batch, model = stacked(case, 2), case.build(0.3)
    if isinstance(batch, bc.column.Touches):  # Random touches would be impossible.
        batch = bc.tasks.touches(model.objects, episodes=2, steps=6).touches
    if isinstance(model, bc.sequence.SequenceMemory):  # Patterns have no probability.
        with pytest.raises(bc.InputError, match="needs a surprise that is a probability"):
            bc.fit(model, batch, ["bias.active"], method="search")
        encoder, region = (
            bc.sequence.Categories(4, 12, 3),
            bc.sequence.Region(cells=2, segments=RULE),
        )
        model, batch = (
            bc.sequence.SequenceMemory(encoder, region, bias=model.bias),
            batch.argmax(-1),
        )
    free = {"Column": ["thresholds.location"], "SequenceMemory": ["bias.active"]}.get(
        type(model).__name__
    )
    fit = bc.fit(model, batch, free, method="search" if not case.smooth else "map", starts=1)
    traces = [bc.run(each, cut(batch, row)) for each in (fit.model, model) for row in range(2)]
    assert fit.log_likelihood == pytest.approx(
        sum(float(x.log_evidence) for x in traces[:2]), rel=1e-4
    )
    assert np.isfinite(bc.compare({"only": fit}, folds=2).loc["only", "elpd"])
    distance = bc.audit(traces[0], traces[2]).summary().loc["total_variation", "estimate"]
    assert (distance > 0) == case.smooth
