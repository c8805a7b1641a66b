"""IDAES flowsheets, as their users build them."""

import numpy as np
import pyomo.environ as pyo
import pytest
from idaes.core import FlowsheetBlock
from idaes.core.initialization import (
    BlockTriangularizationInitializer,
    SingleControlVolumeUnitInitializer,
)
from idaes.core.solvers import get_solver
from idaes.core.util.scaling import calculate_scaling_factors, set_scaling_factor
from idaes.models.control.controller import ControllerType, PIDController
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.properties.examples import saponification_reactions, saponification_thermo
from idaes.models.properties.modular_properties import GenericParameterBlock
from idaes.models.properties.modular_properties.examples.BT_ideal import configuration
from idaes.models.unit_models import CSTR, PFR, Flash, Heater, Mixer, MomentumMixingType, Separator
from pyomo.network import Arc
from pytest import approx

from pymamodels import (
    Collocation,
    InputError,
    Process,
    Simulator,
    simulate,
    use_solver_in_idaes,
)
from pymamodels.controllers import ModifierAdaptation, OffsetFreeEMPC, ScenarioNMPC
from pymamodels.estimation import MovingHorizonEstimator
from pymamodels.flowsheets import idaes_cstr, idaes_train
from pymamodels.flowsheets.saponification import add_reactor, fix_feed, new_flowsheet
from pymamodels.rto import FiniteDifferences
from pymamodels.solver import IpoptCasadi

STEADY, AFTER_STEP = 79.684, [72.724, 72.531, 72.525]
FEED = {"NaOH": 100, "EthylAcetate": 100}
HOLDUP = "fs.reactor.control_volume.material_holdup[Liq,{}]"


def reactor_process(m, **roles):
    reactor = m.fs.reactor
    outputs = {"ethanol": reactor.outlet.conc_mol_comp[:, "Ethanol"]}
    return Process(m, {"flow": reactor.inlet.flow_vol}, outputs, **roles)


def response(process):
    plant = Simulator(process, 0.5, collocation=Collocation(3, 1))
    readings = [plant.measure(), *(plant.step({"flow": 2e-3}) for _ in range(3))]
    return [reading["ethanol"] for reading in readings]


def _discretize(m):
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=2, wrt=m.fs.time)


def _scale_and_discretize(m):
    calculate_scaling_factors(m)
    _discretize(m)


def _start_at_rest(m):
    _discretize(m)
    m.fs.fix_initial_conditions("steady-state")


def _fix_every_holdup(m):
    at_rest = reactor_process(m).guesses
    volume = m.fs.reactor.control_volume
    for holdup in (*volume.material_holdup[0, :, :], *volume.energy_holdup[0, :]):
        holdup.fix(at_rest[holdup.name.replace("0.0,", "")])


@pytest.mark.parametrize(
    "prepare", [id, _discretize, _scale_and_discretize, _start_at_rest, _fix_every_holdup]
)
def test_the_reference_response_of_the_cstr(prepare):
    m = idaes_cstr.flowsheet()
    prepare(m)
    process = reactor_process(m)
    assert process.dependent_state_names == (HOLDUP.format("H2O"),)
    assert response(process) == approx([STEADY, *AFTER_STEP], abs=1e-3)


def test_a_start_given_as_concentrations_and_a_temperature():
    m = idaes_cstr.flowsheet()
    outlet = m.fs.reactor.outlet
    outlet.conc_mol_comp[0, :].fix(10)
    outlet.conc_mol_comp[0, "H2O"].unfix()
    outlet.temperature[0].fix(300)
    plant = Simulator(reactor_process(m), 0.5)
    assert plant.states[HOLDUP.format("NaOH")] == approx(10 * 1.5e-3)
    assert plant.measure() == approx({"ethanol": 10})


