"""Prior and posterior predictive checks."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from bayes_cortex.agent._modes import Mode
from bayes_cortex.agent._response import Response
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._types import Key, Seed
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.fitting._free import Free
from bayes_cortex.fitting._pose import density_of
from bayes_cortex.fitting._result import Fit
from bayes_cortex.inference import _normal
from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._population import log_spreads
from bayes_cortex.study._conditions import By
from bayes_cortex.study._formulas import Formulas
from bayes_cortex.study._lay_out import is_answered, study_of, trials_and_response
from bayes_cortex.study._replicates import replicating
from bayes_cortex.study._study import Study
from bayes_cortex.tasks._trials import Trials

Statistics = Mapping[str, Callable[[pd.DataFrame], float]]


def _update(table: pd.DataFrame) -> float:
    change, error = (table[name] - table["previous"] for name in ("response", "observation"))
    return float((change * error).sum() / ((error**2).where(change.notna()).sum() or np.nan))


_USUAL: Statistics = {
    "mean": lambda table: table["response"].mean(),
    "sd": lambda table: table["response"].std(),
    "change": lambda table: (table["response"] - table["previous"]).abs().mean(),
    "repeats": lambda table: (table["response"] - table["previous"]).dropna().eq(0).mean(),
    "learning_rate": _update,
}


_OF_GUESSES: Statistics = {
    "follows": lambda table: (table["response"] - table["observation"]).dropna().eq(0).mean()
}
_OF_ARMS: Statistics = {
    "win_stay": lambda table: _USUAL["repeats"](table[table["won"] > 0]),
    "lose_shift": lambda table: 1 - _USUAL["repeats"](table[table["won"] < 0]),
}


@dataclass(frozen=True, eq=False, repr=False)
class Predictive:
    """Responses that a model would give to the same trials.

    Attributes:
        trials: The study.
        replicates: [draws, rows], with NaN where the study has no response. Labels are their places
            in sorted order. On a bandit, each choice is drawn given the real trials before it.
        column: The one that is replicated.
    """

    trials: Trials
    replicates: Float[np.ndarray, "draws rows"]
    column: str = "response"

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        """The trials, with the replicates' mean as `predicted`, and their `lower` and `upper`."""
        lower, upper = np.quantile(self.replicates, _tails(level), axis=0)
        return self.trials.to_frame().assign(
            predicted=self.replicates.mean(axis=0), lower=lower, upper=upper
        )

    def statistics(self, statistics: Statistics | None = None) -> tuple[pd.Series, pd.DataFrame]:
        """Each statistic of the real responses, and a row of them for each replicate.

        Args:
            statistics: Functions, by name, of the trials' table, which gains a column with the
                `previous` response in the block. The default is the responses' `mean` and `sd`; the
                mean absolute `change`; the share of `repeats`; and the `learning_rate`, which is
                the slope of the change on the error of the previous response. Labels get `repeats`,
                and the share that `follows` the last symbol, or `win_stay` and `lose_shift`.
        """
        own, table, schema = self.trials._table, self.trials.to_frame(), self.trials._task.columns
        real = own.values(self.column) if self.column in own else np.full(len(own), np.nan)
        if schema.seen in schema.labels or schema.seen != "observation":
            table["observation"] = own.values(schema.seen)
        if schema.chooses:
            paid = own.values(schema.seen)
            table["won"] = own.before(paid - np.nanmean(paid))

        def measure(responses: np.ndarray) -> dict[str, float]:
            is_replayed = schema.chooses and self.column in schema.responses
            previous = own.before(real if is_replayed else responses)
            rows = table.assign(response=responses, previous=previous)
            return {name: float(each(rows)) for name, each in (statistics or self._usual).items()}

        return pd.Series(measure(real)), pd.DataFrame(map(measure, self.replicates))

    @property
    def _usual(self) -> Statistics:
        schema = self.trials._task.columns
        if self.column not in schema.labels:
            is_report = self.column == schema.done
            return _USUAL if is_report else {x: _USUAL[x] for x in ("mean", "sd", "change")}
        if self.column not in schema.responses:
            return {"repeats": _USUAL["repeats"]}
        return {"repeats": _USUAL["repeats"], **(_OF_ARMS if schema.chooses else _OF_GUESSES)}

    def summary(self, statistics: Statistics | None = None, level: float = 0.9) -> pd.DataFrame:
        """For each statistic: its `observed` value, the replicates' interval, and `p`.

        `p` is the share of replicates above the observed value, with ties counted as half. Near 0
        or 1, it marks something in the data that the model does not produce.
        """
        observed, drawn = self.statistics(statistics)
        lower, upper = drawn.quantile(_tails(level)).to_numpy()
        above = ((drawn > observed).mean() + (drawn == observed).mean() / 2).where(observed.notna())
        columns = {"observed": observed, "predicted": drawn.mean(), "lower": lower, "upper": upper}
        return pd.DataFrame(columns | {"p": above}).rename_axis("statistic")

    def __repr__(self) -> str:
        body = self.summary().to_string(float_format="{:.3g}".format)
        return f"{len(self.replicates)} replicates of {self.trials}\n{body}"


