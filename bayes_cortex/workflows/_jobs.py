"""The rows that `run` writes, part by part, for a stream, for trials and for arrays."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import bayes_cortex as bc
from bayes_cortex.core._checks import EntryError
from bayes_cortex.core._limits import bytes_of
from bayes_cortex.data._arrays import Member
from bayes_cortex.data._format import Format
from bayes_cortex.data._parts import Job
from bayes_cortex.data._series import Series
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.engine._run import checked_model, outline
from bayes_cortex.engine._scan import Batch
from bayes_cortex.fitting._reuse import carried_over, has_one_model, new_subjects
from bayes_cortex.inference._diagnostics import some
from bayes_cortex.study import _regressors as regressors
from bayes_cortex.study._encode import observations_of
from bayes_cortex.study._lay_out import is_answered, study_of
from bayes_cortex.study._study import described
from bayes_cortex.workflows._options import Show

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

    model: Any
    start: Any
    fit: bc.Fit | None
    response: Any
    devices: Any
    seed: int
    show: Show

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


def _beside(table: pd.DataFrame, columns: dict[str, Any], file: object) -> pd.DataFrame:
    columns = {
        f"{name}_model" if name in table and name.startswith(_ADDED) else name: x
        for name, x in columns.items()
    }
    if taken := columns.keys() & set(table):
        raise bc.InputError(f"{file}: there is a column {min(taken)!r} already; rename it")
    return table.assign(**columns)


def over_stream(source: Format, more: Callable[[np.ndarray, Any], Any]) -> Job:
    series = Series(source)

    def parts(done: int, carry: Any) -> Parts:
        for values, table in islice(series.with_cells(), done, None):
            columns, carry = more(values, carry)
            yield _beside(table, columns, source.path), carry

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


def over_trials(trials: bc.Trials, table: pd.DataFrame, runner: Runner) -> Job:
    """A part is a run of rows that holds whole blocks, so that the rows keep their order."""
    observations, observed = jax.device_get(observations_of(runner.model, trials))
    block, step = trials._table.places
    extra = _of_study(runner.model, trials, runner)
    most, ends = min(max(_STEPS // trials._table.rows.shape[1], 1), runner.most_sequences), [0]
    reach = np.maximum.accumulate(trials._table.rows.max(axis=1)[block])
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
            yield _beside(table.iloc[rows], columns, trials._table.source), None

    return Job(len(ends) - 1, parts)


@in_precision
def _of_study(model: bc.Updater, trials: bc.Trials, runner: Runner) -> dict[str, np.ndarray]:
    """The columns that need the whole study: a fit's own values, and the response's."""
    study, values = (runner.fit and _own_values(runner.fit, trials, runner.show)) or (None, {})
    columns = regressors.of_study(study, trials, values) if study else {}
    if runner.response is None:
        return columns
    if runner.start is not None:
        raise bc.InputError("`response=` starts each block afresh, so it takes no saved state")
    asked, fitted = runner.response, runner.fit and runner.fit.response
    if fitted and list(map(type, asked.parts)) != list(map(type, fitted.parts)):
        raise bc.InputError("with a fit, `response=` must be the one that was fitted")
    response = fitted or asked
    unanswered = not is_answered(trials, response)
    if study and runner.fit:
        study = carried_over(runner.fit, trials, unanswered)[0]
    else:
        study = study_of(model, trials, response, unanswered=unanswered)
    columns |= regressors.predictions(study, trials, *jax.device_get(described(study, values)))
    return {name: x for name, x in columns.items() if name != "log_likelihood" or not unanswered}


def _own_values(fit: bc.Fit, trials: bc.Trials, show: Show) -> Any:
    """Each subject's and level's own values, if they differ."""
    if fit.pooling == "complete" and has_one_model(fit):
        return None
    found = carried_over(fit, trials)
    if new := new_subjects(fit, trials):
        show(f"New to the fit, and so run at the group's values: subject {some(new)}")
    return found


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


def over_arrays(file: Path, members: dict[str, Member], runner: Runner) -> Job:
    observer = _observer(file, set(members) - {"mask", "observed"})
    size, length = next(iter(members.values())).shape[:2]
    if length == 1 < size and "mask" not in members:
        raise bc.InputError(
            f"{file}: may hold one sequence, or {size} of one step; save one as [steps], or many "
            "in an .npz file with a mask"
        )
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
