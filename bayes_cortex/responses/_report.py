"""A report of a number."""

import copy
import math
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Float

from bayes_cortex.agent._response import DENSITY, Read, Response, mean_of, picked
from bayes_cortex.agent._trial import Trial
from bayes_cortex.core import _checks as checks
from bayes_cortex.core._beliefs import Categorical
from bayes_cortex.core._contract import Output
from bayes_cortex.core._parameters import parameter
from bayes_cortex.core._types import Flag, Numbers, Scalar
from bayes_cortex.data._table import Rows, Table
from bayes_cortex.models.adapters._spec import TaskSpec
from bayes_cortex.responses._distributions import OnLogOdds, Staying, Student, log_odds

_FEW_REPORTS, _CORRELATED = 5, 0.3


class _Past(NamedTuple):
    """The last `report`, if there was one; and the last move's `error`, in units of sigma.

    That error's `weight` is 0 at first, and falls by rho with each trial that brings no new one.
    """

    report: Scalar
    is_report: Flag
    error: Scalar
    weight: Scalar


class GaussianReport(Response):
    """A report of the belief's mean m, with normal error. Each option is off unless it is given.

    Args:
        sigma: The standard deviation of the error.
        rho: Errors follow a stationary AR(1) process within each block, with this correlation
            between successive trials. `sigma` remains their overall spread.
        read: What is reported: the name of an output, or a function of a step's output. It gives a
            belief or a number.
        gain: With `offset` and `pivot`, the report is about pivot + offset + gain * (m - pivot).
        df: The errors, or with `rho` their innovations, follow Student's t, with scale `sigma`.
        stay: The chance of leaving the slider exactly where it was.
        log_odds: Errors, gain and offset are on the log-odds scale of a probability. A report of
            exactly 0 or 1 stands for anything nearer to that end than the other reports come.
    """

    sigma: Scalar = parameter("positive", free=True, prior=(math.log(0.1), 1.5, 1))
    rho: Scalar | None = parameter("correlation", free=True)
    gain: Scalar | None = parameter("real", free=True, prior=(1.0, 1.0))
    offset: Scalar | None = parameter("real", free=True)
    df: Scalar | None = parameter("positive", free=True, prior=(math.log(5), 1.0))
    stay: Scalar | None = parameter("unit_interval", free=True)
    read: Read = eqx.field(static=True, default="belief")
    _edge: Scalar | None = None
    _has_ends: Flag | None = None
    _pivot: Scalar | None = None

    def __init__(
        self,
        sigma: Numbers = 0.1,
        rho: Numbers = None,
        *,
        read: Read = "belief",
        gain: Numbers = None,
        offset: Numbers = None,
        df: Numbers = None,
        stay: Numbers = None,
        log_odds: bool = False,
        pivot: float = 0.0,
    ) -> None:
        self.read, self.sigma = read, checks.floats("sigma", sigma, 0)
        for name, value in {
            "rho": rho,
            "gain": gain,
            "offset": offset,
            "df": df,
            "stay": stay,
        }.items():
            setattr(self, name, None if value is None else checks.floats(name, value, 0))
        self._edge = jnp.asarray(0.005) if log_odds else None
        self._pivot = checks.floats("pivot", pivot, 0) if pivot else None

    @property
    def log_odds(self) -> bool:
        return self._edge is not None

    def reading(self, output: Output) -> Scalar:
        found = picked(self.read, output)
        return _log_odds(found) if self.log_odds else mean_of(found)

    def _centre(self, reading: Scalar) -> Scalar:
        pivot = 0 if self._pivot is None else self._pivot
        centre = reading if self.gain is None else pivot + self.gain * (reading - pivot)
        return centre if self.offset is None else centre + self.offset

    def distribution(self, reading: Scalar, trial: Trial, previous: _Past) -> dist.Distribution:
        centre, scale = self._centre(reading), self.sigma
        if self.rho is not None:
            carried = self.rho * previous.weight
            centre += scale * carried * previous.error
            scale *= jnp.sqrt((1 - carried) * (1 + carried))
        if self.df is None:
            found = dist.Normal(centre, scale, validate_args=False)
        else:
            found = Student(self.df, centre, scale, validate_args=False)
        if self._edge is not None:
            found = OnLogOdds(found, self._edge, self._has_ends is not None and self._has_ends)
        if self.stay is not None:
            found = Staying(found, self.stay, previous.report, previous.is_report)
        return found

    def init(self, trial: Trial) -> _Past:
        zero = jnp.zeros_like(trial["response"])
        return _Past(zero, jnp.zeros((), bool), zero, zero)

    def remember(self, previous: _Past, reading: Scalar, trial: Trial) -> _Past:
        report, given = trial["response"], trial.has("response")
        past = previous._replace(
            report=jnp.where(given, report, previous.report), is_report=previous.is_report | given
        )
        if self.rho is None:
            return past
        if self.stay is not None:
            given &= ~previous.is_report | (report != previous.report)
        scaled = report if self._edge is None else log_odds(report, self._edge)
        error = ((scaled - self._centre(reading)) / self.sigma).astype(report.dtype)
        return past._replace(
            error=jnp.where(given, error, previous.error),
            weight=jnp.where(given, 1, self.rho * previous.weight).astype(report.dtype),
        )

    def for_table(self, table: Table) -> Self:
        column = table.columns.done
        if column in table.columns.labels:
            raise checks.InputError(f"a report is a number, but the task's {column} is a label")
        if not self.log_odds or column not in table:
            return self
        gaps = np.minimum(table.numbers(column), 1 - table.numbers(column))
        if not (gaps > 0).any():
            return self
        found = copy.copy(self)
        edge, has_ends = jnp.asarray(gaps[gaps > 0].min() / 2, float), (gaps == 0).any()
        vars(found).update(_edge=edge, _has_ends=jnp.asarray(has_ends))
        return found

    def check(self, responses: Rows, shape: tuple[int, ...]) -> None:
        if self.log_odds:
            inside = ~((responses < 0) | (responses > 1))
            checks.require("response", responses, inside, "log-odds need a probability")
        if self.log_odds and self.df is not None:
            rule = "Student errors on the log-odds scale cannot take 0 or 1; drop one of the two"
            checks.require("response", responses, ~np.isin(responses, (0, 1)), rule)

    def check_subjects(self, table: Table, free: Collection[str]) -> None:
        if self.stay is not None or "sigma" not in free:
            return
        reports, seen = table.numbers(table.columns.done), table.numbers(table.columns.seen)
        if self.log_odds:  # A report at an end has a probability, which is bounded.
            reports = np.where(np.isin(reports, (0, 1)), np.nan, reports)
        rows = pd.DataFrame({"report": reports, "block": table.places[0], "copy": reports == seen})
        rows = rows.assign(subject=table.frame["subject"].to_numpy()).dropna()
        rows["change"] = rows.groupby("block")["report"].diff().abs()
        by_subject = rows.groupby("subject", sort=False)
        enough = by_subject["change"].count() >= _FEW_REPORTS
        for habit, has_it in {
            "never changes a report within a block": by_subject["change"].max() == 0,
            "only ever repeats the observation": by_subject["copy"].all(),
        }.items():
            if subjects := enough.index[enough & has_it].tolist():
                raise checks.InputError(
                    f"{table.source}: subject {', '.join(map(str, subjects)):.200} {habit}. A "
                    "model can fit that with no error, and so with an infinite likelihood; leave "
                    f"out such subjects, as with `where={ {'subject!': str(subjects[0])} }`"
                )

    def doubts(self, errors: Callable[[], Float[np.ndarray, "blocks steps"]]) -> Iterator[str]:
        if self.rho is not None:
            return
        misses = errors()
        products = misses[:, 1:] * misses[:, :-1]
        pairs = np.isfinite(products).sum()
        if pairs and (variance := np.nanmean(misses**2)) > 0:
            correlation = np.nanmean(products) / variance
            if correlation > max(_CORRELATED, 3 / np.sqrt(pairs)):
                yield (
                    f"Successive errors are correlated ({correlation:.2f}), so the intervals are "
                    "too narrow. The default report allows for that, as does GaussianReport(rho=0)."
                )

    def unit(self, of_observations: float | None) -> float | None:
        if self.log_odds:
            return 1.0
        return of_observations if self.read == "belief" else None

    def measure(self, responses: Rows) -> str:
        masses = []
        if self.stay is not None:
            masses.append("a report that stays")
        if self.log_odds and np.isin(responses, (0, 1)).any():
            masses.append("a report of 0 or 1")
        return f"{DENSITY}, with a probability for {' or '.join(masses)}" if masses else DENSITY

    @property
    def is_probability(self) -> bool:
        return True

    @property
    def description(self) -> str:
        errors = "normal errors" if self.df is None else "Student's t errors"
        if self.log_odds:
            errors += " in log odds"
        if self.rho is None:
            errors = f"independent {errors}"
        else:
            errors += " that follow an AR(1) process within each block, with correlation rho"
        return f"{type(self).__name__} ({errors})"


