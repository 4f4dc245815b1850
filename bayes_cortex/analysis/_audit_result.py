"""An audit's overall figures, their intervals, and the sentence that it ends in."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_cortex.analysis._discrepancy import Measures
from bayes_cortex.core._checks import InputError
from bayes_cortex.core._display import Display

if TYPE_CHECKING:
    import pandas as pd

# Each figure's estimate, and the ends of its interval.
Figures: TypeAlias = dict[str, tuple[float, float, float]]

_RESAMPLES = 1000
_FEWEST_SEQUENCES, FEWEST_BLOCKS, _MOST_BLOCKS = 10, 4, 500
# Departures below these sizes are not put into words.
_SAME, _SLIGHT = 1e-4, 0.01
_COLLINEAR = 1e-6
_PER_STEP = ("total_variation", "kl", "precision", "recall", "gamma")
_PER_SUBJECT = ("prior_weight", "evidence_weight", "implied_gamma")
_REASONS = {
    "missing": "the report is missing",
    "no_reference": "the reference's belief is missing",
    "masked": "mask= is False",
    "singular": "a covariance is singular or not finite",
    "unobserved": "nothing was observed, so there is no update to weigh",
    "no_prior": "the belief before is unknown, so there is no update to weigh",
    "ruled_out": "the evidence leaves one state, so there is no update to weigh",
    "certain": "a probability is exactly 0, so the weights leave that state out",
    "censored": "the report is at an end of its scale, and is weighed as that far or further",
    "beyond": "the report is outside [0, 1], and is clipped for all but the weights and gamma",
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Audit:
    """What `audit` found. `print` it for the table and the sentence.

    The arrays have the shape of the steps. NaN marks a step that was left out, and any figure
    that the beliefs cannot determine.

    Attributes:
        total_variation: Half the summed difference between the two beliefs.
        kl: KL(reference || belief) in nats; infinite where the belief wrongly rules out a state.
        precision: The share of the belief's support that is in the reference's.
        recall: The share of the reference's support that is in the belief's.
        gamma: The weight on the bare likelihood that best explains the step (Kawakami 2025,
            Eq. 5.4).
        level: Of the intervals.
        error: The report less the reference's mean, if only a mean was reported; else None.
        left_out: How many steps no figure uses, by reason. Padding is not counted.
        treated: How many audited steps were treated specially, by reason.
    """

    total_variation: Float[np.ndarray, "*steps"]
    kl: Float[np.ndarray, "*steps"]
    precision: Float[np.ndarray, "*steps"]
    recall: Float[np.ndarray, "*steps"]
    gamma: Float[np.ndarray, "*steps"]
    level: float
    _figures: Figures
    _reliability: dict[str, Any]
    error: Float[np.ndarray, "*steps"] | None = None
    left_out: dict[str, int] = dataclasses.field(default_factory=dict)
    treated: dict[str, int] = dataclasses.field(default_factory=dict)
    _subjects: list[tuple[Any, int, Figures]] | None = None

    def __post_init__(self) -> None:
        for name in ("left_out", "treated"):
            counts = {reason: int(n) for reason, n in getattr(self, name).items() if n}
            object.__setattr__(self, name, counts)

    @property
    def _distance(self) -> Float[np.ndarray, "*steps"]:
        return self.total_variation if self.error is None else abs(self.error)

    def _estimate(self, name: str) -> float:
        return self._figures.get(name, (math.nan,))[0]

    @property
    def support_agreement(self) -> float:
        """The share of steps at which the two supports are the same set."""
        return self._estimate("support_agreement")

    @property
    def calibration_error(self) -> float:
        """The mean gap between the stated and the observed in `calibration`."""
        return self._estimate("calibration_error")

    @property
    def implied_gamma(self) -> float:
        """The gamma of Eq. 5.4 that best explains all steps. Bayes has 0."""
        return self._estimate("implied_gamma")

    @property
    def prior_weight(self) -> float:
        """The coefficient of the log prior in the log posterior. Bayes has 1."""
        return self._estimate("prior_weight")

    @property
    def evidence_weight(self) -> float:
        """The coefficient of the log likelihood in the log posterior. Bayes has 1."""
        return self._estimate("evidence_weight")

    def summary(self) -> pd.DataFrame:
        """Each overall figure that can be determined, with its interval."""
        import pandas as pd

        columns = ["estimate", "lower", "upper"]
        return pd.DataFrame.from_dict(self._figures, "index", columns=columns).rename_axis("figure")

    def by_subject(self) -> pd.DataFrame:
        """Each subject's number of reports, weights and implied gamma, with their intervals."""
        import pandas as pd

        if self._subjects is None:
            raise InputError("only an audit of trials has subjects: bc.audit(trials, model)")
        rows = [
            [count, *(x for name in _PER_SUBJECT for x in figures.get(name, [math.nan] * 3))]
            for _, count, figures in self._subjects
        ]
        columns = [name + end for name in _PER_SUBJECT for end in ("", "_lower", "_upper")]
        index = pd.Index([label for label, *_ in self._subjects], name="subject")
        return pd.DataFrame(rows, index, ["reports", *columns])

    def calibration(self) -> pd.DataFrame:
        """How often the most probable state was right, by its stated probability.

        For Gaussian beliefs: how often central regions of a stated probability held the truth.
        """
        import pandas as pd

        return pd.DataFrame(self._reliability)

    def to_frame(self) -> pd.DataFrame:
        """One row per audited step."""
        import pandas as pd

        kept, names = ~np.isnan(self._distance), _PER_STEP if self.error is None else ["error"]
        columns = dict(zip(["sequence", "step"][-kept.ndim :], np.nonzero(kept), strict=True))
        return pd.DataFrame(columns | {name: getattr(self, name)[kept] for name in names})

    @property
    def sentence(self) -> str:
        """The finding in words."""
        if self.error is not None:
            distance = self._estimate("absolute_error")
            opening = f"The reports are on average {distance:.2g} from the reference's mean"
        elif np.nanmax(self.total_variation) < _SAME:
            return "The beliefs equal the reference's at every step."
        else:
            distance = self._estimate("total_variation")
            opening = (
                f"The beliefs are on average {distance:.2g} from the reference's in total variation"
            )
        clauses = list(
            filter(None, [self._reaction(), self._weights(), self._support(), self._confidence()])
        )
        if len(clauses) > 1:
            clauses[-1] = f"and {clauses[-1]}"
        finding = f"{opening}: they {'; '.join(clauses)}." if clauses else f"{opening}."
        if "hazard" not in self._figures:
            return finding
        _, lower, upper = self._figures["hazard"]
        return (
            f"{finding} The intervals allow for any hazard from {lower:.2g} to {upper:.2g}, as the "
            "observations do."
        )

    def _side(self, name: str, neutral: float) -> int:
        """1 or -1 if a figure is clearly above or below `neutral`, else 0."""
        estimate, lower, upper = self._figures.get(name, (neutral, neutral, neutral))
        if abs(estimate - neutral) < _SLIGHT or lower <= neutral <= upper:
            return 0
        if self._subjects is not None and math.isnan(lower + upper):  # Reports have noise.
            return 0
        return 1 if estimate > neutral else -1

    def _reaction(self) -> str | None:
        gamma = self.gamma[~np.isnan(self.gamma)]
        resets = gamma > 1 - 10 * _SLIGHT
        if 0 < resets.sum() < len(gamma) and (resets | (abs(gamma) < 10 * _SLIGHT)).mean() > 0.95:
            return f"follow Bayes' rule but start afresh at {100 * resets.mean():.3g} % of steps"
        side = self._side("implied_gamma", 0)
        if not side or self._estimate("gamma_explains") < 0.5:
            return None
        verb = "overreact to" if side > 0 else "underreact to"
        return f"{verb} each observation, with an implied gamma of {self.implied_gamma:.2g}"

    def _weights(self) -> str | None:
        parts = [
            f"{'over' if side > 0 else 'under'}weight the {what} ({self._estimate(name):.2f})"
            for what in ("prior", "evidence")
            if (side := self._side(name := f"{what}_weight", 1))
        ]
        return " and ".join(parts) or None

    def _support(self) -> str | None:
        parts = [
            f"{verb} at {100 * share:.3g} % of steps"
            for verb, values in (
                ("rule out states that it allows", self.recall),
                ("allow states that it rules out", self.precision),
            )
            if (share := (values < 1).sum() / (~np.isnan(self._distance)).sum()) >= _SLIGHT
        ]
        return " and ".join(parts) or None

    def _confidence(self) -> str | None:
        side = self._side("overconfidence", 0)
        size = abs(self._estimate("overconfidence"))
        return f"are {'over' if side > 0 else 'under'}confident by {size:.2g}" if side else None

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()

    def _display(self) -> Display:
        steps = (~np.isnan(self._distance)).sum()
        options = {"float_format": "{:.3f}".format, "na_rep": "", "index_names": False}
        notes = [
            f"{verb} {count} step{'s' * (count > 1)} ({reason}): {_REASONS[reason]}."
            for verb, counts in (("Left out", self.left_out), ("Treated specially", self.treated))
            for reason, count in counts.items()
        ]
        unknown = [name for name in _PER_SUBJECT if name not in self._figures]
        if unknown and (self._subjects or len(unknown) < len(_PER_SUBJECT)):
            notes.append(f"These steps do not determine {', '.join(unknown)}.")
        heading = f"Audit of {steps} steps; {100 * self.level:g} % intervals"
        return Display(heading, self.summary(), options, [*notes, self.sentence])


