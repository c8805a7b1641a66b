"""A limit holds between the samples, and costs nothing where no plan would break it there."""

import pyomo.environ as pyo
import pytest

from pymamodels import SampledModel, Simulator, load_checkpoint, save_checkpoint, simulate
from pymamodels.controllers import ScenarioNMPC, ScenarioTree
from tests.builders import ode
from tests.controllers.kinds import ALL, loop


def spring(frequency, sign=1):
    return ode(
        lambda u, x, v: {"x": v, "v": frequency**2 * (sign * u - x) - 0.4 * frequency * v},
        inputs={"u": (0, 2, 0.0)},
        states={"x": 0.0, "v": 0.0},
        profit=lambda u, x, v: sign * x,
        limits={"x": (None, 1) if sign > 0 else (-1, None)},
    )


def peak(process, inputs):
    fine = Simulator(process, 0.05)
    return max(abs(fine.step({"u": u})["x"]) for u in inputs for _ in range(20))


@pytest.mark.parametrize("frequency", [1.0, 2.0, 4.0])
@pytest.mark.parametrize("kind", ALL)
def test_a_swinging_plant_keeps_its_limit_between_the_samples(kind, frequency):
    frame = loop(kind, process := spring(frequency), steps=14, sample_time=1.0)
    assert peak(process, frame["u"]) < 1.02
    assert frame["x"].iloc[-1] > 0.9


@pytest.mark.parametrize("settings", [{}, {"hard_limits": ["x"]}, {"back_off": {"x": 0.1}}])
def test_a_lower_limit_holds_there_too(settings):
    frame = loop("tree", process := spring(2.0, -1), steps=8, sample_time=1.0, **settings)
    assert peak(process, frame["u"]) < 1.02 - 0.1 * ("back_off" in settings)


def test_a_fast_lag_that_overshoots_only_on_the_grid_gets_no_rows():
    fast = ode(
        lambda u, x: {"x": 10 * (u - x)},
        inputs={"u": (0, 2, 0.0)},
        states={"x": 0.0},
        profit=lambda u, x: x,
        limits={"x": (None, 1)},
    )
    controller = ScenarioNMPC(fast, 1.0, 5)
    simulate(Simulator(fast, 1.0), controller, 3, reference=None)
    assert controller.tree.limited_between == []


def test_a_layer_of_ones_own_gets_the_rows_on_request():
    tree = ScenarioTree(SampledModel(process := spring(1.0), 1.0), 8)
    tree.limit_between_samples()
    tree.initialize()
    pyo.SolverFactory("ipopt_casadi").solve(tree)
    assert 0.99 < peak(process, tree.plan()[:, 0]) < 1.01


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_rows_come_back_with_a_checkpoint(tmp_path):
    plant, first, second = (
        Simulator(spring(2.0), 1.0),
        *(ScenarioNMPC(spring(2.0), 1.0) for _ in "ab"),
    )
    simulate(plant, first, 2, reference=None)
    save_checkpoint(tmp_path / "c.json", first)
    load_checkpoint(tmp_path / "c.json", second)
    assert second.tree.limited_between == ["x"]
    assert second.step(plant.measure()).inputs == pytest.approx(first.step(plant.measure()).inputs)
