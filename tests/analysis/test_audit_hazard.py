"""An audit that is not told the hazard, and one of means that hide carried noise."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayes_cortex as bc
from bayes_cortex.analysis._audit_hazard import hazard_of
from tests.cli.test_commands import command as command

PEOPLE, BLOCKS, STEPS, POINTS = 20, 4, 30, 6
BIASES = np.asarray(bc.tasks.coin(points=POINTS).values, float)


def study(seed, hazard=0.05, shared=False, weight=1.0, carried=0.0, slider=0.04):
    """People who know the hazard, and are exact Bayesians if the prior's `weight` is 1."""
    random, size = np.random.default_rng(seed), PEOPLE * BLOCKS
    subject, block = np.divmod(np.arange(size), BLOCKS)
    bias, belief, rows = random.choice(BIASES, size), np.full((size, POINTS), 1 / POINTS), []
    for trial in range(STEPS):
        bias = np.where(random.random(size) < hazard, random.choice(BIASES, size), bias)
        seen = (random.random(size) < bias)[block if shared else slice(None)]
        logs = weight * np.log((1 - hazard) * belief + hazard / POINTS)
        logs += np.log(np.where(seen[:, None], BIASES, 1 - BIASES))
        belief = special.softmax(logs + random.normal(0, carried, (size, 1)) * BIASES, axis=1)
        columns = {"subject": subject, "block": block, "trial": trial, "observation": 1 * seen}
        rows.append(pd.DataFrame(columns | {"response": random.normal(belief @ BIASES, slider)}))
    return pd.concat(rows, ignore_index=True)


def coin(table):
    return bc.Task("coin", table, points=POINTS)


def holds(found, name, truth):
    return found.summary().loc[name, "lower"] <= truth <= found.summary().loc[name, "upper"]


def test_copies_of_a_sequence_add_nothing_about_the_hazard():
    def interval(table):
        task = coin(table)
        return np.array(hazard_of(task.model("bayes"), task.trials, 0.95))

    table = study(0, shared=True)
    one = interval(table[table.subject == 0])
    mirrored = table.assign(observation=table.observation ^ (table.subject % 2))
    for copies in (table, mirrored, table[table.trial < STEPS - table.subject % 2]):
        np.testing.assert_allclose(interval(copies), one, rtol=0.3, atol=0.01)
    _, lower, upper = interval(study(0))
    assert lower < 0.05 < upper < lower + np.ptp(one) / 3


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "hazard"), [(1, 0.05), (2, 0.05), (3, 0.0)])
def test_exact_bayesians_who_saw_the_same_sequences_are_not_said_to_misweigh(seed, hazard):
    found = bc.audit(coin(study(seed, hazard, shared=True)))
    assert all(holds(found, *x) for x in [("prior_weight", 1), ("evidence_weight", 1)])
    assert holds(found, "hazard", hazard)
    assert "weight" not in found.sentence
    assert "react" not in found.sentence
    own = found.by_subject()
    assert ((own.prior_weight_lower < 1) & (own.prior_weight_upper > 1)).sum() >= PEOPLE - 2


@pytest.mark.slow
def test_the_command_finds_forgetting_and_reports_the_hazard(command):
    study(4, weight=0.7).to_csv("in.csv", index=False)
    report = json.loads(command(f"audit in.csv --task coin --points {POINTS} --json")[1])
    assert report["prior_weight_lower"] < 0.7 < report["prior_weight_upper"] < 0.9
    assert report["hazard"] == pytest.approx(0.05, abs=0.03)
    assert "underweight the prior" in report["sentence"]
    assert "allow for any hazard from" in report["sentence"]


@pytest.mark.slow
def test_an_urn_is_fixed_even_if_its_beads_suggest_otherwise():
    task = bc.Task("urn", study(5, hazard=0.3), validity=0.9)
    found = bc.audit(task)
    pd.testing.assert_frame_equal(found.summary(), bc.audit(task, bc.Bayes(task.world)).summary())


@pytest.mark.slow
def test_observations_that_leave_the_weights_open_are_refused():
    with pytest.raises(bc.InputError, match=r"any hazard from .* `hazard=`"):
        bc.audit(coin(study(6, hazard=0.7, shared=True, slider=0.1)))
    with pytest.raises(bc.InputError, match="without a reference"):
        bc.audit(study(6))
    with pytest.raises(bc.InputError, match="give `noise=`, `high=` from your design"):
        bc.audit(bc.Task("gaussian", study(6).assign(observation=lambda x: x.response), low=0))


@pytest.mark.slow
def test_intervals_hold_when_a_mean_hides_carried_noise():
    noisy, plain = (
        bc.audit(task := coin(study(7, carried=x, slider=0.02)), task.model("bayes", hazard=0.05))
        for x in (2.0, 0.0)
    )
    assert noisy.prior_weight < 0.98
    for name, truth in {"prior_weight": 1, "evidence_weight": 1, "implied_gamma": 0}.items():
        assert holds(noisy, name, truth)
        assert np.ptp(plain.summary().loc[name]) < 0.05
