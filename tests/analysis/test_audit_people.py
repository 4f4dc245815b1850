"""The audit of noisy reports, on simulated people. Studies share a shape, and so a compilation."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayes_cortex as bc

URN, COIN = bc.tasks.urn(0.7), bc.tasks.coin(points=6)
BLOCKS, STEPS = 400, 16


def people(world, weights=(0.8, 1.4), gamma=0.0, hazard=0.0, carried=0.0, noise=0.0):
    """Observations, and the beliefs that are reported with noise on the log scale."""
    random = np.random.default_rng(5)
    emission, states = np.asarray(world.emission, float), world.states
    chance = emission[random.integers(states, size=(BLOCKS, 1)), 1]
    seen = (random.random((BLOCKS, STEPS)) < chance).astype(int)
    belief, said = np.full((BLOCKS, states), 1 / states), []
    for likelihood in emission.T[seen.T]:
        belief = ((1 - hazard) * belief + hazard / states) ** weights[0] * likelihood ** weights[1]
        belief, bare = (x / x.sum(axis=1, keepdims=True) for x in (belief, likelihood))
        logs = np.log((1 - gamma) * belief + gamma * bare) + random.normal(0, carried, belief.shape)
        belief = special.softmax(logs, axis=1)
        said.append(special.softmax(logs + random.normal(0, noise, belief.shape), axis=1))
    return seen, np.stack(said, axis=1)


def table(seen, said):
    block, trial = np.indices(seen.shape).reshape(2, -1)
    columns = {"subject": block // 20, "block": block, "trial": trial}
    return pd.DataFrame(columns | {"observation": seen.ravel(), "response": said.ravel()})


def slid(said, sd):
    return (said + np.random.default_rng(6).normal(0, sd, said.shape)).clip(0, 1)


def assert_weights(found, weights=(0.8, 1.4)):
    np.testing.assert_allclose([found.prior_weight, found.evidence_weight], weights, atol=0.05)


NOISES = [{"noise": 0.4}, {"carried": 0.4}, {"noise": 0.3, "carried": 0.3}]


@pytest.mark.slow
@pytest.mark.parametrize("hazard", [0.0, 0.15])
@pytest.mark.parametrize("noise", NOISES, ids="+".join)
def test_weights_and_gamma_under_each_kind_of_noise(noise, hazard):
    seen, said = people(URN, hazard=hazard, **noise)
    exact = bc.run_batch(bc.Bayes(URN, hazard), seen)
    assert_weights(bc.audit(said, exact))
    found = bc.audit(people(URN, (1, 1), 0.3, hazard, **noise)[1], exact)
    assert found.implied_gamma == pytest.approx(0.3, abs=0.03)
    assert "overreact" in found.sentence


def test_noisy_bayesians_are_not_said_to_misweigh():
    seen, said = people(URN, (1, 1), noise=0.6)
    found = bc.audit(said, bc.run_batch(bc.Bayes(URN), seen))
    assert_weights(found, (1, 1))
    assert abs(found.implied_gamma) < 0.01
    assert "weight" not in found.sentence
    assert "react" not in found.sentence


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES, ids="+".join)
def test_whole_beliefs_over_many_states_with_gaps(noise):
    seen, said = people(COIN, hazard=0.1, **noise)
    said[np.random.default_rng(0).random(seen.shape) < 0.2] = np.nan
    assert_weights(bc.audit(said, bc.run_batch(bc.Bayes(COIN, 0.1), seen)))


@pytest.mark.parametrize(
    "slider",
    [
        lambda p: p.round(1),
        lambda p: slid(p, 0.08),
        lambda p: np.where(abs(p - 0.5) > 0.45, p.round(), p),
    ],
    ids=["rounded", "clipped", "saturated"],
)
def test_reports_of_0_and_1_are_censored_and_counted(slider):
    seen, said = people(URN, carried=0.25)
    said = slider(said[..., 1])
    found = bc.audit(np.stack([1 - said, said], axis=-1), bc.run_batch(bc.Bayes(URN), seen))
    assert_weights(found)
    count = np.isin(said, [0, 1]).sum()
    assert found.treated == {"censored": count}
    assert f"{count} steps (censored)" in str(found)


def test_evidence_that_moves_nothing_determines_no_weight():
    seen, said = people(URN, carried=0.4)
    found = bc.audit(said, bc.run_batch(bc.Bayes(bc.tasks.urn(0.5)), seen))
    assert np.isnan([found.prior_weight, found.evidence_weight]).all()


@pytest.mark.slow
def test_a_given_likelihood_leaves_the_first_prior_unknown():
    seen, said = people(URN, noise=0.4)
    found = bc.audit(said, said, likelihood=np.asarray(URN.emission).T[seen])
    assert_weights(found)
    assert found.treated == {"no_prior": BLOCKS}


def test_each_subject_of_a_ragged_shuffled_study_has_their_own_weights(tmp_path):
    seen, first = people(URN, noise=0.3)
    second = people(URN, (1, 0.6), carried=0.2)[1]
    study = table(seen, np.concatenate([first[:200], second[200:]])[..., 1])
    study = study[study.trial < STEPS - study.block % 3].sample(frac=1, random_state=0)
    study["response"] = study.response.mask((study.trial == 4) | (study.subject == 19))
    found = bc.audit(study, bc.Bayes(URN))
    assert found.left_out == {"missing": study.response.isna().sum()}
    own = found.by_subject().sort_index()
    assert own.loc[19].isna().sum() == 9
    truth = np.repeat([1.4, 0.6], 10)[:19]
    np.testing.assert_allclose(own.evidence_weight[:19], truth, atol=0.15)
    lower, upper = own.evidence_weight_lower[:19], own.evidence_weight_upper[:19]
    assert ((lower < truth) & (truth < upper)).sum() >= 16
    bc.save(tmp_path / "audit", found)
    again = bc.load(tmp_path / "audit")
    pd.testing.assert_frame_equal(again.by_subject(), found.by_subject())
    assert str(again) == str(found)


@pytest.mark.slow
@pytest.mark.parametrize("carried", [0.0, 0.2])
def test_reported_means_in_any_unit(carried):
    values, found = np.asarray(COIN.values), []
    seen, said = people(COIN, hazard=0.1, carried=carried)
    said = slid(said @ values, 0.03)
    for unit in (1e3, 1e-3):
        world = bc.World(COIN.prior, COIN.emission, values=unit * values - 7 * unit)
        found.append(bc.audit(table(seen, unit * said - 7 * unit), bc.Bayes(world, 0.1)))
    assert_weights(found[0])
    assert found[0].evidence_weight == pytest.approx(found[1].evidence_weight, abs=1e-3)
    assert list(found[0].to_frame()) == ["sequence", "step", "error"]
    assert "underweight the prior" in found[0].sentence
    said = slid(people(COIN, (1, 1), 0.3, 0.1, carried)[1] @ values, 0.03)
    found = bc.audit(table(seen, said), bc.Bayes(COIN, 0.1))
    assert found.implied_gamma == pytest.approx(0.3, abs=0.04)


@pytest.mark.parametrize(
    ("responses", "model", "message"),
    [
        ([0, 1, 1], bc.Bayes(URN), "choices .*grether"),
        ([20, 55, 70], bc.Bayes(URN), "row 0, column 'response'"),
        (
            [2, 550, 7],
            bc.Bayes(bc.World(COIN.prior, COIN.emission, values=range(6))),
            "row 1.* rescale",
        ),
        ([0.2, 0.5, 0.7], bc.DeltaRule(0.1), "updater over a World"),
        ([0.2, 0.5, 0.7], bc.Bayes(bc.World(COIN.prior, COIN.emission)), "needs values="),
    ],
)
def test_trials_that_cannot_be_audited_are_refused(responses, model, message):
    with pytest.raises(bc.InputError, match=message):
        bc.audit(pd.DataFrame({"observation": [0, 1, 1], "response": responses}), model)
