"""Settings take the user's components in place of names, with the same effect."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.collections import ComponentMap
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import InputError, Process, Simulator, simulate
from pymamodels.controllers import (
    TMA,
    ModifierAdaptation,
    OffsetFreeEMPC,
    ScenarioNMPC,
    Scenarios,
    SingleLayerEMPC,
    TrackingMPC,
    TransientRegression,
    TwoLayerRTO,
)
from pymamodels.estimation import ExtendedKalmanFilter, MovingHorizonEstimator
from pymamodels.layers import values_of
from pymamodels.modifiers import Safeguarded
from pymamodels.rto import RobustBounds, curvature_bounds


class Tank:
    """Its level has two names: `level` as a state, and `h` as an output and a limit."""

    def __init__(self, by_component, valve=1.0):
        self.by_component, self.model = by_component, (m := pyo.ConcreteModel())
        m.t = ContinuousSet(bounds=(0, 1))
        m.k = pyo.Param(initialize=valve, mutable=True)
        m.price = pyo.Param(m.t, initialize=1.0, mutable=True)
        m.feed = pyo.Var(m.t, bounds=(0, 2), initialize=0.5)
        m.level = pyo.Var(m.t, initialize=0.5)
        m.rise = DerivativeVar(m.level)
        m.balance = pyo.Constraint(
            m.t, rule=lambda m, t: m.rise[t] == m.feed[t] - m.k * m.level[t] * (1 + m.level[t])
        )
        m.rim = pyo.Constraint(m.t, rule=lambda m, t: m.level[t] <= 0.6)
        m.profit = pyo.Expression(m.t, rule=lambda m, t: 4 * m.price[t] * m.level[t] - m.feed[t])
        self.process = Process(
            m,
            [m.feed],
            {"h": m.level},
            profit=m.profit,
            disturbances=[m.price],
            constraints=[m.rim],
        )

    def key(self, name):
        if self.by_component:
            return self.model.component("level" if name == "h" else name)
        return "h" if name == "rim" else name

    def keyed(self, **values):
        pairs = [(self.key(name), value) for name, value in values.items()]
        return ComponentMap(pairs) if self.by_component else dict(pairs)

    def run(self, controller, steps=4):
        plant = Simulator(Tank(False, valve=1.2).process, controller.sample_time, noise=0.01)
        return simulate(plant, controller, steps, reference=None).frame["feed"]

    def track(self, estimator):
        return self.run(
            TrackingMPC(self.process, 0.5, 3, setpoints={"h": 0.55}, estimator=estimator)
        )

    def respond(self, **settings):
        return Simulator(self.process, 0.5, **settings).step(self.keyed(feed=1.0))["h"]


def with_a_late_reading(tank):
    controller = TrackingMPC(tank.process, 0.5, 3, estimator=MovingHorizonEstimator())
    tank.run(controller)
    controller.estimator.add_late(tank.keyed(h=0.9), age=1)
    controller.step({"h": 0.4})
    return controller.estimate.states


def two_layers(tank):
    optimizer, tracker = ModifierAdaptation(tank.process), TrackingMPC(tank.process, 0.5, 3)
    return tank.run(TwoLayerRTO(optimizer, tracker, controlled=[tank.key("h")]), 25)


def filtered(tank, kind):
    return tank.track(
        kind(
            parameters=[tank.key("k")],
            measurement_noise=tank.keyed(h=0.02),
            state_noise=tank.keyed(level=0.03),
            parameter_noise=tank.keyed(k=0.04),
            initial_uncertainty=tank.keyed(level=0.05, k=0.1),
        )
    )


def with_tables(tank):
    feed = tank.key("feed")
    tma = TMA(
        initial_gradients=tank.keyed(h=tank.keyed(feed=0.1), profit=tank.keyed(feed=0.2)),
        initial_curvatures=tank.keyed(h={(feed, feed): -0.3}),
    )
    return SingleLayerEMPC(tank.process, 0.5, modifiers=tma).modifiers.coefficients


def with_odds(tank):
    scenarios = Scenarios(tank.keyed(k=[0.7, 1.3]), probabilities=[1, 3], robust_horizon=2)
    tree = ScenarioNMPC(tank.process, 0.5, 3, scenarios=scenarios).tree
    return [*values_of(tree.realization), *values_of(tree.probability), len(tree.leaves)]


USES = {
    "odds": with_odds,
    "tables": with_tables,
    "simulator": lambda t: t.respond(
        noise=t.keyed(h=0.1),
        parameters=t.keyed(k=2.0),
        disturbances=t.keyed(price=2.0),
        start=t.keyed(level=0.1),
    ),
    "kalman": lambda t: filtered(t, ExtendedKalmanFilter),
    "window": lambda t: filtered(t, MovingHorizonEstimator),
    "window's bounds": lambda t: t.track(
        MovingHorizonEstimator(
            bounds=t.keyed(level=(0.48, 1)),
            disturbance_bounds=t.keyed(level=(-0.01, 0.01)),
            delays=t.keyed(h=1),
        )
    ),
    "late reading": with_a_late_reading,
    "surface": lambda t: t.run(
        ModifierAdaptation(t.process, 9.0, modifiers=Safeguarded(noise=t.keyed(h=0.02)))
    ),
    "robust bounds": lambda t: t.run(
        ModifierAdaptation(
            t.process, 9.0, bounds=RobustBounds(*(t.keyed(rim=size) for size in (1, 2, 0.06)))
        )
    ),
    "curvature": lambda t: curvature_bounds(t.process, t.keyed(k=(1, 2)), samples=2).cost_curvature,
    "predict": lambda t: ModifierAdaptation(t.process).predict(t.keyed(feed=2.0))["h"],
    "controlled": two_layers,
    "excitation": lambda t: t.run(
        SingleLayerEMPC(
            t.process,
            0.5,
            modifiers=TransientRegression(excitation=t.keyed(feed=0.2)),
        ),
        10,
    ),
    "branches": lambda t: t.run(
        ScenarioNMPC(t.process, 0.5, 3, scenarios=[t.keyed(k=0.7), t.keyed(k=1.3)])
    ),
    "limits": lambda t: t.run(
        OffsetFreeEMPC(
            t.process,
            0.5,
            3,
            modifiers=None,
            back_off=t.keyed(rim=0.05),
            hard_limits=[t.key("rim")],
            limit_ranks=t.keyed(rim=1),
        )
    ),
}


@pytest.mark.parametrize("use", USES)
def test_components_do_what_their_names_do(use):
    by_name, by_component = (USES[use](Tank(by_component)) for by_component in (False, True))
    np.testing.assert_array_equal(by_component, by_name)


def test_a_quantity_stands_for_its_limit():
    tank = Tank(by_component=True)
    controller = OffsetFreeEMPC(tank.process, 0.5, 3, back_off=tank.keyed(level=0.05))
    assert controller.target.back_off["h"].value == 0.05


def test_an_indexed_parameter_branches_by_each_of_its_members():
    m = pyo.ConcreteModel()
    m.gain = pyo.Param(["a", "b"], initialize=1.0, mutable=True)
    m.t = ContinuousSet(bounds=(0, 1))
    m.u, m.x = pyo.Var(m.t, bounds=(0, 1), initialize=0.5), pyo.Var(m.t, initialize=0.5)
    m.rise = DerivativeVar(m.x)
    m.lag = pyo.Constraint(
        m.t, rule=lambda m, t: m.rise[t] == m.gain["a"] * m.u[t] - m.gain["b"] * m.x[t]
    )
    scenarios = Scenarios({m.gain: [1, 2]}, probabilities=[1, 2, 3, 4])
    process = Process(m, [m.u], [m.x])
    tree = ScenarioNMPC(process, 0.5, 2, scenarios=scenarios, setpoints={"x": 0.3}).tree
    assert values_of(tree.realization).tolist() == [1, 1, 1, 2, 2, 1, 2, 2]
    assert values_of(tree.probability) == pytest.approx([0.1, 0.2, 0.3, 0.4])


def test_a_component_of_another_model_is_refused():
    with pytest.raises(InputError, match="not part of this model"):
        Simulator(Tank(True).process, 0.5, noise=Tank(True).keyed(h=0.1))
