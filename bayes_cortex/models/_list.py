"""Every model that has a name. Its function builds it from a `TaskSpec`."""

from bayes_cortex.core._listing import Listing

MODELS = Listing(
    "model",
    __package__,
    {
        "bayes": ("adapters._updaters:bayes", "exact Bayes, with a hazard"),
        "overreaction": ("adapters._updaters:overreaction", "Kawakami's Eq. 5.4"),
        "surprise-reset": ("adapters._updaters:surprise_reset", "Kawakami's Definition 5.1"),
        "delta": ("rivals._delta:for_task", "the delta rule"),
        "bcpnn": ("bcpnn._stream:for_task", "the incremental BCPNN rule"),
        "node": ("hierarchy._tracker:for_task", "one of George's HTM nodes"),
        "filter": ("filtering._tracker:for_task", "a generalized filter"),
        "sequence": ("sequence._by_name:memory", "HTM's temporal memory"),
        "cloned": ("sequence._by_name:cloned", "a cloned hidden Markov model that learns online"),
        "kalman": ("rivals._random_walk:for_task", "a Kalman filter for a random walk"),
        "rescorla-wagner": ("rivals._rescorla_wagner:for_task", "the delta rule for each arm"),
        "counts": ("rivals._counts:for_task", "leaky counts of transitions"),
        "grether": ("rivals._grether:for_task", "Bayes with weights on prior and evidence"),
        "reduced-bayes": ("rivals._reduced_bayes:for_task", "Nassar's change-point learner"),
        "hgf": ("rivals._hgf:for_task", "the hierarchical Gaussian filter"),
    },
)
# What `compare` ranks unless it is told otherwise.
USUAL = ("bayes", "overreaction", "surprise-reset", "delta")
