"""The report, as text and in a browser."""

import hashlib
import shutil
import warnings

import pytest

import bayes_cortex as bc
from bayes_cortex.reporting import _prose as prose

MARKUP = '<img src="x" onerror="console.error(1)">'
NAMES = [MARKUP, "被験者", "$x_1$ & co", *(f"p{n}" for n in range(11))]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder, urn = tmp_path_factory.mktemp("report"), bc.tasks.urn(0.7)
    trials = bc.simulate(
        bc.Overreaction(urn, 0.3),
        response=bc.GaussianReport(0.04),
        subjects=len(NAMES),
        blocks=2,
        trials=12,
    )
    table = trials.to_frame().replace({"subject": dict(zip(trials.subjects, NAMES, strict=True))})
    table.to_csv(folder / "study.csv", index=False)
    trials = bc.read_trials(folder / "study.csv")
    options = {"pooling": "partial", "draws": 50, "response": bc.GaussianReport(0.1)}
    with warnings.catch_warnings(action="ignore", category=bc.FitWarning):
        models = {"</h3><b>mine": bc.Overreaction(urn, 0.2), "delta": bc.DeltaRule(0.2)}
        fits = {
            x: bc.fit(model, trials, method="importance", **options) for x, model in models.items()
        }
    return bc.report(fits, folder / "report.html"), fits


def test_the_page_has_the_answer_and_what_reproduces_it(written):
    path, fits = written
    page, table = path.read_text(), bc.compare(fits)
    assert "&lt;/h3&gt;&lt;b&gt;mine predicts these data best" in page
    assert f"leads delta by {-table['elpd_diff'].iloc[1]:,.1f}" in page
    assert hashlib.sha256(path.with_name("study.csv").read_bytes()).hexdigest() in page
    assert "gamma_group ~ Uniform(0, 1)" in page
    assert "Kawakami (2025)" in page
    assert "<img" not in page


@pytest.mark.slow
def test_the_methods_say_what_was_held_fixed_and_how_errors_were_modelled(written):
    page = written[0].read_text()
    assert "In delta, we held fixed initial = [0.5, 0.5]." in page
    assert "world.emission = [[0.7, 0.3], [0.3, 0.7]]" in page
    assert "AR(1)" not in page
    model, response = (
        bc.Overreaction(bc.tasks.coin(points=8), 0.2, 0.07),
        bc.GaussianReport(0.1, 0.4),
    )
    trials = bc.simulate(model, response=response, blocks=1, trials=30)
    fit = bc.fit(model, trials, ["gamma"], response=response, fixed=["sigma"], method="mle")
    text = prose.methods({"mine": fit}, None, None, "block")[0]
    for words in ("hazard = 0.07", "sigma = 0.1", "world.emission (8 by 2 values from", "AR(1)"):
        assert words in text
    assert "gamma =" not in text
    assert "rho =" not in text


def test_one_fit_has_a_page_and_results_are_tables_in_a_notebook(written, tmp_path):
    fit = written[1]["delta"]
    assert "No comparison of models" in bc.report(fit, tmp_path / "one.html").read_text()
    trace = bc.run(bc.Bayes(bc.tasks.urn(0.7)), [1, 0, 1, 1])
    for result, name in ((fit, "rate_group"), (bc.audit(trace, trace), "total_variation")):
        assert f"<th>{name}</th>" in result._repr_html_()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_in_a_browser_it_asks_for_nothing_draws_everything_and_shows_markup_as_text(written):
    from playwright.sync_api import sync_playwright

    requests, errors, address = [], [], written[0].as_uri()
    with sync_playwright() as tools:
        page = tools.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", errors.append)
        page.goto(address)
        sizes = page.eval_on_selector_all("svg", "all => all.map(x => x.getBBox().width)")
        assert len(sizes) == 4 + len(NAMES)
        assert min(sizes) > 100
        assert page.locator(".card bdi").all_text_contents() == NAMES
        assert set(NAMES) <= set(page.locator("figure text").all_text_contents())
        page.fill("#find", "被")
        assert page.locator(".card:visible bdi").all_text_contents() == ["被験者"]
    assert (requests, errors) == ([address], [])
