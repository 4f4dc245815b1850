import numpy as np
import pytest

import bayes_cortex as bc
from tests.mine import StudentReport

pytestmark = pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")


@pytest.mark.slow
def test_it_is_simulated_fitted_pooled_checked_compared_and_saved(tmp_path):
    model, size = bc.DeltaRule(0.3), {"subjects": 4, "blocks": 3, "trials": 200, "hazard": 0.1}
    trials = bc.simulate(model, bc.tasks.coin(), response=StudentReport(0.05, 3), **size)
    fit = bc.fit(bc.DeltaRule(0.1), trials, response=StudentReport(), method="map")
    assert fit.parameters == pytest.approx({"rate": 0.3, "sigma": 0.05, "df": 3}, rel=0.12)
    pooled = bc.fit(model, trials, response=StudentReport(), pooling="partial", method="map")
    assert pooled.parameters["df_group"] == pytest.approx(3, rel=0.2)
    assert 0.01 < bc.posterior_predictive(fit, draws=50).summary().loc["change", "p"] < 0.99
    normal = bc.fit(model, trials, method="map")
    assert bc.compare({"normal": normal, "own": fit}, folds=2).index[0] == "own"
    np.testing.assert_allclose(*(x.to_frame()["predicted"] for x in (fit, normal)), atol=0.1)

    bc.save(tmp_path / "fit", fit)
    assert bc.load(tmp_path / "fit", like=StudentReport).parameters == fit.parameters
    with pytest.raises(bc.InputError, match="your own 'StudentReport'"):
        bc.load(tmp_path / "fit")


def test_a_density_of_the_wrong_shape_is_refused():
    class Wide(StudentReport):
        def distribution(self, *given):
            return super().distribution(*given).expand([2])

    trials = bc.Trials.from_sequences([[1, 0]], [[0.6, 0.4]])
    with pytest.raises(bc.InputError, match=r"Wide.distribution must give .* one number"):
        bc.fit(bc.DeltaRule(0.3), trials, response=Wide(), method="map")


class Attentive(bc.GaussianReport):
    def recorded(self, table, column):
        return np.where(table.numbers("lapse") > 0, np.nan, table.numbers(column))


def test_a_saved_fit_leaves_out_the_responses_that_the_fit_did(tmp_path):
    table = bc.simulate(bc.DeltaRule(0.3), bc.tasks.coin(), trials=40).to_frame()
    table["lapse"] = np.arange(40) % 2
    fit = bc.fit(bc.DeltaRule(0.2), table, response=Attentive(), method="map", starts=1)
    bc.save(tmp_path / "fit", fit)
    assert bc.load(tmp_path / "fit", like=Attentive).log_likelihood == fit.log_likelihood
