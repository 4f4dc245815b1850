"""Run a model over a file, and write a row for each trial or step."""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import jax

import bayes_cortex as bc
from bayes_cortex.data._arrays import open_arrays
from bayes_cortex.data._parts import partial_of, write_parts
from bayes_cortex.data._written import rows_as_written
from bayes_cortex.engine._devices import Devices
from bayes_cortex.engine._run import check_state
from bayes_cortex.fitting._reuse import has_one_model, require_same_reading
from bayes_cortex.models.sequence._detector import detect_more
from bayes_cortex.storage._files import as_path, require_writable
from bayes_cortex.study._read import trials_in
from bayes_cortex.tasks._list import class_of
from bayes_cortex.workflows import _jobs, _reading
from bayes_cortex.workflows._candidates import Model, candidates_of
from bayes_cortex.workflows._options import (
    OF_MODELS,
    OF_READING,
    OF_RESPONSES,
    OF_TIMES,
    Options,
    Show,
    as_list,
    quiet,
    refuse,
    require_within_limits,
    take,
)
from bayes_cortex.workflows._outputs import claimed, require_apart
from bayes_cortex.workflows._reading import format_of, holds_stream, is_own
from bayes_cortex.workflows._resume import code_of, fingerprint


def run(
    path: str | PathLike[str],
    model: Model | None = None,
    *,
    out: str | PathLike[str],
    task: Any = None,
    response: Any = None,
    load: str | PathLike[str] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    devices: Devices = None,
    seed: int = 0,
    show: Show = quiet,
    **options: Any,
) -> int:
    """Write each row or step of a file with a model's outputs, and return the number of rows.

    Args:
        path: Trials; a stream, with a column `value`; or arrays, in an .npy or .npz file.
        model: A name or an updater. Thresholds are hard unless `temperature` is given. Without a
            task, "sequence" is `bc.sequence.detect`, for a stream.
        out: The CSV file. It appears whole or not at all.
        task: As in `read_task`, as is `settings`. A loaded fit has its own.
        response: One or two, to add each trial's prediction and log-likelihood.
        load: A saved model, fit, or (model, state), in place of `model`. If it holds your own
            classes, `model`, `task` and `response` supply them.
        checkpoint: A file that keeps the progress, from which the same call resumes.
        devices: As in `bc.run_batch`, as is `seed`.
        show: Called with the task, and with any remark about the run.
        **options: Those of `read_task`, and of models and responses as in `fit`.
    """
    path, out, responses = as_path(path), as_path(out), as_list(response)
    saved, checkpoint = (None if x is None else as_path(x) for x in (load, checkpoint))
    if isinstance(model, str) if saved else model is None:
        raise bc.InputError("give either `model=` or `load=`")
    code = code_of(task, model, *responses)
    work = task, model, responses, dict(options), settings, seed, out.name
    reading, variant, answer = (take(options, x) for x in (OF_READING, OF_MODELS, OF_RESPONSES))
    times, settings = take(options, OF_TIMES), options | _reading.checked_settings(task, settings)
    require_within_limits(settings)
    if not responses:
        refuse(answer, "without `response=`")
        refuse(times, "without `response='rt'`")
    is_array = path.suffix.lower() in (".npy", ".npz")
    detects = isinstance(model, str) and model == "sequence" and task is None
    setup = settings if task is None else settings | {"task": task}

    state = fit = None
    if saved:
        # A saved model has its own world. It is told only how to read trials.
        numbers = [x for x in settings if not isinstance(settings[x], str) and not is_own(task)]
        _has_no("`load=`", [*variant, *(setup if is_array else numbers)])
        model, state, fit = _loaded(saved, [model, task, *responses])
        _has_no("a loaded fit", answer if fit else ())
    assert model is not None

    def runner(task: bc.Task) -> _jobs.Runner:
        reply = task.response(*responses, **answer) if responses else None
        if times:
            _reading.require_timed(times, task, reply)
        (made,) = candidates_of(task, {"": model}, reply, dict(variant), temperature=0.0).values()
        chosen = model if saved else made.model
        return _jobs.Runner(chosen, state, fit, made.response, devices, seed, show)

    with ExitStack() as held:
        outputs = _claim(held, out, checkpoint)
        inputs = require_apart(outputs, path, [*as_list(saved), *code])
        source, known = format_of(path, reading), task or (fit and fit.trials._task)
        takes_stream = not isinstance(model, str) or model == "filter"
        if is_array or detects or (takes_stream and holds_stream(source, known)):
            if responses:
                raise bc.InputError("`response=` needs a table of trials")
            if fit and not has_one_model(fit):
                raise bc.InputError(
                    f"{saved}: its values differ by subject or condition, which {path} does not "
                    "have; save the one that you want, as bc.save(FILE, fit.model_for(subject))"
                )
            if is_array:
                _require_array_options(reading, settings, detects)
                members = held.enter_context(open_arrays(path))
                job = _jobs.over_arrays(path, members, runner(bc.Task(task, None, **settings)))
            elif detects:
                ends = take(settings, ("low", "high"))
                idle = [*settings, *variant] if devices is None else ["devices"]
                _has_no("`model='sequence'` without `task=`", idle)
                job = _jobs.over_stream(source, partial(detect_more, **ends))
            else:
                _has_no("a stream", setup)
                job = _jobs.over_stream(source, runner(bc.Task(None)).more)
        else:
            if fit:
                task, settings = _task_of(fit, task, settings)
            judge = bool(responses) and _reading.are_probabilities(responses)
            source = format_of(path, reading, task, judge)
            trials, cells = trials_in(source, task, as_written=True)
            if saved and trials._task.columns.may_be_binary and not (settings or is_own(task)):
                task = None  # Its settings would only give a world.
            found = bc.Task(task, trials, **settings, **times)
            if fit:
                require_same_reading(fit, found.trials)
            elif not saved:
                show(found)
            rows = rows_as_written(source, cells, trials._table.frame)
            job = _jobs.over_trials(found.trials, rows, runner(found))
        return write_parts(job, out, checkpoint, fingerprint(inputs, *work) if checkpoint else "")