def _log_odds(found: Any) -> Scalar:
    """Of a belief's mean. One that is certain, to rounding, counts as the nearest that is not."""
    mean = mean_of(found)
    info = jnp.finfo(mean.dtype)
    rounded: Scalar = jax.scipy.special.logit(jnp.clip(mean, info.tiny**0.5, 1 - info.epsneg))
    if not isinstance(found, Categorical) or found.probs.shape != (2,):
        return rounded
    # Near an end the mean has lost its digits. If it is one state's probability, the logs have not.
    logs = found.log_probs
    logs = jnp.where(jnp.isneginf(logs), math.log(info.tiny), logs)
    odds, which = logs[1] - logs[0], jnp.isclose(mean, found.probs, 1e-6, info.tiny)
    exact = (abs(mean - 0.5) > 0.49) & which.any()
    return jnp.where(exact, jnp.where(which[1], odds, -odds), rounded)


def for_task(
    spec: TaskSpec,
    table: Table | None,
    autocorrelated: bool | None = None,
    gain: bool = False,
    log_odds: bool = False,
    student: bool = False,
    stay: bool = False,
) -> GaussianReport:
    """By default `rho` is 0, so errors are independent until a fit finds otherwise."""
    if table is not None and table.columns.done in table:
        reports = np.bincount(table.places[0], table.frame[table.columns.done].notna())
        if reports.max() == 1:  # One report a block has no correlation.
            autocorrelated = False
    return GaussianReport(
        0.5 if log_odds else spec.scale.noise if spec.has_numbers else 0.1,
        0.0 if autocorrelated is None else 0.5 if autocorrelated else None,
        gain=1.0 if gain else None,
        offset=0.0 if gain else None,
        df=5.0 if student else None,
        stay=0.2 if stay else None,
        log_odds=log_odds,
        pivot=spec.scale.start if spec.has_numbers and gain and not log_odds else 0.0,
    )
