"""A kind of study, which builds models and responses by name."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._listing import Listing
from bayes_cortex.core._parameters import with_values
from bayes_cortex.models._list import MODELS
from bayes_cortex.models.adapters._brief import Brief
from bayes_cortex.study._answers import joined, started, usual_name
from bayes_cortex.study._distributed import is_distributed, joined_parts
from bayes_cortex.study._list import RESPONSES, TASKS
from bayes_cortex.study._tasks import Prepared
from bayes_cortex.study._trials import Trials, as_trials
from bayes_cortex.study._warnings import noted
from bayes_cortex.study.responses._response import Response
from bayes_cortex.study.rules._options import ReadWarning

_OPTIONS = Brief._fields[Brief._fields.index("model") + 1 :]


class Task:
    """What the command line's `--task` is in Python. `print` it for its settings.

    Args:
        name: "coin", "urn", "gaussian", "symbols" or "bandit". None is for 0s and 1s, and serves
            the models that need no world.
        trials: `Trials` or a DataFrame. Without them the task serves `bc.simulate`.
        **flags: The task's flags, such as `noise`, `low` and `high`. Those that are left out are
            taken from the trials. Without trials, `size` is the number of symbols or arms.
            Under `jax.distributed` they are taken from the parts of all processes, which must build
            the task together.

    Examples:
        >>> import bayes_cortex as bc
        >>> task = bc.Task("gaussian", noise=10, low=0, high=300)
        >>> len(bc.simulate(task.model("kalman"), task, trials=30, hazard=0.1))
        30
    """

    def __init__(self, name: str | None, trials: Any = None, **flags: Any) -> None:
        checks.one_of("task", name, None, *TASKS)
        kind = None if name in ("coin", "urn") else name
        if isinstance(trials, Trials) and trials._kind != kind:
            trials = Trials.from_frame(trials._frame, source=trials._source, task=name)
        elif isinstance(trials, pd.DataFrame):
            trials = Trials.from_frame(trials, task=name)
        trials = None if trials is None else as_trials(trials)
        (own,) = _dealt(
            TASKS, [name], {x: value for x, value in flags.items() if value is not None}
        )
        self.name, self._given = name, set(own)
        whole, rows = trials, slice(None)
        if trials is not None and kind is not None and is_distributed():
            whole, rows = joined_parts(trials)
        with noted(ReadWarning) as raised:
            self._prepared = (
                TASKS.load(name)(whole, **own) if name else Prepared(whole, Brief(), {})
            )
        if trials is not None:
            evidence = jax.tree.map(lambda x: x[rows], self.trials._evidence)
            trials = self._scaled(dataclasses.replace(trials, _evidence=evidence))
            self._prepared = self._prepared._replace(trials=trials._warned(raised))

    def _scaled(self, trials: Trials) -> Trials:
        brief = self._prepared.brief
        return dataclasses.replace(trials, _scale=None if brief.kind == "binary" else brief.scale)

    @property
    def trials(self) -> Trials:
        """The trials, with the evidence that the flags add. `bc.fit` takes them, or the task."""
        if self._prepared.trials is None:
            raise checks.InputError("this task was given no trials")
        return self._prepared.trials

    @property
    def settings(self) -> dict[str, Any]:
        """The flags, with the defaults that were taken."""
        return dict(self._prepared.settings)

    @property
    def world(self) -> Any:
        """The `World` that the updaters know, or a bandit to draw outcomes from."""
        return self._prepared.world or self._prepared.brief.world

    def model(self, name: str, **values: Any) -> Updater:
        """A model by its name on the command line, made to suit this task.

        Args:
            name: Such as "overreaction" or "rescorla-wagner".
            **values: Its parameters, such as `rate`; and the options `temperature`, `order`,
                `levels`, `per_arm`, `loss_rate` and `pearce_hall`, which other models ignore.
                The temperature is 0.25, which gives thresholds a gradient; 0 is the hard machine.
        """
        options = {x: values.pop(x) for x in _OPTIONS if x in values}
        if not isinstance(options.get("loss_rate"), bool | np.bool_ | None):
            values["loss_rate"], options["loss_rate"] = options["loss_rate"], True
        model: Updater = MODELS.load(name)(self._prepared.brief._replace(model=name, **options))
        return with_values(model, values)

    def response(self, *names: str | Response, **flags: Any) -> Response:
        """One response by name, or two to fit together. The default is the task's own.

        Args:
            *names: "report", "choice", "rt", or your own.
            **flags: Its options, as on the command line: `gain=True`, `autocorrelated=False`.
        """
        if len(names) > 2:
            raise checks.InputError("at most two responses can be fitted together")
        brief, trials = self._prepared.brief, self._prepared.trials
        usual = "choice" if brief.kind in ("symbols", "bandit") else "report"
        names = names or (usual if trials is None else usual_name(trials),)
        pairs = zip(names, _dealt(RESPONSES, list(names), flags), strict=True)
        return joined(
            [
                x if isinstance(x, Response) else started(RESPONSES.load(x)(brief, **own), trials)
                for x, own in pairs
            ]
        )

    def __repr__(self) -> str:
        def shown(name: str, value: Any) -> str:
            text = f"{value:.4g}" if isinstance(value, float) else f"{value!s:.200}"
            return f"{name} {text}" + " (default)" * (
                name not in self._given and not isinstance(value, list)
            )

        return f"Task {self.name}: " + ", ".join(shown(*x) for x in self.settings.items())


def _dealt(listing: Listing, names: list[Any], flags: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Give each listed function the flags that it takes. Refuse one that none of them takes."""

    def takes(name: Any) -> list[str]:
        known = isinstance(name, str)
        return list(inspect.signature(listing.load(name)).parameters)[1:] if known else []

    for flag in (x for x in flags if not any(x in takes(name) for name in names)):
        owners = " or ".join(name for name in listing if flag in takes(name))
        cause = (
            f"belongs to --{listing.kind} {owners}"
            if owners
            else f"is no flag of any {listing.kind}"
        )
        raise checks.InputError(f"--{flag.replace('_', '-')} {cause}")
    return [{x: value for x, value in flags.items() if x in takes(name)} for name in names]
