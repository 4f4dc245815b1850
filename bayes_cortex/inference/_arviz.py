"""Every call to ArviZ. Its 0.x and 1.x series differ, and only this module knows how."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float


def _module() -> tuple[Any, bool]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz, arviz.__version__.startswith("0.")


def from_groups(
    groups: dict[str, dict[str, Any]], dims: dict[str, dict[str, list[str]]], coords: dict[str, Any]
) -> Any:
    """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x. `dims` is by group."""
    arviz, old = _module()
    parts = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*[Mm]ore chains|.*chain dimension", UserWarning)
        for name, arrays in groups.items():
            options = {"dims": dims.get(name, {}), "coords": coords}
            whole = (
                arviz.from_dict(**{name: arrays}, **options)
                if old
                else arviz.from_dict({name: arrays}, **options)
            )
            parts[name] = whole[name] if old else whole[name].to_dataset()
    return arviz.InferenceData(**parts) if old else type(whole).from_dict(parts)


def convergence(draws: Float[np.ndarray, "chains draws size"]) -> dict[str, np.ndarray]:
    """Rank-normalised R-hat, and the bulk and tail effective sample sizes."""
    arviz, _ = _module()
    data = from_groups({"posterior": {"x": draws.astype(float)}}, {}, {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Constant draws give NaN.
        found = {f"ess_{kind}": arviz.ess(data, method=kind)["x"] for kind in ("bulk", "tail")}
        found["r_hat"] = arviz.rhat(data)["x"] if len(draws) > 1 else found["ess_bulk"] * np.nan
    return {name: np.asarray(values) for name, values in found.items()}


def loo(terms: Float[np.ndarray, "chains draws blocks"]) -> tuple[np.ndarray, np.ndarray, float]:
    """PSIS-LOO: each block's score, its Pareto k, and the largest k that can be trusted."""
    arviz, old = _module()
    terms = terms.astype(float)
    samples = terms.shape[0] * terms.shape[1]
    efficiency = min(1.0, float(np.nanmean(convergence(terms[..., :50])["ess_bulk"])) / samples)
    data = from_groups({"posterior": {"x": terms[..., 0]}, "log_likelihood": {"y": terms}}, {}, {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The caller reports high values of k in its own words.
        result = arviz.loo(data, pointwise=True, reff=efficiency)
    scores = result.loo_i if old else result.elpd_i
    return np.asarray(scores), np.asarray(result.pareto_k), float(result.good_k)
