"""Flowsheets that once started in the wrong place."""

import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from idaes.models.control.controller import ControllerType, PIDController
from idaes.models.flowsheets import demo_flowsheet as demo
from pyomo.dae import DerivativeVar

from pymamodels import Process, Simulator, use_solver_in_idaes


def test_a_pi_controller_starts_at_the_output_that_was_fixed():
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=True, time_units=pyo.units.s)
    fs.loss, fs.duty, fs.heat = (pyo.Var(fs.time, initialize=value) for value in (3, 3, 5))
    fs.warming = DerivativeVar(fs.heat, wrt=fs.time)
    fs.balance = pyo.Constraint(fs.time, rule=lambda b, t: b.warming[t] == b.duty[t] - b.loss[t])
    fs.loop = PIDController(
        process_var=fs.heat, manipulated_var=fs.duty, controller_type=ControllerType.PI
    )
    for name, value in {"gain_p": 2, "gain_i": 0.3, "setpoint": 5, "mv_ref": 0}.items():
        fs.loop.component(name).fix(value)
    for given in (fs.loss, fs.heat[0], fs.duty[0]):
        given.fix()
    plant = Simulator(Process(m, {"loss": fs.loss}, {"heat": fs.heat, "duty": fs.duty}), 1)
    assert plant.step({"loss": 3}) == pytest.approx({"heat": 5, "duty": 3})


def scaled_demo():
    m = demo.build_flowsheet()
    demo.set_scaling(m)
    demo.set_dof(m)
    return m


@pytest.mark.slow
def test_the_demo_flowsheet_initializes_with_our_solver():
    m = scaled_demo()
    with use_solver_in_idaes():
        demo.initialize_flowsheet(m)
    assert m.fs.M01.outlet.temperature[0].value == pytest.approx(368.12, abs=0.01)


@pytest.mark.slow
def test_the_mixer_of_the_demo_flowsheet_is_not_at_a_false_root():
    m = scaled_demo()
    process = Process(m, {"T": m.fs.H02.outlet.temperature}, {"mixed": m.fs.M01.outlet.temperature})
    assert Simulator(process).measure()["mixed"] == pytest.approx(368.12, abs=0.01)
