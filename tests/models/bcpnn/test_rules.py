"""The rules against their equations, and the small models that are built on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.naive_bayes import CategoricalNB

import bayes_cortex as bc

B = bc.bcpnn
RULES = {
    "summing": B.Summing,
    "incremental": lambda: B.Incremental(0.2, 0.05),
    "no-noise": lambda: B.Incremental(0.3, 0.0),
    "rate-one": lambda: B.Incremental(1.0, 0.01),
}


def patterns(steps, size, seed):
    """Two places a step, the second sometimes empty. The last unit is never active."""
    random = np.random.default_rng(seed)
    units = random.random((steps, size - 1)).argsort()[:, :2]
    units[random.random(steps) < 0.5, 1] = -1
    levels, dense = random.uniform(0.1, 1, (steps, 2)), np.zeros((steps, size + 1))
    np.put_along_axis(dense, units, levels, axis=1)
    return B.Active(units, levels), dense[:, :size]


def in_turn(rule, traces, pre, post):
    return jax.lax.scan(lambda old, pair: (rule.update(old, *pair), None), traces, (pre, post))[0]


def by_the_equations(rule, pre, post):
    if isinstance(rule, B.Summing):
        z, first, second, both = len(pre), pre.sum(0)[:, None], post.sum(0), pre.T @ post
        weights = np.where(both == 0, 1 / z, both * z / (first * second))
        return np.log(np.where(second == 0, z**-2, second / z)), np.log(
            np.where(first * second == 0, 1, weights)
        )
    rate, noise = float(rule.rate), float(rule.noise)
    first, second, both = noise, noise, noise**2
    for x, y in zip(pre[..., None], post, strict=True):
        first = first + rate * ((1 - noise) * x + noise - first)
        second = second + rate * ((1 - noise) * y + noise - second)
        both = both + rate * ((1 - noise**2) * x * y + noise**2 - both)
    return np.log(second), np.log(np.where(first * second == 0, 1, both / (first * second)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", RULES)
def test_sparse_dense_and_batched_forms_equal_the_equations(name, float64):
    rule, (active_pre, pre), (active_post, post) = (
        RULES[name](),
        patterns(25, 9, 0),
        patterns(25, 7, 1),
    )
    bias, logs = by_the_equations(rule, pre, post)
    support = bias + np.where(pre[3, :, None] > 0, pre[3, :, None] * logs, 0).sum(axis=0)
    for traces in (
        in_turn(rule, rule.init(9, 7, sparse=True), active_pre, active_post),
        in_turn(rule, rule.init(9, 7), pre, post),
        rule.update(rule.update(rule.init(9, 7), pre[:10], post[:10]), pre[10:], post[10:]),
    ):
        jax.tree.map(
            lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-9),
            rule.weights(traces),
            (bias, logs),
        )
        np.testing.assert_allclose(rule.support(traces, pre[3]), support, 1e-9)
        active = B.Active(active_pre.units[3], active_pre.levels[3])
        np.testing.assert_allclose(rule.support(traces, active, [5, 0]), support[[5, 0]], 1e-9)


def test_a_recurrent_layer_has_no_weight_to_itself():
    rule = B.Summing()
    traces = rule.update(rule.init(2, 2), np.eye(2), np.eye(2))
    np.testing.assert_allclose(
        np.exp(rule.weights(traces, recurrent=True)[1]), [[1, 0.5], [0.5, 1]]
    )


@pytest.mark.slow
def test_the_sparse_form_is_exact_in_float32_after_two_million_steps():
    rule, one = B.Incremental(1e-6, 0.0), B.Active(jnp.array([0]))
    other, start = B.Active(jnp.array([1])), rule.update(rule.init(2, 2, sparse=True), one, one)
    traces = jax.lax.fori_loop(0, 2_000_000, lambda _, old: rule.update(old, other, other), start)
    np.testing.assert_allclose(
        rule.probabilities(traces)[2][0], [1e-6 * (1 - 1e-6) ** 2e6, 0], 1e-5
    )


def test_both_forms_have_the_gradient_of_the_equations(float64):
    (active_pre, pre), (active_post, post) = patterns(12, 5, 0), patterns(12, 4, 1)

    def total(rate, sparse):
        rule = B.Incremental(rate, 0.05)
        return rule.weights(in_turn(rule, rule.init(5, 4, sparse=sparse), active_pre, active_post))[
            1
        ].sum()

    above, below = (
        by_the_equations(B.Incremental(0.2 + x, 0.05), pre, post)[1].sum() for x in (1e-6, -1e-6)
    )
    for sparse in (False, True):
        slope = jax.jit(jax.grad(total), static_argnums=1)(0.2, sparse)
        np.testing.assert_allclose(slope, (above - below) / 2e-6, 1e-6)


def test_traces_converge_track_a_change_and_fade_to_weights_of_one():
    random, rule = np.random.default_rng(0), B.Incremental(0.001, 0.001)
    traces = rule.init(1, 1)
    for chance in (0.2, 0.7):
        pre = random.random((8000, 1)) < chance
        traces = rule.update(traces, pre, pre & (random.random((8000, 1)) < 0.5))
        found = [each.item() for each in rule.probabilities(traces)]
        np.testing.assert_allclose(found, [chance, chance / 2, chance / 2], atol=0.03)
    assert rule.weights(traces)[1] > 0.2
    silence = np.zeros((40_000, 1))
    np.testing.assert_allclose(rule.weights(rule.update(traces, silence, silence))[1], 0, atol=1e-4)


def test_without_noise_a_trace_is_the_delta_rule():
    flips = np.random.default_rng(0).integers(2, size=30)
    ours, delta = bc.run(bc.BCPNN(0.2, order=0, noise=0), flips), bc.run(bc.DeltaRule(0.2), flips)
    np.testing.assert_allclose(ours.belief.mean, delta.belief.mean, 1e-5)
    np.testing.assert_allclose(ours.surprise, delta.surprise, 1e-4)


@pytest.mark.slow
def test_the_updater_learns_transitions_and_its_rate_can_be_fitted():
    assert bc.run(bc.BCPNN(0.1, 3), np.arange(90) % 3).surprise[-3:].max() < 0.01
    options = {"subjects": 2, "blocks": 4, "trials": 40, "response": bc.GaussianReport(0.02)}
    trials = bc.simulate(bc.BCPNN(0.25), bc.tasks.coin(), **options)
    assert bc.fit(bc.BCPNN(0.1), trials).parameters["rate"] == pytest.approx(0.25, abs=0.01)


def test_the_summing_classifier_is_naive_bayes():
    random = np.random.default_rng(0)
    labels = random.integers(3, size=600)
    inputs = (
        random.integers([2, 3, 5], size=(600, 3)) * (random.random((600, 3)) < 0.6)
        + labels[:, None]
    ) % [2, 3, 5]
    ours = (
        B.Classifier([2, 3, 5], 3)
        .learn(inputs[:100], labels[:100])
        .learn(inputs[100:], labels[100:])
    )
    assert ours.traces.joint.min() > 0
    expected = CategoricalNB(alpha=1e-10).fit(inputs, labels).predict_proba(inputs[:50])
    np.testing.assert_allclose(ours.predict(inputs[:50]).probs, expected, atol=1e-5)
    np.testing.assert_allclose(ours.predict([[-1] * 3]).probs[0], np.bincount(labels) / 600, 1e-5)


def test_the_attractor_completes_recent_patterns_and_forgets_old_ones():
    stored = np.random.default_rng(0).integers(10, size=(300, 12))
    memory = B.Attractor(12, 10, B.Incremental(0.05, 0.01)).learn(stored)
    recalled = memory.recall(np.where(np.arange(12) < 7, stored, -1)).probs.argmax(axis=-1)
    whole = (recalled == stored).all(axis=1)
    assert whole[-10:].all()
    assert not whole[:150].any()


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda rule: B.Incremental(0), r"rate is 0, but must lie in \(0, 1\]"),
        (lambda rule: bc.BCPNN(1.5), "rate is 1.5"),
        (lambda rule: rule.update(rule.init(2, 2), [0, 1.2], [0, 1]), r"pre\[1\] is 1.2"),
        (lambda rule: rule.update(rule.init(2, 2), [0, 1], [0, 1, 0]), r"post has shape \(3,\)"),
        (lambda rule: rule.support(rule.init(2, 2), B.Active([2])), r"pre.units\[0\] is 2"),
        (lambda rule: rule.support(rule.init(2, 2), B.Active([1, 1])), "listed twice"),
        (lambda rule: rule.update(rule.init(2, 2, sparse=True), [0, 1], [0, 1]), "take Active"),
        (lambda rule: B.Classifier([2, 3], 2).learn([[2, 0]], [0]), r"inputs\[0, 0\] is 2"),
        (lambda rule: B.Attractor(3, 2).recall([[0, 1]]), "cues has shape"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(bc.InputError, match=message):
        action(B.Summing())


def test_the_updaters_belief_is_equation_6():
    model = bc.BCPNN(0.2, 3, order=2, noise=0.01)
    trace = bc.run(model, [0, 2, 1, 2, 0, 0], observed=[1, 1, 1, 1, 0, 1])
    support = bc.bcpnn.Incremental(0.2, 0.01).support(
        trace.state.traces, trace.state.recent.ravel()
    )
    np.testing.assert_allclose(trace.belief.probs[-1], jax.nn.softmax(support), rtol=1e-4)


@pytest.mark.parametrize("steps", [9, 10])
def test_recall_settles_and_does_not_oscillate(steps):
    memory = B.Attractor(2, 4).learn([[0, 1], [3, 2], [3, 2], [1, 0]])
    assert memory.recall([[0, -1]], steps).probs.argmax(axis=-1).tolist() == [[0, 1]]


@pytest.mark.parametrize(("symbols", "order"), [(2, 6), (12, 0), (5, 1), (9, 3)])
def test_at_its_default_rate_the_updater_is_about_as_good_as_guessing_on_noise(symbols, order):
    model = bc.Task("symbols", size=symbols).model("bcpnn", order=order)
    trace = bc.run(model, np.random.default_rng(0).integers(symbols, size=4000))
    assert trace.surprise[2000:].mean() < np.log(symbols) + 0.08
    assert model.rate == bc.BCPNN(symbols=symbols, order=order).rate


@pytest.mark.parametrize("order", [0, 2])
def test_traces_decay_without_input_in_a_gap(order):
    model, shown = bc.BCPNN(0.1, 3, order=order), np.arange(30) % 2
    before = bc.run(model, shown).state
    gap = bc.run(model, np.zeros(200, int), observed=np.zeros(200, bool), state=before)
    for new, old in zip(gap.state.traces[:3], before.traces[:3], strict=True):
        np.testing.assert_allclose(new, 0.9**200 * old, 1e-3)
    np.testing.assert_allclose(gap.belief.probs[-1], 1 / 3, atol=0.01)
