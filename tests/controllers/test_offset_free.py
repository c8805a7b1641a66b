import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import unseen_plants
from benchmarks.plants.__main__ import score
from benchmarks.plants.further import PLANTS
from benchmarks.plants.plant import Running
from pymamodels import InputError, Process, SampledModel, Simulator, load_study, simulate
from pymamodels.controllers import FHOCP, OffsetFreeEMPC, Target
from pymamodels.estimation import ExtendedKalmanFilter
from pymamodels.flowsheets import cstr, williams_otto
from pymamodels.modifiers import ExactGradients
from tests.builders import lag, ode, settled_share

LEARNING = [name for name in cstr.STUDY.schemes if name != "disturbance-only"]


def test_the_target_alone_gives_the_models_optimum():
    target = Target(SampledModel(williams_otto.model(), 2))
    target.initialize()
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_casadi").solve(target))
    assert [each.value for each in target.input.values()] == pytest.approx(
        [292.24, 78.41], abs=0.01
    )
    assert -target.economics() == pytest.approx(11312.2, abs=0.1)


def test_the_terminal_equality_is_exact_where_it_can_hold():
    fhocp = FHOCP(SampledModel(lag(), 0.5), 6)
    fhocp.target_state["x"] = 0.8
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt_casadi").solve(fhocp))
    assert fhocp.stages[-1].end["x"].value == pytest.approx(0.8, abs=1e-7)


@pytest.mark.parametrize("scheme", LEARNING)
def test_every_scheme_with_modifiers_finds_the_optimum_of_the_cstr(scheme):
    frame = load_study("cstr").run(scheme).frame
    assert frame["q"].iloc[-1] == pytest.approx(1.043, rel=0.02)
    assert frame["settled_profit"].iloc[-1] > 0.9995 * frame["profit_optimal"].iloc[-1]
    assert set(frame["status"]) <= {"ok", "probing"}


@pytest.mark.parametrize(
    ("study", "expected"),
    [
        ("cstr", {"q": 1.721, "profit": 0.737}),
        ("williams-otto", {"F_B": 278.93, "T": 77.67, "profit": 9244.2}),
    ],
)
def test_the_disturbance_model_alone_ends_at_its_fixed_point(study, expected):
    last = load_study(study).run("disturbance-only", steps=70).frame.iloc[-1]
    assert dict(last[list(expected)]) == pytest.approx(expected, rel=6e-4)


def test_modifiers_allow_for_the_gradient_that_state_disturbances_add():
    plant = Simulator(cstr.plant(), 0.25)
    controller = OffsetFreeEMPC(
        cstr.model(),
        0.25,
        modifiers=ExactGradients(plant),
        estimator=ExtendedKalmanFilter("states"),
    )
    assert simulate(plant, controller, 120).frame["q"].iloc[-1] == pytest.approx(1.043, abs=1e-3)


def test_a_short_horizon_does_not_drive_the_inputs_from_bound_to_bound():
    controller = OffsetFreeEMPC(lag(), 0.05, horizon=5, modifiers=None)
    inputs = simulate(Simulator(lag(), 0.05), controller, 20).frame["u"]
    assert inputs.max() < 0.6
    assert inputs.iloc[-1] == pytest.approx(0.5, abs=0.02)


def discrete(gain):
    m = pyo.ConcreteModel()
    m.k = pyo.RangeSet(0, 1)
    m.u, m.x = pyo.Var(m.k, bounds=(-2, 2), initialize=0), pyo.Var(m.k, initialize=0)
    m.step = pyo.Constraint(expr=m.x[1] == 0.5 * m.x[0] + 0.5 * gain * m.u[0])
    m.cost = pyo.Expression(m.k, rule=lambda m, k: m.u[k] ** 2 - m.x[k])
    return Process(m, [m.u], [m.x], cost=m.cost, time=m.k)


def steady(gain):
    m = pyo.ConcreteModel()
    m.u, m.x = pyo.Var(bounds=(-2, 2), initialize=0), pyo.Var()
    m.balance = pyo.Constraint(expr=m.x == gain * m.u)
    return Process(m, [m.u], [m.x], cost=m.u**2 - m.x)


@pytest.mark.parametrize("process", [discrete, steady])
def test_discrete_and_steady_models_reach_the_optimum_too(process):
    run = simulate(Simulator(process(2)), OffsetFreeEMPC(process(1)), 130)
    assert run.frame["u"].iloc[-1] == pytest.approx(1, abs=0.02)


