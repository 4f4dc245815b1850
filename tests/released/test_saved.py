"""Files that a release saved, with what it computed from them."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from safetensors import safe_open

import bayes_cortex as bc
from bayes_cortex.storage._codec import Encoder

SAVED = Path(__file__).parents[1] / "saved"


@pytest.mark.parametrize("file", sorted(SAVED.glob("*/model-*")), ids=lambda file: file.stem)
def test_models_continue(file):
    saved = bc.load(file)
    trace = bc.run(saved["model"], saved["observations"], state=saved["state"])
    if file.match("format-1/model-filtering.*"):
        # That release's surprise came from one step's curvature, which is no forecast.
        assert np.isfinite(trace.surprise).all()
        return
    np.testing.assert_allclose(trace.surprise, saved["surprise"], 2e-5, 2e-5, equal_nan=False)


@pytest.mark.parametrize("file", sorted(SAVED.glob("*/fit*")), ids=lambda file: file.stem)
def test_fits_give_their_estimates(file):
    found = bc.load(file)
    for saved in [found] if "fit" in found else found.values():
        # ArviZ 0.x and 1.x define the tail's effective size differently.
        tables = (
            x.drop(columns="ess_tail", errors="ignore")
            for x in (saved["fit"].summary(), saved["summary"])
        )
        pd.testing.assert_frame_equal(*tables, rtol=1e-4)
        assert saved["fit"].log_likelihood == pytest.approx(saved["log_likelihood"], rel=1e-4)


@pytest.mark.parametrize("file", sorted(SAVED.glob("*/results.*")))
def test_other_results_give_their_tables(file):
    for saved in bc.load(file).values():
        pd.testing.assert_frame_equal(saved["result"].to_frame(), saved["frame"], rtol=1e-5)
        assert repr(saved["result"])


@pytest.mark.parametrize("file", sorted(SAVED.glob("*/studies.*")), ids=lambda x: x.parent.name)
def test_tasks_and_fits_with_formulas_open_whole(file):
    """The file has fits, their results when they were saved, and other objects."""
    fits, others, results = map(bc.load(file).get, "FOS")
    for name, (summary, log_likelihood, frame, warnings) in results.items():
        pd.testing.assert_frame_equal(fits[name].summary(), summary, rtol=1e-4)
        assert fits[name].log_likelihood == pytest.approx(log_likelihood, rel=1e-5)
        columns = [*frame.filter(like="predicted"), "log_likelihood", "belief", "surprise"]
        np.testing.assert_allclose(fits[name].to_frame()[columns], frame[columns], 1e-4, 1e-5)
        assert len(fits[name].warnings) == len(warnings)
    assert others["g"].settings["noise"] == "sd"
    assert others["b"].settings["start"] == 0
    model = others["urn task"].model("bayes")
    terms = (bc.log_likelihood(model, others[x]) for x in ("urn task", "urn trials"))
    np.testing.assert_array_equal(*terms)


def test_a_fit_is_saved_as_public_objects_alone():
    with safe_open(SAVED / "format-5" / "studies.safetensors", "np") as file:
        old = set(re.findall(r'"object":\["([\w.]+)"', file.metadata()["structure"]))
    fit = bc.load(SAVED / "format-5" / "studies.safetensors")["F"]["b"]
    new = set(re.findall(r'"object": \["([\w.]+)"', json.dumps(Encoder()(fit))))
    assert "inference.Fit" in new <= old
    names = [x.partition(".")[2] for x in new if not x.startswith("updating.")]
    assert all(hasattr(bc, x) or hasattr(bc.tasks, x) for x in names)


def test_a_classifier_and_a_learner_give_what_they_gave_and_learn_on():
    saved = bc.load(SAVED / "format-1" / "learners.safetensors")
    classifier, images, learner = saved["classifier"], saved["images"], saved["learner"]
    np.testing.assert_allclose(classifier.predict_proba(images), saved["probabilities"], 1e-5)
    assert classifier.get_params()["memorised"] == "movies"
    assert len(classifier.partial_fit(np.ones((1, 4, 4)), ["full"]).classes_) == 3
    found = bc.hierarchy.log_evidence(learner.network, saved["symbols"])
    np.testing.assert_allclose(found, saved["log_evidence"], 1e-5)
    assert learner.fit_level(1).network.shape == (1, 1)


def test_a_saved_model_keeps_the_settings_that_it_had():
    memory = bc.load(SAVED / "format-1" / "model-sequence.safetensors")["model"]
    assert not memory.backoff
    assert not any(x.punctual or x.refractory for x in memory.regions)
