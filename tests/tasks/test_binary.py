import numpy as np
import pytest

import bayes_cortex as bc


def test_a_coin_follows_the_rule_of_succession():
    assert bc.tasks.coin(0.1, 0.9, 4).values.tolist() == pytest.approx([0.2, 0.4, 0.6, 0.8])
    means = bc.run(bc.Bayes(bc.tasks.coin(points=400)), [1, 1, 0]).belief.mean
    np.testing.assert_allclose(means, [2 / 3, 3 / 4, 3 / 5], atol=1e-4)


def test_a_validity_for_each_step_overrides_the_urn():
    evidence = bc.tasks.urn_evidence([1, 0], [0.9, 0.75])
    means = bc.run(bc.Bayes(bc.tasks.urn(0.6)), evidence).belief.mean
    np.testing.assert_allclose(means, [0.9, 0.75], rtol=1e-6)


def test_bad_tasks_are_refused():
    with pytest.raises(bc.InputError, match=r"low is 0\.9"):
        bc.tasks.coin(0.9, 0.1)
    with pytest.raises(bc.InputError, match="validity is 70"):
        bc.tasks.urn(70)
