"""A flowsheet that is handed over solved starts at that solution, whatever other roots it has."""

import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from pyomo.dae import DerivativeVar

from pymamodels import Process, Simulator, controllers, simulate
from pymamodels.layers.roots import false_roots

DILUTION, GROWTH, HALF, YIELD = 0.4, 0.5, 1e-3, 0.05


def live(dilution):
    food = HALF * dilution / (GROWTH - dilution)
    return food, YIELD * (1 - food)


def chemostat(dynamic=False, digits=16, **roles):
    """A culture with little food left. Its other root is washed out."""
    food, cells = (float(f"{each:.{digits}g}") for each in live(DILUTION))
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=dynamic, time_units=pyo.units.s)
    fs.dilution = pyo.Var(fs.time, initialize=DILUTION)
    fs.dilution.fix()
    fs.food, fs.cells, fs.rate = (
        pyo.Var(fs.time, initialize=value, bounds=(0, None))
        for value in (food, cells, DILUTION * cells)
    )
    for name in ("food", "cells"):
        rate = DerivativeVar(fs.component(name)) if dynamic else pyo.Param(fs.time, default=0)
        fs.add_component(f"more_{name}", rate)

    @fs.Constraint(fs.time)
    def kinetics(b, t):
        return b.rate[t] == GROWTH * b.food[t] / (HALF + b.food[t]) * b.cells[t]

    @fs.Constraint(fs.time)
    def cell_balance(b, t):
        return b.more_cells[t] == b.rate[t] - b.dilution[t] * b.cells[t]

    @fs.Constraint(fs.time)
    def food_balance(b, t):
        return b.more_food[t] == b.dilution[t] * (1 - b.food[t]) - b.rate[t] / YIELD

    fs.profit = pyo.Expression(
        fs.time, rule=lambda b, t: b.cells[t] / cells - 10 * (b.dilution[t] - DILUTION) ** 2
    )
    roles |= {"profit": fs.profit, "limits": {"D": (0.1, 0.45)}}
    return Process(m, {"D": fs.dilution}, {"cells": fs.cells}, **roles)


@pytest.mark.parametrize("digits", [16, 3])
@pytest.mark.parametrize(("dynamic", "start"), [(False, None), (True, "steady")])
def test_a_culture_is_not_washed_out_at_the_start(dynamic, start, digits):
    plant = Simulator(chemostat(dynamic, digits, start=start), 1)
    assert plant.measure()["cells"] == pytest.approx(live(DILUTION)[1], rel=1e-8)


def test_a_steady_culture_washes_out_to_zero_and_not_below_and_comes_back():
    plant = Simulator(chemostat())
    found = [plant.step({"D": dilution})["cells"] for dilution in (0.4996, 0.7, 0.3)]
    assert found == pytest.approx([0, 0, live(0.3)[1]], abs=1e-8)


def test_a_floor_that_is_only_a_limit_is_crossed():
    m = pyo.ConcreteModel()
    m.u, m.margin = pyo.Var(bounds=(0, 3), initialize=0), pyo.Var(bounds=(0, None), initialize=1)
    # The other root, 5, is within the bounds, but the process has no way to it.
    m.law = pyo.Constraint(expr=(m.margin - 1 + m.u) * (m.margin - 5) == 0)
    assert Simulator(Process(m, [m.u], [m.margin])).step({"u": 2})["margin"] == pytest.approx(-1)


@pytest.mark.parametrize(
    ("dynamic", "build"),
    [
        (False, controllers.ModifierAdaptation),
        (True, lambda p: controllers.OffsetFreeEMPC(p, 0.5, 5, modifiers=None)),
        (True, lambda p: controllers.SingleLayerEMPC(p, 0.5, 5, modifiers=None)),
        (True, lambda p: controllers.TrackingMPC(p, 0.5, 5)),
        (True, lambda p: controllers.ScenarioNMPC(p, 0.5, 5)),
        (True, lambda p: controllers.PeriodicMA(p, 0.5, period=3, modifiers=None)),
    ],
)
def test_a_controller_plans_on_the_live_culture(dynamic, build):
    process = chemostat(dynamic, start="steady" if dynamic else None)
    controller = build(process)
    frame = simulate(Simulator(process, 0.5 if dynamic else None), controller, steps=3).frame
    assert not {"held", "shifted"} & set(frame["status"])
    for layer in controller.layers:
        planned = layer.prediction()["cells"].dropna()
        assert list(planned) == pytest.approx([live(DILUTION)[1]] * len(planned), rel=0.02)


def test_a_flowsheet_that_is_not_at_rest_keeps_its_algebraic_root():
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=True, time_units=pyo.units.s)
    fs.feed, fs.level, fs.flow = (pyo.Var(fs.time, initialize=value) for value in (3, 9.5, 9.5))
    fs.rise = DerivativeVar(fs.level)
    fs.balance = pyo.Constraint(fs.time, rule=lambda b, t: b.rise[t] == b.feed[t] - b.level[t])
    # The roots are the level and the level less 7. The steady flow is nearer to the second.
    fs.law = pyo.Constraint(
        fs.time, rule=lambda b, t: (b.flow[t] - b.level[t]) * (b.flow[t] - b.level[t] + 7) == 0
    )
    fs.feed.fix()
    process = Process(m, {"feed": fs.feed}, {"flow": fs.flow})
    assert Simulator(process, 0.1).measure()["flow"] == pytest.approx(9.5)


def test_another_root_counts_only_in_a_variable_that_something_reads():
    m = pyo.ConcreteModel()
    m.u, m.y, m.aside = pyo.Var(bounds=(1, 2), initialize=1), pyo.Var(), pyo.Var(initialize=1)
    m.gain, m.square = pyo.Constraint(expr=m.y == m.u), pyo.Constraint(expr=m.aside**2 == m.u)
    controller = controllers.ModifierAdaptation(Process(m, [m.u], [m.y], profit=m.y))
    controller.step({"y": 1})
    layer = controller.problem
    aside = layer.stages[0].points[0].algebraics["aside"]
    aside.value = -aside.value
    assert not false_roots(layer)
    layer.own = pyo.Constraint(expr=aside <= 0)
    assert [fence.name for fence in false_roots(layer)] == ["aside"]
