"""The methods of fitting, one to a file. Each is `run(problem, job) -> Found`."""

from bayes_cortex.core._listing import Listing

METHODS = Listing(
    "method",
    __name__,
    {
        "mle": ("_mle:run", "maximum likelihood"),
        "map": ("_map:run", "the posterior's maximum"),
        "laplace": ("_laplace:run", "a normal about the mode"),
        "svi": ("_svi:run", "a variational fit"),
        "nuts": ("_nuts:run", "the No-U-Turn sampler"),
        "importance": ("_importance:run", "importance sampling: fast, and needs no derivative"),
        "auto": ("_auto:run", "importance where it is sound, else nuts"),
        "search": ("_search:run", "the posterior's maximum, without derivatives"),
    },
)
