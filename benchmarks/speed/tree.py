"""All marginals of a tree, beside PGMax; and the Pictures network's throughput and scaling.

The cases are a 31-node binary tree with dense tables of 8 and of 64 states, and the learned
Pictures network. Both sides start from the bottom nodes' log-likelihoods. PGMax gets the smallest
factor graph that has the same marginals, and the fewest sweeps that reach them. It is timed on
fewer trees where it is slow, since its time per tree does not fall with the batch.
"""

import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import bayes_cortex as bc
from benchmarks.measure import ROOT, Figures, UnavailableError, machine_limits, race
from benchmarks.papers import pictures

H = bc.hierarchy
PEER = ROOT / ".venv-pgmax" / "bin" / "python"


class Graph(NamedTuple):
    variables: dict[str, tuple[int, int]]  # Name to count and states.
    factors: list[tuple[list[tuple[str, int]], np.ndarray, np.ndarray]]  # Scope, configs, logs.
    evidence: dict[str, np.ndarray]
    sweeps: int


def _pgmax(graph: Graph, runs: int) -> Any:
    if not PEER.exists() and subprocess.run(["make", "pgmax"], cwd=ROOT, stdout=2).returncode:
        raise UnavailableError("PGMax could not be installed; see `make pgmax`")
    plan = {
        "variables": graph.variables,
        "scopes": [scope for scope, _, _ in graph.factors],
        "observed": list(graph.evidence),
        "sweeps": graph.sweeps,
        "runs": runs,
    }
    arrays = {f"evidence_{name}": value for name, value in graph.evidence.items()}
    for number, (_, configs, logs) in enumerate(graph.factors):
        arrays |= {f"configs_{number}": configs, f"logs_{number}": logs}
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / name for name in ("graph.npz", "result.npz")]
        np.savez(files[0], plan=json.dumps(plan), **arrays)
        subprocess.run([PEER, "-P", Path(__file__).with_name("pgmax_peer.py"), *files], check=True)
        return dict(np.load(files[1]))