def test_an_unstable_model_is_held_free_of_offset():
    def process(gain):
        return ode(
            lambda u, x: {"x": x + gain * u},
            inputs={"u": (-3, 3, 0)},
            states={"x": 0},
            profit=lambda u, x: -((x - 1) ** 2),
        )

    controller = OffsetFreeEMPC(process(1), 0.2)
    run = simulate(Simulator(process(1.3), 0.2), controller, 120)
    assert run.frame["x"].iloc[-1] == pytest.approx(1, abs=1e-3)


def test_inputs_come_to_rest_although_cycling_would_pay_in_the_model():
    process = ode(
        lambda u, x: {"x": u - x},
        inputs={"u": (0, 2, 1)},
        states={"x": 1},
        profit=lambda u, x: 2 * u**2 - 3 * x**2 + 1.6 * x,
    )
    run = simulate(Simulator(process, 0.25), OffsetFreeEMPC(process, 0.25, modifiers=None), 90)
    assert np.abs(run.frame["u"].tail(15) - 0.8).max() < 0.01


def test_economics_that_no_output_corrects_are_pointed_out():
    with pytest.warns(UserWarning, match="profit: it depends on c_P, which no output measures"):
        OffsetFreeEMPC(williams_otto.model(measured=["c_E"]), 2)


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"inputs": {"u": (0, None, 1)}, "profit": lambda u, x: x - u**2}, "u has no bounds"),
        ({"inputs": {"u": (0, 1, 1)}}, "needs economics. Pass profit= or cost="),
    ],
)
def test_a_process_that_cannot_be_optimized_is_refused(roles, message):
    with pytest.raises(InputError, match=message):
        OffsetFreeEMPC(ode(lambda u, x: {"x": u - x}, states={"x": 0}, **roles), 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scheme", ["safeguarded", "exact", "broyden-modifier", "regression-modifier"]
)
def test_williams_otto_ends_at_its_optimum(scheme):
    last = load_study("williams-otto").run(scheme).frame.iloc[-1]
    assert last["profit_optimal"] == pytest.approx(11594.25, abs=0.01)
    assert last["settled_profit"] >= 0.998 * 11594.25


@pytest.mark.slow
def test_safeguarded_holds_the_optimum_under_noise():
    study = load_study("williams-otto")
    shares = [settled_share(study.run(seed=seed, settings={"noise": 0.001})) for seed in range(10)]
    assert sum(share >= 0.99 for share in shares) >= 9


@pytest.mark.slow
@pytest.mark.parametrize("study", [unseen_plants.reactor, unseen_plants.wells])
def test_the_defaults_work_on_plants_that_they_were_not_tuned_on(study):
    run = study.run("defaults")
    assert settled_share(run) >= 0.99 > settled_share(study.run("no-modifiers", steps=150))
    if "T" in run.frame:
        assert run.frame["T"].tail(100).mean() == pytest.approx(335, abs=0.02)


@pytest.mark.parametrize("gain", [0.0, 1e-3, -0.03])
def test_a_plant_that_answers_far_more_than_its_model_is_not_taken_for_drifting(gain):
    def process(rate):
        return ode(
            lambda u, x: {"x": rate(u) - x},
            inputs={"u": (0, 2, 0.5)},
            states={"x": 0.0},
            profit=lambda u, x: 2 * x - u**2,
        )

    controller = OffsetFreeEMPC(process(lambda u: 1 + gain * u), 0.5)
    run = simulate(Simulator(process(lambda u: 1.4 * u), 0.5), controller, steps=200)
    assert settled_share(run, part=10) > 0.99


def test_a_target_that_runs_off_beyond_a_pole_is_solved_within_the_domain():
    # Beyond the pole of Monod's law, negative sugar earns without end.
    plant = PLANTS["fermenter"]
    controller, running = OffsetFreeEMPC(plant.model(), plant.sample_time), Running(plant)
    for _ in range(130):
        move = controller.step({name: running.values[name] for name in plant.spans})
        assert move.status not in ("held", "shifted")
        running.step(dict(move.inputs), 0.0)
    assert plant.earns(plant.rest(move.inputs)) > 0.95 * plant.earns(plant.optimum())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["column", "membrane"])
def test_neither_an_inverse_response_at_a_limit_nor_fouling_keeps_it_from_the_optimum(name):
    captured, beyond_a_limit = score(PLANTS[name], "offset-free", seed=1)
    assert captured > 0.95 and beyond_a_limit <= 0.05
