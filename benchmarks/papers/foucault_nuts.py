"""Eq. 5.4, partially pooled by NUTS, on the 96 subjects of Foucault and Meyniel (2024)."""

import time

from benchmarks.measure import Figures
from benchmarks.papers.foucault import fit


def measure(seed: int) -> Figures:
    start = time.perf_counter()
    summary = fit("overreaction", method="nuts", warmup=150, draws=500, seed=seed).summary()
    group = summary[summary["subject"].isna()]
    return {
        **{f"gamma_{key}": group.iloc[0][key] for key in ("estimate", "lower", "upper")},
        "group_r_hat": group["r_hat"].max(),
        "group_ess_bulk": group["ess_bulk"].min(),
        "worst_r_hat": summary["r_hat"].max(),
        "seconds": time.perf_counter() - start,
    }
