"""Derivatives at the ends of a parameter's range, against one-sided differences."""

import jax
import numpy as np
import pandas as pd
import pytest

import bayes_cortex as bc

H = bc.hierarchy
EMISSION = [[0.7, 0.3], [0.4, 0.6], [0.1, 0.9]]
CYCLE = np.roll(np.eye(3), 1, axis=1)
SEEN = [1, 1, 0, 1]


def world(transition=None):
    return bc.World([0.8, 0.2, 0.0], EMISSION, transition, values=[0, 1, 5])


def scored(model, observations=SEEN):
    trace = bc.run(model, observations)
    return trace.log_evidence + (trace.belief.probs * trace.belief.probs[:, ::-1]).sum()


def tree(noise):
    leaf = H.Node([0, 0, 1])
    top = H.Node([0, 1, 1], children=[leaf, leaf], coincidences=[[0, 0], [0, 1], [1, 1]])
    return H.Network(top, noise=noise)


def propagated(function, noise):
    found = function(tree(noise), [0, 2])
    return found.log_evidence + found.groups[1].probs[0, 0] + found.coincidences[0].probs[0, 2]


SCORES = {
    "gamma": lambda x: scored(bc.Overreaction(world(), x)),
    "hazard": lambda x: scored(bc.Bayes(world(CYCLE), x)),
    "transition": lambda x: scored(bc.Bayes(world((1 - x) * np.eye(3) + x * CYCLE))),
    "smoothed": lambda x: bc.Bayes(world(CYCLE), x).smooth(SEEN).mean.sum(),
    "reset": lambda x: scored(bc.SurpriseReset(world((1 - x) * np.eye(3) + x * CYCLE), 0.7, 0.5)),
    "rate": lambda x: bc.run(bc.DeltaRule(x, 0.0), SEEN).belief.mean.sum(),
    "switch": lambda x: scored(H.Tracker(x, 0.3)),
    "sensor": lambda x: scored(H.Tracker(0.3, x)),
    "messages": lambda x: propagated(H.propagate, x),
    "marginals": lambda x: propagated(H.marginals, x),
    "background": lambda x: scored(bc.BCPNN(0.3, noise=x)),
    "memory": lambda x: scored(bc.BCPNN(0.5 + x / 2, noise=0.1)),
}


def assert_one_sided(score):
    both = jax.jit(lambda x: (*jax.jvp(score, (x,), (1.0,)), jax.grad(score)(x)))
    for edge, step in ((0.0, 1e-8), (1.0, -1e-8)):
        value, *slopes = both(edge)
        np.testing.assert_allclose(slopes, (both(edge + step)[0] - value) / step, 1e-4, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCORES)
def test_both_modes_give_the_one_sided_derivative(name, float64):
    assert_one_sided(SCORES[name])


def test_so_does_the_likelihood_of_responses(float64):
    trials = bc.Trials.from_frame(
        pd.DataFrame({"observation": SEEN, "response": [0.5, 0.9, 0.4, 0.7]})
    )
    model = bc.Overreaction(world(), 0.5)
    assert_one_sided(lambda x: bc.log_likelihood(model, trials, parameters={"gamma": x}).sum())


def test_a_derivative_beyond_the_floating_type_saturates_and_spares_the_others():
    def evidence(gamma, hazard):
        return bc.run(bc.Overreaction(world(), gamma, hazard), np.ones(400, int)).log_evidence

    for mode in (jax.jacfwd, jax.jacrev):
        by_gamma, by_hazard = jax.jit(mode(evidence, (0, 1)))(0.0, 0.0)
        assert 1e30 < by_gamma < np.inf
        assert -400 < by_hazard < 0
