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
from bayes_cortex.cli import _build
from bayes_cortex.cli._options import Setup, Source, Values
from bayes_cortex.cli._own import is_own, own
from bayes_cortex.cli._resume import fingerprint, own_files
from bayes_cortex.cli._terminal import say
from bayes_cortex.core._checks import EntryError
from bayes_cortex.core._limits import bytes_of
from bayes_cortex.engine._keep import as_dict
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.engine._run import check_state, outline
from bayes_cortex.models.sequence._detector import detect_more
from bayes_cortex.models.updating._brief import Brief
from bayes_cortex.storage._files import require_writable
from bayes_cortex.study._likelihood import lay_out, study_of, terms_and_means
from bayes_cortex.study._tasks import seen_by
from bayes_cortex.study.responses._named import as_response
from bayes_cortex.tables._arrays import Member, open_arrays
from bayes_cortex.tables._parts import Job, partial_of, write_parts
from bayes_cortex.tables._read import trials_in
from bayes_cortex.tables._series import Series, is_stream
from bayes_cortex.tables._written import rows_as_written

Parts = Iterator[tuple[pd.DataFrame, Any]]
_STEPS = 2**16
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
    response: Any
    devices: Any
    seed: int

    def __call__(self, observations: Any, part: int, state: Any = None, **flags: Any) -> bc.Trace:
        size = len(jax.tree.leaves(observations)[0])
        if state is None and self.start is not None:
            state = jax.tree.map(lambda leaf: leaf[None].repeat(size, axis=0), self.start)
        key = jax.random.fold_in(jax.random.key(self.seed), part)
        return bc.run_batch(
            self.model, observations, state=state, key=key, devices=self.devices, **flags
        )

    def more(self, values: np.ndarray, state: Any) -> tuple[dict[str, np.ndarray], Any]:
        """The columns for the next values of one stream, and the state after them."""
        trace = self(values[None], 0, state, observed=~np.isnan(values)[None])
        return {name: x[0] for name, x in _columns(trace).items()}, trace.state

    @property
    def most_sequences(self) -> int:
        """As many as have states of about 100 MB in all."""
        return max(10**8 // max(bytes_of(outline(self.model, jax.random.key(0))), 1), 1)


def run(
    source: Source,
    setup: Setup,
    values: Values,
    name: str | None,
    response: str | None,
    saved: Path | None,
    out: Path,
    checkpoint: Path | None,
    devices: str | None,
    seed: int,
) -> None:
    if (name is None) == (saved is None) and not is_own(name):
        raise bc.InputError("give either --model or --load")
    _build.require_sizes(setup)
    inputs = [file for file in (source.file, saved) if file] + own_files(name, response)
    scratch = [checkpoint, partial_of(out)] if checkpoint else []
    _build.refuse_to_overwrite(inputs, [out, *scratch])
    if checkpoint and checkpoint.resolve() in (out.resolve(), partial_of(out).resolve()):
        raise bc.InputError("--checkpoint must be neither --out nor its .partial file")
    for path in (out, *scratch):
        require_writable(path)
    is_array = source.file.suffix.lower() in (".npy", ".npz")
    if name == "sequence" or saved:
        # The task, and a column of validities, say how to read trials, so a saved model takes them.
        reads = saved and isinstance(_build.number_or_column(setup.validity), str)
        unused = dataclasses.replace(setup, task=None, validity=None) if reads else setup
        if saved and not is_array:
            unused = dataclasses.replace(unused, task=None)
        _build.refuse_flags("--load" if saved else f"--model {name}", unused, values)

    def runner(brief: Brief) -> Runner:
        model = _build.updater(name, brief, setup, values) if name else None
        reply = (
            own("--response", response, bc.Response) if response and is_own(response) else response
        )
        if saved:
            return Runner(*_loaded(saved, model, reply), _build.devices(devices), seed)
        assert model is not None
        return Runner(model, None, reply, _build.devices(devices), seed)

    trials = None
    with ExitStack() as files:
        if is_array:
            if name == "sequence":
                raise bc.InputError("--model sequence reads a table; for arrays, --load a Detector")
            _build.refuse_flags("an array", source)
            if isinstance(_build.number_or_column(setup.validity), str):
                _build.no_effect(["validity"], "as a column's name, since an array has no columns")
            members = files.enter_context(open_arrays(source.file))
            job = _over_arrays(source.file, members, runner(_build.task(setup, None)[1]))
        elif name == "sequence":
            if devices is not None:
                raise bc.InputError("--model sequence runs on the default device: drop --devices")
            job = _over_stream(source, detect_more)
        elif (saved or name == "filter" or is_own(name)) and is_stream(_build.format_of(source)):
            _build.no_effect(["task"] * bool(setup.task), "on a stream")
            job = _over_stream(source, runner(_build.task(setup, None)[1]).more)
        else:
            judged = response not in (None, "evidence") and not is_own(response)
            how = _build.format_of(source, setup.task, judged)
            trials, read = trials_in(how)
            table = rows_as_written(how, read, trials._frame)
            told = not saved or setup.validity  # A saved model has its own world.
            trials, brief = _build.task(setup, trials) if told else (trials, Brief())
            job = _over_trials(trials, table, runner(brief))
        if response and trials is None:
            raise bc.InputError("--response needs a table of trials")
        _build.doubt_temperature(setup, [name or ""])
        options = dataclasses.astuple(source)[1:], setup, values, name, response, seed
        rows = write_parts(job, out, checkpoint, fingerprint(inputs, options) if checkpoint else "")
    say(f"Wrote {rows} rows to {out}")


def _loaded(path: Path, like: bc.Updater | None, response: Any) -> tuple[bc.Updater, Any, Any]:
    """The model, its state and the response. Users' own classes come from the flags."""
    found = bc.load(path, like=(like, response))
    model, state = found if type(found) in (tuple, list) and len(found) == 2 else (found, None)
    if isinstance(model, bc.Fit):
        if response and type(as_response(response)) is type(model.response):
            response = model.response
        if model.pooling != "complete" or model._problem.study.conditions:
            say(
                f"warning: {path}: every row is run at one typical estimate; for each subject's "
                "and level's own, see Fit.to_frame and Fit.model_for",
                error=True,
            )
        model = model.model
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
    return model, state, response


def _columns(trace: bc.Trace) -> dict[str, np.ndarray]:
    """The belief in brief, and each output that is one number a step, as [sequences, steps]."""
    outputs = jax.device_get(as_dict(trace.outputs))
    if (mean := outputs.pop("belief.mean", None)) is None:
        probs = outputs["belief.probs"]
        belief = {"most_probable": probs.argmax(axis=-1), "belief": probs.max(axis=-1)}
    else:
        parts = np.moveaxis(mean.reshape(*mean.shape[:2], -1), -1, 0)
        belief = {"belief" + f"_{i}" * (len(parts) > 1): part for i, part in enumerate(parts)}
    return belief | {name: values for name, values in outputs.items() if values.ndim == 2}


def _beside(table: pd.DataFrame, columns: dict[str, Any], file: object) -> pd.DataFrame:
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


def _over_trials(trials: bc.Trials, table: pd.DataFrame, runner: Runner) -> Job:
    """A part is a run of rows that holds whole blocks, so that the rows keep their order."""
    observations, observed = jax.device_get(lay_out(runner.model, seen_by(runner.model, trials)))
    block, step = trials._places
    extra = _predicted(runner.model, trials, runner) if runner.response else {}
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
            found = _columns(runner(seen, part, observed=flags))
            columns = {name: x[block[rows] - blocks.start, step[rows]] for name, x in found.items()}
            columns |= {name: x[rows] for name, x in extra.items()}
            yield _beside(table.iloc[rows], columns, trials._source), None

    return Job(len(ends) - 1, parts)


@in_precision
def _predicted(model: bc.Updater, trials: bc.Trials, runner: Runner) -> dict[str, np.ndarray]:
    """Each trial's expected response, and the log-likelihood of the real one if there is any."""
    if runner.start is not None:
        raise bc.InputError("--response starts each block afresh, so it takes no saved state")
    answered = "response" in trials._frame
    said = None if answered else np.full(len(trials), np.nan)
    study = study_of(model, seen_by(model, trials), runner.response, said)
    terms, means = (np.asarray(x)[trials._places] for x in terms_and_means(study, {}))
    return {"predicted": means} | ({"log_likelihood": terms} if answered else {})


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
                pd.DataFrame({name: x[real] for name, x in (columns | _columns(trace)).items()}),
                state,
            )

    return Job(count, parts)