def test_a_level_that_is_free_to_move():
    m = idaes_cstr.flowsheet()
    reactor = m.fs.reactor
    reactor.volume[1].unfix()
    m.fs.weir = pyo.Constraint(
        m.fs.time, rule=lambda _, t: reactor.outlet.flow_vol[t] == reactor.volume[t] / 1.5
    )
    outputs = {"volume": reactor.volume, "ethanol": reactor.outlet.conc_mol_comp[:, "Ethanol"]}
    plant = Simulator(Process(m, {"flow": reactor.inlet.flow_vol}, outputs), 1.5)
    assert plant.measure() == approx({"volume": 1.5e-3, "ethanol": STEADY}, rel=1e-5)
    assert plant.step({"flow": 2e-3})["volume"] == approx(3e-3 - 1.5e-3 / np.e)


def test_a_recycle_around_a_cstr_changes_nothing():
    m = new_flowsheet("recycle", 1, 1)
    fs, shared = m.fs, {"property_package": m.fs.properties, "dynamic": False}
    fs.mixer = Mixer(
        inlet_list=["feed", "back"], momentum_mixing_type=MomentumMixingType.none, **shared
    )
    fs.splitter = Separator(outlet_list=["product", "back"], **shared)
    reactor = add_reactor(fs, "reactor", 1.5e-3)
    fs.mixed = Arc(source=fs.mixer.outlet, destination=reactor.inlet)
    fs.reacted = Arc(source=reactor.outlet, destination=fs.splitter.inlet)
    fs.returned = Arc(source=fs.splitter.back, destination=fs.mixer.back)
    fix_feed(fs.mixer.feed, 1e-3, FEED)
    fs.mixer.outlet.pressure.fix(101325)
    fs.splitter.split_fraction[:, "back"].fix(0.5)
    outputs = {"ethanol": fs.splitter.product.conc_mol_comp[:, "Ethanol"]}
    process = Process(m, {"flow": fs.mixer.feed.flow_vol}, outputs)
    assert response(process) == approx([STEADY, *AFTER_STEP], abs=1e-3)


def test_names_units_and_scaling_factors():
    m = idaes_cstr.flowsheet()
    reactor = m.fs.reactor
    set_scaling_factor(reactor.control_volume.material_holdup, 10)
    process = Process(m.fs, [reactor.inlet.flow_vol, reactor.heat_duty], [reactor.outlet])
    assert process.input_names == ("reactor.inlet.flow_vol", "reactor.heat_duty")
    assert [process.units[name] for name in ("time", *process.input_names)] == ["s", "m³/s", "W"]
    assert process.units["reactor.outlet.conc_mol_comp[Ethanol]"] == "mol/m³"
    assert process.magnitudes[HOLDUP.format("NaOH").removeprefix("fs.")] == 0.1


def test_a_forgotten_specification_is_named_first():
    m = idaes_cstr.flowsheet()
    m.fs.reactor.heat_duty.unfix()
    with pytest.raises(InputError, match="1 degree.*among: fs.reactor.control_volume.heat,"):
        reactor_process(m)


def test_arcs_mean_the_same_whether_expanded_or_not():
    readings = []
    for expand in (False, True):
        m = idaes_train.flowsheet()
        if expand:
            pyo.TransformationFactory("network.expand_arcs").apply_to(m)
            _discretize(m)
        process = Process(m, {"u": m.fs.mixer.caustic.flow_vol}, {"out": m.fs.second.outlet})
        readings.append(Simulator(process, 20).step({"u": 5e-4}))
    assert readings[0] == approx(readings[1])
    ester = sum(readings[0][f"out.conc_mol_comp[{each}]"] for each in ("Ethanol", "EthylAcetate"))
    assert (readings[0]["out.flow_vol"], ester) == approx((2.5e-3, 40))


def lone_reactor(unit=CSTR, dynamic=False, **settings):
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=dynamic, time_units=pyo.units.s)
    fs.thermo = saponification_thermo.SaponificationParameterBlock()
    fs.kinetics = saponification_reactions.SaponificationReactionParameterBlock(
        property_package=fs.thermo
    )
    fs.reactor = unit(
        property_package=fs.thermo,
        reaction_package=fs.kinetics,
        has_heat_of_reaction=True,
        **settings,
    )
    fix_feed(fs.reactor.inlet, 1e-3, FEED)
    if unit is CSTR:
        fs.reactor.volume.fix(1.5e-3)
    else:
        fs.reactor.length.fix(0.5)
        fs.reactor.area.fix(3e-3)
    return m


