"""A kind of study: its columns, its timing and its environment."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np
from jaxtyping import Array, Shaped

from bayes_cortex.agent._response import Response
from bayes_cortex.agent._trial import Trial
from bayes_cortex.core._abilities import environment_of
from bayes_cortex.core._checks import InputError
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._parameters import with_parameters
from bayes_cortex.core._types import Key, Numbers, Tree
from bayes_cortex.data._columns import Columns
from bayes_cortex.data._table import Table
from bayes_cortex.data._warnings import noted
from bayes_cortex.data.rules._options import ReadWarning
from bayes_cortex.models._list import MODELS
from bayes_cortex.models.adapters._spec import Scale, TaskSpec
from bayes_cortex.models.updating._evidence import Evidence
from bayes_cortex.responses._named import named
from bayes_cortex.tasks._distributed import is_distributed, joined_parts
from bayes_cortex.tasks._list import TASKS, class_of
from bayes_cortex.tasks._times import without_times
from bayes_cortex.tasks._trials import Trials, trials_for

MODEL_OPTIONS = TaskSpec._fields[TaskSpec._fields.index("model") + 1 :]


def _register(kind: Any) -> Any:
    """A task's annotated attributes are its settings, and they are all that JAX or a file keeps."""
    kind = dataclasses.dataclass(kind, init=False, repr=False, eq=False, kw_only=True)
    names = [field.name for field in dataclasses.fields(kind)]
    jax.tree_util.register_pytree_node(
        kind,
        lambda task: ([getattr(task, name) for name in names], None),
        lambda _, values: kind.blank(**dict(zip(names, values, strict=True))),
    )
    return kind


