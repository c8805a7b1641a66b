"""Every estimator of settled points serves every controller that waits for them.

The model's gain is 1 and the plant's 2, so the best input is 1 and not 0.5.
"""

import numpy as np
import pytest

from pymamodels import InputError, Simulator, simulate
from pymamodels.controllers import (
    TMA,
    ModifierAdaptation,
    OffsetFreeEMPC,
    PeriodicMA,
    SingleLayerEMPC,
    TrackingMPC,
    TwoLayerRTO,
)
from pymamodels.modifiers import (
    Advice,
    Broyden,
    FiniteDifferences,
    ModifierEstimator,
    PastPoints,
    Regression,
    RobustBounds,
    Safeguarded,
)
from pymamodels.periodic import EstimatedPhaseGradients
from tests.builders import lag


class Patient(ModifierEstimator):
    """A user's estimator that does its own waiting, and so has only `update`."""

    def start(self):
        self.slopes, self.waited = np.zeros((1, 1)), 0

    def update(self, sample, preview):
        self.waited += 1
        if self.waited % 8 == 0 and abs(sample.inputs[0]) > 0.1:
            self.slopes = sample.residuals[:, None] / sample.inputs
        return Advice(self.slopes, sample.inputs)


def two_layers(modifiers):
    return TwoLayerRTO(ModifierAdaptation(lag(), modifiers=modifiers), TrackingMPC(lag(), 1.0))


CONTROLLERS = {
    "offset-free": (lambda modifiers: OffsetFreeEMPC(lag(), 1.0, modifiers=modifiers), 200),
    "steady": (lambda modifiers: ModifierAdaptation(lag(), 30.0, modifiers=modifiers), 25),
    "two layers": (two_layers, 300),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTROLLERS)
@pytest.mark.parametrize(
    "kind", [Safeguarded, Broyden, Regression, FiniteDifferences, PastPoints, Patient]
)
def test_the_plants_optimum_is_found(kind, name):
    make, steps = CONTROLLERS[name]
    controller = make(kind())
    plant = Simulator(lag(gain=2.0), controller.sample_time)
    frame = simulate(plant, controller, steps, reference=None).frame
    assert frame["u"].tail(steps // 4).mean() == pytest.approx(1.0, abs=0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: OffsetFreeEMPC(lag(), 1.0, modifiers=TMA()), "serves only SingleLayerEMPC"),
        (lambda: ModifierAdaptation(lag(), modifiers=EstimatedPhaseGradients()), "only PeriodicMA"),
        (lambda: SingleLayerEMPC(lag(), 1.0, modifiers=Broyden()), "from a plant at rest"),
        (lambda: PeriodicMA(lag(), 1.0, period=2, modifiers=TMA()), "only SingleLayerEMPC"),
        (lambda: OffsetFreeEMPC(lag(pole=0.5), 1.0, modifiers=Broyden()), "Pass Safeguarded"),
        (
            lambda: ModifierAdaptation(lag(), modifiers=Broyden(), bounds=RobustBounds(1, 1, 1)),
            "which Broyden does not have",
        ),
        (
            lambda: ModifierAdaptation(lag(), modifiers=Safeguarded(), filter_gain=0.2),
            "Safeguarded weighs its points itself",
        ),
    ],
)
def test_a_pairing_that_makes_no_sense_is_refused_with_the_reason(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("kind", "modify"),
    [(Safeguarded, None), (FiniteDifferences, "cost"), (FiniteDifferences, "outputs")],
)
@pytest.mark.parametrize(("highest", "best"), [(9.0, 1.0), (1.5, 0.75)])
def test_an_unstable_model_serves_steady_state_optimization(kind, modify, highest, best):
    """Its rests are those of a stable one, x = u."""
    model = lag(gain=-0.3, pole=0.3, limits={"x": (None, highest)})
    controller = ModifierAdaptation(model, 30.0, modifiers=kind(), modify=modify)
    frame = simulate(Simulator(lag(gain=2.0), 30.0), controller, 30, reference=None).frame
    assert frame["u"].tail(6).mean() == pytest.approx(best, abs=0.06)
