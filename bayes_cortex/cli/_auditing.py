"""The `audit` command."""

import warnings

import bayes_cortex as bc
from bayes_cortex.cli import _build, _report
from bayes_cortex.cli._options import Answer, Setup, Source
from bayes_cortex.cli._terminal import say

_FIGURES = ["prior_weight", "evidence_weight", "implied_gamma"]
# The log-likelihood by which the observations must favour a world that changes.
_CLEAR_CHANGE = 5.0


def audit(source: Source, setup: Setup, hazard: float | None, as_json: bool, seed: int) -> None:
    if setup.task not in ("coin", "urn", "gaussian"):
        raise bc.InputError(
            "audit compares reports with exact Bayes, so it needs --task coin, urn or gaussian; "
            "for choices, fit --model grether"
        )
    _build.require_sizes(setup)
    task = _build.load(source, setup, Answer())
    used = _hazard_of(task) if hazard is None else hazard
    found = bc.audit(task.trials, task.model("bayes", hazard=used), seed=seed)
    subjects = found.by_subject()
    if not as_json:
        _report.print_task(task)
        origin = " (from the observations; see --hazard)" * (hazard is None)
        say(f"Against exact Bayes with hazard {used:.3g}{origin}.\n{found}\n")
        say(subjects.to_string(float_format="{:.3f}".format, na_rep=""))
        return
    figures = found.summary().reindex(list(dict.fromkeys([*_FIGURES, *found.summary().index])))
    report = {
        name + suffix: figures.loc[name, column]
        for name in _FIGURES
        for column, suffix in {"estimate": "", "lower": "_lower", "upper": "_upper"}.items()
    }
    _report.print_object(
        report
        | {
            "level": found.level,
            "hazard": used,
            "task": task.settings,
            "left_out": found.left_out,
            "treated": found.treated,
            "sentence": found.sentence,
            "summary": figures.reset_index().to_dict("records"),
            "subjects": subjects.to_dict("index"),
        }
    )


def _hazard_of(task: bc.Task) -> float:
    """0, unless the observations themselves clearly show that the state changes."""
    still, trials = task.model("bayes"), task.trials
    with warnings.catch_warnings(action="ignore", category=bc.FitWarning):
        best = bc.fit(
            task.model("bayes", hazard=0.05), trials, response="evidence", method="mle", starts=1
        )
    gain = best.log_likelihood - float(bc.log_likelihood(still, trials, response="evidence").sum())
    return float(best.parameters["hazard"]) if gain > _CLEAR_CHANGE else 0.0
