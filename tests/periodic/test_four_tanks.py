import numpy as np
import pytest

from pymamodels import Simulator, simulate
from pymamodels.controllers import PeriodicMA
from pymamodels.controllers.periodic.plots import settled_orbit
from pymamodels.flowsheets import four_tanks
from pymamodels.periodic import ExactPhaseGradients
from tests.periodic.plants import ORBIT, best_tank_orbit

FLOWS = ["q_a", "q_b"]


def last_periods(frame, periods=10):
    return frame[FLOWS].tail(10 * periods).to_numpy().reshape(periods, 10, 2)


@pytest.mark.slow
def test_exact_gradients_reach_the_orbit():
    frame = four_tanks.STUDY.run("periodic-ma").frame
    assert np.abs(last_periods(frame) - ORBIT).max() < 1e-3
    assert frame["cost"].tail(100).mean() == pytest.approx(12.7200, abs=1e-3)


@pytest.mark.slow
def test_without_modifiers_the_plant_settles_on_another_orbit():
    flows = last_periods(four_tanks.STUDY.run("no-modifiers").frame)
    assert np.ptp(flows, axis=0).max() < 1e-3
    assert np.abs(flows - ORBIT).max() > 0.05


@pytest.mark.slow
def test_estimated_gradients_reach_the_orbit_without_the_plants_equations():
    study = four_tanks.STUDY
    # The controller is built beside a plant that it then never meets.
    _, controller = study.build("periodic-ma-estimated", settings={"plant.a_1": 9e-4})
    frame = simulate(study.build_plant(), controller, 3000, reference=None).frame
    assert np.abs(last_periods(frame).mean(axis=0) - ORBIT).max() < 0.02


def test_a_level_limit_that_is_active_on_part_of_the_orbit():
    highest = 0.61
    flows, levels = best_tank_orbit(highest)
    assert 1 <= np.sum(levels[:, 0] > highest - 1e-6) <= 5
    assert np.abs(flows - ORBIT).max() > 0.05
    plant = Simulator(four_tanks.plant(), 5.0, parameters=four_tanks.valves())
    controller = PeriodicMA(
        four_tanks.model(limits={"h_1": (None, highest)}),
        5.0,
        period=10,
        horizon=10,
        modifiers=ExactPhaseGradients(plant),
        disturbance_gain=0.6,
    )
    frame = simulate(plant, controller, 400, reference=None).frame
    assert np.abs(last_periods(frame, 3) - flows).max() < 1e-3
    assert frame["h_1"].tail(30).max() == pytest.approx(highest, abs=1e-4)


def test_the_figure_shows_each_scheme_against_the_optimal_orbit():
    runs = [four_tanks.STUDY.run(scheme, steps=13) for scheme in four_tanks.STUDY.schemes]
    (figure,) = four_tanks.STUDY.figures(runs).values()
    assert [axes.get_ylabel() for axes in figure.axes] == ["cost", "q_a [m³/h]", "q_b [m³/h]"]
    *schemes, optimum = figure.axes[1].get_lines()
    assert [line.get_label() for line in schemes] == list(four_tanks.STUDY.schemes)
    np.testing.assert_allclose(optimum.get_ydata(), ORBIT[:, 0], atol=1e-4)
    assert settled_orbit(runs[0], 10)["q_a"][2] == runs[0].frame["q_a"][[2, 12]].mean()
