"""Random-effects model selection: people may differ in the model that they follow."""

import dataclasses
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from bayes_cortex.analysis import _held_out as held_out
from bayes_cortex.analysis._compare import check_alike
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._types import Seed
from bayes_cortex.engine._precision import in_precision
from bayes_cortex.fitting._result import Fit
from bayes_cortex.inference._diagnostics import FitWarning

_STEPS, _QUANTILES = 10_000, 4000
_CLEAR = 0.95


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """What `bc.select_models` returns.

    Attributes:
        models: For each, its `frequency` among people, with the `lower` and `upper` end of a 95 %
            interval; the `exceedance` probability that it is the commonest; and that probability
            `protected` against the chance that all are equally common. Both are NaN if the evidence
            of some model is unreliable.
        subjects: Each subject's probability of following each model.
        omnibus_risk: That chance (Rigoux et al. 2014).
    """

    models: pd.DataFrame
    subjects: pd.DataFrame
    omnibus_risk: float

    @property
    def _reliable(self) -> bool:
        return bool(self.models["protected"].notna().all())

    @property
    def best(self) -> pd.Series:
        """Each subject's most probable model. It is empty if some evidence is unreliable."""
        best = self.subjects.idxmax(axis=1).rename("best")
        return best if self._reliable else best.iloc[:0]

    @property
    def sentence(self) -> str:
        """Names the commonest model if its protected probability is above 0.95."""
        if not self._reliable:
            return "No model can be called the commonest, because some evidence is unreliable."
        row = self.models.loc[self.models["frequency"].idxmax()]
        finding = "It is" if row["protected"] > _CLEAR else "The data do not show that it is"
        return (
            f"If people differ in the model that they follow, about {row['frequency']:.0%} follow "
            f"{row.name} (95% interval {row['lower']:.0%} to {row['upper']:.0%}). {finding} the "
            "commonest."
        )

    def __repr__(self) -> str:
        table = self.models.to_string(float_format="{:.3f}".format, na_rep="")
        risk = f"The chance that all models are equally common is {self.omnibus_risk:.3f}."
        return f"{table}\n{risk}\n{self.sentence}"


@in_precision
def select_models(
    fits: Mapping[str, Fit] | pd.DataFrame, *, prior: float = 1.0, seed: Seed = 0
) -> Selection:
    """Estimate how common each model is among people (Stephan et al. 2009; Rigoux et al. 2014).

    Args:
        fits: Fits by the method "importance", by name; or log evidences, with a row for each
            subject and a column for each model. Without pooling, a subject's evidence is under the
            prior. With pooling, it is under what the other subjects have shown.
        prior: The count that each model has in the Dirichlet prior of the frequencies.
        seed: For any refit that a subject's evidence needs.
    """
    checks.require("prior", prior, 0 < prior < np.inf, "must be above 0")
    table, reliable = (fits, True) if isinstance(fits, pd.DataFrame) else _evidences(fits, seed)
    logs = np.asarray(checks.numeric("the log evidences", table.to_numpy()), float)
    checks.require("the log evidence", logs, np.isfinite(logs), "must be finite")
    if logs.shape[1] < 2 or not len(logs):
        raise checks.InputError("model selection needs two or more models, and a subject")
    logs, counts = logs - logs.max(axis=1, keepdims=True), np.full(logs.shape[1], float(prior))
    for _ in range(_STEPS):
        follows = special.softmax(logs + special.digamma(counts), axis=1)
        counts, before = prior + follows.sum(axis=0), counts
        if abs(counts - before).max() < 1e-8:
            break

    expected = special.digamma(counts) - special.digamma(counts.sum())
    free_energy = (follows * (logs + expected) + special.entr(follows)).sum() + (
        prior - counts
    ) @ expected
    free_energy += _log_beta(counts) - _log_beta(np.full_like(counts, prior))
    equal = (special.logsumexp(logs, axis=1) - np.log(len(counts))).sum()
    risk, exceedance = float(special.expit(equal - free_energy)), _exceedance(counts)
    if not reliable:
        exceedance = np.full_like(exceedance, np.nan)
    lower, upper = (special.betaincinv(counts, counts.sum() - counts, x) for x in (0.025, 0.975))
    columns = {"frequency": counts / counts.sum(), "lower": lower, "upper": upper}
    columns |= {"exceedance": exceedance, "protected": (1 - risk) * exceedance + risk / len(counts)}
    models = pd.DataFrame(columns, pd.Index(table.columns, name="model"))
    return Selection(models, pd.DataFrame(follows, table.index, table.columns), risk)


def can_select(fits: Mapping[str, Fit]) -> bool:
    """Whether there are several models, with evidence for each of several subjects."""
    own = all(x.has_evidence and x.pooling != "complete" for x in fits.values())
    return own and len(fits) > 1 and len(next(iter(fits.values())).trials.subjects) > 1


def _evidences(fits: Mapping[str, Fit], seed: Seed) -> tuple[pd.DataFrame, bool]:
    """Each subject's log evidence under each model, and whether all are reliable."""
    first, columns, reliable = check_alike(fits), {}, True
    scored = np.unique(first.trials._table.subject_of_block[first._labels.units("block")[0]])
    for name, fit in fits.items():
        index = fit.log_evidence.subjects.index[scored]
        columns[name], doubt = held_out.left_out(fit, "subject", checks.as_key(seed))
        if doubt:
            reliable = False
            warnings.warn(f"{name}: {doubt}", FitWarning, stacklevel=4)
    return pd.DataFrame(columns, index), reliable


def _log_beta(counts: Float[np.ndarray, " models"]) -> float:
    return float(special.gammaln(counts).sum() - special.gammaln(counts.sum()))


def _exceedance(counts: Float[np.ndarray, " models"]) -> Float[np.ndarray, " models"]:
    """A Dirichlet is gamma variables over their sum. Average over each one's quantiles."""
    values = special.gammaincinv(counts[:, None], (np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    below = special.gammainc(counts[:, None, None], values)
    chances = (
        np.where(np.eye(len(counts), dtype=bool)[..., None], 1, below).prod(axis=0).mean(axis=1)
    )
    return np.asarray(chances / chances.sum())
