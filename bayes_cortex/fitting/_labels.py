"""The one place where the labels of subjects, conditions and trials are put back on results."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from bayes_cortex.core._checks import InputError
from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._diagnostics import some
from bayes_cortex.study._study import Study
from bayes_cortex.tasks._trials import Trials

_RESERVED = ("chain", "draw", "subject", "block", "trial", "step", "column")


class Axis(NamedTuple):
    name: str
    labels: tuple[Any, ...]


class Labels(NamedTuple):
    target: LogDensity
    study: Study
    trials: Trials

    def is_own(self, name: str) -> bool:
        """Whether each subject has a value of this quantity."""
        return self.target.pooling != "complete" and name in self.target.space.names

    def axes(self, name: str) -> list[Axis]:
        """The leading axes of a quantity that have labels: subjects, then a condition's levels."""
        axes = [Axis("subject", tuple(self.trials.subjects))] if self.is_own(name) else []
        if condition := self.study.condition(name):
            axes.append(Axis(str(condition.column), condition.levels))
        return axes

    def table(self, columns: Mapping[str, Mapping[str, np.ndarray]]) -> pd.DataFrame:
        """A row for each entry of each quantity, except for levels that a subject never met.

        `columns` has, for each quantity, its statistics by name, each of the quantity's shape.
        """
        rows, study = [], self.study
        for name, statistics in columns.items():
            own, condition = self.is_own(name), study.condition(name)
            axes, meets = self.axes(name), study.meets(condition) if condition and own else None
            for index in np.ndindex(statistics["estimate"].shape):
                entry = [axis.labels[i] for axis, i in zip(axes, index, strict=False)]
                entry += index[len(axes) :]
                subject = entry.pop(0) if own else None
                label = f"{name}[{', '.join(map(str, entry))}]" if entry else name
                if meets is None or meets[index[:2]]:
                    rows.append((label, subject, {key: x[index] for key, x in statistics.items()}))
        names, subjects, values = zip(*rows, strict=True)
        head = pd.DataFrame({"parameter": names, "subject": pd.Series(subjects, dtype=object)})
        return head.join(pd.DataFrame(values, dtype=float))

    def by_subject(self, values: np.ndarray, columns: list[str]) -> pd.DataFrame:
        return pd.DataFrame(values, pd.Index(self.trials.subjects, name="subject"), columns)

    def nested(self, name: str, value: Any) -> Any:
        """Plain numbers, in a dict for each labelled axis. Levels without a value are left out."""

        def nest(value: np.ndarray, axes: list[Axis]) -> Any:
            if not axes:
                return value.tolist()
            pairs = zip(axes[0].labels, value, strict=True)
            return {str(x): nest(part, axes[1:]) for x, part in pairs if not np.isnan(part).all()}

        return nest(np.asarray(value), self.axes(name))

    def dimensions(
        self, draws: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
        """ArviZ's `dims` and `coords`."""
        dims: dict[str, list[str]] = {}
        coords: dict[str, list[str]] = {}
        for name, value in draws.items():
            if name in ("chain", "draw"):
                raise InputError(f"ArviZ needs the name {name!r} for itself; rename that parameter")
            dims[name] = []
            for place, (axis, given) in enumerate(self.axes(name)):
                labels, axis = list(map(str, given)), axis.replace("/", "_")
                reserved = () if self.is_own(name) and not place else _RESERVED
                # ArviZ would drop a quantity that has the name of an axis.
                while axis in (*draws, *reserved) or coords.setdefault(axis, labels) != labels:
                    axis += "_level"
                dims[name].append(axis)
            dims[name] += [f"{name}_{i}" for i in range(value.ndim - 2 - len(dims[name]))]
        return dims, coords

    def units(self, unit: str) -> tuple[np.ndarray, list[str]]:
        """Which blocks, or which trials, have a response; and their names, such as "s1/2"."""
        answered = np.asarray(self.study.answered)
        table, kept = self.trials.blocks, np.asarray(answered.any(axis=1))
        if unit == "trial":
            table, kept = (
                self.trials._table.frame[["subject", "block", "trial"]],
                answered[self.trials._table.places],
            )
        return kept, ["/".join(map(str, row)) for row in table[kept].itertuples(index=False)]

    def informed(self) -> Bool[np.ndarray, "rows size"]:
        """False at the entries for levels of a condition that an unpooled subject never met."""
        owners = self.target.space.owners
        table = np.ones((self.target.rows, len(owners)), bool)
        for condition in self.study.conditions if self.target.pooling == "none" else ():
            own, meets = np.equal(owners, condition.parameter), self.study.meets(condition)
            table[:, own] = np.repeat(meets, own.sum() // meets.shape[1], axis=1)
        return table

    @property
    def contrasts(self) -> list[str]:
        """The quantities that are the formulas' effects in the study as a whole."""
        population, names = self.target.population, self.target.space.names
        own = [x for design in self.study.designs.values() for x in design.names if x in names]
        return (
            own if population is None else [*(f"{x}_group" for x in own), *population.slopes.names]
        )

    def whom(self, rows: np.ndarray) -> str:
        """Name some rows of the density, for the end of a sentence."""
        if self.target.pooling == "complete":
            return ""
        subjects = self.trials.subjects
        return f" for subject {some([subjects[row] for row in np.flatnonzero(rows)])}"
