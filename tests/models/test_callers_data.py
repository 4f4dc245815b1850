"""Masked arrays, pandas objects, and arrays that their owner changes later."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import bayes_cortex as bc
from tests.catalogue import CASES, FAMILIES

F, H = bc.filtering, bc.hierarchy
MODEL = bc.Bayes(bc.tasks.coin(points=3), 0.1)
SEEN = np.array([1, 0, 1, 0, 0, 1], bool)
FLIPS = np.array([1, 9, 0, 9, 9, 1])


def assert_same(first, second):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-5, 1e-5), first, second)


def masked(leaf):
    return np.ma.array(leaf, mask=np.broadcast_to(~SEEN, leaf.T.shape).T)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FAMILIES.values(), "kalman", "bayes-actions"])
def test_a_masked_step_is_unobserved(name):
    model, plain = CASES[name].build(0.3), CASES[name].observe(np.random.default_rng(0), 6)
    if isinstance(plain, np.ndarray):
        hidden = masked(plain)
    elif isinstance(plain, bc.Evidence):
        hidden = bc.Evidence(likelihood=masked(plain.likelihood), action=plain.action)
    else:
        hidden = dataclasses.replace(plain, features=masked(plain.features))
    assert_same(bc.run(model, hidden).outputs, bc.run(model, plain, observed=SEEN).outputs)


@pytest.mark.parametrize(
    "flips",
    [
        masked(FLIPS),
        list(masked(FLIPS)),
        pd.Series(FLIPS, dtype="Int64").where(SEEN),
        pd.Series(FLIPS == 1, dtype="boolean").where(SEEN),
        pd.Series(pd.Categorical.from_codes(np.where(SEEN, 1 - FLIPS, -1), [1, 0])),
    ],
    ids=["masked", "list", "nullable", "boolean", "categorical"],
)
def test_every_way_to_run_reads_the_gaps(flips):
    expected = bc.run(MODEL, FLIPS, observed=SEEN).surprise
    assert_same(bc.run(MODEL, flips).surprise, expected)
    assert_same(next(bc.stream(MODEL, [flips])).surprise, expected)
    assert_same(bc.run_batch(MODEL, [[1], flips]).surprise[1], expected)
    assert_same(MODEL.smooth(flips).probs, MODEL.smooth(FLIPS, observed=SEEN).probs)


def test_a_masked_channel_is_missing():
    data = np.ma.array([[1, 7], [0, 1]], mask=[[0, 1], [0, 0]])
    gaps, model = np.array([[1, np.nan], [0, 1]]), F.Kalman(*[np.eye(2)] * 4)
    network = H.Network(H.Node([0, 1], coincidences=[[0, 1], [1, 0]]), noise=0.1)
    for use in (
        model.smooth,
        lambda x: bc.run(model, x).outputs,
        lambda x: H.log_evidence(network, x),
    ):
        assert_same(use(data), use(gaps))


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda x: bc.World(x), r"prior\[1\]"),
        (lambda x: bc.Evidence([0, 1], action=x), r"action\[1\]"),
        (lambda x: F.Samples([0, 1], x), r"causes\[1\]"),
        (lambda x: bc.run(MODEL, [0, 1], mask=x), r"mask\[1\]"),
        (lambda x: H.Learner([H.Layer()]).fit(x), r"sequences\[1\]"),
    ],
)
def test_a_mask_that_can_mean_nothing_is_refused(build, name):
    with pytest.raises(bc.InputError, match=f"{name} is masked"):
        build(np.ma.array([1, 0], mask=[0, 1]))


def test_tables_are_matched_by_their_labels():
    prior = pd.Series({"wet": 0.3, "dry": 0.7})
    emission = pd.DataFrame([[0.1, 0.9], [0.8, 0.2]], ["dry", "wet"], [1, 0])
    assert_same(bc.World(prior, emission), bc.World([0.3, 0.7], [[0.2, 0.8], [0.9, 0.1]]))
    assert_same(bc.DeltaRule(0.1, pd.Series({1: 0.8, 0: 0.2})).initial, np.array([0.2, 0.8]))
    table = pd.DataFrame(np.diag([1.0, 2]), prior.index, prior.index)
    model = F.Kalman(table, np.eye(2), table[::-1], np.eye(2), mean=prior[::-1])
    assert_same((model.process_cov, model.mean), (table.to_numpy(), prior.to_numpy()))
    with pytest.raises(bc.InputError, match="emission labels its states"):
        bc.World(prior, emission.rename(index={"dry": "arid"}))


def test_series_of_steps_are_matched_by_their_labels_and_keep_their_order():
    flips, seen = pd.Series(FLIPS, [5, 3, 1, 0, 2, 4]), pd.Series(SEEN, [5, 3, 1, 0, 2, 4])
    expected = bc.run(MODEL, FLIPS, observed=SEEN).surprise
    assert_same(bc.run(MODEL, flips, observed=seen.sort_index()).surprise, expected)
    assert_same(bc.Evidence(flips, action=flips.sort_index()).action, FLIPS)


def test_named_likelihoods_are_not_read_by_position_in_silence():
    with pytest.warns(UserWarning, match="states have no names"):
        bc.run(MODEL, pd.DataFrame([[0.1, 0.2, 0.3]], columns=list("abc")))


class Holder(bc.Updater):
    table: np.ndarray = bc.parameter()
    init = step = None


@pytest.mark.parametrize(
    "build",
    [
        lambda x: bc.World(x[0], x, x, values=x[1]),
        lambda x: bc.Evidence(likelihood=x),
        lambda x: F.Kalman(x, x, x, x),
        lambda x: F.Samples(x, x),
        lambda x: H.Timed(x),
        lambda x: H.Network(H.Node(x, patterns=x), x[0]),
        lambda x: bc.sequence.Stream(x),
        lambda x: bc.column.Touches(x, x),
        Holder,
    ],
)
def test_a_later_change_to_an_array_changes_nothing(build):
    room = np.zeros(20, np.float32)
    start = next(i for i in range(16) if room[i:].ctypes.data % 64 == 0)  # JAX would share this.
    table = room[start : start + 4].reshape(2, 2)
    table[:] = [[0.75, 0.25], [0.25, 0.75]]
    built, expected = build(table), build(table.copy())
    table[:] = 0
    assert_same(built, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "kalman",
        "detector",
        "generalized-filter",
        "hierarchy",
        "pc-cla",
        "similarity",
        "bayesian-column",
        "binary-column",
        "sequence-relaxed",
    ],
)
def test_every_floating_field_declares_its_range(name):
    def undeclared(node):
        if isinstance(node, tuple | list):
            for part in node:
                yield from undeclared(part)
        for field in dataclasses.fields(node) if isinstance(node, eqx.Module) else ():
            value = getattr(node, field.name)
            if not field.name.startswith("_") and "support" not in field.metadata:
                yield from [field.name] if eqx.is_inexact_array(value) else undeclared(value)

    assert not list(undeclared(CASES[name].build(0.3)))
