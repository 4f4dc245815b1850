import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import bayes_cortex as bc
from tests.catalogue import RunningMean
from tests.mine import Delta

FLIPS = [1, 1, 0, 1, 0, 0]
CALLS = itertools.count(2)


class Grows(Delta):
    def step(self, probs, symbol):
        after, output = super().step(probs, symbol)
        return jnp.append(after, 0), output


class Overconfident(Delta):
    def step(self, probs, symbol):
        after, output = super().step(probs, symbol)
        return after, bc.Output(output.belief, output.surprise / 2)


class Impure(Delta):
    def init(self, key):
        first = 1 / next(CALLS)
        return jnp.array([first, 1 - first])


class Rooted(Delta):
    def step(self, probs, symbol):
        return super().step(probs + jnp.sqrt(self.rate - self.rate), symbol)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (Grows, r"state changes shape: init gives float32\[2\], and step float32\[3\]"),
        (Overconfident, "forecast does not sum to 1: .* totals 1.414"),
        (Impure, "A batch differs from single runs"),
        (Rooted, "gradient is not finite in rate"),
    ],
)
def test_a_broken_model_is_caught(kind, words):
    with pytest.raises(bc.InputError, match=words):
        bc.check_updater(kind(0.3), FLIPS)


def test_sound_models_pass_and_what_was_not_checked_is_said():
    lines = bc.check_updater(Delta(0.3), FLIPS)
    assert [x for x in lines if not x.startswith("Passed")] == [
        "Not checked (the model has no skip): An unobserved step has no surprise, alone or in a "
        "batch."
    ]
    numbers = np.random.default_rng(0).normal(size=6)
    assert all(x.startswith("Passed") for x in bc.check_updater(RunningMean(0.5), numbers))
