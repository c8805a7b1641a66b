"""The default estimator follows the plant to where it is heading."""

import pytest

from pymamodels import Simulator, load_checkpoint, save_checkpoint, simulate
from pymamodels.controllers import TrackingMPC
from pymamodels.estimation import AdaptiveObserver, ExtendedKalmanFilter
from tests.builders import ode


def bistable(gain=1.0):
    """It starts at the stable rest x = -1. Where |x| < 1/√3 its rests are unstable."""
    return ode(
        lambda u, x, k: {"x": x - x**3 + k * u},
        inputs={"u": (-1, 1, 0.0)},
        states={"x": -1.0},
        constants={"k": gain},
    )


def build():
    return TrackingMPC(bistable(), 0.25, setpoints={"x": {0: -1.0, 5: 0.2}})


def test_the_observer_gives_way_to_a_filter_for_an_unstable_setpoint_also_in_a_checkpoint(tmp_path):
    plant, controller = Simulator(bistable(1.1), 0.25), build()
    save_checkpoint(early := tmp_path / "early.json", controller)
    assert type(controller.estimator) is AdaptiveObserver
    simulate(plant, controller, 40, reference=None)
    assert type(controller.estimator) is ExtendedKalmanFilter
    save_checkpoint(tmp_path / "late.json", controller)
    load_checkpoint(tmp_path / "late.json", resumed := build())
    frame = simulate(plant, resumed, 40, reference=None).frame
    assert frame["x"].tail(10).to_numpy() == pytest.approx(0.2, abs=1e-3)
    load_checkpoint(early, resumed)
    assert type(resumed.estimator) is AdaptiveObserver
