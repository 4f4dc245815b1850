"""Every method that has a name."""

from bayes_cortex.core._listing import Listing

METHODS = Listing(
    "method",
    f"{__package__}.methods",
    {
        "mle": ("_mle:MLE", "maximum likelihood"),
        "map": ("_map:MAP", "the posterior's maximum"),
        "laplace": ("_laplace:Laplace", "a normal about the mode"),
        "svi": ("_svi:SVI", "a variational fit"),
        "nuts": ("_nuts:NUTS", "the No-U-Turn sampler"),
        "importance": (
            "_importance:Importance",
            "importance sampling: fast, and needs no derivative",
        ),
        "auto": ("_auto:Auto", "importance where it is sound, else nuts"),
        "search": ("_search:Search", "the posterior's maximum, without derivatives"),
    },
)