def test_a_steady_flowsheet():
    process = reactor_process(lone_reactor())
    assert process.kind == "steady"
    assert response(process)[:2] == approx([STEADY, AFTER_STEP[-1]], abs=1e-3)


def test_a_plug_flow_reactor_of_one_element_is_the_cstr():
    process = reactor_process(lone_reactor(PFR, dynamic=True, finite_elements=1))
    assert response(process) == approx([STEADY, *AFTER_STEP], abs=1e-3)


def test_the_setpoint_of_a_pi_controller_as_the_input():
    m = idaes_cstr.flowsheet()
    reactor = m.fs.reactor
    reactor.heat_duty.unfix()
    m.fs.loop = loop = PIDController(
        process_var=reactor.outlet.temperature,
        manipulated_var=reactor.heat_duty,
        controller_type=ControllerType.PI,
        calculate_initial_integral=False,
    )
    for variable, value in (("gain_p", 1e3), ("gain_i", 2e3), ("setpoint", 310), ("mv_ref", 0)):
        loop.component(variable).fix(value)
    process = Process(m, {"aim": loop.setpoint}, {"T": reactor.outlet.temperature}, start="steady")
    assert Simulator(process, 60).step({"aim": 312}) == approx({"T": 312})


def heater_process(properties, duty, relate_phases=False, valve=False):
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=True, time_units=pyo.units.s)
    fs.thermo = GenericParameterBlock(**properties)
    fs.heater = heater = Heater(property_package=fs.thermo, has_pressure_change=valve)
    for name, value in (("flow_mol", 1), ("temperature", 330), ("pressure", 101325)):
        heater.inlet.vars[name].fix(value)
    heater.inlet.mole_frac_comp.fix(0.5)
    heater.heat_duty.fix(duty)
    volume = heater.control_volume
    volume.volume.fix(1e-3)
    if relate_phases:
        fs.no_slip = pyo.Constraint(
            fs.time,
            rule=lambda _, t: (
                volume.phase_fraction[t, "Liq"] == volume.properties_out[t].phase_frac["Liq"]
            ),
        )
    if valve:
        outlet = heater.outlet
        fs.valve = pyo.Constraint(
            fs.time, rule=lambda _, t: outlet.flow_mol[t] == (outlet.pressure[t] - 9e4) / 1e4
        )
    outputs = {"flow": heater.outlet.flow_mol, "held": sum(volume.material_holdup[0, :, :])}
    return Process(m, {"duty": heater.heat_duty}, outputs)


def test_a_liquid_that_expands_leaves_its_vessel():
    liquid = {key: value for key, value in configuration.items() if "equilibrium" not in key}
    liquid["phases"] = {"Liq": liquid["phases"]["Liq"]}
    plant = Simulator(heater_process(liquid, duty=1), 1.0)
    readings = [plant.step({"duty": 20}) for _ in range(3)]
    excess = [reading["flow"] - 1 for reading in readings]
    assert min(excess) > 1e-3
    lost = readings[0]["held"] - readings[2]["held"]
    assert lost == approx(np.dot([1, 4, 1], excess) / 3, rel=1e-5)


def test_two_phases_need_a_valve():
    with pytest.raises(InputError, match="singular at its start.*nothing determines.*flow_mol"):
        heater_process(configuration, duty=1e4, relate_phases=True)
    process = heater_process(configuration, duty=1e4, relate_phases=True, valve=True)
    plant = Simulator(process, 0.01, collocation=Collocation())
    held = plant.measure()["held"]
    reading = plant.step({"duty": 1.1e4})
    assert len(process.state_names) == 3
    assert reading["flow"] > 1
    assert reading["held"] < held


@pytest.mark.parametrize(
    "initialize",
    [
        lambda unit: unit.initialize(),
        lambda unit: BlockTriangularizationInitializer().initialize(unit),
        lambda unit: SingleControlVolumeUnitInitializer().initialize(unit),
    ],
)
def test_idaes_initializes_with_our_solver(initialize):
    m = lone_reactor()
    with use_solver_in_idaes():
        initialize(m.fs.reactor)
    assert m.fs.reactor.outlet.conc_mol_comp[0, "Ethanol"].value == approx(STEADY, abs=1e-3)


