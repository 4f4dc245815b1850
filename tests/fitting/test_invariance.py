"""What a fit must not depend on: units, starts, order, labels and saving."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bayes_cortex as bc
from benchmarks.invariance import estimates, gap, walk
from tests.fitting.test_fit import MODEL, REPORT
from tests.fitting.test_fit import trials as trials

pytestmark = pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")
POWERS = st.floats(-4, 4).map(lambda power: 10.0**power)


class Level(bc.Updater):
    """A user's model, which says nothing of its units."""

    level: float = bc.parameter(free=True)
    sd: float = bc.parameter("positive", free=True)

    def init(self, key):
        return ()

    def step(self, state, seen):
        surprise = ((seen - self.level) / self.sd) ** 2 / 2 + jnp.log(self.sd)
        return (), bc.Output(bc.Gaussian(self.level[None], jnp.zeros((1, 1))), surprise)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mle", "map", "laplace"])
@settings(max_examples=2)
@given(unit=POWERS, start=POWERS)
@example(unit=1e-4, start=1e3)
@example(unit=1e4, start=1e-3)
def test_a_filter_in_any_unit_from_any_start(method, unit, start):
    (usual, fit), (found, other) = (
        estimates(walk(0), method),
        estimates(walk(0, unit), method, unit, start),
    )
    assert gap(found, usual) < 0.03
    assert other.warnings == fit.warnings == ()


@pytest.mark.parametrize("method", ["mle", "search", "svi", "nuts"])
def test_every_method_finds_a_users_level_in_any_unit(method):
    for unit in (1e-4, 1e4):
        table = walk(0, unit).assign(subject=1)
        options = {"chains": 1, "warmup": 100, "draws": 400, "steps": 300}
        row = bc.fit(Level(0.0, 1.0), table, method=method, **options).summary().loc["level"]
        seen = table["observation"]
        assert row["estimate"] == pytest.approx(seen.mean(), abs=0.3 * seen.sem())
        assert row["sd"] == pytest.approx(seen.sem(), rel=0.2)


def test_the_spread_of_a_real_number_is_in_the_datas_unit():
    small, large = (
        bc.fit(Level(0.0, 1.0), walk(0, unit), pooling="partial", method="map").parameters
        for unit in (1e-3, 1e3)
    )
    for name in ("level_group", "level_spread", "sd_group"):
        assert large[name] == pytest.approx(1e6 * small[name], rel=0.02)
    assert large["sd_spread"] == pytest.approx(small["sd_spread"], rel=0.02)


@pytest.mark.parametrize("sigma", [1e-7, 1e7])
def test_a_start_on_a_plateau_is_left(trials, sigma):
    usual = bc.fit(MODEL, trials, response=REPORT, method="mle")
    far = bc.fit(
        bc.DeltaRule(1e-5), trials, response=bc.GaussianReport(sigma), method="mle", starts=1
    )
    assert far.parameters == pytest.approx(usual.parameters, rel=2e-3)


@settings(max_examples=3)
@given(
    seed=st.integers(0, 99),
    names=st.lists(st.text("aZé_7", min_size=1), min_size=4, max_size=4, unique=True),
)
def test_order_labels_and_saving_change_nothing(trials, seed, names, tmp_path):
    usual = bc.fit(MODEL, trials, response=REPORT, fixed="sigma", pooling="none", method="map")
    labels = dict(zip(trials.subjects, names, strict=True))
    table = trials.to_frame().replace({"subject": labels}).sample(frac=1, random_state=seed)
    fit = bc.fit(MODEL, table, response=REPORT, fixed="sigma", pooling="none", method="map")
    found = pd.Series(fit.parameters["rate"], fit.trials.subjects)
    np.testing.assert_allclose(found[names], usual.parameters["rate"], rtol=1e-3)
    terms = bc.log_likelihood(MODEL, table, parameters={"rate": found[::-1]})
    assert terms.sum() == pytest.approx(usual.log_likelihood, rel=1e-4)
    bc.save(tmp_path / "fit", fit)
    pd.testing.assert_frame_equal(
        bc.load(tmp_path / "fit").summary(), fit.summary(), check_exact=True
    )


def test_a_missing_label_is_named(trials):
    with pytest.raises(bc.InputError, match="no value for the subject 's2'"):
        bc.log_likelihood(MODEL, trials, parameters={"rate": {"s1": 0.1, "x": 0.2}})


def test_a_long_block_runs_apart_from_short_ones():
    random, lengths = np.random.default_rng(0), [5] * 60 + [500] + [7] * 3
    seen = [random.integers(2, size=n) for n in lengths]
    study = bc.Trials.from_sequences(seen, [random.random(n) for n in lengths])
    fit = bc.fit(MODEL, study, response=REPORT, method="mle", starts=1)
    assert fit._study.lengths == (7, 500)
    means = bc.run_batch(fit.model, seen)
    expected = np.asarray(means.belief.mean)[np.asarray(means.mask)]
    table = fit.to_frame()
    np.testing.assert_allclose(table["predicted"], expected, atol=1e-5)
    assert fit.parameters["sigma"] == pytest.approx(
        np.sqrt(np.mean((table["response"] - expected) ** 2)), 1e-3
    )
