"""The cloned model against enumeration, and its translations to and from a memory."""

import itertools

import numpy as np
import pytest

import bayes_cortex as bc
from benchmarks.papers.sources import SOURCES

S = bc.sequence
SYMBOLS, ACTIONS = np.array([0, 1, 1, 2, 0, 1, 2]), np.array([0, 1, 0, 0, 1, 1, 0])


def enumerated(model, symbols=SYMBOLS, actions=ACTIONS):
    """Every path through the clones, and its probability."""
    paths = np.array(list(itertools.product(range(model.clones), repeat=len(symbols))))
    paths += model.clones * symbols
    moves = np.asarray(model.transition)[actions[1:], paths[:, :-1], paths[:, 1:]]
    return paths, np.asarray(model.world.prior)[paths[:, 0]] * moves.prod(axis=1)


def test_inference_and_a_pass_of_learning_equal_enumeration(float64):
    model, seen = S.Cloned.random(3, 2, actions=2), bc.Evidence(SYMBOLS, action=ACTIONS)
    paths, chances = enumerated(model)
    assert bc.run(model, seen).log_evidence == pytest.approx(np.log(chances.sum()))
    posterior = chances / chances.sum()
    expected = np.einsum("p,pts->ts", posterior, np.eye(6)[paths])
    np.testing.assert_allclose(model.smooth(seen).probs, expected, atol=1e-12)
    np.testing.assert_array_equal(model.most_probable_path(seen), paths[chances.argmax()])

    for weights, options in [
        (posterior, {"passes": 1}),
        (chances == chances.max(), {"passes": 0, "refine": 1}),
    ]:
        counts = np.full((2, 6, 6), 0.1)
        np.add.at(counts, (ACTIONS[1:], paths[:, :-1], paths[:, 1:]), weights[:, None])
        found = model.learn(seen, pseudocount=0.1, **options).model.transition
        np.testing.assert_allclose(found, counts / counts.sum(axis=2, keepdims=True))


def test_em_never_lowers_the_evidence_of_ragged_sequences_with_gaps(float64):
    random, model = np.random.default_rng(0), S.Cloned.random(3, 3, seed=1)
    symbols, mask = random.integers(3, size=(2, 40)), np.arange(40) < [[40], [25]]
    observed = np.arange(80).reshape(2, 40) != 10
    found = model.learn(
        symbols, mask=mask, observed=observed, passes=30, pseudocount=0, tolerance=0
    )
    assert (np.diff(found.log_evidence) > 0).all()
    parts = [symbols[0, :10], symbols[0, 11:], symbols[1, :25]]
    assert found.log_evidence[0] == pytest.approx(bc.run_batch(model, parts).log_evidence.sum())


def test_samples_follow_the_transitions():
    model = S.Cloned(np.roll(np.eye(4), 1, axis=1), 2, prior=[0, 1, 0, 0])
    states, symbols = model.sample(0, 5)
    assert (states.tolist(), symbols.tolist()) == ([1, 2, 3, 0, 1], [0, 1, 1, 0, 0])


@pytest.mark.usefixtures("optimised")
def test_online_em_comes_close_to_the_source_and_hands_over_what_it_knows():
    symbols, best = SOURCES["second_order"](3, 3000)
    model = S.OnlineCloned(3)
    trace = bc.run(model, symbols)
    assert (trace.surprise - best)[1500:].mean() < 0.03
    assert (bc.run(model.learned(trace.state), symbols).surprise - best).mean() < 0.03


@pytest.mark.slow
def test_a_model_comes_back_from_the_memory_that_was_built_from_it():
    # A B C or D B E, with chances of 0.8 and 0.2. B's clone remembers which.
    moves = np.zeros((10, 10))
    moves[[0, 2, 6, 3], [2, 4, 3, 8]] = 1
    moves[np.ix_([1, 4, 5, 7, 8, 9], [0, 6])] = 0.8, 0.2
    model = S.Cloned(moves, 2, prior=moves[4])
    symbols = model.sample(0, 60)[1]
    memory, state = S.as_memory(model)
    exact, held = bc.run(model, symbols), bc.run(memory.learning(False), symbols, state=state)
    assert not held.bursting[1:].any()
    back = bc.run(S.as_cloned(memory, state), symbols)
    for trace in (held, back):
        np.testing.assert_allclose(trace.belief.probs[10:], exact.belief.probs[10:], atol=0.03)
    assert len(bc.plot.clones(model).collections[0].get_offsets()) == 6


@pytest.mark.slow
def test_a_memory_departs_from_its_twin_only_where_it_has_lost_its_place():
    memory = bc.Task("symbols", size=3).model("sequence", temperature=0)._wrapped
    symbols = SOURCES["second_order"](4, 600)[0]
    state = memory.reset(bc.run(memory, symbols).state)
    observed = np.arange(600) % 50 != 49
    held = bc.run(memory.learning(False), symbols, state=state, observed=observed)
    gaps = bc.audit(held, bc.run(S.as_cloned(memory, state), symbols, observed=observed))
    distance = np.reshape(gaps.total_variation, (-1, 50))
    assert np.median(distance[:, 10:40]) < 1e-4
    assert distance[:, -1].mean() > 0.05


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: S.Cloned(np.eye(3), 2), "no multiple of clones"),
        (lambda: S.Cloned(np.ones((2, 2)), 1), "transition"),
        (lambda: S.Cloned(np.eye(2), 1).learn([0, 0, 1]), "step 2 is impossible"),
        (lambda: S.Cloned.random(2, 2).learn([0, 2]), r"observations\[1\] is 2"),
        (lambda: S.Cloned.random(2, 2, actions=2).learn([0, 1]), "has actions"),
        (lambda: bc.run(S.OnlineCloned(2, actions=2), [0, 1]), "just if the model has actions"),
        (lambda: S.as_memory(S.Cloned.random(2, 33)), "clones is 33"),
        (lambda: S.as_cloned(S.Detector(), None), "give a SequenceMemory"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(bc.InputError, match=message):
        action()
