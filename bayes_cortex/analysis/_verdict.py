"""When a comparison has a winner, and what it says in words."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

# Below this gap in nats its standard error is too small (Sivula, Magnusson, Matamoros and Vehtari).
LEAST_GAP = 4
FEWEST = {"subjects": 4, "blocks": 5}
_LEVEL = 0.95
_ERRORS = {"subjects": "se_diff_subjects", "blocks": "se_diff"}
WINNER, NO_WINNER, WORSE, UNRELIABLE = "winner", "no clear winner", "worse", "unreliable"
_SMALL, _WITHIN = "gap too small", "within the error"
MEASURED = WORSE, _SMALL, _WITHIN
_REASONS = {
    **{
        f"too few {unit}": f"a standard error from fewer than {count} {unit} cannot be trusted"
        for unit, count in FEWEST.items()
    },
    UNRELIABLE: "the scores of {} are unreliable (see the warnings)",
    _SMALL: f"the lead over {{}} is under {LEAST_GAP}, where a standard error cannot be trusted",
    _WITHIN: "the lead over {} is within its 95% margin of error",
}


def judged(table: pd.DataFrame, counts: Mapping[str, int]) -> pd.DataFrame:
    """Add each row's `margin` and `verdict` to a ranking over so many "subjects" and "blocks"."""
    reaches = {
        unit: special.stdtrit(count - 1, (1 + _LEVEL) / 2) * table[_ERRORS[unit]]
        for unit, count in counts.items()
    }
    margins = pd.DataFrame(reaches).max(axis=1).fillna(0).clip(lower=LEAST_GAP)
    few = [unit for unit, count in counts.items() if count < FEWEST[unit]]
    verdicts = []
    for gap, margin, doubt in zip(-table["elpd_diff"], margins, table["warning"], strict=True):
        if doubt:
            verdicts.append(UNRELIABLE)
        elif not verdicts or verdicts[0] == UNRELIABLE:
            verdicts.append(NO_WINNER)
        elif few:
            verdicts.append(f"too few {few[0]}")
        elif gap > margin:
            verdicts.append(WORSE)
        else:
            verdicts.append(_SMALL if gap < LEAST_GAP else _WITHIN)
    if set(verdicts[1:]) == {WORSE}:
        verdicts[0] = WINNER
    return table.assign(margin=np.where(table["rank"] > 1, margins, 0), verdict=verdicts)


def listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


class Verdict(NamedTuple):
    """The model with the best score, which is the winner only if none is `tied` with it.

    Attributes:
        tied: The others that are not shown to be worse.
        second: The runner-up, if there is one.
        gap: Its shortfall in held-out log-likelihood.
        error: The larger of that gap's standard errors, over blocks and over subjects.
        sentence: Names the winner, or says why there is none.
    """

    best: str
    tied: list[str]
    second: str | None
    gap: float
    error: float
    sentence: str

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Verdict":
        """From the result of `compare`."""
        best, rest, verdicts = table.index[0], table.iloc[1:], table["verdict"]
        if rest.empty:
            return cls(best, [], None, 0.0, 0.0, "No other model was fitted.")
        tied = rest.index[rest["verdict"] != WORSE].tolist()
        sentence = f"{best} predicts better than {listed(list(map(str, rest.index)))}."
        if tied:
            reasons = [
                reason.format(listed([str(x) for x in table.index[verdicts == verdict]]))
                for verdict, reason in _REASONS.items()
                if (verdicts == verdict).any()
            ]
            sentence = f"There is no clear winner, because {', and '.join(reasons)}."
        error = rest[list(_ERRORS.values())].iloc[0].max()
        return cls(best, tied, rest.index[0], -rest["elpd_diff"].iloc[0], error, sentence)
