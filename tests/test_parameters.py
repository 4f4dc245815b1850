import jax
import numpy as np
import pytest
from numpyro.distributions import constraints

import bayes_cortex as bc

MODEL = bc.Overreaction(bc.tasks.urn(0.7), 0.3)


def test_a_parameter_is_listed_with_its_value_range_freedom_and_prior():
    listed = bc.parameters(MODEL)
    assert listed["gamma"] == (pytest.approx(0.3), "unit_interval", True, None)
    assert listed["world.emission"].constraint is constraints.simplex
    rows = [line.split() for line in repr(listed).splitlines()]
    assert ["gamma", "0.3", "unit_interval", "yes"] in rows
    assert ["world.emission", "shape", "(2,", "2)", "simplex", "no"] in rows
    assert "Normal(0, 1.5)" in str(bc.parameters(bc.SurpriseReset(MODEL.world, 2.0)))


def test_new_values_are_checked_unless_they_are_traced():
    assert bc.with_parameters(MODEL, {"gamma": 0.5}).gamma == 0.5
    assert jax.grad(lambda x: bc.with_parameters(MODEL, {"gamma": x}).gamma ** 2)(0.25) == 0.5
    for values, cause in [
        ({"gamma": 2}, "between 0 and 1"),
        ({"gamma": [0.1, 0.2]}, "several values"),
        ({"gama": 0.5}, "choose from .*gamma"),
        ({"world.prior": [1.0]}, "shape"),
    ]:
        with pytest.raises(bc.InputError, match=cause):
            bc.with_parameters(MODEL, values)


class Lapsing(bc.Response):
    gamma: float = bc.parameter("positive")
    width: float = bc.parameter("positive")

    def distribution(self, reading, trial, previous):
        raise NotImplementedError


def test_a_pair_is_named_as_a_fit_names_it():
    pair = MODEL, Lapsing(2.0, 3.0)
    free = [name for name, x in bc.parameters(pair).items() if x.free]
    assert free == ["gamma", "response.gamma", "width"]
    model, response = bc.with_parameters(pair, {"gamma": 0.5, "width": 1})
    assert (model.gamma, response.gamma, response.width) == (0.5, 2, 1)
    model, response = bc.with_parameters(pair, {"response.gamma": 4})
    np.testing.assert_allclose([model.gamma, response.gamma], [0.3, 4])
