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

from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._types import Key, Seed
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.fitting._population import log_spreads
from bayes_cortex.fitting._pose import problem_of
from bayes_cortex.fitting._priors import Free
from bayes_cortex.fitting._problem import Problem
from bayes_cortex.fitting._result import Fit
from bayes_cortex.fitting.methods import _laplace
from bayes_cortex.study._answers import as_response, column_of, each, labels_of, values_of
from bayes_cortex.study._conditions import By
from bayes_cortex.study._formulas import Formulas
from bayes_cortex.study._lay_out import study_of
from bayes_cortex.study._trials import Trials, as_trials, takes_probabilities
from bayes_cortex.study.responses._response import Response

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
        table, (block, step) = self.trials.to_frame(), self.trials._places
        before = np.where(step > 0, self.trials._rows[block, step - 1], -1)

        real = values_of(self.trials, self.column) if self.column in table else np.nan * step
        if self.trials._kind == "symbols":
            table["observation"] = values_of(self.trials, "observation")
        if self.trials._kind == "bandit":
            table["won"] = np.append(table["outcome"] - table["outcome"].mean(), np.nan)[before]

        def measure(responses: np.ndarray) -> dict[str, float]:
            rows = table.assign(
                response=responses,
                previous=np.append(real if self.column == "choice" else responses, np.nan)[before],
            )
            return {name: float(each(rows)) for name, each in (statistics or self._usual).items()}

        return pd.Series(measure(real)), pd.DataFrame(map(measure, self.replicates))

    @property
    def _usual(self) -> Statistics:
        if labels_of(self.trials, self.column) is None:
            timed = self.column != "response"
            return {x: _USUAL[x] for x in ("mean", "sd", "change")} if timed else _USUAL
        return {
            "repeats": _USUAL["repeats"],
            **(_OF_ARMS if self.column == "choice" else _OF_GUESSES),
        }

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
def _replicate(problem: Problem, points: Array, key: Key) -> Any:
    def one(draw: tuple[Array, Key]) -> Array:
        return problem.study.sample(problem.values(draw[0]), draw[1])

    return jax.lax.map(one, (points, jax.random.split(key, len(points))))


def _predictive(
    problem: Problem, trials: Trials, points: np.ndarray, key: Key, column: str | None = None
) -> Predictive:
    response = problem.study.response
    columns = [column_of(part, trials) for part in response._parts]
    checks.one_of("column", column := column or columns[0], *columns)
    drawn = each(response, _replicate(problem, jnp.asarray(points, float), key))[
        columns.index(column)
    ]
    drawn = np.asarray(drawn, float)[:, *trials._places]
    if column in trials._frame:
        drawn[:, np.isnan(values_of(trials, column))] = np.nan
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
    trials, keys = (
        as_trials(trials, takes_probabilities(response)),
        jax.random.split(checks.as_key(seed), 4),
    )
    response = as_response(response, trials)
    unanswered = any(column_of(part, trials) not in trials._frame for part in response._parts)
    study = study_of(model, trials, response, by, formula, unanswered=unanswered)
    problem, _ = problem_of(study, trials._scale, free, fixed, pooling, spread)
    count, population = checks.count("draws", draws), problem.population
    if population is None:
        points = problem.space.draw(keys[0], count * problem.rows).reshape(count, problem.rows, -1)
    else:
        groups = population.draw(keys[0], count)
        points, spreads = (
            np.asarray(population.centres(groups)),
            np.exp(log_spreads(population, groups)[0]),
        )
        points = points + spreads[:, None] * checks.as_generator(keys[2]).normal(size=points.shape)
    return _predictive(problem, trials, points, keys[3])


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
    points = (fit._draws or _laplace.sample(fit._problem, fit._normal, count, random)).points
    points = points.reshape(-1, *points.shape[2:])
    points = points[random.choice(len(points), count, replace=count > len(points))]
    return _predictive(fit._problem, fit.trials, points, checks.as_key(seed), column)
