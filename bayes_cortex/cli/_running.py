"""The `run` command, over trials, a stream of numbers, or arrays."""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import bayes_cortex as bc
from bayes_cortex.cli import _build, _report
from bayes_cortex.cli._options import Answer, Setup, Source, Values, Variant
from bayes_cortex.cli._own import is_own, own
from bayes_cortex.cli._resume import fingerprint, own_files
from bayes_cortex.cli._terminal import say
from bayes_cortex.core._checks import EntryError
from bayes_cortex.core._limits import bytes_of
from bayes_cortex.core._parameters import look_up
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.engine._run import check_state, checked_model, outline
from bayes_cortex.engine._scan import Batch
from bayes_cortex.fitting._reuse import carried_over, require_same_labels
from bayes_cortex.models.sequence._detector import detect_more
from bayes_cortex.storage._files import require_writable
from bayes_cortex.study import _regressors as regressors
from bayes_cortex.study._answers import column_of
from bayes_cortex.study._lay_out import lay_out, study_of
from bayes_cortex.study._study import terms_and_means
from bayes_cortex.study._trials import scored
from bayes_cortex.tables._arrays import Member, open_arrays
from bayes_cortex.tables._parts import Job, partial_of, write_parts
from bayes_cortex.tables._read import trials_in
from bayes_cortex.tables._series import Series, is_stream
from bayes_cortex.tables._written import rows_as_written

Parts = Iterator[tuple[pd.DataFrame, Any]]
_STEPS = 2**16
# A table may have columns of these names too.
_ADDED = ("uncertainty", "prediction_error", "learning_rate")
# An archive's first array of these names says what kind of observation it holds.
_KINDS = {
    "features": bc.column.Touches,
    "values": bc.sequence.Stream,
    "data": bc.filtering.Samples,
    "inputs": bc.hierarchy.Timed,
    **dict.fromkeys(("symbol", "likelihood", "log_likelihood"), bc.Evidence),
}


