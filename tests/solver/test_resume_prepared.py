"""A run that calls `prepare` between samples resumes as if it had not stopped."""

import pytest

from pymamodels import Simulator, controllers, load_checkpoint, save_checkpoint
from pymamodels.estimation import MovingHorizonEstimator
from pymamodels.flowsheets import cstr

CONTROLLERS = {
    "single layer": lambda: controllers.SingleLayerEMPC(cstr.model(), 0.25),
    "offset-free": lambda: controllers.OffsetFreeEMPC(cstr.model(), 0.25, barrier=1e-3),
    "moving horizon": lambda: controllers.OffsetFreeEMPC(
        cstr.model(), 0.25, modifiers=None, estimator=MovingHorizonEstimator()
    ),
    "scenarios": lambda: controllers.ScenarioNMPC(cstr.model(), 0.25, 6),
    "periodic": lambda: controllers.PeriodicMA(cstr.model(), 0.25, period=4),
    "two layers": lambda: controllers.TwoLayerRTO(
        controllers.ModifierAdaptation(cstr.model()), controllers.TrackingMPC(cstr.model(), 0.25)
    ),
}


def moves(build, path=None, is_saved_prepared=False):
    plant, controller, found = Simulator(cstr.plant(), 0.25, noise=1e-3), build(), []
    for step in range(16):
        if is_saved_prepared:
            controller.prepare()
        if path and step in (4, 9, 13):
            save_checkpoint(path, controller)
            load_checkpoint(path, controller := build())
        if not is_saved_prepared:
            controller.prepare()
        move = controller.step(plant.measure())
        found += [move.inputs["q"], controller.was_corrected]
        plant.step(move.inputs)
    return found


@pytest.mark.parametrize("name", CONTROLLERS)
def test_it_is_saved_before_or_after_prepare(name, tmp_path):
    whole = moves(CONTROLLERS[name])
    assert any(whole[1::2])
    for is_saved_prepared in (False, True):
        resumed = moves(CONTROLLERS[name], tmp_path / "checkpoint.json", is_saved_prepared)
        assert resumed == pytest.approx(whole, abs=1e-8)
