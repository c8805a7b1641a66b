"""An exothermic reactor that is cooled less well than its model stays in hand."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels import Simulator, load_checkpoint, save_checkpoint, simulate
from pymamodels.controllers import OffsetFreeEMPC, ScenarioNMPC
from tests.builders import lag, ode


def reactor(cooling=1.0):
    """Its best steady state is at the limit of 360 K, where it is unstable."""

    def rates(jacket, c, T):
        reaction = 7.2e10 * pyo.exp(-8750 / T) * c
        heat = 209.2 * reaction + 2.092 * cooling * (jacket - T)
        return {"c": 1 - c - reaction, "T": 350 - T + heat}

    return ode(
        rates,
        inputs={"jacket": (250, 350, 300.0)},
        states={"c": 0.877, "T": 324.5},
        profit=lambda jacket, c, T: 1 - c,
        limits={"T": (None, 360)},
    )


@pytest.mark.parametrize("sample_time", [0.02, 0.05])
@pytest.mark.parametrize("build", [ScenarioNMPC, lambda *a: OffsetFreeEMPC(*a, modifiers=None)])
def test_it_comes_to_its_limit_without_running_away(build, sample_time):
    plant = Simulator(reactor(cooling=0.98), sample_time)
    frame = simulate(plant, build(reactor(), sample_time), 45, reference=None).frame
    assert frame["T"].max() < 360.5
    assert frame["T"].iloc[-1] == pytest.approx(360, abs=0.3)
    assert frame["jacket"].min() > 250.5


def test_a_stable_process_gets_all_of_its_inputs():
    process = lag(gain=9.0, limits={"x": (None, 12)})
    controller = ScenarioNMPC(process, 0.25)
    controller.step({"x": 0.0})
    assert controller.tree.component("reserve_used") is None
    assert controller.tree.plan()[1, 0] == pytest.approx(2, abs=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_resumed_run_keeps_its_reserve(tmp_path):
    def pair():
        return Simulator(reactor(cooling=0.98), 0.05), ScenarioNMPC(reactor(), 0.05)

    (plant, controller), (later_plant, later) = pair(), pair()
    simulate(plant, controller, 6, reference=None)
    save_checkpoint(tmp_path / "c.json", controller, plant)
    load_checkpoint(tmp_path / "c.json", later, later_plant)
    runs = [
        simulate(*each, 6, reference=None) for each in ((plant, controller), (later_plant, later))
    ]
    np.testing.assert_allclose(*(run.frame["jacket"] for run in runs), atol=1e-6)
