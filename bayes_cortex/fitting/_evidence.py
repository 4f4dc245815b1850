"""A model's evidence."""

import pandas as pd


class LogEvidence(float):
    """The log probability of the responses under a model and its priors, as a number.

    Attributes:
        error: Its Monte Carlo standard error.
        subjects: Each subject's `log_evidence`, with its `error` and `pareto_k`. Where subjects
            share parameters, that is the log probability of one's responses given all the others',
            so these do not add up to the study's.
    """

    error: float
    subjects: pd.DataFrame

    def __repr__(self) -> str:
        return f"{float(self):.2f} ± {self.error:.2f}"