def test_the_opt_in_can_be_undone():
    def classes():
        return [pyo.SolverFactory.get_class(name) for name in ("ipopt", "ipopt_v2")]

    before = classes()
    assert not isinstance(get_solver(), IpoptCasadi)
    opt_in = use_solver_in_idaes()
    assert isinstance(get_solver(), IpoptCasadi)
    opt_in.close()
    assert classes() == before


@pytest.fixture(scope="module")
def real():
    return idaes_cstr.plant()


@pytest.fixture(scope="module")
def wrong():
    return idaes_cstr.model()


def share_of_optimum(run):
    last = run.frame.tail(5)
    return (last["settled_profit"] / last["profit_optimal"]).min()


def test_moving_horizon_estimation_finds_the_rate_constant(real, wrong):
    estimator = MovingHorizonEstimator(
        "none", horizon=3, parameters=["k_0", "dH"], initial_uncertainty={"k_0": 5e6, "dH": 5e4}
    )
    controller = OffsetFreeEMPC(wrong, 0.5, horizon=3, modifiers=None, estimator=estimator)
    run = simulate(Simulator(real, 0.5), controller, 15)
    assert controller.estimate.parameters[0] == approx(3.132e6, rel=0.05)
    assert share_of_optimum(run) > 0.99


def test_a_scenario_tree_keeps_the_limit_that_a_nominal_controller_breaks():
    m = idaes_cstr.flowsheet()
    reactor = m.fs.reactor
    process = Process(
        m,
        {"duty": reactor.heat_duty},
        {"T": reactor.outlet.temperature, "c": reactor.outlet.conc_mol_comp[:, "NaOH"]},
        cost=reactor.outlet.conc_mol_comp[:, "NaOH"],
        parameters={"dH": m.fs.reactions.dh_rxn},
        limits={"duty": (0, 1e5), "T": (None, 312)},
    )
    hottest = []
    for scenarios in (None, {"dH": [-49e3, -98e3]}):
        plant = Simulator(process, 0.5, parameters={"dH": -98e3})
        controller = ScenarioNMPC(process, 0.5, horizon=3, scenarios=scenarios)
        hottest.append(simulate(plant, controller, 4, reference=None).frame["T"].max())
    assert hottest[1] < 312.01 < hottest[0]


def test_steady_state_rto_reaches_the_optimum(real, wrong):
    controller = ModifierAdaptation(wrong, 30, modifiers=FiniteDifferences())
    run = simulate(Simulator(real, 30), controller, 30)
    assert run.frame["settled_profit"].tail(3).max() > 0.99 * run.frame["profit_optimal"].iloc[-1]


def test_offset_free_mpc_of_the_reactor_reaches_the_optimum():
    assert share_of_optimum(idaes_cstr.STUDY.run(steps=100)) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("flowsheet", [idaes_cstr, idaes_train])
def test_the_studies_need_modifiers_to_reach_the_optimum(flowsheet):
    run = flowsheet.STUDY.run()
    assert share_of_optimum(run) > 0.99
    assert run.summary()["failed_solves"] == 0
    assert share_of_optimum(flowsheet.STUDY.run("disturbance-only", steps=20)) < 0.95


def test_a_flash_that_was_never_initialized_is_guessed_from_its_inlet():
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.thermo = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal")
    m.fs.flash = flash = Flash(property_package=m.fs.thermo)
    flash.inlet.flow_mol.fix(1)
    flash.inlet.temperature.fix(368)
    flash.inlet.pressure.fix(101325)
    flash.inlet.mole_frac_comp.fix(0.5)
    flash.heat_duty.fix(0)
    flash.deltaP.fix(0)
    process = Process(m, [flash.heat_duty], {"vapour": flash.vap_outlet.flow_mol})
    assert Simulator(process).measure()["vapour"] == approx(0.396, abs=1e-3)
