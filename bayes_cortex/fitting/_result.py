"""The result of a fit."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core import _parameters
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._display import Display
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.fitting import _diagnostics, _export, _summary
from bayes_cortex.fitting._contrasts import doubt_pooling
from bayes_cortex.fitting._draws import Draws, Settings, Weighing
from bayes_cortex.fitting._evidence import LogEvidence
from bayes_cortex.fitting._labels import Labels
from bayes_cortex.fitting._modes import Mode, find_mode
from bayes_cortex.fitting._priors import distributions
from bayes_cortex.fitting._problem import Problem
from bayes_cortex.fitting._sandwich import Sandwich
from bayes_cortex.fitting._space import constrain
from bayes_cortex.models.adapters._adapter import name_of
from bayes_cortex.study import _regressors as regressors
from bayes_cortex.study._study import terms_and_means
from bayes_cortex.study._trials import Trials
from bayes_cortex.study.responses._report import GaussianReport
from bayes_cortex.study.responses._response import Response

_LEVEL = 0.95


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `bc.fit` returns. Its *estimate* is the maximum, or the mean of the draws.

    Under partial pooling, a parameter `x` has a value per subject; `x_group` is the population's
    median; and `x_spread` is the standard deviation between subjects on the unconstrained scale
    (logit for a probability, log for a positive number).
    """

    trials: Trials
    _settings: Settings
    _problem: Problem
    _starts: Float[np.ndarray, "starts rows size"]
    _mode: Mode
    _draws: Draws | None
    _reason: str = ""
    _sandwich: Sandwich | None = None

    @property
    def _float64(self) -> bool:
        return getattr(self._problem.study.model, "_float64", False)

    @property
    def method(self) -> str:
        """The one that was used, which "auto" never is."""
        return self._settings.method

    @property
    def pooling(self) -> str:
        return self._problem.pooling

    @cached_property
    @in_precision
    def draws(self) -> dict[str, Float[np.ndarray, "chains draws ..."]]:
        """Posterior draws by name. A point estimate counts as one draw of one chain."""
        group = self._mode.group and self._mode.group.points[None]
        return _summary.named(
            self._problem, self._points, self._draws.group if self._draws else group
        )

    @cached_property
    @in_precision
    def parameters(self) -> dict[str, Any]:
        """The estimates by name: floats, or arrays that begin with `trials.subjects`.

        Without pooling, a level of a condition that a subject never met is NaN.
        """
        means = {name: value.mean(axis=(0, 1), dtype=float) for name, value in self.draws.items()}
        for condition in self._problem.study.conditions if self.pooling == "none" else ():
            if condition.parameter in means:
                means[condition.parameter][~self._problem.study.meets(condition)] = np.nan
        return {name: mean if mean.ndim else float(mean) for name, mean in means.items()}

    @property
    @in_precision
    def priors(self) -> dict[str, Any]:
        """The NumPyro distribution of each parameter, defaults included, and of each spread."""
        population = self._problem.population
        spaces = population.spaces if population else [self._problem.space]
        return {name: x for space in spaces for name, x in distributions(space).items()}

    @property
    def log_evidence(self) -> LogEvidence:
        """The log marginal likelihood, from the method "importance". It depends on the priors."""
        if (weighing := self._weighing) is None:
            raise checks.InputError(
                f"the evidence needs method='importance', and this fit used {self.method!r}"
            )
        found = LogEvidence(weighing.evidence[0])
        found.error = float(weighing.evidence[1])
        found.subjects = self._labels.by_subject(
            weighing.subjects, ["log_evidence", "error", "pareto_k"]
        )
        return found

    @property
    def _weighing(self) -> Weighing | None:
        return self._draws.weighing if self._draws else None

    @cached_property
    def log_likelihood(self) -> float:
        """The log-likelihood of all responses, at the estimate."""
        return float(np.sum(self._at_estimate[0], dtype=float))

    @property
    @in_precision
    def model(self) -> Updater:
        """The model at the estimate: the group's under partial pooling, the median under none.

        A parameter that depends on a condition is averaged over the levels.
        """
        return self.model_for()

    @property
    def response(self) -> Response:
        """The response model that goes with `model`."""
        study = self._problem.study
        return _parameters.with_values(
            study.response, study.split(self._at_levels(self._typical(), {}))[1]
        )

    @in_precision
    def model_for(self, subject: Any = None, **levels: Any) -> Updater:
        """The model at a subject's estimate, or at levels of conditions: `condition="easy"`."""
        values, study = self._typical(), self._problem.study
        if subject is not None:
            checks.one_of("subject", subject, *self.trials.subjects)
            if self.pooling != "complete":
                row = self.trials.subjects.index(subject)
                values = {name: value[row] for name, value in self._estimate().items()}
        return _parameters.with_values(study.model, study.split(self._at_levels(values, levels))[0])

    @cached_property
    @in_precision
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to trust this fit, as a sentence."""
        if self._draws and self.method == "nuts":
            found = [*_diagnostics.of_draws(self._draws, self._table)]
        elif self._weighing:
            found = [*_diagnostics.of_weighing(self._weighing, self._labels)]
        elif self._draws and self.method == "svi":
            found = [*_diagnostics.of_losses(self._draws.statistics["loss"])]
        else:
            found = [*_diagnostics.of_mode(self._mode, self._labels)]
        found += _diagnostics.of_information(self._mode, self._labels, self._weighing is not None)
        study = self._problem.study
        if self._sandwich is None:
            found += doubt_pooling(study, self.pooling)
        else:
            found += _diagnostics.of_sandwich(self._sandwich, self._labels)
        independent = isinstance(study.response, GaussianReport) and study.response.rho is None
        if independent and self._sandwich is None:
            errors = np.asarray(study.responses) - self._at_estimate[1]
            found += _diagnostics.of_errors(np.where(study.answered, errors, np.nan))
        return tuple(found)

    def summary(self, level: float = _LEVEL) -> pd.DataFrame:
        """One row per parameter and subject: `estimate`, `sd`, and an interval at `level`.

        Draws give equal-tailed credible intervals, and NUTS adds `r_hat`, `ess_bulk` and
        `ess_tail`. Importance sampling fills `ess_bulk` with the effective size of the subject's or
        the group's weights, and adds their `pareto_k`. Point estimates get Wald intervals from the
        curvature at the maximum. If subjects share one, it is widened by how much they differ.
        """
        if not 0 < level < 1:
            raise checks.InputError(f"level is {level}, but must lie between 0 and 1")
        table = self._table if level == _LEVEL else self._summarise(level)
        if self.pooling == "complete":
            table = table.drop(columns="subject")
        return table.set_index("parameter")

    def contrasts(self, level: float = _LEVEL) -> pd.DataFrame:
        """The rows of `summary` for the formulas' terms, as effects on the unconstrained scale.

        A level is set against the first in sorted order, or in a Categorical's own. A number's
        effect is for each of its own units, and the parameter itself is its value at that number's
        mean, or at 0 if the column holds only 0 and 1. Under partial pooling these are the group's.
        """
        table = self.summary(level).loc[self._labels.contrasts]
        return table.drop(columns="subject") if self.pooling == "partial" else table

    @in_precision
    def to_frame(self) -> pd.DataFrame:
        """The trials, with what each subject's own model gives at the estimate.

        That is the `predicted` mean response and its `log_likelihood`; the `belief` after the trial
        and its `uncertainty`; the `surprise`, `prediction_error` and `learning_rate`; and the
        model's other outputs. A name that the table has already gets `_model` after it.
        """
        table = self._predictions()
        columns = regressors.of_study(self._problem.study, self.trials, self._estimate())
        return table.assign(**{name + "_model" * (name in table): x for name, x in columns.items()})

    def _predictions(self) -> pd.DataFrame:
        terms, means = jax.tree.map(lambda x: x[self.trials._places], self._at_estimate)
        columns = regressors.predictions(self._problem.study, self.trials, terms, means)
        return (
            self.trials.to_frame()
            .rename(columns={x: f"{x}_original" for x in columns})
            .assign(**columns)
        )

    @in_precision
    def to_arviz(self, pointwise: Literal["block", "trial"] = "block") -> Any:
        """Return an `InferenceData` under ArviZ 0.x, or a `DataTree` under 1.x.

        Args:
            pointwise: The unit of the log-likelihood, and so what ArviZ's `loo` leaves out. Trials
                of a block are not independent, and there is a number for each of them in each
                draw, so the default is the block. Units without a response are left out.
        """
        checks.one_of("pointwise", pointwise, "block", "trial")
        problem, points, statistics = self._problem, self._points, {}
        terms = self._block_terms
        if self._draws:
            priors = _log_priors(
                problem, *jax.tree.map(lambda x: jnp.asarray(x, float), self._draws[:2])
            )
            statistics = {"lp": terms.sum(axis=-1, dtype=float) + np.asarray(priors)}
            statistics |= self._draws.statistics if self.method == "nuts" else {}
        if pointwise == "trial":
            places = self.trials._places
            limits.fits(
                8 * math.prod(points.shape[:2]) * len(self.trials),
                "a log-likelihood for each trial",
            )
            terms = np.array(
                [
                    [_trial_terms(problem, jnp.asarray(x, float))[places] for x in chain]
                    for chain in points
                ]
            )
        return _export.inference_data(self._labels, self.draws, terms, pointwise, statistics)

    def _as_saved(self) -> "Fit":
        """Without the columns that the fit did not use."""
        study = self._problem.study
        used = [*self._labels.columns, *(x.column for x in study.conditions)]
        used += [name for x in study.designs.values() for name, _ in x.coding.columns]
        return replace(self, trials=self.trials._only(used))

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()

    def _display(self) -> Display:
        table = self.summary()
        if self.pooling == "partial":
            table = table[table["subject"].isna()].drop(columns="subject")
        head = (
            f"{name_of(self._problem.study.model)} fitted by {self.method} with "
            f"pooling {self.pooling!r} to {self.trials}; log-likelihood {self.log_likelihood:.1f}"
        )
        notes = [f"log evidence {self.log_evidence!r}"] if self._weighing else []
        if self._reason:
            notes.append(f"The method {self.method} was chosen because {self._reason}.")
        notes += [f"Warning: {text}" for text in self.warnings]
        return Display(head, table, {"max_rows": 12, "float_format": "{:.4g}".format}, notes)

    @property
    def _labels(self) -> Labels:
        return Labels(self._problem, self.trials)

    @property
    def _points(self) -> Float[np.ndarray, "chains draws rows size"]:
        return self._draws.points if self._draws else self._mode.points[None, None]

    @cached_property
    def _table(self) -> pd.DataFrame:
        return self._summarise(_LEVEL)

    @in_precision
    def _summarise(self, level: float) -> pd.DataFrame:
        if self._draws is None:
            statistics = _summary.of_mode(self._problem, self._mode, level, self._sandwich)
            return self._labels.table(statistics)
        statistics = _summary.of_draws(self.draws, level, self.method == "nuts")
        if self._weighing:
            statistics = _summary.with_weighing(statistics, self._weighing, self._labels)
        return self._labels.table(statistics)

    def _estimate(self, suffix: str = "") -> dict[str, Any]:
        names = self._problem.space.names
        return {name: jnp.asarray(self.parameters[name + suffix], float) for name in names}

    def _at_levels(self, values: dict[str, Any], chosen: dict[str, Any]) -> dict[str, Any]:
        conditions, values = self._problem.study.conditions, dict(values)
        for column in chosen:
            checks.one_of("a condition's column", column, *(x.column for x in conditions))
        for name, column, levels in (x for x in conditions if x.parameter in values):
            if column in chosen:
                checks.one_of(column, chosen[column], *levels)
                values[name] = values[name][levels.index(chosen[column])]
                if np.isnan(values[name]).any():
                    raise checks.InputError(f"this subject never met {column}={chosen[column]!r}")
            else:
                values[name] = jnp.nanmean(values[name], axis=0)
        return values

    def _typical(self) -> dict[str, Any]:
        if self.pooling != "none":
            return self._estimate("_group" if self.pooling == "partial" else "")
        points = np.where(self._problem.informed(), self._points.mean(axis=(0, 1)), np.nan)
        return constrain(self._problem.space, np.nanmedian(points, axis=0))

    @cached_property
    @in_precision
    def _normal(self) -> Mode:
        """The posterior's mode on the unconstrained scale, which is never at an edge."""
        if self.method not in ("mle", "map"):
            return self._mode
        starts = np.stack([self._starts[0], self._mode.points])
        return find_mode(self._problem, "unconstrained", starts)

    @cached_property
    @in_precision
    def _at_estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """Each trial's log-likelihood and expected response, as [blocks, steps]."""
        terms, means = jax.device_get(terms_and_means(self._problem.study, self._estimate()))
        return terms, means

    @cached_property
    @in_precision
    def _block_terms(self) -> Float[np.ndarray, "chains draws blocks"]:
        return self._weighing.terms if self._weighing else block_terms(self._problem, self._points)


def block_terms(problem: Problem, points: np.ndarray) -> Float[np.ndarray, "chains draws blocks"]:
    """Each block's log-likelihood at each draw."""
    return np.stack([_chain_terms(problem, jnp.asarray(chain, float)) for chain in points])


@eqx.filter_jit
def _chain_terms(problem: Problem, chain: Array) -> Any:
    return jax.lax.map(lambda points: problem.total(points)[1], chain)


@eqx.filter_jit
def _log_priors(problem: Problem, points: Array, groups: Array | None) -> Any:
    return jax.vmap(jax.vmap(problem.log_prior))(points, groups)


_trial_terms = eqx.filter_jit(Problem.trial_terms)
