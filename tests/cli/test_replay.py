"""`run --load` of a fit, on subjects and levels that it has not all seen."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import bayes_cortex as bc
from tests.cli.test_commands import command as command

pytestmark = pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")
RATES, DRUGS = [0.1, 0.15, 0.6, 0.7, 0.4], list("aabbb")


def saved(**options):
    """Write all five subjects, and a fit of the first four."""
    model, response = bc.DeltaRule(0.2), bc.GaussianReport(0.02)
    shape = {"subjects": 5, "trials": 20, "parameters": {"rate": RATES}}
    table = bc.simulate(model, bc.tasks.urn(0.7), response=response, **shape).to_frame()
    table = table.assign(drug=np.repeat(DRUGS, 20))
    table.to_csv("all.csv", index=False)
    known = table[table["subject"] != "s5"]
    fit = bc.fit(model, known, response=response, fixed=["sigma"], method="map", **options)
    bc.save("fit", fit)
    return fit


def rates():
    return pd.read_csv("out.csv").groupby("subject")["learning_rate"].median().tolist()


@pytest.mark.slow
def test_a_new_subject_gets_the_values_of_the_group_and_the_others_keep_their_own(command):
    found = saved(pooling="partial", formula="rate ~ drug").parameters
    status, out, _ = command("run all.csv --load fit --out out.csv")
    assert (status, "group's values: subject s5" in out) == (0, True)
    of_group = expit(logit(found["rate_group"]) + found["rate:drug[b]"])
    assert rates() == pytest.approx([*found["rate"], of_group], 1e-3)


def test_without_a_group_what_the_fit_has_not_seen_is_refused(command):
    own = saved(pooling="none", by={"rate": "drug"}).parameters["rate"]
    table = pd.read_csv("all.csv").query("subject != 's5'")
    table.assign(drug="a").to_csv("crossed.csv", index=False)
    table.assign(drug="c").to_csv("other.csv", index=False)
    np.save("in.npy", [0, 1, 1])
    for file, cause in {
        "all.csv": "the fit has no subject s5",
        "crossed.csv": "subject s3 never met drug=a",
        "other.csv": "no value for the level 'c'",
        "in.npy": "differ by subject or condition",
    }.items():
        status, _, err = command(f"run {file} --load fit --out out.csv")
        assert (status, cause in err) == (2, True)
    assert command("run all.csv --where subject!=s5 --load fit --out out.csv")[0] == 0
    assert rates() == pytest.approx(np.nanmax(own, axis=1), 1e-3)
