import numpy as np

import bayes_cortex as bc


def test_the_figures_draw_the_audits_numbers():
    world, beads = bc.tasks.urn(0.7), [1, 1, 0, 1]
    exact = bc.run(bc.Bayes(world), beads)
    found = bc.audit(bc.run(bc.Overreaction(world, 0.4), beads), exact)
    np.testing.assert_allclose(
        bc.plot.audit({"a": found}).lines[0].get_ydata(), found.total_variation
    )
    np.testing.assert_allclose(
        bc.plot.calibration(found).lines[1].get_xdata(), found.calibration()["stated"]
    )
    ax = bc.plot.beliefs(exact, labels=["left", "right"], truth=[1] * 4)
    np.testing.assert_allclose(ax.images[0].get_array(), exact.belief.probs.T)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["left", "right"]
