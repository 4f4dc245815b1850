"""An audit's overall figures, their intervals, and the sentence that it ends in."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from bayes_cortex.analysis._discrepancy import Measures

if TYPE_CHECKING:
    import pandas as pd

_RESAMPLES = 1000
_FEWEST_SEQUENCES, _FEWEST_BLOCKS, _MOST_BLOCKS = 10, 4, 500
# Departures below these sizes are not put into words.
_SAME, _SLIGHT = 1e-4, 0.01
_COLLINEAR = 1e-6
_PER_STEP = ("total_variation", "kl", "precision", "recall", "gamma")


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
    """

    total_variation: Float[np.ndarray, "*steps"]
    kl: Float[np.ndarray, "*steps"]
    precision: Float[np.ndarray, "*steps"]
    recall: Float[np.ndarray, "*steps"]
    gamma: Float[np.ndarray, "*steps"]
    level: float
    _figures: dict[str, tuple[float, float, float]]
    _reliability: dict[str, Any]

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
        """The least-squares gamma of Eq. 5.4 over all steps. Bayes has 0."""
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

    def calibration(self) -> pd.DataFrame:
        """How often the most probable state was right, by its stated probability.

        For Gaussian beliefs: how often central regions of a stated probability held the truth.
        """
        import pandas as pd

        return pd.DataFrame(self._reliability)

    def to_frame(self) -> pd.DataFrame:
        """One row per audited step."""
        import pandas as pd

        kept = ~np.isnan(self.total_variation)
        columns = dict(zip(["sequence", "step"][-kept.ndim :], np.nonzero(kept), strict=True))
        return pd.DataFrame(columns | {name: getattr(self, name)[kept] for name in _PER_STEP})

    @property
    def sentence(self) -> str:
        """The finding in words."""
        if np.nanmax(self.total_variation) < _SAME:
            return "The beliefs equal the reference's at every step."
        distance = self._estimate("total_variation")
        opening = (
            f"The beliefs are on average {distance:.2g} from the reference's in total variation"
        )
        clauses = list(
            filter(None, [self._reaction(), self._weights(), self._support(), self._confidence()])
        )
        if len(clauses) > 1:
            clauses[-1] = f"and {clauses[-1]}"
        return f"{opening}: they {'; '.join(clauses)}." if clauses else f"{opening}."

    def _side(self, name: str, neutral: float) -> int:
        """1 or -1 if a figure is clearly above or below `neutral`, else 0."""
        estimate, lower, upper = self._figures.get(name, (neutral, neutral, neutral))
        if abs(estimate - neutral) < _SLIGHT or lower <= neutral <= upper:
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
            if (share := (values < 1).sum() / (~np.isnan(self.total_variation)).sum()) >= _SLIGHT
        ]
        return " and ".join(parts) or None

    def _confidence(self) -> str | None:
        side = self._side("overconfidence", 0)
        size = abs(self._estimate("overconfidence"))
        return f"are {'over' if side > 0 else 'under'}confident by {size:.2g}" if side else None

    def __repr__(self) -> str:
        steps = (~np.isnan(self.total_variation)).sum()
        table = self.summary().to_string(float_format="{:.3f}".format, na_rep="", index_names=False)
        return f"Audit of {steps} steps; {100 * self.level:g} % intervals\n{table}\n{self.sentence}"


def summarise(
    measures: Measures, kept: Bool[np.ndarray, "*steps"], level: float, random: np.random.Generator
) -> Audit:
    """Sum the measures of the kept steps in blocks, and resample the blocks."""
    finite = np.isfinite(measures["kl"])
    terms = measures | {"kl": np.where(finite, measures["kl"], 0), "finite": finite}
    terms["steps"] = np.ones(len(finite))
    terms.pop("gamma", None)
    starts = _blocks(kept)
    counts = random.multinomial(len(starts), np.full(len(starts), 1 / len(starts)), _RESAMPLES)
    counts = np.vstack([np.ones(len(starts)), counts])
    sums = {
        name: np.tensordot(counts, np.add.reduceat(values.astype(float), starts), 1)
        for name, values in terms.items()
    }
    with np.errstate(divide="ignore", invalid="ignore"):
        draws = _figures(sums)

    figures = {}
    for name, values in draws.items():
        resampled = values[1:][np.isfinite(values[1:])]
        enough = len(starts) >= _FEWEST_BLOCKS and len(resampled) > level * _RESAMPLES
        ends = (
            np.quantile(resampled, [(1 - level) / 2, (1 + level) / 2]) if enough else [np.nan] * 2
        )
        if np.isfinite(values[0]):
            figures[name] = float(values[0]), float(ends[0]), float(ends[1])

    per_step = {name: np.full(kept.shape, np.nan) for name in _PER_STEP}
    for name, array in per_step.items():
        array[kept] = measures.get(name, np.nan)
    cases = sums["cases"][0]
    reliability = {
        name: sums[name][0, cases > 0] / cases[cases > 0] for name in ("stated", "observed")
    }
    reliability["steps"] = cases[cases > 0].astype(int)
    return Audit(**per_step, level=level, _figures=figures, _reliability=reliability)


def _blocks(kept: Bool[np.ndarray, "*steps"]) -> Any:
    """Where each block starts among the kept steps."""
    lengths = np.atleast_2d(kept).sum(axis=1)
    starts = (lengths.cumsum() - lengths)[lengths > 0]
    if len(starts) < _FEWEST_SEQUENCES:
        starts = np.arange(0, lengths.sum(), math.isqrt(lengths.sum()))
    return starts[:: -(-len(starts) // _MOST_BLOCKS)]


def _figures(sums: Measures) -> Measures:
    """The overall figures, from sums that have one row for each resample."""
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
