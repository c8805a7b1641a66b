import numpy as np
import pytest

from pymamodels import Controller, Decision, InputError, SampledModel, Simulator, simulate
from pymamodels.controllers import OffsetFreeEMPC
from pymamodels.flowsheets import cstr
from tests.builders import lag, ode


class Constant(Controller):
    def __init__(self, process, sample_time, value, error=None):
        super().__init__(SampledModel(process, sample_time))
        self.value, self.error = value, error

    def decide(self, reading):
        if self.error and reading.step == 3:
            raise self.error
        return Decision(np.array([[self.value]]))


def test_a_row_holds_the_states_at_its_time_and_the_inputs_from_then_on():
    frame = simulate(Simulator(lag(), 0.5), Constant(lag(), 0.5, 1.0), 4).frame
    assert list(frame)[:6] == ["time", "u", "x", "profit", "status", "step_seconds"]
    assert list(frame["time"]) == [0, 0.5, 1, 1.5]
    assert list(frame["x"]) == pytest.approx(list(1 - np.exp(-frame["time"])), abs=1e-8)
    assert list(frame["profit"]) == pytest.approx(list(frame["x"] - 1))
    assert list(frame["settled_profit"]) == pytest.approx([0] * 4, abs=1e-9)


def test_the_optimum_follows_the_plants_parameters():
    plant = Simulator(lag(), 1, parameters={"k": {2: 3}})
    frame = simulate(plant, Constant(lag(), 1, 0.0), 4).frame
    assert list(frame["u_optimal"]) == pytest.approx([0.5, 0.5, 1.5, 1.5], abs=1e-6)


def test_the_summary_gives_the_gap_and_the_violations():
    process = lag(limits={"x": (None, 0.9)})
    summary = simulate(Simulator(process, 1), Constant(process, 1, 1.0), 30).summary()
    assert summary["gap_percent"] == pytest.approx(100, abs=1e-4)
    assert summary["violations"] == 27
    assert summary["largest_violations"] == pytest.approx({"x": 0.1})


def test_a_stop_condition_ends_the_run_with_the_sample_that_meets_it():
    run = simulate(Simulator(lag(), 1), Constant(lag(), 1, 1.0), 50, until=lambda s: s["x"] > 0.9)
    assert (len(run.frame), run.ending) == (3, "stopped")


def test_a_second_call_goes_on_where_the_first_stopped():
    plant, controller = Simulator(lag(), 1), Constant(lag(), 1, 1.0)
    simulate(plant, controller, 3)
    assert list(simulate(plant, controller, 2).frame["time"]) == [3, 4]


def test_ctrl_c_returns_the_run_so_far():
    with pytest.warns(UserWarning, match="3 of 10 samples"):
        run = simulate(Simulator(lag(), 1), Constant(lag(), 1, 1.0, KeyboardInterrupt()), 10)
    assert (len(run.frame), run.ending) == (3, "interrupted")


def test_an_error_carries_the_run_so_far():
    with pytest.raises(ZeroDivisionError) as caught:
        simulate(Simulator(lag(), 1), Constant(lag(), 1, 1.0, ZeroDivisionError()), 10)
    assert (len(caught.value.run.frame), caught.value.run.ending) == (3, "failed")


@pytest.mark.parametrize(
    ("process", "sample_time", "message"),
    [
        (lag(), 2, "the plant's is 1 and the controller's is 2"),
        (cstr.model(), 1, "it sets q, but the plant's inputs are u"),
        (ode(lambda u, y: {"y": u - y}, inputs={"u": (0, 1, 0)}, states={"y": 0}), 1, "reads y"),
    ],
)
def test_a_plant_and_a_controller_that_do_not_fit_are_refused(process, sample_time, message):
    with pytest.raises(InputError, match=message):
        simulate(Simulator(lag(), 1), Constant(process, sample_time, 0.0), 3)


def test_the_optimum_keeps_its_limit_at_a_price_far_above_the_models():
    process = ode(
        lambda u, x, price: {"x": u - x},
        inputs={"u": (0, 2, 0.5)},
        states={"x": 0.0},
        disturbances={"price": 0.0},
        profit=lambda u, x, price: price * x,
        limits={"x": (None, 1)},
    )
    plant = Simulator(process, 0.5, disturbances={"price": 1e4})
    run = simulate(plant, OffsetFreeEMPC(process, 0.5), steps=1)
    assert run.frame["x_optimal"][0] == pytest.approx(1, abs=1e-5)
