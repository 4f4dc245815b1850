import numpy as np
import pytest

import bayes_cortex as bc

pytestmark = pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")

TRUTH = bc.DeltaRule(0.3)
PLAIN = {"pooling": "complete", "response": bc.GaussianReport(0.1)}


@pytest.fixture(scope="module")
def trials():
    return bc.simulate(
        TRUTH, bc.tasks.coin(), response=PLAIN["response"], subjects=3, blocks=2, trials=15
    )


@pytest.mark.slow
def test_kfold_equals_refitting_without_each_block(trials):
    fits = {
        "wrong": bc.fit(bc.DeltaRule(0.3, initial=0.9), trials, method="mle"),
        "right": bc.fit(TRUTH, trials, method="mle"),
    }
    table = bc.compare(fits, folds=6)
    frame, scores = trials.to_frame(), {}
    for name, fit in fits.items():
        scores[name] = []
        for _, block in frame.groupby(["subject", "block"]):
            refit = bc.fit(fit.model, frame.drop(block.index), method="mle")
            scores[name].append(
                bc.log_likelihood(refit.model, block, response=refit.response).sum()
            )
    gaps = np.subtract(scores["wrong"], scores["right"])
    assert table.index.tolist() == ["right", "wrong"]
    expected = {
        "elpd": np.sum(scores["wrong"]),
        "elpd_diff": gaps.sum(),
        "se_diff": np.sqrt(6) * gaps.std(ddof=1),
        "se_diff_subjects": np.sqrt(3) * gaps.reshape(3, 2).sum(axis=1).std(ddof=1),
    }
    assert table.loc["wrong", list(expected)].to_dict() == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_loo_agrees_with_leaving_blocks_out(trials):
    fit = bc.fit(TRUTH, trials, method="nuts", warmup=100, draws=300, **PLAIN)
    loo, exact = (bc.compare({"m": fit}, method=way, folds=6).loc["m"] for way in ("loo", "kfold"))
    assert loo["elpd"] == pytest.approx(exact["elpd"], abs=0.4)
    assert loo["elpd"] < fit.log_likelihood - 1


def test_loo_warns_when_a_block_decides_its_own_prediction(trials):
    frame = trials.to_frame()
    frame.loc[:14, "response"] += 0.8
    fit = bc.fit(TRUTH, frame, method="nuts", warmup=100, draws=300, **PLAIN)
    with pytest.warns(bc.FitWarning, match="Pareto k"):
        assert "unreliable" in bc.compare({"m": fit}).loc["m", "warning"]


def test_what_cannot_be_compared_is_refused(trials):
    fit = bc.fit(TRUTH, trials, method="mle")
    with pytest.raises(bc.InputError, match="different trials"):
        bc.compare({"a": fit, "b": bc.fit(TRUTH, bc.simulate(TRUTH, trials, seed=5), method="mle")})
    with pytest.raises(bc.InputError, match="needs draws"):
        bc.compare({"a": fit}, method="loo")
    with pytest.raises(bc.InputError, match="whole blocks"):
        bc.compare({"a": bc.fit(TRUTH, trials.to_frame()[:15], method="mle")})
