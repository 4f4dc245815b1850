"""The result of a fit."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from bayes_cortex.agent._response import Response
from bayes_cortex.core import _checks as checks
from bayes_cortex.core import _limits as limits
from bayes_cortex.core import _parameters
from bayes_cortex.core._contract import Updater
from bayes_cortex.core._display import Display
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.fitting import _export, _record
from bayes_cortex.fitting._contrasts import doubt_pooling
from bayes_cortex.fitting._evidence import LogEvidence
from bayes_cortex.fitting._labels import Labels
from bayes_cortex.fitting._words import priors_in_words
from bayes_cortex.inference import _summary
from bayes_cortex.inference._density import LogDensity
from bayes_cortex.inference._diagnostics import Wording, of_sandwich
from bayes_cortex.inference._method import Method, Posterior
from bayes_cortex.inference._priors import distributions
from bayes_cortex.inference._sandwich import Sandwich
from bayes_cortex.inference._space import constrain
from bayes_cortex.models.adapters._adapter import name_of
from bayes_cortex.study import _regressors as regressors
from bayes_cortex.study._study import Study, described, trial_log_likelihood
from bayes_cortex.tasks._trials import Trials

_LEVEL = 0.95


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `bc.fit` returns. Its *estimate* is the maximum, or the mean of the draws.

    Under partial pooling, a parameter `x` has a value per subject; `x_group` is the population's
    median; and `x_spread` is the standard deviation between subjects on the unconstrained scale
    (logit for a probability, log for a positive number).
    """

    trials: Trials
    _target: LogDensity
    _posterior: Posterior
    _sandwich: Sandwich | None = None

    @property
    def method(self) -> str:
        """The name of the one that was used, which "auto" never is."""
        return self._method.name

    @property
    def reason(self) -> str:
        """Why "auto" chose that method. It is empty if the method was named."""
        return self._posterior.reason

    @property
    def pooling(self) -> str:
        return self._target.pooling

    @cached_property
    @in_precision
    def draws(self) -> dict[str, Float[np.ndarray, "chains draws ..."]]:
        """Posterior draws by name. A point estimate counts as one draw of one chain."""
        return self._posterior.named(self._target)

    @cached_property
    @in_precision
    def parameters(self) -> dict[str, Any]:
        """The estimates by name: floats, or arrays that begin with `trials.subjects`.

        Without pooling, a level of a condition that a subject never met is NaN.
        """
        means = {name: value.mean(axis=(0, 1), dtype=float) for name, value in self.draws.items()}
        for condition in self._study.conditions if self.pooling == "none" else ():
            if condition.parameter in means:
                means[condition.parameter][~self._study.meets(condition)] = np.nan
        return {name: mean if mean.ndim else float(mean) for name, mean in means.items()}

    @property
    @in_precision
    def priors(self) -> dict[str, Any]:
        """The NumPyro distribution of each parameter, defaults included, and of each spread."""
        population = self._target.population
        spaces = population.spaces if population else [self._target.space]
        return {name: x for space in spaces for name, x in distributions(space).items()}

    @property
    def log_evidence(self) -> LogEvidence:
        """The log marginal likelihood, from the method "importance". It depends on the priors."""
        if (evidence := self._method.evidence(self._posterior)) is None:
            raise checks.InputError(
                f"the evidence needs `method='importance'`, and this fit used {self.method!r}"
            )
        (total, error), subjects = evidence
        found = LogEvidence(total)
        found.error = float(error)
        found.subjects = self._labels.by_subject(subjects, ["log_evidence", "error", "pareto_k"])
        return found

    @property
    def has_evidence(self) -> bool:
        """Whether its method gives a `log_evidence`."""
        return self._method.evidence(self._posterior) is not None

    @cached_property
    def log_likelihood(self) -> float:
        """The log-likelihood of all responses, at the estimate."""
        return float(np.sum([*self._at_estimate[0].values()], dtype=float))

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
        study = self._study
        return _parameters.with_parameters(
            study.response, study.split(self._at_levels(self._typical(), {}))[1]
        )

    @in_precision
    def model_for(self, subject: Any = None, **levels: Any) -> Updater:
        """The model at a subject's estimate, or at levels of conditions: `condition="easy"`."""
        values, study = self._typical(), self._study
        if subject is not None:
            checks.one_of("subject", subject, *self.trials.subjects)
            if self.pooling != "complete":
                row = self.trials.subjects.index(subject)
                values = {name: value[row] for name, value in self._estimate().items()}
        return _parameters.with_parameters(
            study.model, study.split(self._at_levels(values, levels))[0]
        )

    @cached_property
    @in_precision
    def warnings(self) -> tuple[str, ...]:
        """Each reason not to trust this fit, as a sentence."""
        words = Wording(self._labels.whom, self._labels.informed(), lambda: self._table)
        found, study = [*self._method.warnings(self._target, self._posterior, words)], self._study
        if self._sandwich is not None:
            return (*found, *of_sandwich(self._target, self._sandwich))
        found += doubt_pooling(study, self.pooling)

        def errors() -> Float[np.ndarray, "blocks steps"]:
            column = study.columns[0]
            misses = np.asarray(study.script.trial[column]) - self._at_estimate[1][column]
            return np.where(study.answered, misses, np.nan)

        return (*found, *study.response.doubts(errors))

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
        columns = regressors.of_study(self._study, self.trials, self._estimate())
        return table.assign(**{f"{x}_model" if x in table else x: y for x, y in columns.items()})

    def to_dict(self) -> dict[str, Any]:
        """The result in plain numbers, text, lists and dicts, as for JSON.

        It has `parameters`, by subject and level; `log_likelihood`; the number of `trials` with a
        response; the rows of `summary` and `contrasts`; `priors`, `method`, `warnings`; and
        `log_evidence`, which is None or comes with its `_error` and `_subjects`.
        """
        found = {
            "parameters": {x: self._labels.nested(x, y) for x, y in self.parameters.items()},
            "log_likelihood": self.log_likelihood,
            "trials": int(np.sum(self._study.answered)),
            "summary": self.summary().reset_index().to_dict("records"),
            "contrasts": self.contrasts().reset_index().to_dict("records"),
            "priors": priors_in_words(self.priors, self._method),
            "method": self.method,
            "warnings": list(self.warnings),
        }
        if not self.has_evidence:
            return found | {"log_evidence": None}
        evidence = self.log_evidence
        return found | {
            "log_evidence": float(evidence),
            "log_evidence_error": evidence.error,
            "log_evidence_subjects": evidence.subjects.to_dict("index"),
        }

    def _predictions(self) -> pd.DataFrame:
        columns = regressors.predictions(self._study, self.trials, *self._at_estimate)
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
        target, posterior, statistics = self._target, self._posterior, {}
        terms = self._method.block_terms(target, posterior)
        if posterior.draws is not None:
            draws = jax.tree.map(
                lambda x: jnp.asarray(x, float), (posterior.draws, posterior.group)
            )
            lp = terms.sum(axis=-1, dtype=float) + np.asarray(_log_priors(target, *draws))
            statistics = {"lp": lp} | self._method.sample_stats(posterior)
        if pointwise == "trial":
            shape, places = posterior.points.shape[:2], self.trials._table.places
            limits.fits(8 * math.prod(shape) * len(self.trials), "a log-likelihood for each trial")
            points = posterior.points.reshape(-1, *posterior.points.shape[2:])
            rows = [np.asarray(_trial_terms(target, jnp.asarray(x, float)))[places] for x in points]
            terms = np.reshape(rows, (*shape, -1))
        return _export.inference_data(self._labels, self.draws, terms, pointwise, statistics)

    def _record(self) -> dict[str, Any]:
        return _record.record_of(self._used_trials, self._target, self._posterior, self._sandwich)

    @classmethod
    def _from_record(cls, model: Updater, **record: Any) -> "Fit":
        return cls(*_record.parts_of(model, **record))

    @property
    def _used_trials(self) -> Trials:
        """Without the columns that the fit did not use."""
        study = self._study
        used = [*study.script.trial.values, *(x.column for x in study.conditions)]
        used += [name for x in study.designs.values() for name, _ in x.coding.columns]
        return self.trials._only(used)

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()

    def _display(self) -> Display:
        table = self.summary()
        if self.pooling == "partial":
            table = table[table["subject"].isna()].drop(columns="subject")
        head = (
            f"{name_of(self._study.model)} fitted by {self.method} with "
            f"pooling {self.pooling!r} to {self.trials}; log-likelihood {self.log_likelihood:.1f}"
        )
        notes = [f"log evidence {self.log_evidence!r}"] if self.has_evidence else []
        if self.reason:
            notes.append(f"The method {self.method} was chosen because {self.reason}.")
        notes += [f"Warning: {text}" for text in self.warnings]
        return Display(head, table, {"max_rows": 12, "float_format": "{:.4g}".format}, notes)

    @property
    def _labels(self) -> Labels:
        return Labels(self._target, self._study, self.trials)

    @property
    def _study(self) -> Study:
        assert isinstance(self._target.likelihood, Study)
        return self._target.likelihood

    @property
    def _method(self) -> Method:
        return self._posterior.method

    @property
    def _unfitted(self) -> Updater:
        return self._study.model

    @cached_property
    def _table(self) -> pd.DataFrame:
        return self._summarise(_LEVEL)

    @in_precision
    def _summarise(self, level: float) -> pd.DataFrame:
        if self._posterior.draws is None:
            found = _summary.of_mode(self._target, self._posterior.mode, level, self._sandwich)
            return self._labels.table(found)
        found = _summary.of_draws(self.draws, level)
        more = self._method.columns(self._posterior, self.draws, self._labels.is_own)
        return self._labels.table({name: x | more.get(name, {}) for name, x in found.items()})

    def _estimate(self, suffix: str = "") -> dict[str, Any]:
        names = self._target.space.names
        return {name: jnp.asarray(self.parameters[name + suffix], float) for name in names}

    def _at_levels(self, values: dict[str, Any], chosen: dict[str, Any]) -> dict[str, Any]:
        conditions, values = self._study.conditions, dict(values)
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
        points = np.where(self._labels.informed(), self._posterior.points.mean(axis=(0, 1)), np.nan)
        return constrain(self._target.space, np.nanmedian(points, axis=0))

    @cached_property
    @in_precision
    def _at_estimate(self) -> tuple[regressors.Columns, regressors.Columns]:
        """Each column's log-likelihoods and expected responses, as [blocks, steps]."""
        terms, means = jax.device_get(described(self._study, self._estimate()))
        return terms, means


@eqx.filter_jit
def _log_priors(target: LogDensity, points: Array, groups: Array | None) -> Any:
    return jax.vmap(jax.vmap(target.log_prior))(points, groups)


@eqx.filter_jit
def _trial_terms(target: LogDensity, points: Array) -> Any:
    assert isinstance(target.likelihood, Study)
    return trial_log_likelihood(target.likelihood, target.values(points))
