"""A small plant in the forms that change what a checkpoint holds: with dead time, a total, a meter.

Stored checkpoints belong to these equations, so they stay as they are.
"""

from functools import partial

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import Process, Simulator, controllers
from pymamodels.estimation import ExtendedKalmanFilter, MovingHorizonEstimator

SAMPLE = 0.5
LATE = {"duty": 1.0, "T": 0.75}


def heater(gain, delays=None, total=False, meter=False):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.duty = pyo.Var(m.t, bounds=(0, 2), initialize=0.5)
    m.T = pyo.Var(m.t, bounds=(None, 1.4), initialize=0.5 * gain)
    m.dT = DerivativeVar(m.T)
    m.heat = pyo.Constraint(m.t, rule=lambda m, t: m.dT[t] == gain * m.duty[t] - m.T[t])
    m.fuel = pyo.Expression(m.t, rule=lambda m, t: gain * m.duty[t] ** 2 / 2)
    m.profit = pyo.Expression(m.t, rule=lambda m, t: m.T[t] - m.fuel[t])
    outputs = [m.T, m.fuel] if meter else [m.T]
    if total:
        m.used = pyo.Var(m.t, initialize=0.0)
        m.using = DerivativeVar(m.used)
        m.sum = pyo.Constraint(m.t, rule=lambda m, t: m.using[t] == m.duty[t])
        outputs.append(m.used)
    return Process(m, [m.duty], outputs, profit=m.profit, delays=delays)


def _two_layers(model, sample):
    optimizer = controllers.ModifierAdaptation(model, sample)
    return controllers.TwoLayerRTO(optimizer, controllers.TrackingMPC(model, sample))


def _tracker(estimator=lambda: None):
    return lambda *given: controllers.TrackingMPC(*given, setpoints={"T": 1}, estimator=estimator())


SCHEMES = {
    "late-offset-free": (controllers.OffsetFreeEMPC, {"delays": LATE}),
    "late-single-layer": (controllers.SingleLayerEMPC, {"delays": LATE}),
    "late-tree": (controllers.ScenarioNMPC, {"delays": LATE}),
    "late-periodic": (partial(controllers.PeriodicMA, period=4), {"delays": LATE}),
    "late-two-layer": (_two_layers, {"delays": LATE}),
    "late-kalman": (_tracker(ExtendedKalmanFilter), {"delays": LATE}),
    "late-window": (_tracker(MovingHorizonEstimator), {"delays": LATE}),
    "total-tree": (controllers.ScenarioNMPC, {"total": True}),
    "total-offset-free": (partial(controllers.OffsetFreeEMPC, modifiers=None), {"total": True}),
    "total-tracker": (_tracker(), {"total": True}),
    "meter-offset-free": (controllers.OffsetFreeEMPC, {"meter": True}),
    "meter-single-layer": (controllers.SingleLayerEMPC, {"meter": True}),
    "meter-two-layer": (_two_layers, {"meter": True}),
}


def build(scheme):
    make, form = SCHEMES[scheme]
    return Simulator(heater(1.2, **form), SAMPLE), make(heater(1.0, **form), SAMPLE)
