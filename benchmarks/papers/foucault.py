"""Four updaters, partially pooled by NUTS, on the 96 subjects of Foucault and Meyniel (2024)."""

import time

import bayes_cortex as bc
from benchmarks.measure import Figures, data_file, own_peak_gb


def measure(seed: int) -> Figures:
    trials, world = bc.read_trials(data_file("foucault-2024.csv")), bc.tasks.coin(0.1, 0.9, 40)
    models = {
        "overreaction": bc.Overreaction(world, gamma=0.1),
        "bayes": bc.Bayes(world, hazard=0.1),
        "surprise_reset": bc.SurpriseReset(world, threshold=1.0, temperature=0.25),
        "delta": bc.DeltaRule(rate=0.1),
    }
    figures: Figures = {}
    fits, begun = {}, time.perf_counter()
    for name, model in models.items():
        start = time.perf_counter()
        # A third of the reports repeat the one before, so errors are far from independent.
        fits[name] = fit = bc.fit(
            model,
            trials,
            response=bc.GaussianReport(rho=0.5),
            method="nuts",
            pooling="partial",
            warmup=150,
            draws=500,
            seed=seed,
        )
        print(fit, flush=True)
        summary, statistics = fit.summary(), fit.to_arviz().sample_stats
        group = summary[summary["subject"].isna()]
        own = group.iloc[0][["estimate", "lower", "upper"]].to_dict() | {
            "group_r_hat": group["r_hat"].max(),
            "group_ess_bulk": group["ess_bulk"].min(),
            "worst_r_hat": summary["r_hat"].max(),
            "divergences": int(statistics["diverging"].sum()),
            "leapfrog_steps": float(statistics["n_steps"].mean()),
            "seconds": time.perf_counter() - start,
        }
        figures |= {f"{name}_{key}": value for key, value in own.items()}
    for name, row in bc.compare(fits).drop(columns="method").iterrows():
        figures |= {f"{name}_{key}": value for key, value in row.items()}
    return figures | {"seconds": time.perf_counter() - begun, "peak_gb": own_peak_gb()}
