"""Every task and every response that has a name. A function's keywords are its flags."""

from bayes_cortex.core._listing import Listing

TASKS = Listing(
    "task",
    __package__,
    {
        "coin": ("_tasks:coin", "0s and 1s from a coin of unknown bias"),
        "urn": ("_tasks:urn", "0s and 1s from one of two urns"),
        "gaussian": ("_tasks:gaussian", "numbers around a quantity that may move"),
        "symbols": ("_tasks:symbols", "a stream of labels"),
        "bandit": ("_tasks:bandit", "choices of arms, and their outcomes"),
    },
)
RESPONSES = Listing(
    "response",
    __package__,
    {
        "report": ("responses._report:from_flags", "the belief's mean, with error"),
        "choice": ("responses._choice:from_flags", "a softmax choice"),
        "rt": ("responses._time:from_flags", "a log-normal time, slowed by surprise"),
        "evidence": ("responses._evidence:from_flags", "none; the observations are scored"),
    },
)
