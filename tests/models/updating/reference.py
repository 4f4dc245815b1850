"""Slow and obvious versions, in float64, written from the paper."""

import itertools

import numpy as np


def paths(prior, matrices, likelihoods):
    """Map each path of states to its joint probability. `matrices[t]` leads into step t."""
    joint = {}
    for path in itertools.product(range(len(prior)), repeat=len(likelihoods)):
        p = prior[path[0]] * likelihoods[0][path[0]]
        for t in range(1, len(path)):
            p *= matrices[t][path[t - 1], path[t]] * likelihoods[t][path[t]]
        joint[path] = p
    return joint


def marginal(joint, time, states):
    totals = np.array(
        [sum(p for path, p in joint.items() if path[time] == s) for s in range(states)]
    )
    return totals / totals.sum()


def without_impossible(prior, matrices, likelihoods):
    """Flatten each observation that cannot follow the earlier ones. Also return the surprises."""
    kept, surprises, before = [], [], 1.0
    for row in likelihoods:
        total = sum(paths(prior, matrices, [*kept, row]).values())
        kept.append(row if total else np.ones_like(row))
        surprises.append(np.log(before / total) if total else np.inf)
        before = total or before
    return kept, surprises


def non_bayesian(prior, matrices, likelihoods, gamma):
    """Eq. 5.4, where `gamma(t, surprise)` may be the gate of Eq. 5.5."""
    belief, beliefs = prior, []
    for t, row in enumerate(likelihoods):
        predicted = belief @ matrices[t] if t else prior
        evidence = predicted @ row
        posterior = predicted * row / evidence if evidence else predicted
        bare = row / row.sum() if row.any() else predicted
        weight = gamma(t, -np.log(evidence) if evidence else np.inf)
        belief = (1 - weight) * posterior + weight * bare
        beliefs.append(belief)
    return np.array(beliefs)
