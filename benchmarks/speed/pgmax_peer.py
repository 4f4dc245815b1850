"""PGMax's side of the `tree` benchmark. It runs in an environment of its own: see `make pgmax`.

It reads a factor graph and evidence from one .npz file, and writes marginals and times to another.
"""

import json
import statistics
import sys
import time
from typing import Any

import jax
import numpy as np
from pgmax import factor, fgraph, infer, vgroup


def main(source: str, target: str) -> None:
    data = np.load(source)
    plan = json.loads(str(data["plan"]))
    variables = {
        name: vgroup.NDVarArray(num_states=states, shape=(count,))
        for name, (count, states) in plan["variables"].items()
    }
    graph = fgraph.FactorGraph(variable_groups=list(variables.values()))
    graph.add_factors(
        [
            factor.EnumFactor(
                variables=[variables[name][index] for name, index in scope],
                factor_configs=data[f"configs_{number}"],
                log_potentials=data[f"logs_{number}"],
            )
            for number, scope in enumerate(plan["scopes"])
        ]
    )
    solver = infer.build_inferer(graph.bp_state, backend="bp")

    def marginals(evidence: dict[str, jax.Array]) -> dict[str, jax.Array]:
        arrays = solver.init(evidence_updates={variables[n]: x for n, x in evidence.items()})
        arrays = solver.run(arrays, num_iters=plan["sweeps"], damping=0.0, temperature=1.0)
        found = infer.get_marginals(solver.get_beliefs(arrays))
        return {name: found[group] for name, group in variables.items()}

    evidence = {name: jax.numpy.asarray(data[f"evidence_{name}"]) for name in plan["observed"]}
    best: Any = np.inf
    # It gets the faster of the two ways to batch.
    for batched in (jax.vmap(marginals), lambda batch: jax.lax.map(marginals, batch)):
        function, times = jax.jit(batched), []
        for _ in range(plan["runs"] + 1):
            start = time.perf_counter()
            result = jax.block_until_ready(function(evidence))
            times.append(time.perf_counter() - start)
        best = min(best, statistics.median(times[1:]))
    np.savez(target, seconds=best, **result)


if __name__ == "__main__":
    main(*sys.argv[1:])
