import numpy as np
import pytest
from matplotlib.figure import Figure

import bayes_cortex as bc
from tests import two_step


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")
def test_figures_show_the_fit_on_the_given_axes():
    model = bc.DeltaRule(0.3)
    fit = bc.fit(
        model,
        bc.simulate(model, bc.tasks.coin(), subjects=2, blocks=2, trials=9),
        pooling="partial",
    )
    fits, figure = {"$x^": fit}, Figure()
    first, second, third = figure.subplots(3)
    assert bc.plot.responses(fits, subject="s2", block=1, ax=first) is first
    np.testing.assert_allclose(first.lines[-1].get_ydata(), fit.to_frame()["predicted"][18:27])
    assert bc.plot.parameter(fit, ax=second) is second
    np.testing.assert_allclose(second.lines[0].get_ydata(), np.sort(fit.parameters["rate"]), 1e-5)
    assert bc.plot.comparison(bc.compare(fits, folds=2), ax=third) is third
    figure.draw_without_rendering()
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in figure.axes)
    with pytest.raises(bc.InputError, match="subject is 's9'"):
        bc.plot.responses(fit, subject="s9")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")
def test_the_dots_are_the_choices_of_an_own_task_whose_file_has_its_labels_as_text(tmp_path):
    path = tmp_path / "in.csv"
    path.write_text("trial,first,state,second,outcome\n3,2,1,1,0\n1,1,1,2,1\n2,2,2,1,1\n")
    trials = bc.read_trials(path, task=two_step.TwoStep)
    ax = bc.plot.responses(bc.fit(two_step.Hybrid(), trials, method="map", starts=1))
    assert ax.lines[0].get_ydata().tolist() == [0, 1, 1]
