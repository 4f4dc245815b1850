import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayes_cortex as bc
from tests.two_step import Hybrid, TwoChoices, TwoStep

pytestmark = pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")
CHANCES = ["p1", "p2", "p3", "p4"]


def schedule(subjects, steps=150):
    walk = np.random.default_rng(0).normal(0, 0.3, (subjects, steps, 4)).cumsum(axis=1)
    chances = pd.DataFrame(0.5 + 0.3 * np.sin(walk).reshape(-1, 4), columns=CHANCES)
    return chances.assign(subject=np.repeat(range(subjects), steps))


def plain_loop(table, rate, beta, weight, random=None):
    """Each row's log-likelihood; or with `random`, the rows with new choices and outcomes."""
    rows, terms = table.to_dict("records"), []
    for place, row in enumerate(rows):
        if not place or row["subject"] != rows[place - 1]["subject"]:
            own, later = np.zeros(2), np.zeros((2, 2))
        planned = 0.7 * later.max(axis=1) + 0.3 * later.max(axis=1)[::-1]
        firsts = special.softmax(beta * (weight * planned + (1 - weight) * own))
        seconds = special.softmax(beta * later, axis=1)
        if random:
            row["first"] = 1 + (random.random() < firsts[1])
            row["state"] = row["first"] if random.random() < 0.7 else 3 - row["first"]
            row["second"] = 1 + (random.random() < seconds[row["state"] - 1, 1])
            row["outcome"] = float(
                random.random() < row[f"p{2 * row['state'] + row['second'] - 2}"]
            )
        first, state, second = (row[x] - 1 for x in ("first", "state", "second"))
        terms.append(np.log(firsts[first] * seconds[state, second]))
        own[first] += rate * (row["outcome"] - own[first])
        later[state, second] += rate * (row["outcome"] - later[state, second])
    return pd.DataFrame(rows) if random else np.array(terms)


def stays(table):
    """The share of first choices that repeat, by the last outcome and its kind of transition."""
    last = table.groupby("subject").shift().dropna()
    repeats = table["first"][last.index] == last["first"]
    return repeats.groupby([last["outcome"], last["state"] == last["first"]]).mean().to_numpy()


@pytest.fixture(scope="module")
def played():
    return plain_loop(schedule(8), 0.4, 4.0, 0.6, np.random.default_rng(1))


def test_its_likelihood_is_a_plain_loops(played):
    found = bc.log_likelihood(Hybrid(0.3, 0.7), TwoStep(played))
    np.testing.assert_allclose(found, plain_loop(played, 0.3, 3.0, 0.7), 1e-4)


@pytest.mark.parametrize("weight", [0.0, 1.0])
def test_an_agent_that_learns_from_its_choices_is_simulated_as_a_plain_loop_does(weight):
    design = schedule(100)
    found = bc.simulate(Hybrid(0.6, weight), TwoStep(design), response=TwoChoices(6.0)).to_frame()
    expected = plain_loop(design, 0.6, 6.0, weight, np.random.default_rng(2))
    np.testing.assert_allclose(stays(found), stays(expected), atol=0.04)
    assert (found["state"] == found["first"]).mean() == pytest.approx(0.7, abs=0.015)
    assert found["outcome"].mean() == pytest.approx(expected["outcome"].mean(), abs=0.02)
    rare_loss, loss, rare_win, win = stays(found)
    assert win > loss + 0.1
    assert (rare_win > rare_loss) == (weight == 0)


def test_it_is_read_fitted_checked_and_saved(played, tmp_path):
    played.rename(columns={"outcome": "reward"}).to_csv(tmp_path / "study.csv", index=False)
    trials = bc.read_trials(tmp_path / "study.csv", task=TwoStep, columns={"outcome": "reward"})
    fit = bc.fit(Hybrid(), trials, method="mle", starts=1)
    assert fit.parameters == pytest.approx({"rate": 0.4, "weight": 0.6, "beta": 4.0}, rel=0.3)
    assert fit.log_likelihood == pytest.approx(plain_loop(played, **fit.parameters).sum(), 1e-5)
    check = bc.posterior_predictive(fit, draws=50).summary()
    assert check.loc[["win_stay", "lose_shift"], "p"].between(0.01, 0.99).all()
    assert {"predicted", "predicted_second", "belief_5"} <= set(fit.to_frame())

    bc.save(tmp_path / "fit", fit)
    again = bc.load(tmp_path / "fit", like=(Hybrid, TwoChoices, TwoStep))
    assert (again.parameters, again.log_likelihood) == (fit.parameters, fit.log_likelihood)
    with pytest.raises(bc.InputError, match="your own 'TwoStep'"):
        bc.load(tmp_path / "fit", like=(Hybrid, TwoChoices))


