"""Every response that has a name. Its function takes a task's spec and table, and its options."""

from bayes_cortex.core._listing import Listing

RESPONSES = Listing(
    "response",
    __package__,
    {
        "report": ("_report:for_task", "the belief's mean, with error"),
        "choice": ("_choice:for_task", "a softmax choice"),
        "rt": ("_time:for_task", "a log-normal time, slowed by surprise"),
        "evidence": ("_evidence:for_task", "none; the observations are scored"),
    },
)
