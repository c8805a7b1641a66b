"""A limit on an output that is read late holds in the plant, whatever corrects the model."""

import pytest

from pymamodels import Simulator, simulate
from pymamodels.controllers import OffsetFreeEMPC, PeriodicMA, ScenarioNMPC
from pymamodels.estimation import AdaptiveObserver, ExtendedKalmanFilter, MovingHorizonEstimator
from tests.builders import ode

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def late(gain):
    return ode(
        lambda u, x, price, upset: {"x": gain * u + upset - x},
        inputs={"u": (0, 4, 1.0)},
        states={"x": gain},
        disturbances={"price": 4.0},
        constants={"upset": 0.0},
        profit=lambda u, x, price, upset: price * x - u**2 / 2,
        limits={"x": (None, 2.0)},
        delays={"x": 1.0},
    )


@pytest.mark.parametrize("kind", [AdaptiveObserver, ExtendedKalmanFilter, MovingHorizonEstimator])
def test_the_limit_is_met_without_offset(kind):
    controller = OffsetFreeEMPC(late(0.8), 0.5, modifiers=None, estimator=kind())
    simulate(plant := Simulator(late(1.0), 0.5), controller, 90, reference=None)
    assert plant.states["x"] == pytest.approx(2.0, abs=0.01)


def test_the_limit_holds_at_every_phase_of_an_upset_that_repeats():
    upsets = [0.0, 0.4, 0.4, 0.0, -0.4, -0.4] * 20
    plant = Simulator(late(1.0), 0.5, parameters={"upset": upsets})
    controller = PeriodicMA(late(0.8), 0.5, period=6, modifiers=None, disturbance_gain=0.5)
    frame = simulate(plant, controller, 120, reference=None).frame
    assert frame["x"].tail(6).to_numpy() == pytest.approx(2.0, abs=0.02)


def test_a_batch_ends_within_a_terminal_limit_on_the_state_and_not_on_its_reading():
    controller = ScenarioNMPC(late(1.0), 0.5, batch_length=8, terminal_limits={"x": (None, 1.2)})
    simulate(plant := Simulator(late(1.0), 0.5), controller, 8, reference=None)
    assert plant.states["x"] == pytest.approx(1.2, abs=0.05)
