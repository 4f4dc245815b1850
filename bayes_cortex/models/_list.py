"""Every model that has a name. Its function builds it from a `Brief`."""

from bayes_cortex.core._listing import Listing

MODELS = Listing(
    "model",
    __package__,
    {
        "bayes": ("updating._bayes:for_task", "exact Bayes, with a hazard"),
        "overreaction": ("updating._overreaction:for_task", "Kawakami's Eq. 5.4"),
        "surprise-reset": ("updating._surprise_reset:for_task", "Kawakami's Definition 5.1"),
        "delta": ("rivals._delta:for_task", "the delta rule"),
        "bcpnn": ("bcpnn._stream:for_task", "the incremental BCPNN rule"),
        "node": ("hierarchy._tracker:for_task", "one of George's HTM nodes"),
        "filter": ("filtering._tracker:for_task", "a generalized filter"),
    },
)
# What `compare` ranks unless it is told otherwise.
USUAL = ("bayes", "overreaction", "surprise-reset", "delta")
