"""Each controller with a horizon, without a learner, and a loop that runs it."""

from functools import partial

from pymamodels import Simulator, simulate
from pymamodels.controllers import (
    OffsetFreeEMPC,
    PeriodicMA,
    ScenarioNMPC,
    SingleLayerEMPC,
    TrackingMPC,
)

ECONOMIC = {
    "offset-free": partial(OffsetFreeEMPC, modifiers=None),
    "single-layer": partial(SingleLayerEMPC, modifiers=None),
    "periodic": partial(PeriodicMA, period=4, modifiers=None),
    "tree": ScenarioNMPC,
}
ALL = ECONOMIC | {"tracking": partial(TrackingMPC, setpoints={"x": 1.0})}


def loop(kind, model, plant=None, steps=40, sample_time=0.5, **settings):
    controller = ALL[kind](model, sample_time, **settings)
    run = simulate(Simulator(plant or model, sample_time), controller, steps, reference=None)
    # Without modifiers, a plant that differs from its model may pass a limit on its way.
    allowed = {"ok"} if plant is None else {"ok", "violating"}
    assert set(run.frame["status"]) <= allowed, set(run.frame["message"])
    return run.frame
