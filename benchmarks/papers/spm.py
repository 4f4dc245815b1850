"""The models for which there is output of SPM12's `spm_LAP` (Friston et al. 2010)."""

import json
from typing import Any

import jax.numpy as jnp
import numpy as np

import bayes_cortex as bc
from benchmarks.measure import data_file

F = bc.filtering
NAMES = ("linear_known", "linear_triple", "lorenz", "two_level_state_precision")


def load(name: str) -> dict[str, Any]:
    return json.loads(data_file(f"generalized-filtering/{name}.json").read_text())


def _flow(x: Any, v: Any, p: Any) -> Any:
    return p["A"] @ x + p["B"] @ v


def _output(x: Any, v: Any, p: Any) -> Any:
    return p["C"] @ x


def _lorenz(x: Any, v: Any, p: Any) -> Any:
    a, b, c = p["p"]
    return (
        jnp.stack(
            [a * (x[1] - x[0]), c * x[0] - 2 * x[0] * x[2] - x[1], 2 * x[0] * x[1] + b * x[2]]
        )
        / 32
    )


def model_of(name: str, given: dict[str, Any], **options: Any) -> F.GeneralizedFilter:
    values = {key: given[key] for key in ("A", "B", "C", "p") if key in given}
    guesses = {"states": given["x_init"], "causes": given["v_init"]}
    y, w, v = (given.get(f"log_precision_{key}") for key in "ywv")
    if name == "linear_triple":
        (values["a"], values["c"]), (values["y"], values["w"]) = (
            given[f"{key}_prior_mean"] for key in ("theta", "log_precision")
        )
        options["learn"] = dict(zip("ac", given["theta_prior_variance"], strict=True))
        options["learn_precisions"] = dict(
            zip("yw", given["log_precision_prior_variance"], strict=True)
        )
        levels = F.Level(
            lambda x, v, p: p["C"].at[0, 0].set(p["c"]) @ x,
            lambda x, v, p: p["A"].at[1, 0].set(p["a"]) @ x + p["B"] @ v,
            **guesses,
            log_precision="y",
            flow_log_precision="w",
        )
    elif name == "two_level_state_precision":
        lower = {
            "log_precision": lambda x, v, p: 8 - v[0] / 2 + x[0] / 4,
            "flow_log_precision": w[:2],
        }
        upper = {"log_precision": v[0], "flow_log_precision": w[2]}
        levels = [
            F.Level(_output, _flow, states=[0, 0], causes=[0], **lower),
            F.Level(lambda x, v, p: x, lambda x, v, p: v - x / 2, states=[0], causes=[0], **upper),
        ]
        v = v[1]
    else:
        functions = (lambda x, v, p: x.sum(), _lorenz) if name == "lorenz" else (_output, _flow)
        levels = F.Level(*functions, **guesses, log_precision=y, flow_log_precision=w)
    system = F.System(levels, values, cause_log_precision=v, smoothness=given["s"])
    return F.GeneralizedFilter(system, order=given["n"], cause_order=given["d"], **options)


def errors(name: str) -> dict[str, float]:
    """The largest absolute difference from SPM in each quantity."""
    data = load(name)
    theirs = data["gf"]
    ours = model_of(name, data["model"]).invert(data["y"], passes=theirs.get("passes", 1))
    found = {"x": ours.states.mean, "v": ours.causes.mean}
    for key, belief in {"x_sd": ours.states, "v_sd": ours.causes}.items():
        found[key] = np.sqrt(np.diagonal(np.asarray(belief.cov), axis1=1, axis2=2))
    if ours.parameters:
        for key, names in {"theta": "ac", "log_precision": "yw"}.items():
            views = {"": ours.parameters, "_sd": ours.parameter_sds, "_path": ours.paths}
            found |= {
                key + suffix: np.stack([view[x] for x in names], -1)
                for suffix, view in views.items()
            }
    return {key: abs(np.asarray(value) - theirs[key]).max() for key, value in found.items()}