def summarise(
    measures: Measures,
    kept: Bool[np.ndarray, "*steps"],
    level: float,
    random: np.random.Generator,
    subject: Int[np.ndarray, " sequences"] | None = None,
) -> Audit:
    """Sum the measures of the kept steps in blocks, and resample the blocks."""
    terms = measures | {"steps": np.ones(kept.sum())}
    if "kl" in measures:
        finite = np.isfinite(measures["kl"])
        terms |= {"kl": np.where(finite, measures["kl"], 0), "finite": finite}
    else:
        terms["absolute_error"] = abs(measures["error"])
    terms.pop("gamma", None)
    unit = units(kept, subject)
    order = np.argsort(unit, kind="stable")
    starts = np.flatnonzero(np.diff(unit[order], prepend=-1))
    counts = random.multinomial(len(starts), np.full(len(starts), 1 / len(starts)), _RESAMPLES)
    counts = np.vstack([np.ones(len(starts)), counts])
    sums = {
        name: np.tensordot(counts, np.add.reduceat(values[order].astype(float), starts), 1)
        for name, values in terms.items()
    }
    with np.errstate(divide="ignore", invalid="ignore"):
        draws = _figures(sums)

    figures = {}
    for name, values in draws.items():
        resampled = values[1:][np.isfinite(values[1:])]
        enough = len(starts) >= FEWEST_BLOCKS and len(resampled) > level * _RESAMPLES
        ends = (
            np.quantile(resampled, [(1 - level) / 2, (1 + level) / 2]) if enough else [np.nan] * 2
        )
        if np.isfinite(values[0]):
            figures[name] = float(values[0]), float(ends[0]), float(ends[1])

    per_step: dict[str, Any] = {name: np.full(kept.shape, np.nan) for name in _PER_STEP}
    for name, array in per_step.items():
        array[kept] = measures.get(name, np.nan)
    if "error" in measures:
        error = np.full(kept.shape, np.nan)
        error[kept] = measures["error"]
        empty = {name: np.zeros(0) for name in ("stated", "observed", "steps")}
        return Audit(**per_step, level=level, _figures=figures, _reliability=empty, error=error)
    cases = sums["cases"][0]
    reliability = {
        name: sums[name][0, cases > 0] / cases[cases > 0] for name in ("stated", "observed")
    }
    reliability["steps"] = cases[cases > 0].astype(int)
    return Audit(**per_step, level=level, _figures=figures, _reliability=reliability)


