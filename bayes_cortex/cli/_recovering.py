"""The `recover` command."""

from contextlib import nullcontext
from pathlib import Path

import bayes_cortex as bc
from bayes_cortex.analysis._recover import HAZARD
from bayes_cortex.cli import _build, _flags, _reading, _report
from bayes_cortex.cli._options import Answer, Fitting, Plan, Setup, Variant
from bayes_cortex.cli._outputs import Results
from bayes_cortex.cli._terminal import say
from bayes_cortex.data._write import as_csv

_FILES = ["recovery.csv", "confusion.csv", "recovery.png", "confusion.png"]


def recover(
    setup: Setup,
    names: list[str],
    variant: Variant,
    answer: Answer,
    plan: Plan,
    as_json: bool,
    out: Path | None,
    seed: int,
) -> None:
    if setup.task is None:
        raise bc.InputError("recover simulates a study, so it needs --task")
    _build.require_sizes(setup)
    _flags.refuse_flags("recover", Setup(min_rt=setup.min_rt, rt_where=setup.rt_where))
    task = _build.task(setup, None, size=plan.size)
    _reading.require_useful_grid(setup, task)
    entrants = _build.entrants(task, names, variant, answer, Fitting(free=plan.free, fix=plan.fix))
    hazard = HAZARD if plan.hazard is None else plan.hazard
    results = Results(out, "recover") if out else None
    with results.claimed(_FILES) if results else nullcontext():
        found = bc.recover(
            {name: x.model for name, x in entrants.items()},
            task,
            {
                name: [y for y in x.options["free"] if y not in x.options["fixed"]]
                for name, x in entrants.items()
            },
            response=next(iter(entrants.values())).response,
            fixed=set.intersection(*(set(x.options["fixed"]) for x in entrants.values())),
            studies=plan.subjects,
            blocks=plan.blocks,
            trials=plan.trials,
            hazard=hazard,
            seed=seed,
            **{x: y for x, y in _flags.given(plan).items() if x == "method"},
        )
        if results:
            results.write(_files(found))
    if as_json:
        summary = found.summary().reset_index().to_dict("records")
        _report.print_object(
            {
                "summary": summary,
                "confusion": found.confusion.to_dict("index"),
                "level": found.level,
            }
        )
    else:
        size = f"{plan.subjects} subjects for each model, with {plan.blocks} x {plan.trials} trials"
        say(f"{task}\n{size} and hazard {hazard:g}; {100 * found.level:g} % intervals\n\n{found}")


def _files(found: bc.Recovery) -> dict[str, bytes]:
    from matplotlib.figure import Figure

    pairs, across = found.summary().index, min(len(found.summary()), 4)
    down = -(-len(pairs) // across)
    first, second = (
        Figure(size, layout="constrained") for size in ((3.6 * across, 3.4 * down), (4.8, 4.2))
    )
    for place, (model, parameter) in enumerate(pairs, 1):
        bc.plot.recovery(found, parameter, model=model, ax=first.add_subplot(down, across, place))
    bc.plot.confusion(found, ax=second.add_subplot())
    tables = found.to_frame(), found.confusion.reset_index()
    contents = *map(as_csv, tables), _report.png(first), _report.png(second)
    return dict(zip(_FILES, contents, strict=True))
