import jax
import numpy as np
import pytest

import bayes_cortex as bc
from bayes_cortex.engine import _scan

MODEL = bc.Overreaction(bc.tasks.urn(0.8), 0.2)


def test_one_sequence_is_shared_by_batched_parameters():
    traces = bc.run_batch(MODEL, [[0, 1, 1]], parameters={"gamma": [0.1, 0.5], "hazard": 0.3})
    for gamma, trace in zip([0.1, 0.5], traces, strict=True):
        alone = bc.run(bc.Overreaction(MODEL.world, gamma, 0.3), [0, 1, 1])
        np.testing.assert_allclose(trace.belief.log_probs, alone.belief.log_probs, rtol=1e-5)


@pytest.mark.parametrize("points", [3, 40])
def test_a_large_batch_in_chunks_equals_the_plain_loop(points, monkeypatch):
    model = bc.Bayes(bc.tasks.coin(points=points), 0.1)
    symbols = np.random.default_rng(0).integers(2, size=(5, 61))
    expected = jax.vmap(lambda row: bc.run(model, row))(symbols)
    monkeypatch.setattr(_scan, "_LARGE_BYTES", 0)
    traces = bc.run_batch(model, symbols)
    np.testing.assert_allclose(traces.belief.probs, expected.belief.probs, atol=1e-6)
    np.testing.assert_allclose(traces.surprise, expected.surprise, atol=1e-6)


def test_a_batch_resumes():
    first = bc.run_batch(MODEL, [[0, 1], [1]])
    second = bc.run_batch(MODEL, [[1], [0, 0]], state=first.state)
    whole = bc.run_batch(MODEL, [[0, 1, 1], [1, 0, 0]])
    np.testing.assert_allclose(second.belief.mean[:, -1], whole.belief.mean[:, -1], rtol=1e-5)


def test_empty_sequences_have_no_evidence():
    assert bc.run(MODEL, []).log_evidence == 0
    assert [len(trace) for trace in bc.run_batch(MODEL, [[], [1, 0]])] == [0, 2]


def test_a_frame_has_a_row_per_real_step():
    traces = bc.run_batch(bc.SurpriseReset(MODEL.world, 1.0), [[1], [1, 0]])
    frame = traces.to_frame()
    assert frame[["sequence", "step"]].to_numpy().tolist() == [[0, 0], [1, 0], [1, 1]]
    assert frame["gate"].tolist() == [0, 0, 1]
    assert frame["p_1"].tolist() == pytest.approx([0.8, 0.8, 0.2])
    assert "2 x 2 steps" in repr(traces)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bc.run(MODEL, [0, 2]), r"observations\[1\] is 2"),
        (lambda: bc.run(MODEL, [0, 1, -1]), r"observations\[2\] is -1"),
        (lambda: bc.run(MODEL, [2**32]), r"observations\[0\]"),
        (lambda: bc.run(MODEL, [0.5]), "whole numbers"),
        (lambda: bc.run(MODEL, [0, np.nan]), r"observations\[1\] is nan"),
        (lambda: bc.run(MODEL, ["heads"]), "numeric"),
        (lambda: bc.run(MODEL, 1), "steps"),
        (lambda: bc.run(MODEL, [[0.1, 0.2, 0.7]]), "one number per step and state"),
        (lambda: bc.run(MODEL, [[0.1, -0.2]]), "log_likelihood="),
        (lambda: bc.run(MODEL, [0, 1], mask=[True]), "mask has shape"),
        (lambda: bc.run(MODEL, [0, 1], observed=[2, 1]), r"observed\[0\]"),
        (lambda: bc.run(MODEL.world, [0]), "must be an Updater"),
        (lambda: bc.run(MODEL, [0], state=bc.run(bc.DeltaRule(0.1), [0]).state), "state does not"),
        (lambda: bc.run_batch(MODEL, [[0], [1, 3]]), r"observations\[1, 1\] is 3"),
        (lambda: bc.run_batch(MODEL, []), "empty"),
        (lambda: bc.run_batch(MODEL, [[0], [1]], parameters={"gamma": [0.1] * 3}), "one size"),
        (lambda: bc.run_batch(MODEL, [[0]], parameters={"gama": [0.1]}), "choose from.*gamma"),
        (lambda: bc.run_batch(MODEL, [[0]], parameters={"gamma": [2.0]}), r"gamma\[0\] is 2"),
        (lambda: bc.run_batch([MODEL, bc.DeltaRule(0.1)], [[0]]), "one type"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(bc.InputError, match=message):
        call()