def units(
    kept: Bool[np.ndarray, "*steps"],
    subject: Int[np.ndarray, " sequences"] | None = None,
    fewest_subjects: int = _FEWEST_SEQUENCES,
) -> Int[np.ndarray, " kept"]:
    """Number what is resampled: subjects, or if they are few, sequences or runs of steps."""
    sequence = np.nonzero(np.atleast_2d(kept))[0]
    if subject is not None and len(np.unique(subject[sequence])) >= fewest_subjects:
        labels = subject[sequence]
    elif len(np.unique(sequence)) >= _FEWEST_SEQUENCES:
        labels = sequence
    else:
        labels = np.arange(len(sequence)) // max(math.isqrt(len(sequence)), 1)
    unit = np.unique(labels, return_inverse=True)[1]
    return unit // (int(unit.max(initial=0)) // _MOST_BLOCKS + 1)


def _figures(sums: Measures) -> Measures:
    """The overall figures, from sums that have one row for each resample."""
    if "error" in sums:
        return {name: sums[name] / sums["steps"] for name in ("absolute_error", "error")}
    steps, cases, gaps = sums["steps"], sums["cases"].sum(axis=1), sums["stated"] - sums["observed"]
    figures = {
        "total_variation": sums["total_variation"] / steps,
        "kl": sums["kl"] / sums["finite"],
        "kl_finite_share": sums["finite"] / steps,
    }
    if "agreement" in sums:
        figures |= {
            f"support_{name}": sums[name] / steps for name in ("precision", "recall", "agreement")
        }
    figures["calibration_error"] = abs(gaps).sum(axis=1) / cases
    figures["overconfidence"] = gaps.sum(axis=1) / cases
    if "products" in sums:
        figures["implied_gamma"] = sums["along"] / sums["spread"]
        moved = np.where(sums["moved"] > _SAME**2 * steps, sums["moved"], np.nan)
        figures["gamma_explains"] = figures["implied_gamma"] * sums["along"] / moved
        (prior, both, on_prior), (_, evidence, on_evidence), _ = np.moveaxis(
            sums["products"], 0, -1
        )
        determinant = prior * evidence - both**2
        determinant = np.where(determinant > _COLLINEAR * prior * evidence, determinant, np.nan)
        figures["prior_weight"] = (evidence * on_prior - both * on_evidence) / determinant
        figures["evidence_weight"] = (prior * on_evidence - both * on_prior) / determinant
    return figures
