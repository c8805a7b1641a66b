"""The margin, the probes and the trust region, as each controller shows them."""

import numpy as np
import pytest

from pymamodels import Simulator, load_checkpoint, save_checkpoint, simulate
from pymamodels.controllers import (
    ModifierAdaptation,
    OffsetFreeEMPC,
    SingleLayerEMPC,
    TrackingMPC,
    TwoLayerRTO,
)
from pymamodels.modifiers import Safeguarded
from tests.builders import lag, ode


def at_rest(model, **settings):
    return ModifierAdaptation(model, 30.0, modifiers=Safeguarded(**settings))


KINDS = {
    "offset-free": lambda model, **s: OffsetFreeEMPC(model, 1.0, modifiers=Safeguarded(**s)),
    "single-layer": lambda model, **s: SingleLayerEMPC(model, 1.0, modifiers=Safeguarded(**s)),
    "at rest": at_rest,
    "two layers": lambda model, **s: TwoLayerRTO(at_rest(model, **s), TrackingMPC(model, 1.0)),
}
ONE_LAYER = list(KINDS)[:3]


def frame_of(controller, plant, steps, **settings):
    simulator = Simulator(plant, controller.sample_time, **settings)
    return simulate(simulator, controller, steps, reference=None).frame


@pytest.mark.parametrize(("confidence", "least", "most"), [(0.5, 0.35, 0.65), (0.9, 0.82, 0.98)])
def test_confidence_is_the_share_of_the_time_within_a_limit(confidence, least, most):
    """An unmeasured disturbance scatters x from one point to the next, and is read exactly."""
    optimizer = at_rest(lag(limits={"x": (None, 0.2)}), confidence=confidence, noise=1e-4)
    generator, u, disturbance, readings = np.random.default_rng(0), 0.0, 0.0, []
    for _ in range(160):
        disturbance = 0.6 * disturbance + generator.normal(0, 0.01)
        readings.append(1.3 * u + disturbance)
        u = optimizer.step({"x": readings[-1]}).inputs["u"]
    assert least < np.mean(np.array(readings[20:]) <= 0.2) < most


@pytest.mark.parametrize("kind", ONE_LAYER)
def test_first_steps_are_small_enough_for_three_times_the_gain(kind):
    limits = {"x": (None, 1.0)}
    frame = frame_of(KINDS[kind](lag(limits=limits)), lag(3.0, limits=limits), 30)
    assert frame["x"].max() < 1.05 and frame["x"].iloc[-1] > 0.95


@pytest.mark.parametrize("kind", KINDS)
def test_the_inputs_wait_for_an_output_that_was_never_read(kind):
    model = ode(
        lambda u, x, y: {"x": u - x, "y": u - y},
        inputs={"u": (0, 2, 0.1)},
        states={"x": 0.1, "y": 0.1},
        profit=lambda u, x, y: 2 * x - u**2,
        limits={"y": (None, 0.8)},
    )
    controller = KINDS[kind](model)
    moves = [controller.step({"x": 0.1, "y": np.nan}) for _ in range(25)]
    assert [move.inputs["u"] for move in moves] == pytest.approx([0.1] * 25, abs=1e-5)
    assert {move.status for move in moves} == {"waiting"}
    assert all("reading of y" in move.message for move in moves)
    for _ in range(25):
        move = controller.step({"x": 0.1, "y": 0.1})
        if move.status != "waiting" and abs(move.inputs["u"] - 0.1) > 0.01:
            return
    raise AssertionError("the readings did not end the wait")


@pytest.mark.parametrize("settings", [{"exploration": 0}, {"excitation": 0}])
@pytest.mark.parametrize("kind", ONE_LAYER)
def test_probing_can_be_switched_off(kind, settings):
    frame = frame_of(KINDS[kind](lag(), **settings), lag(2.0), 15, noise=0.02)
    assert set(frame["status"]) == {"ok"}


@pytest.mark.parametrize("kind", ONE_LAYER)
def test_a_run_goes_on_from_a_checkpoint_as_it_would_have(kind, tmp_path):
    def build():
        controller = KINDS[kind](lag(limits={"x": (None, 1.8)}))
        return Simulator(lag(2.0), controller.sample_time, noise=0.02), controller

    plant, controller = build()
    simulate(plant, controller, 8, reference=None)
    save_checkpoint(tmp_path / "saved.json", controller, plant)
    expected = simulate(plant, controller, 10, reference=None).frame
    plant, controller = build()
    load_checkpoint(tmp_path / "saved.json", controller, plant)
    found = simulate(plant, controller, 10, reference=None).frame
    assert found["u"].to_numpy() == pytest.approx(expected["u"].to_numpy(), abs=1e-6)
    assert found["status"].tolist() == expected["status"].tolist()


def test_a_prediction_is_corrected_also_for_an_output_that_the_economics_do_not_read():
    def process(gain):
        return ode(
            lambda u, x, y: {"x": u - x, "y": gain * u - y},
            inputs={"u": (0, 2, 0.5)},
            states={"x": 0.5, "y": 0.5 * gain},
            profit=lambda u, x, y: 2 * x - u**2,
        )

    frame_of(optimizer := at_rest(process(1.0)), process(1.6), 8)
    assert optimizer.predict({"u": 0.9})["y"] == pytest.approx(1.6 * 0.9, abs=0.01)
