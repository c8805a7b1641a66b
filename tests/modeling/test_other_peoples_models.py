"""Models that come with Pyomo and IDAES, taken as they are: only their roles are named."""

from importlib import import_module

import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels import Process, Simulator, simulate, use_solver_in_idaes
from pymamodels.controllers import ModifierAdaptation, ScenarioNMPC, TrackingMPC
from tests.modeling.reference import Trajectory, steady_response

pytestmark = pytest.mark.slow

UNITS = "idaes.models.unit_models.tests."


@pytest.fixture(autouse=True, scope="module")
def markers_of_idaes(pytestconfig):
    """Some of the models stand in modules that hold tests too."""
    for name in (
        "unit",
        "component",
        "integration",
        "performance",
        "build",
        "solver",
        "ui",
        "iapws",
    ):
        pytestconfig.addinivalue_line("markers", f"{name}: one of IDAES's own")


def mpc_cstr():
    m = import_module("pyomo.contrib.mpc.examples.cstr.model").create_instance()
    return m, m.time, m.flow_in, [m.conc[:, "A"], m.conc[:, "B"]]


def caprese_cstr():
    m = import_module("idaes.apps.caprese.examples.cstr_model").make_model(ntfe=2)
    tank = m.fs.cstr
    outputs = [tank.outlet.conc_mol[:, "P"], tank.outlet.temperature, tank.volume]
    return m, m.fs.time, m.fs.mixer.S_inlet.flow_vol, outputs


def caprese_tank():
    m = import_module("idaes.apps.caprese.tests.test_simple_model").make_model()
    return m, m.time, m.flow_in, [m.conc[:, "A"], m.conc[:, "B"]]


def doe_reactor():
    data = {"CA0": 4, "CA_bounds": [1, 5], "CB0": 0, "t_range": [0, 1], "T_bounds": [300, 700]}
    data |= {"A1": 80, "A2": 370, "E1": 8, "E2": 15, "control_points": {0: 450, 0.5: 300, 1: 300}}
    module = import_module("pyomo.contrib.doe.examples.reactor_experiment")
    m = module.ReactorExperiment(data, 4, 3).get_labeled_model()
    return m, m.t, m.T, [m.CB, m.CA, m.CC]


def over_time(component):
    return component if hasattr(type(component), "is_indexed") else pyo.Reference(component)


def by_place(outputs):
    return {f"y{place}": each for place, each in enumerate(outputs)}


def assert_no_solve_fails(process, controller, sample_time=None):
    frame = simulate(Simulator(process, sample_time), controller, steps=10).frame
    assert set(frame["status"]) <= {"ok", "probing"}, list(frame["message"])


@pytest.mark.parametrize(
    ("build", "span", "step", "sample_time"),
    [
        (mpc_cstr, (0, 2), 0.4, 0.5),
        (caprese_cstr, (0.5, 5), 2.5, 0.5),
        (caprese_tank, (0.1, 3), 1.4, 0.5),
        (doe_reactor, (300, 700), 480, 0.03),
    ],
)
def test_a_dynamic_model(build, span, step, sample_time):
    m, time, moved, outputs = build()
    is_batch = build is doe_reactor
    profit = outputs[0] if is_batch else None
    process = Process(m, {"u": moved}, by_place(outputs), limits={"u": span}, profit=profit)
    plant = Simulator(process, sample_time)
    found = np.array([list(plant.step({"u": step}).values()) for _ in range(3)])

    m, time, moved, outputs = build()
    reference = Trajectory(m, time, [moved], [over_time(each) for each in outputs])
    assert found == pytest.approx(reference.respond([step], sample_time, 3), rel=1e-4)

    if is_batch:
        controller = ScenarioNMPC(process, sample_time, batch_length=12)
    else:
        controller = TrackingMPC(process, sample_time, setpoints={"y0": found[-1, 0]})
    assert_no_solve_fails(process, controller, sample_time)


def mpc_cstr_at_rest():
    m = import_module("pyomo.contrib.mpc.examples.cstr.model").create_instance(dynamic=False)
    return m, m.flow_in[0], [m.conc[0, "A"], m.conc[0, "B"]], [], lambda: None


