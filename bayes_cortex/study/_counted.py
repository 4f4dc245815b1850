"""The responses that count in a likelihood."""

import warnings

import numpy as np
import pandas as pd

from bayes_cortex.core._checks import InputError
from bayes_cortex.study._answers import column_of, values_of
from bayes_cortex.study._trials import Trials
from bayes_cortex.study.responses._choice import SoftmaxChoice
from bayes_cortex.study.responses._report import GaussianReport
from bayes_cortex.study.responses._response import Response
from bayes_cortex.study.responses._time import ReactionTime
from bayes_cortex.study.rules._options import ReadWarning

_FEW_CHANGES, _FEW_REPORTS = 30, 5


def counted(trials: Trials, part: Response) -> np.ndarray:
    """A response's values by row, with NaN for those that are missing or cannot be scored."""
    said = values_of(trials, column_of(part, trials))
    if trials._kind == "symbols" and isinstance(part, SoftmaxChoice):
        _doubt_guesses(trials, said)
    reads_surprise = isinstance(part, ReactionTime) and part.read == "surprise"
    if not reads_surprise or trials._kind not in ("gaussian", "bandit"):
        return said
    # The surprise of a density shifts with the unit, so the 0 of an unseen step is no value of it.
    seen = trials._numbers(trials._measures[0])
    if trials._kind == "bandit":
        seen = _of_trial_before(trials, seen + values_of(trials, "choice"))
    return np.where(np.isnan(seen), np.nan, said)


def require_errors(trials: Trials, response: Response) -> None:
    """Refuse subjects whose reports a learner fits without error, so without bound."""
    for part in response._parts:
        if not isinstance(part, GaussianReport) or part.stay is not None:
            continue
        said, seen = values_of(trials, column_of(part, trials)), trials._numbers("observation")
        if part.log_odds:  # A report at an end has a probability, which is bounded.
            said = np.where(np.isin(said, (0, 1)), np.nan, said)
        table = pd.DataFrame({"said": said, "block": trials._places[0], "copies": said == seen})
        table = table.assign(subject=trials._frame["subject"].to_numpy()).dropna()
        table["change"] = table.groupby("block")["said"].diff().abs()
        by_subject = table.groupby("subject", sort=False)
        enough = by_subject["change"].count() >= _FEW_REPORTS
        for habit, has_it in {
            "never changes a report within a block": by_subject["change"].max() == 0,
            "only ever repeats the observation": by_subject["copies"].all(),
        }.items():
            if subjects := enough.index[enough & has_it].tolist():
                raise InputError(
                    f"{trials._source}: subject {', '.join(map(str, subjects)):.200} {habit}. A "
                    "model can fit that with no error, and so with an infinite likelihood; leave "
                    f"out such subjects, as with --where 'subject!={subjects[0]}'"
                )


def _of_trial_before(trials: Trials, values: np.ndarray) -> np.ndarray:
    block, step = trials._places
    return np.where(step > 0, values[trials._rows[block, step - 1]], np.nan)


def _doubt_guesses(trials: Trials, said: np.ndarray) -> None:
    seen = values_of(trials, "observation")
    changed = (abs(seen - _of_trial_before(trials, seen)) > 0) & ~np.isnan(said)
    if changed.sum() >= _FEW_CHANGES and (share := (said == seen)[changed].mean()) > 0.9:
        warnings.warn(
            f"{trials._source}: {share:.0%} of responses name their own row's symbol when it is "
            "new, but each is taken as a guess of the next one. For keys pressed to a symbol, pass "
            "--response rt; for guesses made before it, move them up a row",
            ReadWarning,
            stacklevel=2,
        )