@dataclasses.dataclass(frozen=True)
class Runner:
    """Runs a batch from the saved state, if there is one, or from a carried one."""

    model: bc.Updater
    start: Any
    fit: bc.Fit | None
    response: Any
    fitted_response: Any
    devices: Any
    seed: int

    def __call__(self, observations: Any, part: int, state: Any = None, **flags: Any) -> bc.Trace:
        size = len(jax.tree.leaves(observations)[0])
        if state is None and self.start is not None:
            state = self.repeated(size)
        key = jax.random.fold_in(jax.random.key(self.seed), part)
        return bc.run_batch(
            self.model, observations, state=state, key=key, devices=self.devices, **flags
        )

    def repeated(self, size: int) -> Any:
        return jax.tree.map(lambda leaf: leaf[None].repeat(size, axis=0), self.start)

    def more(self, values: np.ndarray, state: Any) -> tuple[dict[str, np.ndarray], Any]:
        """The columns for the next values of one stream, and the state after them."""
        trace = self(values[None], 0, state, observed=~np.isnan(values)[None])
        return {name: x[0] for name, x in regressors.output_columns(trace).items()}, trace.state

    @property
    def most_sequences(self) -> int:
        """As many as have states of about 100 MB in all."""
        return max(10**8 // max(bytes_of(outline(self.model, jax.random.key(0))), 1), 1)


def run(
    source: Source,
    setup: Setup,
    variant: Variant,
    values: Values,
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
    _build.require_sizes(setup)
    inputs = [file for file in (source.file, saved) if file] + own_files(
        name, *answer.response or ()
    )
    scratch = [checkpoint, partial_of(out)] if checkpoint else []
    _build.refuse_to_overwrite(inputs, [out, *scratch])
    if checkpoint and checkpoint.resolve() in (out.resolve(), partial_of(out).resolve()):
        raise bc.InputError("--checkpoint must be neither --out nor its .partial file")
    for path in (out, *scratch):
        require_writable(path)
    is_array = source.file.suffix.lower() in (".npy", ".npz")
    references = [x for x in (name, *(answer.response or ())) if x and is_own(x)]
    if name == "sequence" or saved:
        # The task and its columns say how to read trials, so a saved model takes those flags.
        columns = {
            x: None
            for x in ("validity", "noise")
            if isinstance(_build.number_or_column(getattr(setup, x)), str)
        }
        reading: dict[str, Any] = columns | {"min_rt": None, "rt_where": None}
        reading |= {"task": None} if columns or not is_array else {}
        unused = dataclasses.replace(setup, **reading) if saved else setup
        _build.refuse_flags("--load" if saved else f"--model {name}", unused, variant, values)
    kinds = [bc.Updater if x == name else bc.Response for x in references]
    found = saved and _loaded(
        saved, [own("--load", *x) for x in zip(references, kinds, strict=True)]
    )
    fit = found[2] if found else None
    if fit and setup.task is None:
        setup = dataclasses.replace(setup, task=fit.trials._kind)

    def runner(task: bc.Task) -> Runner:
        reply = _build.response(task, answer) if answer.response else None
        if reply is None:
            _build.refuse_flags("run without --response", answer)
        fitted = fit and fit.response
        if fitted and reply and list(map(type, reply._parts)) == list(map(type, fitted._parts)):
            reply = fitted
        if found:
            return Runner(*found, reply, fitted, _build.devices(devices), seed)
        model, given = _build.updater(str(name), task, variant, values), _build.set_values(variant)
        for each in given:
            look_up(_build.leaves_of(model, reply), each)
        _build.doubt_variant(variant, [str(name)], task)
        model, reply = _build.with_settings(model, reply, given)
        return Runner(model, None, None, reply, None, _build.devices(devices), seed)

    trials = None
    with ExitStack() as files:
        if is_array:
            if name == "sequence":
                raise bc.InputError("--model sequence reads a table; for arrays, --load a Detector")
            _build.refuse_flags("an array", source)
            if isinstance(_build.number_or_column(setup.validity), str):
                _build.no_effect(["validity"], "as a column's name, since an array has no columns")
            members = files.enter_context(open_arrays(source.file))
            job = _over_arrays(
                source.file, members, runner(bc.Task(None) if saved else _build.task(setup, None))
            )
        elif name == "sequence":
            if devices is not None:
                raise bc.InputError("--model sequence runs on the default device: drop --devices")
            job = _over_stream(source, detect_more)
        elif (saved or name == "filter" or is_own(name)) and is_stream(_build.format_of(source)):
            _build.no_effect(["task"] * bool(setup.task and not fit), "on a stream")
            job = _over_stream(source, runner(bc.Task(None)).more)
        else:
            how = _build.format_of(
                source, setup.task, bool(answer.response) and _build.is_judged(answer)
            )
            trials, read = trials_in(how)
            table = rows_as_written(how, read, trials._frame)
            if saved and trials._kind is None and not setup.validity:  # It has its own world.
                setup = dataclasses.replace(setup, task=None)
            task = _build.task(setup, trials)
            if fit:
                require_same_labels(fit, trials)
            elif not saved:
                _report.print_task(task)
            job = _over_trials(task.trials, table, runner(task))
        if answer.response and trials is None:
            raise bc.InputError("--response needs a table of trials")
        options = dataclasses.astuple(source)[1:], setup, variant, values, name, answer, seed
        rows = write_parts(job, out, checkpoint, fingerprint(inputs, options) if checkpoint else "")
    say(f"Wrote {rows} rows to {out}")


def _loaded(path: Path, like: list[Any]) -> tuple[bc.Updater, Any, bc.Fit | None]:
    """The model, its state, and any fit that it came from. Users' own classes are in `like`."""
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
    return model, state, fit


def _beside(table: pd.DataFrame, columns: dict[str, Any], file: object) -> pd.DataFrame:
    columns = {
        name + "_model" * (name in table and name.startswith(_ADDED)): x
        for name, x in columns.items()
    }
    for name in columns.keys() & set(table):
        raise bc.InputError(f"{file}: there is a column {name!r} already; rename it")
    return table.assign(**columns)


def _over_stream(source: Source, more: Callable[[np.ndarray, Any], Any]) -> Job:
    series = Series(_build.format_of(source))

    def parts(done: int, carry: Any) -> Parts:
        for values, table in islice(series.with_cells(), done, None):
            columns, carry = more(values, carry)
            yield _beside(table, columns, source.file), carry

    return Job(series.parts, parts)


@in_precision
def _regressors(
    model: bc.Updater, runner: Runner, trials: bc.Trials, blocks: slice, trace: bc.Trace
) -> Any:
    batch = Batch(checked_model(model), {})
    starts = (
        regressors.first_states(batch, len(trace))
        if runner.start is None
        else runner.repeated(len(trace))
    )
    return regressors.trial_columns(trials, blocks, batch, starts, trace)


def _over_trials(trials: bc.Trials, table: pd.DataFrame, runner: Runner) -> Job:
    """A part is a run of rows that holds whole blocks, so that the rows keep their order."""
    observations, observed = jax.device_get(lay_out(runner.model, trials))
    block, step = trials._places
    extra = _of_study(runner.model, trials, runner)
    most, ends = min(max(_STEPS // trials._rows.shape[1], 1), runner.most_sequences), [0]
    reach = np.maximum.accumulate(trials._rows.max(axis=1)[block])
    for end in np.flatnonzero(reach == np.arange(len(block))) + 1:
        if end == len(block) or block[end] - block[ends[-1]] >= most:
            ends.append(int(end))

    def parts(done: int, carry: None) -> Parts:
        for part in range(done, len(ends) - 1):
            rows = slice(ends[part], ends[part + 1])
            blocks = slice(block[rows].min(), block[rows].max() + 1)
            seen, flags = jax.tree.map(lambda x, blocks=blocks: x[blocks], (observations, observed))
            found = (
                {}
                if "surprise" in extra
                else _regressors(
                    runner.model, runner, trials, blocks, runner(seen, part, observed=flags)
                )
            )
            columns = {name: x[block[rows] - blocks.start, step[rows]] for name, x in found.items()}
            columns |= {name: x[rows] for name, x in extra.items()}
            yield _beside(table.iloc[rows], columns, trials._source), None

    return Job(len(ends) - 1, parts)


@in_precision
def _of_study(model: bc.Updater, trials: bc.Trials, runner: Runner) -> dict[str, np.ndarray]:
    """The columns that need the whole study: a fit's own values, and the response's."""
    study, values = (runner.fit and _as_fitted(runner.fit, trials)) or (None, {})
    columns = regressors.of_study(study, trials, values) if study else {}
    if runner.response is None:
        return columns
    if runner.start is not None:
        raise bc.InputError("--response starts each block afresh, so it takes no saved state")
    trials, response = scored(trials, runner.response)
    unanswered = any(column_of(x, trials) not in trials._frame for x in runner.response._parts)
    whole = study_of(model, trials, response, unanswered=unanswered)
    if study and runner.fit and runner.response is runner.fitted_response:
        study = dataclasses.replace(
            study, response=whole.response, responses=whole.responses, answered=whole.answered
        )
    elif study:
        raise bc.InputError("with a fit's own values, --response must be the one that was fitted")
    terms, means = jax.tree.map(
        lambda x: np.asarray(x)[trials._places], terms_and_means(study or whole, values)
    )
    columns |= regressors.predictions(whole, trials, terms, means)
    return {name: x for name, x in columns.items() if name != "log_likelihood" or not unanswered}


def _as_fitted(fit: bc.Fit, trials: bc.Trials) -> Any:
    """Each subject's and level's own values, if they differ and the table has those labels."""
    study = fit._problem.study
    if fit.pooling == "complete" and not study.conditions and not study.designs:
        return None
    try:
        return carried_over(fit, trials)
    except bc.InputError as error:
        say(f"warning: every row is run at one typical estimate, since {error}", error=True)
        return None


def _observer(file: Path, names: set[str]) -> Callable[..., Any]:
    if names == {"observations"}:
        return lambda observations: observations
    kind: Any = next((kind for name, kind in _KINDS.items() if name in names), None)
    try:
        inspect.signature(kind).bind(**dict.fromkeys(names))
    except TypeError:
        raise bc.InputError(
            f"{file}: has the arrays {sorted(names)}, but needs 'observations', or the fields of "
            "Evidence, Touches, Stream, Samples or Timed; 'mask' and 'observed' may join them"
        ) from None
    return partial(kind)


def _over_arrays(file: Path, members: dict[str, Member], runner: Runner) -> Job:
    observer = _observer(file, set(members) - {"mask", "observed"})
    size, length = next(iter(members.values())).shape[:2]
    if length == 1 < size:
        doubt = f"{file}: holds {size} sequences of one step; for one sequence, save it as [steps]"
        warnings.warn(doubt, bc.ReadWarning, stacklevel=2)
    most = max(min(_STEPS, 2**24 // max(math.prod(x.shape[2:]) for x in members.values())), 1)
    width, spans = min(max(most // length, 1), runner.most_sequences), math.ceil(length / most)
    count = math.ceil(size / width) * spans

    def parts(done: int, state: Any) -> Parts:
        for part in range(done, count):
            group, span = divmod(part, spans)
            rows = range(size)[group * width : (group + 1) * width]
            steps = range(length)[span * most : (span + 1) * most]
            arrays = {name: member.read(rows, steps) for name, member in members.items()}
            flags = {name: arrays.pop(name) for name in ("mask", "observed") if name in arrays}
            if "observations" in arrays and "observed" not in flags:
                gaps = (
                    np.isnan(arrays["observations"]).reshape(len(rows), len(steps), -1).all(axis=2)
                )
                flags |= {"observed": ~gaps} if gaps.any() else {}
            try:
                trace = runner(observer(**arrays), part, state, **flags)
            except EntryError as error:
                place = np.add(error.position[:2], (rows.start, steps.start)).tolist()
                raise bc.InputError(f"{file}: {error.name}{place} {error.cause}") from None
            state = trace.state if span + 1 < spans else None
            columns = dict(
                zip(("sequence", "step"), np.meshgrid(rows, steps, indexing="ij"), strict=True)
            )
            real = flags.get("mask", np.ones((len(rows), len(steps)))) > 0
            yield (
                pd.DataFrame(
                    {
                        name: x[real]
                        for name, x in (columns | regressors.output_columns(trace)).items()
                    }
                ),
                state,
            )

    return Job(count, parts)
