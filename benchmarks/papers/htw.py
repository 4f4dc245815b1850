"""The hierarchical temporal world (George 2008, sections 3.3, 3.5 and 3.8.2)."""

import itertools

import numpy as np

import bayes_cortex as bc
from benchmarks.measure import Figures

H = bc.hierarchy
DRAWS = (12, 20, 30, 40, 60, 100, 200)


def _streams(node: H.Node, order: np.ndarray) -> frozenset:
    """The tree as nested sets of the world's streams."""
    return frozenset(_streams(child, order) for child in node.children) or frozenset(
        order[node.inputs].tolist()
    )


def _recovery(seed: int) -> Figures:
    world = bc.tasks.hierarchical_world(seed=seed)
    drawn = H.sample(world, 50_000, durations=[(2, 8)] * 4, seed=seed)
    order = np.random.default_rng(seed).permutation(8)  # The learner must not rely on adjacency.
    learner = H.Learner([H.Layer(1, groups=5), H.Layer("auto", groups=5)], symbols=True)
    network = learner.fit(np.asarray(drawn.inputs)[:, order]).network
    same, errors = [], []
    for node, stream in zip(learner.nodes(0), order, strict=True):
        true, own = world.node(0, stream), np.ix_(*[node.coincidences[:, 0]] * 2)
        same.append(
            np.array_equal(node.groups.T @ node.groups > 0, (true.groups.T @ true.groups > 0)[own])
        )
        errors.append(abs(node.transition.sum(axis=0) - true.transition.sum(axis=0)[own]).max())
    lagged = [H.mutual_information(each, 5).diagonal().mean() for each in drawn.coincidences]
    across = H.mutual_information(drawn.coincidences[0])
    return {
        "structure_recovered": _streams(network.node(len(network.shape) - 1), order)
        == _streams(world.node(3), np.arange(8)),
        "chains_recovered": all(same),
        "worst_transition_error": max(errors),
        "mutual_information_lag_5": lagged[0],
        "mutual_information_lag_5_level_2": lagged[1],
        "mutual_information_lag_5_level_3": lagged[2],
        "mutual_information_siblings": np.diagonal(across, 1)[::2].mean(),
        "mutual_information_cousins": across[0::4, 2::4].diagonal().mean(),
    }


def _generalisation(seed: int, runs: int) -> Figures:
    """The chance that a random set of the 384 patterns shows every node all its coincidences."""
    world = bc.tasks.hierarchical_world(3, groups=3, members=2, seed=seed)
    candidates = np.array(list(itertools.product(range(6), repeat=4)))
    causes = H.explain(world, candidates[np.isfinite(H.log_evidence(world, candidates))])
    # A two-level learner's top node must see every combination of the bottom nodes' groups.
    combinations = np.unique(causes.groups[0], axis=0, return_inverse=True)[1]
    views = {
        "three_levels": np.hstack(causes.coincidences),
        "two_levels": np.column_stack([causes.coincidences[0], combinations]),
    }
    figures: Figures = {"patterns": len(combinations)}
    random = np.random.default_rng(seed)
    for name, view in views.items():
        needed = [
            1
            + max(
                np.unique(column, return_index=True)[1].max()
                for column in random.permutation(view).T
            )
            for _ in range(runs)
        ]
        figures |= {
            f"trained_{name}_{draws}": np.mean(np.less_equal(needed, draws)) for draws in DRAWS
        }
    return figures | {
        f"eq_c4_{draws}": H.training_probability(draws, [6] * 3, [2, 2]) for draws in DRAWS
    }


def measure(seed: int, runs: int = 2000) -> Figures:
    return _recovery(seed) | _generalisation(seed, runs)