def _tails(level: float) -> list[float]:
    checks.require("level", level, 0 < level < 1, "must lie strictly between 0 and 1")
    return [(1 - level) / 2, (1 + level) / 2]


@eqx.filter_jit
def _replicate(target: LogDensity, mode: Mode, points: Array, key: Key) -> Any:
    def one(draw: tuple[Array, Key]) -> Any:
        assert isinstance(target.likelihood, Study)
        return target.likelihood.sample(target.values(draw[0]), mode, draw[1])

    return jax.lax.map(one, (points, jax.random.split(key, len(points))))


def _predictive(
    target: LogDensity, trials: Trials, points: np.ndarray, key: Key, column: str | None = None
) -> Predictive:
    study, table = target.likelihood, trials._table
    assert isinstance(study, Study)
    checks.one_of("column", column := column or study.columns[0], *study.columns)
    drawn = _replicate(target, replicating(study, trials), jnp.asarray(points, float), key)[column]
    drawn = np.asarray(drawn, float)[:, *table.places]
    if column in table:
        drawn[:, np.isnan(table.values(column))] = np.nan
    return Predictive(trials, drawn, column)


@in_precision
def prior_predictive(
    model: Updater,
    trials: Any,
    free: Free = None,
    *,
    response: Response | str | None = None,
    fixed: Iterable[str] = (),
    by: By = None,
    formula: Formulas = None,
    pooling: str = "complete",
    spread: Any = None,
    draws: int = 200,
    seed: Seed = 0,
) -> Predictive:
    """Simulate the study with parameters drawn from their priors. Arguments are as in `fit`.

    The trials need no responses. The response is then a report, unless another is given.
    """
    trials, response = trials_and_response(trials, response, or_evidence=False)
    study = study_of(
        model, trials, response, by, formula, unanswered=not is_answered(trials, response)
    )
    target = density_of(study, trials._scale, free, fixed, pooling, spread)
    keys = jax.random.split(checks.as_key(seed), 4)
    count, population = checks.count("draws", draws), target.population
    if population is None:
        points = target.space.draw(keys[0], count * target.rows).reshape(count, target.rows, -1)
    else:
        groups = population.draw(keys[0], count)
        points, spreads = (
            np.asarray(population.centres(groups)),
            np.exp(log_spreads(population, groups)[0]),
        )
        points = points + spreads[:, None] * checks.as_generator(keys[2]).normal(size=points.shape)
    return _predictive(target, trials, points, keys[3])


@in_precision
def posterior_predictive(
    fit: Fit, *, draws: int = 200, seed: Seed = 0, column: str | None = None
) -> Predictive:
    """Simulate the study's own subjects again, with parameters drawn from a fit's posterior.

    For a point estimate, that is Laplace's approximation. Of two responses, `column` picks one.
    """
    if not isinstance(fit, Fit):
        raise checks.InputError(f"fit must be a result of bc.fit, but is {fit!r:.60}")
    random, count = checks.as_generator(seed), checks.count("draws", draws)
    if (points := fit._posterior.draws) is None:
        mode = fit._method.normal(fit._target, fit._posterior)
        points = _normal.sample(fit._target, mode, count, random)[0]
    points = points.reshape(-1, *points.shape[2:])
    points = points[random.choice(len(points), count, replace=count > len(points))]
    return _predictive(fit._target, fit.trials, points, checks.as_key(seed), column)
