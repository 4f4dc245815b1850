"""What may be ranked, and when a ranking has a winner."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bayes_cortex as bc
from bayes_cortex.analysis._measure import DENSITY, PROBABILITY, measures
from bayes_cortex.analysis._verdict import Verdict, judged
from bayes_cortex.study._lay_out import study_of, trials_and_response
from tests.mine import Delta, StudentReport

pytestmark = pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")

REPORT = bc.GaussianReport(0.05)
MLE = {"method": "mle", "pooling": "complete", "starts": 1}


def ranking(gaps, blocks=1.0, subjects=1.0, warning="", counts=None):
    columns = {"rank": range(1, len(gaps) + 1), "elpd_diff": np.negative(gaps), "warning": warning}
    columns |= {"se_diff": blocks, "se_diff_subjects": subjects}
    return judged(
        pd.DataFrame(columns, list("abc")[: len(gaps)]), counts or {"subjects": 30, "blocks": 90}
    )


@pytest.mark.parametrize(
    ("table", "verdicts", "words"),
    [
        (ranking([0, 5, 9]), ["winner", "worse", "worse"], "a predicts better than b and c."),
        (ranking([0, np.inf], np.nan, np.nan), ["winner", "worse"], "better"),
        (ranking([0, 3.9], 0.1, 0.1), ["gap too small"], "lead over b is under 4"),
        (ranking([0, 5, 9], 1, [0, 2, 5]), ["worse", "within the error"], "lead over c is within"),
        (ranking([0, 9], 5, 1), ["within the error"], "margin"),
        (ranking([0, 30], 1, 10, counts={"subjects": 4}), ["within the error"], "margin"),
        (ranking([0, 33], 1, 10, counts={"subjects": 4}), ["winner", "worse"], "better"),
        (ranking([0, 900], counts={"blocks": 4}), ["too few blocks"], "fewer than 5 blocks"),
        (ranking([0, 900], counts={"subjects": 3, "blocks": 60}), ["too few subjects"], "4 sub"),
        (ranking([0, 900], warning=["", "failed"]), ["unreliable"], "scores of b are"),
        (ranking([0, 900], warning=["failed", ""]), ["unreliable", "no clear winner"], "of a are"),
    ],
)
def test_a_winner_needs_sound_fits_enough_units_and_a_wide_gap(table, verdicts, words):
    assert table["verdict"].tolist() == ["no clear winner", *verdicts][-len(table) :]
    found = Verdict.of(table)
    assert words in found.sentence
    assert bool(found.tied) == ("no clear winner" in found.sentence) == (verdicts[0] != "winner")


@pytest.fixture(scope="module")
def fits():
    trials = bc.simulate(
        bc.DeltaRule(0.3), bc.tasks.coin(), response=REPORT, subjects=5, blocks=2, trials=25
    )
    options = {"fixed": ["rate"], "response": REPORT, "method": "importance", "pooling": "none"}
    return {str(x): bc.fit(bc.DeltaRule(x), trials, **options) for x in (0.3, 0.1, 0.1001)}


def test_a_wide_lead_wins_and_a_steady_hair_does_not(fits):
    assert bc.compare(fits)["verdict"].tolist() == ["winner", "worse", "worse"]
    assert set(bc.compare(fits, by="subject")["best"]) == {"0.3"}
    close = {name: fits[name] for name in ("0.1", "0.1001")}
    assert bc.compare(close)["verdict"].tolist() == ["no clear winner", "gap too small"]
    assert bc.compare(close, by="subject")["best"].isna().all()
    assert "do not show that it is the commonest" in bc.select_models(close).sentence


@pytest.mark.parametrize("failed", ["0.3", "0.1"])
def test_failed_sampling_names_no_winner_anywhere(fits, failed):
    found = fits[failed]._posterior
    rows = found.diagnostics["rows"] * [1e-3, 1, 1]
    found = dataclasses.replace(found, diagnostics=found.diagnostics | {"rows": rows})
    fits = fits | {failed: dataclasses.replace(fits[failed], _posterior=found)}
    table, selection = bc.compare(fits), bc.select_models(fits)
    assert "winner" not in set(table["verdict"])
    assert table.loc[failed, "verdict"] == "unreliable"
    assert table["log_bayes_factor"].isna().sum() == (3 if failed == "0.3" else 1)
    assert bc.compare(fits, by="subject")["best"].isna().all()
    assert selection.best.empty
    assert selection.models["protected"].isna().all()
    assert "No model can be called the commonest" in str(selection)


def relaid(fit, model, trials, response):
    """The measure depends on the study alone, so it needs no new fit."""
    trials, response = trials_and_response(trials, response)
    target = dataclasses.replace(fit._target, likelihood=study_of(model, trials, response))
    return dataclasses.replace(fit, trials=trials, _target=target)


@pytest.fixture(scope="module")
def fit():
    trials = bc.simulate(bc.DeltaRule(0.3), bc.tasks.coin(), response=REPORT, blocks=2, trials=20)
    return bc.fit(bc.DeltaRule(0.3), trials, response=REPORT, **MLE)


class Normal(Delta):
    def step(self, probs, symbol):
        return probs, bc.Output(bc.Categorical(probs), -jax.scipy.stats.norm.logpdf(symbol, 0.5))


class Bernoulli(Delta):
    def step(self, probs, symbol):
        surprise = -symbol * jnp.log(probs[1]) - (1 - symbol) * jnp.log(probs[0])
        return probs, bc.Output(bc.Gaussian(probs[1:], jnp.eye(1)), surprise)


@pytest.mark.slow
def test_a_surprise_is_known_for_a_density_whatever_the_belief(fit):
    table = fit.trials.to_frame()[["block", "observation"]]
    urn, numbers = bc.Task("urn", table, validity=0.8), bc.Task("gaussian", table, noise=0.5)
    cases = [
        *((urn, urn.model(x), PROBABILITY) for x in ("bayes", "delta", "hgf")),
        *((numbers, numbers.model(x), DENSITY) for x in ("bayes", "kalman", "bcpnn", "hgf")),
        (urn, urn.model("filter"), DENSITY),
        (urn, Delta(0.2), PROBABILITY),
        (urn, Bernoulli(0.2), PROBABILITY),
        (urn, Normal(0.2), DENSITY),
    ]
    fits = [relaid(fit, model, task.trials, "evidence") for task, model, _ in cases]
    assert [measures(x) for x in fits] == [{"observation": x} for *_, x in cases]
    for call in (bc.compare, bc.select_models, bc.report):
        with pytest.raises(bc.InputError, match="'a' gives the column 'observation' a probability"):
            call({"a": fits[0], "b": fits[-1]})


class Rounded(StudentReport):
    def changed(self, drawn):
        return drawn.round(1)

    def distribution(self, *given):
        found = super().distribution(*given)
        found.sample = lambda key, draw=found.sample: self.changed(draw(key))
        return found


class Clipped(Rounded):
    def changed(self, drawn):
        return drawn.clip(0.3, 1)


@pytest.mark.parametrize(
    ("said", "response", "alike"),
    [
        (np.round, bc.SoftmaxChoice(), False),
        (np.asarray, bc.GaussianReport(0.1, stay=0.1), False),
        (np.asarray, bc.GaussianReport(0.1, log_odds=True), True),
        (lambda x: x.where(x < 0.7, 1), bc.GaussianReport(0.1, log_odds=True), False),
        (np.asarray, bc.GaussianReport(0.1, 0.5, df=4), True),
        (np.asarray, StudentReport(), True),
        (np.asarray, Rounded(), False),
        (np.asarray, Clipped(), False),
    ],
)
def test_a_report_is_ranked_only_against_other_densities(fit, said, response, alike):
    table = fit.trials.to_frame()
    table["response"] = said(table["response"].clip(0.01, 0.99))
    fits = {
        "a": relaid(fit, fit.model, table, REPORT),
        "b": relaid(fit, fit.model, table, response),
    }
    if alike:
        assert measures(fits["b"]) == {"response": DENSITY}
    else:
        with pytest.raises(bc.InputError, match="density cannot be ranked against a probability"):
            bc.compare(fits)