def _has_no(owner: str, options: Any) -> None:
    if names := list(options):
        raise bc.InputError(f"{owner} has no `{names[0]}=`")


def _claim(held: ExitStack, out: Path, checkpoint: Path | None) -> list[Path]:
    """Hold the files that the run will write, and list them."""
    if checkpoint and checkpoint.resolve() in (out.resolve(), partial_of(out).resolve()):
        raise bc.InputError("`checkpoint=` must be neither `out=` nor its .partial file")
    held.enter_context(claimed(out, ".csv", ".txt"))
    if checkpoint is None:
        return [out]
    held.enter_context(claimed(checkpoint, ".safetensors"))
    require_writable(partial_of(out))
    return [out, checkpoint, partial_of(out)]


def _require_array_options(reading: Options, settings: Options, detects: bool) -> None:
    if detects:
        raise bc.InputError(
            "`model='sequence'` reads a table; for arrays, add `task='symbols'` or `load=` a "
            "Detector"
        )
    _has_no("an array", reading)
    columns = (name for name, value in settings.items() if isinstance(value, str))
    refuse(columns, "as a column's name, since an array has no columns")


def _task_of(fit: bc.Fit, task: Any, settings: Options) -> tuple[Any, Options]:
    """A fit's task, unless another is given, with those of its settings that say how to read.

    The others of a built-in task describe a world, which the model has already.
    """
    known = fit.trials._task
    if task is not None and class_of(task) is not type(known):
        return task, settings
    kept = {x: y for x, y in vars(known).items() if is_own(known) or x in known.covariates}
    return type(known), kept | settings


def _loaded(path: Path, templates: list[Any]) -> tuple[bc.Updater, Any, bc.Fit | None]:
    """The model, its state, and any fit that it came from."""
    found = bc.load(path, like=[x for x in templates if not isinstance(x, str | None)])
    model, state = found if type(found) in (tuple, list) and len(found) == 2 else (found, None)
    fit, model = (model, model.model) if isinstance(model, bc.Fit) else (None, model)
    if not isinstance(model, bc.Updater):
        raise bc.InputError(
            f"{path}: holds a {type(model).__name__}, not a model, a fit or (model, state)"
        )
    try:
        check_state(model, state, jax.random.key(0), ())
    except bc.InputError:
        raise bc.InputError(
            f"{path}: its second part is not this model's state for one sequence; from a batch, "
            "save traces[i].state"
        ) from None
    return model, state, fit
