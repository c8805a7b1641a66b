"""A plan that gets worse makes `ScenarioNMPC` look for another local minimum."""

import numpy as np
import pytest

from pymamodels import Simulator
from pymamodels.controllers import ScenarioNMPC
from pymamodels.controllers.robust.lookout import Lookout
from tests.builders import ode


def looks(costs):
    lookout = Lookout(horizon=20)
    return sum(lookout.note(cost) or lookout.is_due for cost in costs)


def test_looks_are_rare_unless_the_cost_rises():
    assert looks(np.linspace(100, -100, 400)) == 0
    assert looks(100 + 20 * np.random.default_rng(0).random(400)) <= 400 / 20
    assert 0 < looks(2.0 ** np.arange(400)) <= 400 / 5


@pytest.mark.parametrize("prepares", [False, True])
def test_the_plan_leaves_a_bound_that_has_become_the_worse_one(prepares):
    def process():
        return ode(
            lambda u, x, price: {"x": u - x},
            inputs={"u": (-1, 1, 0.5)},
            states={"x": 0.0},
            disturbances={"price": 0.5},
            profit=lambda u, x, price: u**2 + price * u,
        )

    plant, controller = Simulator(process(), 1), ScenarioNMPC(process(), 1, 3)
    moves = []
    for price in [0.5] * 6 + [-0.5] * 4:
        moves.append(controller.step(plant.measure() | {"price": price}).inputs)
        plant.step(moves[-1])
        if prepares:
            controller.prepare()
    assert [moves[5]["u"], moves[-1]["u"]] == pytest.approx([1, -1], abs=1e-3)