def test_its_faults_are_named(played):
    with pytest.raises(bc.InputError, match=r"row 3, column 'state'.*labels \[1, 2\]"):
        bc.log_likelihood(
            Hybrid(), TwoStep(played.assign(state=played["state"].mask(played.index == 3, 0)))
        )
    with pytest.raises(bc.InputError, match="no column 'p4'"):
        bc.simulate(Hybrid(), TwoStep(played.drop(columns="p4")))
    with pytest.raises(bc.InputError, match="no column 'second'"):
        TwoStep(played.drop(columns="second"))
    with pytest.raises(bc.InputError, match=r"one distribution for each of \['first', 'second'\]"):
        bc.log_likelihood(Hybrid(), TwoStep(played), response=bc.SoftmaxChoice())


def test_a_task_has_settings_draws_its_own_blocks_and_gets_the_built_in_models():
    class Drifting(bc.tasks.GaussianTask):
        speed: float = 1.0

        def draw(self, key, steps, hazard):
            return {"observation": self.speed * np.arange(steps)}

    task = Drifting(speed=2.0, noise=5, low=0, high=100)
    table = bc.simulate(task.model("delta", rate=1.0), task, trials=40, parameters={"sigma": 1e-3})
    np.testing.assert_allclose(table.to_frame()["response"], 2 * np.arange(40), atol=0.01)
    assert task.settings["speed"] == 2
    assert task.name == "Drifting"
    with pytest.raises(bc.InputError, match="validity=` belongs to `task='urn'`"):
        Drifting(validity=0.7)


def test_a_response_sees_covariates_and_the_trial_before():
    class Anchored(bc.Response):
        covariates = ("cue",)

        def distribution(self, reading, trial, previous):
            last = previous["response"] * previous.has("response")
            return bc.GaussianReport(1.0).distribution(reading + trial["cue"] + last, None, None)

    table = pd.DataFrame({"observation": 1, "Cue": [1, 2, 3, 4], "response": [0.5, 0.25, None, 1]})
    found = bc.log_likelihood(bc.DeltaRule(1.0), table, response=Anchored())
    errors = np.array([0.5 - 2, 0.25 - 3.5, np.nan, 1 - 5])
    np.testing.assert_allclose(found, np.nan_to_num(-(errors**2 + np.log(2 * np.pi)) / 2), 1e-5)
    with pytest.raises(bc.InputError, match=r"row 1, column 'Cue'.*empty"):
        bc.log_likelihood(bc.DeltaRule(1.0), table.assign(Cue=[1, None, 3, 4]), response=Anchored())


def test_a_formula_acts_on_the_trial_that_it_names(played):
    table = played[:30].assign(late=np.arange(30) == 20)
    given = {"formula": "weight ~ late", "parameters": {"weight:late": 2.0}}
    with_shift = bc.log_likelihood(Hybrid(), TwoStep(table.astype({"late": float})), **given)
    assert np.abs(with_shift - bc.log_likelihood(Hybrid(), TwoStep(table))).argmax() == 20


def test_a_second_choice_in_an_unknown_state_is_left_out(played):
    class Waiting(Hybrid):
        def skip(self, state, observation):
            return state, bc.Output(self.peek(state), np.float32(0))

    table = played[:30].assign(state=played["state"][:29])
    found, without = (
        bc.log_likelihood(Waiting(), TwoStep(x))[-1]
        for x in (table, table.assign(second=played["second"][:29]))
    )
    assert found == without < 0


def test_a_design_that_nobody_played_has_no_distribution():
    with pytest.raises(bc.InputError, match=r"bc\.simulate"):
        bc.distribution(Hybrid(), TwoStep(schedule(1)))


def test_covariates_are_needed_where_a_response_is_and_may_be_the_tasks_labels():
    class Cued(bc.GaussianReport):
        covariates = ("cue", "observation")

    table = pd.DataFrame({"observation": list("aba"), "response": ["a", None, "b"]})
    table = table.assign(cue=[1, None, 2])

    class Guess(bc.SoftmaxChoice):
        covariates = Cued.covariates

    task = bc.Task("symbols", table)
    found = bc.log_likelihood(task.model("counts"), task, response=Guess())
    np.testing.assert_allclose(found, bc.log_likelihood(task.model("counts"), task))
    table = pd.DataFrame({"observation": [1, None], "response": [0.5, 0.5], "cue": [1, None]})
    with pytest.raises(bc.InputError, match="row 1, column 'cue'"):
        bc.log_likelihood(bc.DeltaRule(0.3), table, response=Cued())
