import gzip
import math
from pathlib import Path

import numpy as np
import pytest

from pymamodels import (
    InputError,
    SampledModel,
    Simulator,
    load_checkpoint,
    load_study,
    save_checkpoint,
    simulate,
)
from pymamodels.controllers import TMA, SingleLayerEMPC
from pymamodels.estimation import Estimate, Reading
from tests.builders import lag, ode, settled_share

NONE = np.empty(0)


def learned_slopes(is_read=lambda step: True, age=0, is_missed=lambda step: False):
    """The model's gains are (2, -1) and the plant's (3, 1). Both have the time constant 1."""
    process = ode(
        lambda a, b, x: {"x": 2 * a - b - x},
        inputs={"a": (-5, 5, 0), "b": (-10, 10, 0)},
        states={"x": 0},
        profit=lambda a, b, x: 3 * x - a**2,
    )
    tma = TMA(at_rest=True).attach(SampledModel(process, 0.5), [age])
    estimate = Estimate(np.zeros(1), np.zeros(1), np.zeros(1), NONE, np.zeros(1))
    inputs, outputs, pole = np.zeros(2), [0.0] * (age + 1), math.exp(-0.5)
    for step in range(400):
        if not is_missed(step):
            output = outputs[-1 - age] if is_read(step) else math.nan
            reading = Reading(step, np.array([output]), inputs, NONE, NONE)
            guidance = tma.update(reading, estimate, estimate.conditions(np.zeros(2), NONE))
            inputs = guidance.excitation
        outputs.append(pole * outputs[-1] + (1 - pole) * inputs @ [3, 1])
    return guidance.modifiers.slopes


@pytest.mark.parametrize(
    "readings",
    [
        {},
        {"is_read": lambda step: step > 5 and step % 7 != 0},
        {"is_read": lambda step: step % 2 == 0},
        {"age": 3},
        {"is_missed": lambda step: 200 <= step < 230},
    ],
    ids=["all", "some missing", "every other", "late", "outage"],
)
def test_the_modifiers_are_the_errors_of_the_gains_at_rest(readings):
    assert learned_slopes(**readings) == pytest.approx(np.array([[-3, -6], [1, 2]]), rel=0.15)


def loop(modify="outputs", **roles):
    controller = SingleLayerEMPC(lag(0.7, **roles), 0.5, modifiers=TMA(at_rest=True), modify=modify)
    return Simulator(lag(2.0, **roles), 0.5), controller


@pytest.mark.parametrize("modify", ["outputs", "cost"])
def test_it_finds_the_optimum_of_a_plant_with_three_times_the_models_gain(modify):
    assert settled_share(simulate(*loop(modify), 90)) > 0.99


@pytest.mark.parametrize("modify", ["outputs", "cost"])
def test_the_dither_stays_within_an_active_limit(modify):
    readings = simulate(*loop(modify, limits={"x": (None, 1.0)}), 90).frame["x"].tail(30)
    assert readings.max() <= 1.01 and readings.mean() > 0.9


def test_a_run_with_missing_readings_finds_the_optimum_and_resumes_exactly(tmp_path):
    def run(plant, controller, steps):
        moves = []
        for step in steps:
            move = controller.step(plant.measure() | ({"x": math.nan} if step % 6 == 3 else {}))
            plant.step(move.inputs)
            moves.append(move.inputs["u"])
        return moves

    plant, controller = loop()
    run(plant, controller, range(22))
    save_checkpoint(tmp_path / "run.json", controller, plant)
    expected = run(plant, controller, range(22, 80))
    plant, controller = loop()
    load_checkpoint(tmp_path / "run.json", controller, plant)
    assert run(plant, controller, range(22, 80)) == pytest.approx(expected, abs=1e-6)
    assert np.mean(expected[-20:]) == pytest.approx(1.0, abs=0.1)


def test_a_stored_run_of_the_printed_method_is_not_taken_for_one_at_rest(tmp_path):
    samples = Path(__file__).parents[1] / "storage/samples/0.2.0/checkpoints"
    stored = (samples / "williams-otto-transient.tma.json.gz").read_bytes()
    (tmp_path / "run.json").write_bytes(gzip.decompress(stored))
    plant, controller = load_study("williams-otto-transient").build("tma")
    controller.modifiers = TMA(at_rest=True).attach(controller.model)
    with pytest.raises(InputError, match="at_rest was False"):
        load_checkpoint(tmp_path / "run.json", controller, plant)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dither": 0.02}, "pass at_rest=True"),
        ({"at_rest": "yes"}, "True or False"),
        ({"at_rest": True, "initial_gradients": "zero"}, "starts from the model"),
        ({"at_rest": True, "dither": 2}, "at most 0.5"),
        ({"at_rest": True, "dither": -0.1}, "dither"),
        ({"at_rest": True, "dither": {"v": 0.1}}, "'v' is unknown"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        SingleLayerEMPC(lag(), 0.5, modifiers=TMA(**settings))
