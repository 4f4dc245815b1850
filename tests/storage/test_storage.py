import json
from collections import Counter, OrderedDict
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import safetensors.numpy
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_cortex as bc
from bayes_cortex.storage import _codec, _saved
from tests.catalogue import CASES, RunningMean

SAMPLE = _saved.to_bytes({"model": bc.DeltaRule(0.2), "more": (1.5, np.arange(3))})


def again(folder, value, **options):
    bc.save(folder / "file", value)
    return bc.load(folder / "file", **options)


def test_every_class_has_a_name_of_its_own():
    tags = Counter(_codec.tag(kind) for x in _codec._PACKAGES for kind in _codec.classes_of(x))
    assert tags.most_common(1)[0][1] == 1


@pytest.mark.slow
def test_plain_values_keys_tables_and_priors(tmp_path):
    with jax.enable_x64(True):
        wide = jax.numpy.array(0.1)
    plain = [None, 2**70, -np.inf, {(1, "a"): frozenset({2})}, np.float32(3), "\ud800"]
    table = pd.DataFrame(
        {
            "text": ["a", None],
            "mixed": [1, "b"],
            "count": pd.array([1, None], "Int64"),
            "kind": pd.Categorical(["y", "x"]),
            "day": pd.to_datetime(["2024-01-02", None], utc=True),
        },
        index=[5, 9],
    )
    priors = [
        dist.Beta(1, 4),
        dist.TruncatedNormal(0, 1, low=0, high=1),
        dist.HalfNormal(1).expand([2]),
        dist.TransformedDistribution(
            dist.Normal(), dist.biject_to(dist.constraints.interval(0, 2))
        ),
    ]
    found = again(tmp_path, (plain, table, priors, wide, jax.random.key(3), np.array(["ab", "c"])))
    assert found[0] == plain
    pd.testing.assert_frame_equal(found[1], table)
    for new, old in zip(found[2], priors, strict=True):
        np.testing.assert_array_equal(new.log_prob(0.3), old.log_prob(0.3))
    assert (found[3].dtype, found[3].item(), found[5].tolist()) == (np.float64, 0.1, ["ab", "c"])
    assert found[4] == jax.random.key(3)


def test_users_code_comes_from_a_template_and_numbers_from_the_file(tmp_path):
    assert again(tmp_path, RunningMean(0.7), like=RunningMean(9.0)).noise == 0.7
    with pytest.raises(bc.InputError, match=r"your own 'RunningMean'.*like="):
        bc.load(tmp_path / "file")
    with pytest.raises(bc.InputError, match=r"your own '<lambda>' at .system.levels\[0\].g"):
        again(tmp_path, CASES["generalized-filter"].build(0.3))
    response = bc.GaussianReport(read=lambda output: output.belief.mean)
    table = pd.DataFrame({"observation": [1.0, 0.2, 0.5], "response": [0.5, 0.4, 0.6]})
    fit = bc.fit(RunningMean(0.7), table, response=response, starts=1, method="map")
    assert again(tmp_path, fit, like=(RunningMean(1.0), response)).parameters == fit.parameters


def test_a_classifier_and_its_shared_nodes(tmp_path):
    leaf = bc.hierarchy.Node([0, 1])
    node = again(tmp_path, bc.hierarchy.Node([0, 0], [leaf, leaf], [[0, 1], [1, 0]]))
    assert node.children[0] is node.children[1]
    assert again(tmp_path, bc.hierarchy.ImageClassifier(reach=3)).reach == 3


def signed(structure, version="1"):
    metadata = {"format": "bayes-cortex", "version": version, "structure": json.dumps(structure)}
    return safetensors.numpy.save(
        {}, metadata | {"sha256": _saved._digest(metadata["structure"], {})}
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (SAMPLE[:-1], "truncated"),
        (SAMPLE[:50], "truncated"),
        (SAMPLE[:-1] + b"\x77", "altered"),
        (SAMPLE.replace(b"1.5", b"2.5"), "altered"),
        (b"\x80\x04pickle", "not written by bc.save"),
        (safetensors.numpy.save({"x": np.ones(1)}), "not written by bc.save"),
        (signed(None, "6"), "format 6.*upgrade"),
        (signed({"object": ["this.Zen", {}]}), "'this.Zen', which this release does not know"),
        (signed({"object": ["updating.DeltaRule", {}]}), "has the fields"),
        (signed({"foreign": ["numpyro.Path", {"dict": []}]}), "damaged"),
    ],
    ids=range(10),
)
def test_a_bad_file_is_refused_by_name(tmp_path, data, message):
    (tmp_path / "bad").write_bytes(data)
    with pytest.raises(bc.InputError, match=f"bad: cannot be loaded: .*{message}"):
        bc.load(tmp_path / "bad")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    bc.save(tmp_path / "file", 1)
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(bc.InputError, match="No space left"):
        bc.save(tmp_path / "file", 2)
    assert [bc.load(file) for file in tmp_path.iterdir()] == [1]


KINDS = st.sampled_from(
    ["object", "same", "jax", "tuple", "dict", "foreign", "labels", "core.Trace"]
)
NODES = st.recursive(
    KINDS | st.integers() | st.none(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KINDS, inner, max_size=1),
)
PATCHED = st.builds(
    lambda at, new: SAMPLE[:at] + new + SAMPLE[at + len(new) :],
    st.integers(0, len(SAMPLE)),
    st.binary(max_size=9),
)


@settings(max_examples=300)
@given(data=st.binary(max_size=40) | PATCHED | NODES.map(signed))
def test_any_bytes_give_a_result_or_a_clear_error(tmp_path, data):
    (tmp_path / "any").write_bytes(data)
    try:
        outcome = f"loaded {type(bc.load(tmp_path / 'any'))}"
    except bc.InputError as error:
        outcome = str(error).partition("any: cannot be ")[2]
    assert outcome.startswith("loaded")


def test_other_pytrees_keep_their_numbers(tmp_path):
    def build(rate):
        return OrderedDict(b=bc.DeltaRule(rate), a=jax.tree_util.Partial(np.add, rate))

    found = again(tmp_path, build(0.25), like=build(0.75))
    assert (found["b"].rate, found["a"](1)) == (0.25, 1.25)
    with pytest.raises(bc.InputError, match="your own 'OrderedDict'"):
        bc.load(tmp_path / "file", like=build(0.5) | {"c": 1})


@pytest.mark.parametrize(
    ("build", "limit"),
    [
        (lambda: bc.tasks.coin(points=20), {"states": 10}),
        (lambda: bc.tasks.hierarchical_world(3), {"depth": 2}),
        (lambda: np.array(["x" * 1000] + [""] * 1000), {"memory_gb": 0.001}),
    ],
)
def test_limits_cover_what_a_file_claims(tmp_path, build, limit):
    bc.save(tmp_path / "file", build())
    with bc.limits(**limit), pytest.raises(bc.InputError, match=f"needs {next(iter(limit))}="):
        bc.load(tmp_path / "file")


@pytest.mark.parametrize(
    ("version", "options"), [(2, (True, False, False)), (3, (False, True, False))]
)
def test_an_older_region_opens_with_later_options_off(version, options):
    x = bc.load(Path(__file__).parents[1] / "saved" / f"format-{version}" / "region.safetensors")
    assert (x.cells, x.paired, x.steady, x.punctual) == (4, *options)
    assert x.segments.synapses == 32
    assert (x.segments.activation, type(x.segments.activation)) == (15, float)
