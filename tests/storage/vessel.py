"""Further small plants with dead time, totals and meters, in every kind of model.

Stored checkpoints belong to these equations, so they stay as they are.
"""

from functools import partial

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import Process, Simulator, controllers
from pymamodels.estimation import ExtendedKalmanFilter, MovingHorizonEstimator

SAMPLE = 0.5


def vessel(gain, kind="continuous", loss=1.0, total=False, meter=False, **options):
    """The level gains from a feed and from rain. Without a loss it integrates."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1)) if kind == "continuous" else pyo.RangeSet(0, 2)
    time = [] if kind == "steady" else [m.t]
    m.gain = pyo.Param(initialize=gain, mutable=True)
    m.rain = pyo.Param(*time, initialize=0.1, mutable=True)
    m.feed = pyo.Var(*time, bounds=(0, 2), initialize=0.5)
    m.h = pyo.Var(*time, bounds=(0, 2), initialize=0.5)

    def add(name, kind, rule):
        m.add_component(name, kind(*time, rule=lambda m, t=None: rule(t)))

    def change(t):
        return m.gain * m.feed[t] + m.rain[t] - loss * m.h[t] - 0.6 * (1 - loss)

    def step(t):
        return m.h[t + 1] == m.h[t] + change(t) / 2 if t < 2 else pyo.Constraint.Skip

    if kind == "continuous":
        m.rise = DerivativeVar(m.h)
    rules = {"continuous": lambda t: m.rise[t] == change(t), "steady": lambda t: change(t) == 0}
    add("balance", pyo.Constraint, rules.get(kind, step))
    add("power", pyo.Expression, lambda t: m.gain * m.feed[t] ** 2 / 2)
    add("profit", pyo.Expression, lambda t: m.h[t] - (m.power[t] if meter else m.feed[t] ** 2 / 2))
    outputs = [m.h, m.power] if meter else [m.h]
    if meter == "flow":
        add("flow", pyo.Expression, lambda t: m.feed[t])
        add("pipe", pyo.Constraint, lambda t: m.flow[t] <= 0.9)
        outputs.append(m.flow)
    if total:
        m.used = pyo.Var(m.t, initialize=0.0)
        m.using = DerivativeVar(m.used)
        add("sum", pyo.Constraint, lambda t: m.using[t] == m.feed[t] - (total == "net"))
        outputs.append(m.used)
    options |= {"time": m.t} if kind == "discrete" else {}
    return Process(m, [m.feed], outputs, profit=m.profit, disturbances=[m.rain], **options)


def reactor(gain):
    """Two inputs and two outputs, whose gradients change with the states."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.q = pyo.Var(m.t, bounds=(0.2, 2), initialize=1)
    m.w = pyo.Var(m.t, bounds=(0.5, 2), initialize=1)
    m.a, m.b, m.r = (pyo.Var(m.t, initialize=value) for value in (0.5, 0.4, 0.3))
    m.da, m.db = DerivativeVar(m.a), DerivativeVar(m.b)
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.r[t] == 1.25 * gain**3 * m.w[t] * m.a[t] ** 2)
    m.of_a = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == m.q[t] * (1 - m.a[t]) - m.r[t])
    m.of_b = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.r[t] - m.q[t] * m.b[t])
    m.profit = pyo.Expression(
        m.t, rule=lambda m, t: m.q[t] * (4 * m.b[t] - 0.5) - 0.3 * m.w[t] ** 2
    )
    return Process(m, [m.q, m.w], [m.a, m.b], profit=m.profit, delays={"b": 0.6, "q": 0.4})


def _tracker(estimator=lambda: None):
    return lambda *given: controllers.TrackingMPC(*given, setpoints={"h": 1}, estimator=estimator())


def _fitting_filter():
    return ExtendedKalmanFilter("none", parameters=["gain"])


def _two_step(model, sample):
    return controllers.TwoStepRTO(model, sample, parameters=["gain"])


_periodic = partial(controllers.PeriodicMA, period=4)
_LATE = {"delays": {"feed": 0.75, "rain": 0.5, "h": 1.0}}
_DISCRETE = {"kind": "discrete", "delays": {"feed": 2, "h": 1}}
_STEADY = {"kind": "steady", "delays": {"feed": 1, "h": 1}}
_LEVEL = {"loss": 0.0, "delays": {"h": 0.75}}
_UNSTABLE = {"loss": -0.3, "delays": {"h": 0.5}}
SCHEMES = {
    "discrete-offset-free": (controllers.OffsetFreeEMPC, _DISCRETE),
    "discrete-kalman": (_tracker(ExtendedKalmanFilter), _DISCRETE),
    "discrete-periodic": (_periodic, _DISCRETE),
    "steady-adaptation": (controllers.ModifierAdaptation, _STEADY),
    "late-two-step": (_two_step, _LATE),
    "late-fitting-kalman": (_tracker(_fitting_filter), _LATE),
    "late-moving": (_tracker(), _LATE),
    "late-observed-orbit": (partial(_periodic, modifiers=None, disturbance_gain=0.5), _LATE),
    "level-window": (_tracker(MovingHorizonEstimator), _LEVEL),
    "level-offset-free": (controllers.OffsetFreeEMPC, _LEVEL),
    "level-single-layer": (controllers.SingleLayerEMPC, _LEVEL),
    "unstable-tracker": (_tracker(), _UNSTABLE),
    "total-periodic": (_periodic, {"total": "net"}),
    "total-kalman": (_tracker(ExtendedKalmanFilter), {"total": True}),
    "total-offset-free": (controllers.OffsetFreeEMPC, {"total": "net"}),
    "flow-offset-free": (controllers.OffsetFreeEMPC, {"meter": "flow"}),
    "flow-adaptation": (controllers.ModifierAdaptation, {"meter": "flow"}),
    "reactor-periodic": (_periodic, {}),
}
STEPS = dict.fromkeys(SCHEMES, 60) | {"late-moving": 3}


def build(scheme):
    make, form = SCHEMES[scheme]
    sample = 10.0 if "adaptation" in scheme or "two-step" in scheme else SAMPLE
    plant = reactor if scheme.startswith("reactor") else vessel
    return Simulator(plant(1.2, **form), sample), make(plant(1.0, **form), sample)
