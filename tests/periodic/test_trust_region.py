"""The first steps are small, and grow as the predictions come true."""

import numpy as np
import pytest

from pymamodels import Simulator, simulate
from pymamodels.controllers import PeriodicMA
from tests.builders import ode


def run(gain, lag, steps, start=50.0):
    def heater(gain, lag):
        return ode(
            lambda u, T: {"T": (start + gain * (u - 1) - T) / lag},
            inputs={"u": (0, 2, 1.0)},
            states={"T": start},
            profit=lambda u, T: u,
            limits={"T": (None, 60)},
        )

    controller = PeriodicMA(heater(13, 1), 0.25, period=4)
    return simulate(Simulator(heater(gain, lag), 0.25), controller, steps, reference=None).frame


@pytest.mark.parametrize(("gain", "lag"), [(20, 0.3), (39, 1)])
def test_a_plant_that_answers_far_more_than_its_model_hardly_passes_the_limit(gain, lag):
    frame = run(gain, lag, 50)
    assert frame["T"].max() < 61
    assert frame["u"].tail(8).mean() == pytest.approx(1 + 10 / gain, abs=0.01)


def test_with_a_perfect_model_each_step_is_twice_the_last():
    steps = np.diff([1.0, *run(13, 1, 3)["u"]])
    np.testing.assert_allclose(steps, [0.06, 0.12, 0.24], atol=1e-6)


def test_a_limit_that_is_broken_gets_the_whole_move():
    assert run(13, 1, 1, start=66.0)["u"][0] == pytest.approx(0, abs=1e-3)