def reactor_design():
    module = import_module("pyomo.contrib.parmest.examples.reactor_design.reactor_design")
    m = module.reactor_design_model()
    return m, m.sv, [m.cb, m.ca], [m.k1, m.k2, m.k3], lambda: None


def demo_flowsheet():
    demo = import_module("idaes.models.flowsheets.demo_flowsheet")
    m = demo.build_flowsheet()
    demo.set_scaling(m)
    demo.set_dof(m)
    outputs = [m.fs.F03.vap_outlet.flow_mol[0], m.fs.M01.outlet.temperature[0]]
    return m, m.fs.H02.outlet.temperature[0], outputs, [], lambda: demo.initialize_flowsheet(m)


def unit(module, group, fixture, moved, *outputs):
    """The flowsheet that a fixture in IDAES's own tests builds."""

    def build():
        owner = getattr(import_module(module), group)
        function = getattr(vars(owner)[fixture], "__func__", vars(owner)[fixture]).__wrapped__
        m = getattr(function, "__func__", function)(owner())
        found = [member(m.fs.unit, path) for path in (moved, *outputs)]
        return m, found[0], found[1:], [], m.fs.unit.initialize

    build.__name__ = module.rpartition("test_")[2]
    return build


def member(block, path):
    names, _, species = path.partition(":")
    for name in names.split("."):
        block = getattr(block, name)
    return block[0, species] if species else next(iter(block.values()))


REACTOR = "TestSaponification", "sapon", "inlet.flow_vol", "outlet.conc_mol_comp:Ethanol"
EXCHANGER = "hot_side_inlet.flow_mol", "hot_side_outlet.temperature", "cold_side_outlet.temperature"
FLASH = "TestBTXIdeal", "btx", "heat_duty", "vap_outlet.flow_mol", "vap_outlet.temperature"
GIBBS = "TestMethane", "methane", "inlet.temperature", "heat_duty", "outlet.mole_frac_comp:CO"
COLUMN = (
    "idaes.models_extra.column_models.tests.test_tray_column",
    "TestBTXIdealFTPz",
    "btx_ftpz",
    "condenser.reflux_ratio",
    "condenser.distillate.mole_frac_comp:benzene",
)


@pytest.mark.parametrize(
    ("build", "span", "step"),
    [
        (mpc_cstr_at_rest, (0.05, 2), 0.3),
        (reactor_design, (0.5, 3), 1.2),
        (demo_flowsheet, (366, 371.5), 369),
        (unit(UNITS + "test_cstr", *REACTOR), (5e-4, 5e-3), 1.3e-3),
        (unit(UNITS + "test_pfr", *REACTOR), (0.5, 2), 1.1),
        (unit(UNITS + "test_flash", *FLASH), (-5e3, 1e4), 800),
        (unit(UNITS + "test_gibbs", *GIBBS), (1200, 1800), 1530),
        (unit(UNITS + "test_heat_exchanger", "TestBTX_cocurrent", "btx", *EXCHANGER), (2, 8), 5.5),
        (
            unit(UNITS + "test_heat_exchanger_1D", "TestBTX_countercurrent", "btx", *EXCHANGER),
            (2, 8),
            5.5,
        ),
        (unit(UNITS + "test_hx_ntu", "TestHXNTU", "model", *EXCHANGER), (50, 70), 62),
        (unit(*COLUMN), (1, 3), 1.5),
    ],
)
def test_a_steady_model(build, span, step):
    m, moved, outputs, parameters, initialize = build()
    with use_solver_in_idaes():
        initialize()
    expected = steady_response(m, [moved], [step], outputs, parameters)

    m, moved, outputs, parameters, _ = build()
    cost = ((moved - span[0]) / (span[1] - span[0]) - 0.5) ** 2 + 0.1 * outputs[0] / expected[0]
    roles = {"limits": {"u": span}, "parameters": parameters, "cost": cost}
    process = Process(m, {"u": moved}, by_place(outputs), **roles)
    assert list(Simulator(process).step({"u": step}).values()) == pytest.approx(expected, rel=1e-4)
    assert_no_solve_fails(process, ModifierAdaptation(process))
