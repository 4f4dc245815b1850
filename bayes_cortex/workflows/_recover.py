"""Plan a study by simulating it."""

from contextlib import nullcontext
from os import PathLike
from typing import Any

import bayes_cortex as bc
from bayes_cortex.storage._files import as_path
from bayes_cortex.workflows import _files
from bayes_cortex.workflows._candidates import Models, by_label, candidates_of
from bayes_cortex.workflows._options import OF_RESPONSES, as_list, refuse, take
from bayes_cortex.workflows._outputs import Results, require_apart


def recover(
    task: bc.Task, models: Models = None, *, out: str | PathLike[str] | None = None, **options: Any
) -> bc.Recovery:
    """`bc.recover` for models that are named, or your own.

    Args:
        task: If it has trials, each study repeats them. Otherwise each draws its own.
        models: As in `compare`.
        out: A folder for the tables and figures.
        **options: Those of `bc.recover`, and of models and responses as in `fit`.
    """
    if task.has_trials:
        refuse(options.keys() & {"blocks", "trials", "hazard"}, "when a table gives the design")
    elif task.name is None:
        raise bc.InputError("recover simulates a study, so it needs `task=`")
    elif not task.can_draw:
        raise bc.InputError(
            f"the task {task.name} cannot draw its own trials; read a table of them with it, "
            "as `design=FILE` does on the command line, or define its draw method"
        )
    response = task.response(*as_list(options.pop("response", None)), **take(options, OF_RESPONSES))
    candidates = candidates_of(task, by_label(models), response, options)
    models = {name: x.model for name, x in candidates.items()}
    own = {name: x.options for name, x in candidates.items()}
    free = {name: [y for y in x["free"] if y not in x["fixed"]] for name, x in own.items()}
    options["fixed"] = set.intersection(*(set(x["fixed"]) for x in own.values()))
    options["response"] = next(iter(candidates.values())).response
    results = None if out is None else Results(as_path(out), "recover")
    with results.claimed(_files.OF_RECOVERY) if results else nullcontext():
        if results:
            require_apart([results.folder / x for x in _files.OF_RECOVERY], task._path)
        found = bc.recover(models, task._trials or task, free, **options)
        if results:
            results.write(_files.recovery_contents(found))
    return found
