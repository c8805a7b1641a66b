"""Every layer is a plain Pyomo block: it joins a user's model, and any solver solves it."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pytest import approx

from pymamodels import InputError, SampledModel, Simulator, load_study, simulate
from pymamodels.controllers import (
    FHOCP,
    ModifiedProblem,
    ModifierAdaptation,
    OffsetFreeEMPC,
    PeriodicMA,
    Ring,
    ScenarioNMPC,
    ScenarioTree,
    SingleLayerEMPC,
    Target,
    TrackingMPC,
)
from pymamodels.estimation import MovingHorizonEstimator
from pymamodels.flowsheets import cstr
from pymamodels.layers.values import assign, values_of
from pymamodels.rto import FiniteDifferences
from pymamodels.solver.foreign import find_solver
from tests.builders import lag

SOLVERS = ["ipopt_casadi", "pounce"]


def _window(model):
    window = MovingHorizonEstimator(horizon=2).attach(model).window
    assign(window.measured, [0.2, 0.3, 0.5])
    assign(window.weight, [10, 10, 10])
    assign(window.prior_factor, np.eye(2))
    return window


LAYERS = {
    "target": Target,
    "fhocp": lambda model: FHOCP(model, 4),
    "window": _window,
    "rto": ModifiedProblem,
    "ring": lambda model: Ring(model, 4),
    "tree": lambda model: ScenarioTree(model, 3, {"k": [0.5, 2]}),
}


def solve(block, solver):
    assert pyo.check_optimal_termination(find_solver(solver).solve(block))


def unit(kind, gain=1.0):
    layer = LAYERS[kind](SampledModel(lag(gain, limits={"x": (None, 1.8)}), 0.5))
    layer.initialize()
    return layer


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", LAYERS)
def test_a_layer_gives_the_same_alone_and_in_a_users_model(kind, solver):
    alone = unit(kind)
    solve(alone, "ipopt_casadi")
    site = pyo.ConcreteModel()
    site.area = pyo.Block()
    site.area.layer = layer = unit(kind)
    layer.objective.deactivate()
    site.own = pyo.Var(initialize=0)
    site.total = pyo.Objective(expr=layer.objective.expr + (site.own - 3) ** 2)
    solve(site, solver)
    assert site.own.value == approx(3)
    assert layer.stages[-1].values() == approx(alone.stages[-1].values(), abs=1e-5)
    assert site.clone().area.layer.stages[-1].values() == layer.stages[-1].values()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["target", "rto", "ring"])
def test_two_units_share_a_utility(kind, solver):
    """The profits k u - u² with k = 1 and 2 have equal slopes where u differs by a half."""
    site = pyo.ConcreteModel()
    site.first, site.second = units = unit(kind, 1.0), unit(kind, 2.0)
    for layer in units:
        layer.objective.deactivate()
    site.steam = pyo.Constraint(
        list(site.first.input), rule=lambda _, *at: sum(each.input[at] for each in units) <= 1
    )
    site.total = pyo.Objective(expr=sum(each.economics + each.penalty for each in units))
    site.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(site, solver)
    assert values_of(site.first.input) == approx(0.25, abs=1e-4)
    assert values_of(site.second.input) == approx(0.75, abs=1e-4)
    assert sum(site.dual[each] for each in site.steam.values()) == approx(-0.5, abs=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_constraint_added_to_a_running_controller(solver):
    plant, controller = Simulator(lag(), 1), OffsetFreeEMPC(lag(), 1, modifiers=None, solver=solver)

    def settle():
        return simulate(plant, controller, 6, reference=None).frame["u"].iloc[-1]

    assert settle() == approx(0.5, abs=0.01)
    target, fhocp = controller.target, controller.fhocp
    target.cap = pyo.Constraint(expr=target.input["u"] <= 0.2)
    fhocp.cap = pyo.Constraint(range(fhocp.horizon), rule=lambda b, k: b.input[k, "u"] <= 0.2)
    assert controller.step(plant.measure()).inputs["u"] <= 0.2 + 1e-6
    assert settle() == approx(0.2, abs=1e-3)
    target.cap.deactivate()
    fhocp.del_component(fhocp.cap)
    assert settle() == approx(0.5, abs=0.01)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_controller_goes_on_with_its_blocks_in_a_users_model(solver):
    free, held = (OffsetFreeEMPC(lag(), 1, horizon=4, solver=solver) for _ in range(2))
    site = pyo.ConcreteModel()
    for step in range(3):
        if step == 1:
            site.target, site.plan = held.target, held.fhocp
        reading = {"x": 0.1 * step}
        assert held.step(reading).inputs == approx(free.step(reading).inputs, abs=1e-6)


CONTROLLERS = {
    "offset-free": lambda **s: OffsetFreeEMPC(cstr.model(), 0.5, horizon=4, **s),
    "single layer": lambda **s: SingleLayerEMPC(
        cstr.model(), 0.5, horizon=4, estimator=MovingHorizonEstimator(), **s
    ),
    "tracking": lambda **s: TrackingMPC(cstr.model(), 0.5, 4, setpoints={"c_A": 0.5}, **s),
    "rto": lambda **s: ModifierAdaptation(cstr.model(), 0.5, modifiers=FiniteDifferences(), **s),
    "periodic": lambda **s: PeriodicMA(cstr.model(), 0.5, period=3, **s),
    "tree": lambda **s: ScenarioNMPC(cstr.model(), 0.5, 3, scenarios={"k_1": [0.5, 1]}, **s),
}


def inputs_of(controller, steps=4):
    run = simulate(Simulator(cstr.plant(), 0.5), controller, steps, reference=None)
    assert not run.frame["status"].isin(["held", "shifted"]).any()
    return run.frame["q"].to_numpy()


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_every_controller_moves_alike_through_an_external_solver(kind):
    make = CONTROLLERS[kind]
    # From its fourth sample on, the learner magnifies what the solvers' tolerances leave.
    steps = 3 if kind == "offset-free" else 4
    ours, theirs = inputs_of(make(), steps), inputs_of(make(solver="pounce"), steps)
    assert theirs == approx(ours, abs=2e-3)


def _new_api(name, **options):
    find_solver(name)
    solver = NewSolverFactory(name)
    solver.config.solver_options.set_value(options)
    return solver


def _legacy(name, **options):
    solver = find_solver(name)
    for option, value in options.items():
        solver.options[option] = value
    return solver


def _text(name, **options):
    return ",".join([name, *(f"{option}={value}" for option, value in options.items())])


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("make", [_new_api, _legacy, _text])
def test_options_reach_the_solver_in_every_form(make, name):
    def first_status(**options):
        controller = OffsetFreeEMPC(lag(), 1, 3, modifiers=None, solver=make(name, **options))
        return controller.step({"x": 0.0}).status

    assert (first_status(tol=1e-7), first_status(max_iter=1)) == ("ok", "held")


@pytest.mark.parametrize(
    ("solver", "message"),
    [("nothing,tol=1", "not available.*ipopt_casadi.*pounce"), ("pounce,tol", "OPTION=VALUE")],
)
def test_a_solver_that_cannot_be_used(solver, message):
    with pytest.raises(InputError, match=message):
        OffsetFreeEMPC(lag(), 1, solver=solver)


@pytest.mark.slow
def test_the_cstr_study_gives_the_same_inputs_through_pounce():
    def runs(scheme):
        return (load_study("cstr").run(scheme, solver=name, steps=150).frame for name in SOLVERS)

    ours, theirs = runs("exact")
    assert (ours["q"] - theirs["q"]).abs().max() < 2e-3
    # The learner's path soon depends on rounding errors, but what it earns does not.
    ours, theirs = runs("safeguarded")
    assert (ours["q"] - theirs["q"])[:5].abs().max() < 2e-3
    assert abs(ours["settled_profit"].iloc[-1] - theirs["settled_profit"].iloc[-1]) < 0.01