def _binary_tree(levels: int, states: int, batch: int, seed: int) -> tuple[H.Network, Any, Graph]:
    """Node i has children 2i + 1 and 2i + 2, and its group is its parent's state."""
    random, count = np.random.default_rng(seed), 2**levels - 1
    tables = random.dirichlet(np.ones(states), (count, states))
    logs = random.normal(size=(batch, 2 ** (levels - 1), states)).astype(np.float32)

    def node(i: int) -> H.Node:
        table, same = tables[i] if i else tables[0, :1], np.tile(np.arange(states), (2, 1)).T
        return (
            H.Node(table, [node(2 * i + 1), node(2 * i + 2)], same)
            if 2 * i + 1 < count
            else H.Node(table)
        )

    pairs = np.indices((states, states)).reshape(2, -1).T
    factors = [
        ([("x", (i - 1) // 2), ("x", i)], pairs, np.log(tables[i]).ravel()) for i in range(1, count)
    ]
    evidence = np.pad(logs[: 20_000 // states**2 + 60], [(0, 0), (count // 2, 0), (0, 0)])
    evidence[:, 0] = np.log(tables[0, 0])
    graph = Graph({"x": (count, states)}, factors, {"x": evidence}, sweeps=2 * (levels - 1))
    return H.Network(node(0)), jax.numpy.asarray(logs), graph


def _graph_of(network: H.Network, logs: np.ndarray) -> Graph:
    """One factor per node, over its coincidence, its group and its children's groups."""
    variables, factors = {}, []
    for height, count in enumerate(network.shape):
        node = network.node(height)  # Each level is shared.
        size, memory = len(node._memory.stored), node._memory
        variables |= {f"c{height}": (count, size), f"g{height}": (count, memory.groups)}
        configs = np.column_stack(
            [memory.member, memory.group, *(memory.stored.T if height else [])]
        )
        for index, children in enumerate(network._children[height]):
            scope = [
                (f"c{height}", index),
                (f"g{height}", index),
                *((f"g{h}", i) for h, i in children),
            ]
            factors.append((scope, configs, np.log(memory.weights)))
    prior = np.tile(np.log(network.prior), (len(logs), 1, 1))
    return Graph(variables, factors, {"c0": logs, f"g{height}": prior}, 2 * len(network.shape) - 1)


def _race(name: str, network: H.Network, logs: Any, graph: Graph, runs: int) -> Figures:
    ours = race({name: lambda: H.marginals(network, log_likelihood=logs)}, 3 * runs)[name]
    theirs, beliefs = _pgmax(graph, runs), H.marginals(network, log_likelihood=logs)
    found = {}
    if "x" in graph.variables:
        found["x"] = np.concatenate([each.probs for each in beliefs.coincidences[::-1]], axis=1)
    for height in range(len(network.shape)):
        found |= {
            f"c{height}": beliefs.coincidences[height].probs,
            f"g{height}": beliefs.groups[height].probs,
        }
    count = len(next(iter(graph.evidence.values())))
    for variable in graph.variables:
        np.testing.assert_allclose(found[variable][:count], theirs[variable], atol=1e-3)
    own, peer = ours.seconds / len(logs), float(theirs["seconds"]) / count
    figures = {
        "speedup": peer / own,
        "us": 1e6 * own,
        "pgmax_us": 1e6 * peer,
        "compile_seconds": ours.compile_seconds,
    }
    return {f"{key}_{name}": value for key, value in figures.items()}


def _scaling(seed: int, runs: int) -> Figures:
    """Time and compiled memory at 8 times the nodes, and at 10 times the batch."""
    cases = {"base": (5, 1000), "8x_nodes": (8, 1000), "10x_batch": (5, 10_000)}
    works = {
        name: _binary_tree(levels, 8, batch, seed)[:2] for name, (levels, batch) in cases.items()
    }
    programs = {
        name: jax.jit(lambda x, network=network: H.marginals(network, log_likelihood=x))
        .lower(logs)
        .compile()
        for name, (network, logs) in works.items()
    }
    times = race(
        {name: lambda name=name: programs[name](works[name][1]) for name in cases}, 3 * runs
    )
    analyses = {name: program.memory_analysis() for name, program in programs.items()}
    memory = {name: m.temp_size_in_bytes + m.output_size_in_bytes for name, m in analyses.items()}
    return {
        f"{kind}_ratio_{name}": values[name] / values["base"]
        for name in list(cases)[1:]
        for kind, values in (("time", {n: t.seconds for n, t in times.items()}), ("memory", memory))
    }


def measure(seed: int, runs: int = 3) -> Figures:
    figures: Figures = {}
    for states in (8, 64):
        figures |= _race(f"k{states}", *_binary_tree(5, states, 1000, seed), runs)
    network = pictures.trained().network_
    images = jax.numpy.asarray(bc.tasks.distorted_pictures(6, seed=seed)[0][:256])
    logs = jax.numpy.moveaxis(network._sense(images.reshape(len(images), -1).T), -1, 0)
    figures |= _race("pictures", network, logs, _graph_of(network, np.asarray(logs[:4])), runs)
    speedup = min(value for name, value in figures.items() if name.startswith("speedup"))

    rate = len(images) / race({"": lambda: H.marginals(network, images)}, runs)[""].seconds
    # The least traffic: each coincidence's likelihood is written and read, and its belief written.
    traffic = 3 * 4 * sum(level._nodes * level._size for level in network.levels)
    additions = 2 * sum(level._offsets.size * level._size for level in network.levels[1:])
    operations = additions + 4 * network.shape[0] * network.patterns.size
    flops, bandwidth = machine_limits()
    return {
        "speedup_vs_pgmax": speedup,
        **figures,
        "images_per_second": rate,
        "share_of_memory_limit": rate * traffic / bandwidth,
        "share_of_arithmetic_limit": rate * operations / flops,
        **_scaling(seed, runs),
    }
