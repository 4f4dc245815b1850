"""The `run` command: what its flags ask to run, and on which kind of input."""

import dataclasses
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import pandas as pd

import bayes_cortex as bc
from bayes_cortex.cli import _build, _flags, _jobs, _reading, _report
from bayes_cortex.cli._options import Answer, Setup, Source, Variant
from bayes_cortex.cli._outputs import claimed
from bayes_cortex.cli._own import is_own, own
from bayes_cortex.cli._resume import fingerprint, own_files
from bayes_cortex.cli._terminal import say
from bayes_cortex.core._parameters import look_up
from bayes_cortex.data._arrays import open_arrays
from bayes_cortex.data._parts import partial_of, write_parts
from bayes_cortex.data._series import is_stream
from bayes_cortex.data._written import rows_as_written
from bayes_cortex.engine._run import check_state
from bayes_cortex.fitting._reuse import has_one_model, require_same_reading
from bayes_cortex.models.sequence._detector import detect_more
from bayes_cortex.storage._files import require_writable
from bayes_cortex.study._read import trials_in


class _Loaded(NamedTuple):
    model: bc.Updater
    state: Any
    fit: bc.Fit | None


def run(
    source: Source,
    setup: Setup,
    variant: Variant,
    name: str | None,
    answer: Answer,
    saved: Path | None,
    out: Path,
    checkpoint: Path | None,
    devices: str | None,
    seed: int,
) -> None:
    if (name is None) == (saved is None) and not is_own(name):
        raise bc.InputError("give either --model or --load")
    _flags.require_sizes(setup)
    _reading.require_times(setup, answer.response or [])
    detects = name == "sequence" and setup.task is None
    if saved:
        _flags.refuse_flags("--load", _without_reading_flags(setup, source), variant)
    elif detects:
        unused = dataclasses.replace(setup, low=None, high=None)
        _flags.refuse_flags("--model sequence without --task", unused, variant)
    if not answer.response:
        _flags.refuse_flags("run without --response", answer)
    loaded = _loaded(saved, name, answer) if saved else None
    fit = loaded.fit if loaded else None
    if fit:
        _flags.refuse_flags("a loaded fit", dataclasses.replace(answer, response=None))

    def runner(task: bc.Task) -> _jobs.Runner:
        reply = _build.response(task, answer) if answer.response else None
        if loaded:
            return _jobs.Runner(*loaded, reply, _flags.devices(devices), seed)
        model = _build.updater(str(name), task, variant, temperature=0.0)
        given = _build.set_values(variant)
        for each in given:
            look_up(_build.leaves_of(model, reply), each)
        _build.require_variant_applies(variant, [str(name)], task)
        model, reply = _build.with_settings(model, reply, given)
        return _jobs.Runner(model, None, None, reply, _flags.devices(devices), seed)

    table = None
    with ExitStack() as files:
        outputs = _claim(files, out, checkpoint)
        others = [*filter(None, [saved]), *own_files(name, *answer.response or ())]
        inputs = _reading.inputs(source, outputs, *others)
        if _is_array(source):
            _require_array_flags(source, setup, detects)
            members = files.enter_context(open_arrays(source.file))
            task = bc.Task(None) if saved else _reading.task(setup, None)
            job = _jobs.over_arrays(source.file, members, runner(task))
        elif detects:
            if devices is not None:
                raise bc.InputError("--model sequence runs on the default device: drop --devices")
            job = _jobs.over_stream(source, partial(detect_more, low=setup.low, high=setup.high))
        elif (saved or name == "filter" or is_own(name)) and is_stream(_reading.format_of(source)):
            _flags.refuse_flags("a stream", setup)
            job = _jobs.over_stream(source, runner(bc.Task(None)).more)
        else:
            task, table = _read(source, setup, answer, loaded)
            job = _jobs.over_trials(task.trials, table, runner(task))
        if answer.response and table is None:
            raise bc.InputError("--response needs a table of trials")
        if fit and table is None and not has_one_model(fit):
            raise bc.InputError(
                f"{saved}: its values differ by subject or condition, which {source.file} does not "
                "have; save the one that you want, as bc.save(FILE, fit.model_for(subject))"
            )
        options = dataclasses.astuple(source)[1:], setup, variant, name, answer, seed, out.name
        rows = write_parts(job, out, checkpoint, fingerprint(inputs, options) if checkpoint else "")
    say(f"Wrote {rows} rows to {out}")


def _is_array(source: Source) -> bool:
    return source.file.suffix.lower() in (".npy", ".npz")


def _claim(held: ExitStack, out: Path, checkpoint: Path | None) -> list[Path]:
    """Hold the files that the run will write, and list them."""
    if checkpoint and checkpoint.resolve() in (out.resolve(), partial_of(out).resolve()):
        raise bc.InputError("--checkpoint must be neither --out nor its .partial file")
    held.enter_context(claimed(out, ".csv", ".txt"))
    if checkpoint is None:
        return [out]
    held.enter_context(claimed(checkpoint, ".safetensors"))
    require_writable(partial_of(out))
    return [out, checkpoint, partial_of(out)]


def _named_columns(setup: Setup) -> list[str]:
    """The flags that name a column, where they could have given a number."""
    given = {x: _flags.number_or_column(getattr(setup, x)) for x in ("validity", "noise")}
    return [flag for flag, value in given.items() if isinstance(value, str)]


def _without_reading_flags(setup: Setup, source: Source) -> Setup:
    """The task and its columns say how to read trials, so a saved model takes those flags."""
    columns = _named_columns(setup)
    flags = [*columns, "min_rt", "rt_where"] + ["task"] * bool(columns or not _is_array(source))
    return dataclasses.replace(setup, **dict.fromkeys(flags))


def _require_array_flags(source: Source, setup: Setup, detects: bool) -> None:
    if detects:
        raise bc.InputError(
            "--model sequence reads a table; for arrays, add --task symbols or --load a Detector"
        )
    _flags.refuse_flags("an array", source)
    _flags.refuse_idle(_named_columns(setup), "as a column's name, since an array has no columns")


def _read(
    source: Source, setup: Setup, answer: Answer, loaded: _Loaded | None
) -> tuple[bc.Task, pd.DataFrame]:
    """The task with its trials, and their rows as the file has them."""
    if loaded and loaded.fit and setup.task is None:
        setup = dataclasses.replace(
            setup,
            task=None
            if loaded.fit.trials._task.columns.may_be_binary
            else loaded.fit.trials._task.name,
        )
    judged = bool(answer.response) and _reading.is_judged(answer)
    how = _reading.format_of(source, setup.task, judged)
    trials, read = trials_in(how, setup.task, as_written=True)
    table = rows_as_written(how, read, trials._table.frame)
    if (
        loaded and trials._task.columns.may_be_binary and not setup.validity
    ):  # It has its own world.
        setup = dataclasses.replace(setup, task=None)
    task = _reading.task(setup, trials)
    if not loaded:
        _report.print_task(task)
    elif loaded.fit:
        require_same_reading(loaded.fit, task.trials)
    return task, table


def _loaded(path: Path, name: str | None, answer: Answer) -> _Loaded:
    """The model, its state, and any fit that it came from. The flags name users' own classes."""
    kinds = [(name, bc.Updater), *((x, bc.Response) for x in answer.response or ())]
    like = [own("--load", x, kind) for x, kind in kinds if x and is_own(x)]
    found = bc.load(path, like=like)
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
    return _Loaded(model, state, fit)
