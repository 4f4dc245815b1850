"""pyhgf's side of the `hgf` benchmark. It runs in an environment of its own: see `make pyhgf`.

It reads inputs and choices from one .npz file, and writes trajectories, estimates and times to
another. A point is two tonic volatilities and the logarithm of beta.
"""

import json
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import optimize as jax_optimize
from pyhgf import model, rshgf
from scipy import optimize

# What a point costs at which pyhgf gives NaN, so that a line search steps back from it.
REFUSED = 1e6
UPDATES = {"classic": "standard", "enhanced": "eHGF"}


def trajectories(case: dict[str, Any], inputs: np.ndarray) -> np.ndarray:
    """[walks, 2, steps]: the means and the precisions."""
    walks, update = len(case["volatility"]), UPDATES[case["update"]]
    network = model.Network(volatility_updates=update, mean_field_updates=True)
    if case["noise"] is None:
        network.add_nodes(kind="binary-state")
    else:
        network.add_nodes(precision=case["noise"] ** -2, expected_precision=case["noise"] ** -2)
    for below, tonic in enumerate(case["volatility"]):
        children = {"volatility_children" if below else "value_children": below}
        network.add_nodes(tonic_volatility=tonic, **children)
    nodes = network.input_data(inputs).node_trajectories
    return np.array([[nodes[i + 1]["mean"], nodes[i + 1]["precision"]] for i in range(walks)])


def fitters(data: Any) -> dict[str, Callable[[], Any]]:
    """Each way to fit all subjects. The network is traced into the loss, and compiled once."""
    inputs, choices, start, (centre, sd) = (data[x] for x in ("bits", "choices", "start", "prior"))

    def network(kind: Any, point: Any) -> Any:
        built = kind(volatility_updates="eHGF", mean_field_updates=True)
        built = built.add_nodes(kind="binary-state")
        built = built.add_nodes(value_children=0, tonic_volatility=point[0])
        return built.add_nodes(volatility_children=1, tonic_volatility=point[1])

    def misfit(xp: Any, point: Any, log_odds: Any, chosen: Any) -> Any:
        logits = xp.exp(point[2]) * xp.tanh(log_odds / 2) * (2 * chosen - 1)
        total = xp.logaddexp(0, -logits).sum() + (((point - centre) / sd) ** 2).sum() / 2 + point[2]
        return xp.where(xp.isnan(total), REFUSED, total)

    def loss(point: Any, seen: Any, chosen: Any) -> Any:
        nodes = network(model.Network, point).input_data(seen).node_trajectories
        return misfit(jnp, point, nodes[1]["mean"], chosen)

    def rust_loss(point: Any, seen: Any, chosen: Any) -> Any:
        built = network(rshgf.Network, point)
        built.set_update_sequence()
        built.input_data(seen)
        return misfit(np, point, np.asarray(built.node_trajectories[1]["mean"]), chosen)

    def bfgs(subject: Any) -> Any:
        # In units that are close to the standard errors, it needs fewer steps.
        unit = jnp.array([0.3, 1.0, 0.1])
        found = jax_optimize.minimize(
            lambda x: loss(start + unit * x, *subject), jnp.zeros(3), method="BFGS",
            options={"gtol": 1e-3},
        )  # fmt: skip
        return start + unit * found.x

    def by_scipy(function: Any, rows: Any, jac: bool) -> Any:
        return [
            optimize.minimize(function, start, subject, "L-BFGS-B", jac, options={"gtol": 1e-3}).x
            for subject in zip(rows, choices, strict=True)
        ]

    both, together = jax.jit(jax.value_and_grad(loss)), jax.jit(jax.vmap(bfgs))
    in_turn = jax.jit(lambda subjects: jax.lax.map(bfgs, subjects))
    return {
        "vmap": lambda: together((inputs, choices)),
        "map": lambda: in_turn((inputs, choices)),
        "scipy": lambda: by_scipy(both, inputs, True),
        "rust": lambda: by_scipy(rust_loss, inputs.tolist(), False),
    }


def main(source: str, target: str) -> None:
    jax.config.update("jax_enable_x64", True)
    data = np.load(source)
    plan, results = json.loads(str(data["plan"])), {}
    for number, case in enumerate(plan["cases"]):
        inputs = data["bits"][0] if case["noise"] is None else data["numbers"]
        results[f"trajectories_{number}"] = trajectories(case, inputs)
    for name, fit in fitters(data).items():
        times = []
        for _ in range(plan["runs"] + 1):
            start = time.process_time()
            results[f"points_{name}"] = np.asarray(fit())
            times.append(time.process_time() - start)
        results[f"seconds_{name}"] = np.array([statistics.median(times[1:]), times[0]])
    np.savez(target, **results)


if __name__ == "__main__":
    main(*sys.argv[1:])