@dataclass_transform(kw_only_default=True)
class Task:
    """A kind of study, with its trials if it has any. `print` it for its settings.

    To define your own, subclass it, give it `columns`, and build it as `MyTask(table)`. Annotated
    attributes are its settings. If responses decide what is seen, define `outcome` too.

    Args:
        name: "coin", "urn", "gaussian", "symbols" or "bandit", or a subclass. None is for 0s and
            1s, and serves the models that need no world.
        trials: `Trials` or a DataFrame. Without them the task serves `bc.simulate`.
        min_rt: Times up to this count as missing.
        rt_where: So do those of rows that lack these values, such as `{"correct": 1}`.
        **settings: Such as `noise`, `low` and `high`. Those that are left out are taken from the
            trials. Without trials, `size` is the number of symbols or arms. Under
            `jax.distributed` they are taken from the parts of all processes, which must build the
            task together.

    Attributes:
        first_models: The names of the models to try first, if not the usual ones.

    Examples:
        >>> import bayes_cortex as bc
        >>> task = bc.Task("gaussian", noise=10, low=0, high=300)
        >>> len(bc.simulate(task.model("kalman"), task, trials=30, hazard=0.1))
        30
    """

    columns: ClassVar[Columns] = Columns(holds=None)
    first_models: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        _register(cls)

    def __new__(cls, name: Any = None, trials: Any = None, **settings: Any) -> Self:
        return super().__new__(class_of(name) if cls is Task else cls)

    def __init__(
        self,
        name: Any = None,
        trials: Any = None,
        *,
        min_rt: float | None = None,
        rt_where: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        if not isinstance(name, str | type | Task | None):  # As in `MyTask(table)`.
            trials = name
        given = {x: value for x, value in settings.items() if value is not None}
        if isinstance(name, Task):
            given = {x: getattr(name, x) for x in name._given} | given
        fields = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        TASKS.require_taken(given, fields)
        vars(self).update(given)
        if missing := [x for x in fields if not hasattr(self, x)]:
            raise InputError(f"the task {self.name} needs `{missing[0]}=`")
        own = None if trials is None else trials_for(self, trials)
        if min_rt is not None or rt_where:
            own = without_times(own, min_rt, rt_where or {})
        whole = own
        if own is not None and not self.columns.may_be_binary and is_distributed():
            whole = joined_parts(own)
        with noted(ReadWarning) as raised:
            self.spec = self.settle(None if whole is None else whole._table)
        self._given: frozenset[str] = frozenset(given)
        self._path: Path | None = None  # That of its trials, which no workflow may write over.
        self._trials = None if own is None else self.adopt(own)._warned(raised)

    @classmethod
    def blank(cls, **settings: Any) -> Self:
        """The task with these settings alone: unchecked, and with no trials and no `spec`."""
        task = object.__new__(cls)
        unset = (x.name for x in dataclasses.fields(cls) if not hasattr(cls, x.name))  # type: ignore[arg-type]
        vars(task).update(dict.fromkeys(unset), **settings)
        return task

    @classmethod
    def around(cls, world: Any, model: Updater) -> Self | None:
        """The task whose observations come from a bare world, if that world is of its kind."""
        return cls.blank()._in(world) if cls is Task else None

    def _in(self, world: Any) -> Self:
        self.spec, self._trials = TaskSpec(world=world), None
        return self

    def settle(self, table: Table | None) -> TaskSpec:
        """Check the settings, fill in those that are None, and say what models are to be told."""
        columns, spec = self.columns, TaskSpec()
        if table is None or columns.may_be_binary or columns.seen not in table:
            return spec
        if labels := table.labels(columns.seen):
            return TaskSpec("symbols", size=len(labels))
        seen = table.numbers(columns.seen)
        low, high, sd = (float(f(seen)) for f in (np.nanmin, np.nanmax, np.nanstd))
        if not low < high:
            return spec
        scale = Scale(low, high, sd, (low + high) / 2, sd, unit=high - low)
        arms = table.labels(columns.done) if columns.chooses else None
        return TaskSpec("numbers", size=len(arms or "01"), scale=scale, has_arms=bool(arms))

    @property
    def responds_first(self) -> bool:
        """Whether a row's response comes before its observation."""
        return self.columns.chooses

    @property
    def covariates(self) -> Mapping[str, str]:
        """The column behind each name by which a trial is asked for a covariate."""
        return {name: name for name in self.columns.covariates}

    def observation(self, trial: Trial) -> Tree:
        """What a model's `step` takes: the one column that is learned from, or a dict of them.

        The trial's cells may be single values or whole columns.
        """
        names = (*self.columns.learned, *self.columns.covariates)
        return trial[names[0]] if len(names) == 1 else {name: trial[name] for name in names}

    def evidence(self, trial: Trial) -> Tree:
        """The same for a model that knows its world, or whose traits say `reads_evidence`."""
        return self.observation(trial)

    def shown_to(self, model: Updater, trial: Trial) -> Tree:
        """Whichever of `evidence` and `observation` the model takes."""
        reads = model.traits.reads_evidence or environment_of(model)[0] is not None
        return self.evidence(trial) if reads else self.observation(trial)

    def outcome(self, key: Key, trial: Trial) -> dict[str, Shaped[Array, ""]]:
        """Draw the observations that follow the trial's responses, by column.

        With several responses it is called after each of them, always with the same key.
        """
        raise InputError(f"to simulate the task {self.name}, define its outcome method")

    def draw(self, key: Key, steps: int, hazard: Numbers) -> dict[str, Any]:
        """One block's columns before anyone responds, for a study that has no table yet."""
        states, seen = self.world.sample(key, steps, hazard=hazard)
        if not isinstance(seen, Evidence):
            return {self.columns.seen: seen, "state": states}
        columns = {self.columns.seen: seen.symbol, "state": states, "action": seen.action}
        return columns | {"evidence": seen}

    @property
    def can_draw(self) -> bool:
        """Whether it can be simulated without a table: it has a world, or its own `draw`."""
        return self.world is not None or type(self).draw is not Task.draw

    def check_drawn(self, table: Table) -> None:
        """Refuse a drawn table that would not be read as it was meant."""

    def default_response(self, table: Table | None) -> str | Response:
        """A choice among labels, or of 0 and 1 in a binary task; and otherwise a report."""
        columns = self.columns
        if columns.done in columns.labels:
            return "choice"
        if table is None or columns.done not in table or not columns.may_be_binary:
            return "report"
        responses = table.numbers(columns.done)
        return "choice" if np.isin(responses[~np.isnan(responses)], (0, 1)).all() else "report"

    def ideal_hazard(self) -> float | None:
        """The hazard of the exact observer, for `bc.audit`. None if the observations must tell."""
        raise InputError(
            "an audit sets reports beside exact Bayes, so it needs `task='coin'`, urn or gaussian, "
            "or a task that defines ideal_hazard; for choices, fit `model='grether'`"
        )

    @property
    def name(self) -> str | None:
        """As `bc.Task` takes it, or the name of your own class."""
        listed = TASKS.name_of(type(self))
        return listed or (None if type(self) is Task else type(self).__name__)

    @property
    def has_trials(self) -> bool:
        return self._trials is not None

    @property
    def trials(self) -> Trials:
        """The trials, which remember their task. `bc.fit` takes either."""
        if self._trials is None:
            raise InputError("this task was given no trials")
        return self._trials

    @property
    def settings(self) -> dict[str, Any]:
        """The settings, with the defaults that were taken."""
        return {x.name: getattr(self, x.name) for x in dataclasses.fields(self)}  # type: ignore[arg-type]

    @property
    def world(self) -> Any:
        """The `World` that the updaters know, or a bandit to draw outcomes from."""
        return vars(self).get("_world", self.spec.world)

    def adopt(self, trials: Trials) -> Trials:
        """Trials that have this task's columns, as its own."""
        scale = self.spec.scale if self.spec.holds != "binary" else None
        return dataclasses.replace(trials, _task=jax.tree.map(lambda x: x, self), _scale=scale)

    def model(self, name: str, **values: Any) -> Updater:
        """A model by its name on the command line, made to suit this task.

        Args:
            name: Such as "overreaction" or "rescorla-wagner".
            **values: Its parameters, such as `rate`; and the options `temperature`, `order`,
                `levels`, `per_arm`, `loss_rate` and `pearce_hall`, which other models ignore.
                The temperature is 0.25, which gives thresholds a gradient; 0 is the hard machine.
        """
        options = {x: values.pop(x) for x in MODEL_OPTIONS if x in values}
        if not isinstance(options.get("loss_rate"), bool | np.bool_ | None):
            values["loss_rate"], options["loss_rate"] = options["loss_rate"], True
        model: Updater = MODELS.load(name)(self.spec._replace(model=name, **options))
        return with_parameters(model, values)

    def response(self, *names: str | Response, **options: Any) -> Response:
        """One response by name, or two to fit together. The default is the task's own.

        Args:
            *names: "report", "choice", "rt", or your own.
            **options: As on the command line: `gain=True`, `autocorrelated=False`.
        """
        table = None if self._trials is None else self._trials._table
        return named(names or [self.default_response(table)], self.spec, table, options)

    def _record(self) -> dict[str, Any]:
        given = sorted(self._given) if hasattr(self, "_given") else None
        settings, trials = Task.settings.fget(self), getattr(self, "_trials", None)  # type: ignore[attr-defined]
        return {"settings": settings, "given": given, "trials": trials}

    @classmethod
    def _from_record(cls, settings: dict[str, Any], given: Any, trials: Trials | None) -> Self:
        if given is None:
            return cls.blank(**settings)
        task = cls(None, trials, **settings)
        task._given = frozenset(given)
        return task

    def __repr__(self) -> str:
        def shown(name: str, value: Any) -> str:
            text = f"{name} {value:.4g}" if isinstance(value, float) else f"{name} {value!s:.200}"
            is_default = name not in vars(self).get("_given", [name])
            return f"{text} (default)" if is_default and not isinstance(value, list) else text

        settings = ", ".join(shown(*x) for x in self.settings.items())
        return f"Task {self.name}: {settings}" if settings else f"Task {self.name}"


_register(Task)
