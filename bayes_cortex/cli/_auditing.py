"""The `audit` command."""

import bayes_cortex as bc
from bayes_cortex.cli import _build, _report
from bayes_cortex.cli._options import Answer, Setup, Source
from bayes_cortex.cli._terminal import say

_FIGURES = ["prior_weight", "evidence_weight", "implied_gamma"]


def audit(source: Source, setup: Setup, hazard: float | None, as_json: bool, seed: int) -> None:
    if setup.task not in ("coin", "urn", "gaussian"):
        raise bc.InputError(
            "audit compares reports with exact Bayes, so it needs --task coin, urn or gaussian; "
            "for choices, fit --model grether"
        )
    _build.require_sizes(setup)
    task = _build.load(source, setup, Answer())
    task.ideal_hazard()
    reference = None if hazard is None else task.model("bayes", hazard=hazard)
    found = bc.audit(task, reference, seed=seed)
    used, origin = hazard or 0.0, ""
    if "hazard" in found.summary().index:
        used, origin = found.summary().loc["hazard", "estimate"], ", from the observations"
    subjects = found.by_subject()
    if not as_json:
        _report.print_task(task)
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
