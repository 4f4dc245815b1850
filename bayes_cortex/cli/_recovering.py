"""The `recover` command."""

from pathlib import Path

import bayes_cortex as bc
from bayes_cortex.cli import _build, _report
from bayes_cortex.cli._options import Answer, Fitting, Plan, Setup, Variant
from bayes_cortex.cli._terminal import say
from bayes_cortex.storage._files import require_writable
from bayes_cortex.tables._write import as_csv, staged

_HAZARD = 0.05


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
    if out:
        require_writable(out / "recovery.csv")
    task = _build.task(setup, None, size=plan.size)
    entrants = _build.entrants(task, names, variant, answer, Fitting(free=plan.free, fix=plan.fix))
    response, hazard = entrants[names[0]].response, _HAZARD if plan.hazard is None else plan.hazard
    shared = set.intersection(*(set(x.options["fixed"]) for x in entrants.values()))
    found = bc.recover(
        {name: x.model for name, x in entrants.items()},
        task,
        {
            name: [y for y in x.options["free"] if y not in x.options["fixed"]]
            for name, x in entrants.items()
        },
        response=response,
        fixed=shared,
        studies=plan.subjects,
        blocks=plan.blocks,
        trials=plan.trials,
        hazard=hazard,
        method=plan.method or "importance",
        seed=seed,
    )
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
    if out:
        with staged(out) as folder:
            for name, data in _files(found).items():
                (folder / name).write_bytes(data)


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
    return {
        "recovery.csv": as_csv(found.to_frame()),
        "confusion.csv": as_csv(found.confusion.reset_index()),
        "recovery.png": _report.png(first),
        "confusion.png": _report.png(second),
    }
