import numpy as np
import pandas as pd
import pytest
from groupBMC.groupBMC import GroupBMC

import bayes_cortex as bc


@pytest.mark.parametrize("prior", [1.0, 1 / 3])
def test_it_agrees_with_groupbmc(prior):
    logs = np.random.default_rng(0).normal([0, 1, -1], 2, (15, 3)) - 500
    found = bc.select_models(pd.DataFrame(logs, columns=list("abc")), prior=prior)
    theirs = GroupBMC(logs.T, np.full(3, prior), tolerance=1e-10, max_iter=1000).get_result()
    np.testing.assert_allclose(found.models["frequency"], theirs.frequency_mean, atol=1e-3)
    np.testing.assert_allclose(found.models["exceedance"], theirs.exceedance_probability, atol=2e-3)
    if prior == 1 / 3:  # Its null hypothesis takes the prior counts for frequencies.
        np.testing.assert_allclose(
            found.models["protected"], theirs.protected_exceedance_probability, atol=2e-3
        )
    np.testing.assert_allclose(found.subjects, theirs.attribution.T, atol=1e-3)


def test_people_are_told_apart_by_their_model():
    models = {"even": bc.DeltaRule(0.1), "sure": bc.DeltaRule(0.1, 0.95)}
    tables = [
        bc.simulate(model, bc.tasks.coin(), subjects=2, blocks=3, trials=12).to_frame()
        for model in models.values()
    ]
    table = pd.concat(
        [x.assign(subject=name + x["subject"]) for name, x in zip(models, tables, strict=True)],
        ignore_index=True,
    )
    fits = {
        name: bc.fit(x, table, fixed="sigma", method="importance", pooling="none")
        for name, x in models.items()
    }
    found, ranking = bc.select_models(fits), bc.compare(fits)
    assert found.best.to_dict() == {x: x[:4] for x in table["subject"].unique()}
    gap = fits["even"].log_evidence - fits["sure"].log_evidence
    assert ranking["log_bayes_factor"]["even"] - ranking["log_bayes_factor"][
        "sure"
    ] == pytest.approx(gap)
    assert len(bc.plot.selection(found).patches) == 10
