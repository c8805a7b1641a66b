"""Steady-state optimization beside totals, and on readings that come late."""

from functools import partial

import pytest

from pymamodels import InputError, Simulator, simulate
from pymamodels.controllers import ModifierAdaptation, TrackingMPC, TwoLayerRTO
from pymamodels.rto import PastPoints
from tests.controllers.test_dead_time import heater
from tests.controllers.test_totals import unit

adapting = partial(ModifierAdaptation, modifiers=PastPoints())


@pytest.mark.parametrize("total", ["feed", "profit", "clock", "unmeasured"])
def test_a_total_changes_no_operating_point(total):
    plain, metered = (
        simulate(Simulator(unit(1.4, each), 20.0), adapting(unit(1, each), 20.0), 15)
        for each in (None, total)
    )
    assert metered.frame["u"].to_numpy() == pytest.approx(plain.frame["u"].to_numpy(), abs=1e-3)
    assert metered.summary()["gap_percent"] < 2


def test_two_layers_do_not_wait_for_a_total_to_rest():
    model = unit(total="feed", limits={"total": (0, None)})
    scheme = TwoLayerRTO(ModifierAdaptation(model, modifiers=None), TrackingMPC(model, 1.0))
    assert simulate(Simulator(model, 1.0), scheme, 50).frame["u"].iloc[-1] == pytest.approx(1, 0.01)


def test_a_limit_that_a_total_will_reach_is_refused():
    with pytest.raises(InputError, match="total only accumulates.*OffsetFreeEMPC"):
        ModifierAdaptation(unit(total="bounded"))


def test_late_readings_give_the_same_points_after_a_wait():
    frames = []
    for delays, steps in (({}, 8), ({"u": 1, "fuel": 2}, 32)):
        plant = Simulator(heater(delays, "steady", loss=0.8))
        frames.append(simulate(plant, adapting(heater(delays, "steady")), steps).frame)
    prompt, late = frames
    assert late["status"][1:4].tolist() == ["waiting"] * 3
    assert late["u"][::4].tolist() == pytest.approx(prompt["u"].tolist(), abs=1e-6)
