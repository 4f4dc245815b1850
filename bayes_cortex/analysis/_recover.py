"""Whether a design can recover parameters, and tell models apart."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bayes_cortex.agent._response import Response
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._types import Numbers, Seed
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.engine._progress import progress
from bayes_cortex.fitting._fit import as_method, fit
from bayes_cortex.fitting._free import space_of
from bayes_cortex.inference._diagnostics import FitWarning
from bayes_cortex.inference._method import Method
from bayes_cortex.inference._priors import distributions
from bayes_cortex.inference._space import constrain
from bayes_cortex.models.adapters._adapter import name_of
from bayes_cortex.study._lay_out import study_of
from bayes_cortex.study._simulate import answered, design_of, repeated, response_for

_COLUMNS = ["true", "estimate", "lower", "upper", "converged"]


@dataclass(frozen=True, eq=False, repr=False)
class Recovery:
    """What `bc.recover` returns.

    Attributes:
        log_evidence: A row for each generating model and study, and a column for each fitted model.
        level: Of the intervals.
    """

    _estimates: pd.DataFrame
    log_evidence: pd.DataFrame
    level: float

    def to_frame(self) -> pd.DataFrame:
        """For each model, parameter and study: the `true` value, its `estimate` and interval."""
        return self._estimates.copy()

    def summary(self) -> pd.DataFrame:
        """For each parameter: `correlation` with the truth, `bias`, `rmse` and `coverage`.

        `converged` is the share of the studies in which the method did.
        """

        names = ["correlation", "bias", "rmse", "coverage", "converged"]

        def describe(rows: pd.DataFrame) -> pd.Series:
            true, error = rows["true"], rows["estimate"] - rows["true"]
            covered = (rows["lower"] <= true) & (true <= rows["upper"])
            with np.errstate(invalid="ignore", divide="ignore"):
                correlation = true.corr(rows["estimate"])
            values = correlation, error.mean(), (error**2).mean() ** 0.5, covered.mean()
            return pd.Series([*values, rows["converged"].mean()], names)

        groups = self._estimates.groupby(["model", "parameter"], sort=False)
        return groups[_COLUMNS].apply(describe)

    @property
    def confusion(self) -> pd.DataFrame:
        """For each generating model (a row), the share of its studies that each model wins."""
        best = self.log_evidence.eq(self.log_evidence.max(axis=1), axis=0)
        return best.div(best.sum(axis=1), axis=0).groupby("generating", sort=False).mean()

    def __repr__(self) -> str:
        tables = [self.summary()]
        if len(self.log_evidence.columns) > 1:
            tables.append(self.confusion)
        return "\n\n".join(table.to_string(float_format="{:.3f}".format) for table in tables)


@in_precision
def recover(
    models: Updater | Mapping[str, Updater],
    design: Any = None,
    free: Any = None,
    *,
    response: Response | str | None = None,
    fixed: Iterable[str] = (),
    studies: int = 100,
    blocks: int = 1,
    trials: int = 100,
    hazard: Numbers = 0.05,
    method: Method | str = "auto",
    level: float = 0.9,
    seed: Seed = 0,
    progress_bar: bool = True,
) -> Recovery:
    """Simulate studies with parameters drawn from the priors, and fit every model to every one.

    A study has one set of parameters, and all of a model's studies are fitted in one batch. The
    model that wins a study has the highest marginal likelihood. Without importance
    sampling that is Laplace's approximation, which under "search" ignores correlations.

    Args:
        models: One updater, or several by name.
        design: Trials or sequences that each study repeats; or a world or `Task` from which each
            draws `blocks` of `trials` with this `hazard`. The default is the first model's world.
        free: As in `fit`. For several models, a mapping from their names to that.
        response: As in `fit`, as are `fixed`, `method`, `seed` and `progress_bar`.
        studies: How many are simulated from each model.
        level: Of the intervals.
    """
    if not isinstance(models, Mapping):
        name = name_of(models)
        models, free = {name: models}, {name: free}
    if not models or not isinstance(free, Mapping | None):
        raise checks.InputError("give at least one model, and free= by the models' names")
    for name in free or {}:
        checks.one_of("a model in free=", name, *models)
    checks.require("level", level, 0 < level < 1, "must lie strictly between 0 and 1")
    studies = checks.count("studies", studies, 2)
    keys = iter(jax.random.split(checks.as_key(seed), 1 + 2 * len(models)))
    first, shape = next(iter(models.values())), (studies, blocks, trials)
    shown = design_of(first, design, shape, hazard, next(keys))
    shown = shown if shown.drawn else shown._replace(trials=repeated(shown.trials, studies))
    response = response_for(response, design, shown)
    if isinstance(method, str) and not (method := as_method(method)).uses_gradients:
        method = as_method(method, chains=1)  # Importance draws need no chains to check them.
    options: dict[str, Any] = {"response": response, "fixed": fixed, "method": method, "seed": seed}

    spaces = {
        name: space_of(
            study_of(model, shown.trials, response, unanswered=True),
            (free or {}).get(name),
            fixed,
            shown.trials._scale,
        )[0]
        for name, model in models.items()
    }

    estimates, scores = {}, {}
    with progress("Recovering", len(models) ** 2, progress_bar) as advance:
        for name, model in models.items():
            space = spaces[name]
            truth = constrain(space, space.draw(next(keys), studies))
            values = jax.tree.map(jnp.asarray, truth)
            data = answered(model, shown, response, values, jax.random.split(next(keys))[1])
            evidence = {}
            for other, rival in models.items():
                with warnings.catch_warnings(action="ignore", category=FitWarning):
                    chosen = distributions(spaces[other])
                    found = fit(rival, data, chosen, pooling="none", progress_bar=False, **options)
                evidence[other], sound = found._method.row_evidence(found._target, found._posterior)
                if other == name:
                    table = found.summary(level).reset_index()
                    estimates[name] = table[["parameter", "estimate", "lower", "upper"]].assign(
                        study=table["subject"].map({x: i for i, x in enumerate(data.subjects)}),
                        true=np.concatenate([x.ravel() for x in truth.values()], dtype=float),
                        converged=lambda x, done=sound: done[x["study"]],
                    )
                advance(1)
            scores[name] = pd.DataFrame(evidence).rename_axis(index="study", columns="fitted")
    table = pd.concat(estimates, names=["model"]).reset_index("model").reset_index(drop=True)
    table = table[["model", "parameter", "study", *_COLUMNS]]
    return Recovery(table, pd.concat(scores, names=["generating"]), level)
