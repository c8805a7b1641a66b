"""The tree against problems that can be solved by hand: x⁺ = x + b u + w."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

from pymamodels import FailurePolicy, Process, Simulator, simulate
from pymamodels.controllers import ScenarioNMPC, ScenarioTree
from pymamodels.errors import InputError
from pymamodels.flowsheets import cstr
from pymamodels.layers.scenarios import Scenarios
from pymamodels.results.variability import variability
from pymamodels.solver import BlockSolver
from pymamodels.stages.sampled import SampledModel


def walk(upper=None, greedy=False):
    m = pyo.ConcreteModel()
    m.k = pyo.RangeSet(0, 2)
    m.b = pyo.Param(initialize=1.0, mutable=True)
    m.w = pyo.Param(initialize=0.0, mutable=True)
    m.x = pyo.Var(m.k, initialize=1.0, bounds=(None, upper))
    m.u = pyo.Var(m.k, initialize=0.0, bounds=(-5, 5))
    m.step = pyo.Constraint([0, 1], rule=lambda m, k: m.x[k + 1] == m.x[k] + m.b * m.u[k] + m.w)
    m.cost = pyo.Expression(m.k, rule=lambda m, k: -m.x[k] if greedy else m.u[k] ** 2)
    return Process(m, inputs=[m.u], outputs=[m.x], cost=m.cost, time=m.k)


def solved(scenarios, horizon=2, process=None, **settings):
    settings = {"move_penalty": 0.0, "terminal_cost": lambda end: end["x"] ** 2} | settings
    tree = ScenarioTree(SampledModel(process or walk()), horizon, scenarios, **settings)
    tree.initialize()
    assert BlockSolver(tree).solve(warm=False).ok
    return tree


def ends(tree):
    return [tree.stage_at[leaf].end["x"].value for leaf in tree.leaves]


@pytest.mark.parametrize("horizon", [1, 2, 3])
def test_a_full_tree_is_stochastic_dynamic_programming(horizon):
    gains, chances = np.array([0.5, 2.0]), np.array([0.3, 0.7])
    scenarios = Scenarios({"b": gains}, probabilities=[3, 7], robust_horizon=horizon)
    worth = 1.0
    for _ in range(horizon):
        feedback = worth * (chances @ gains) / (1 + worth * (chances @ gains**2))
        worth = feedback**2 + worth * chances @ (1 - gains * feedback) ** 2
    tree = solved(scenarios, horizon)
    assert len(tree.leaves) == 2**horizon
    assert tree.plan()[0, 0] == pytest.approx(-feedback, abs=1e-7)
    assert tree.economics() == pytest.approx(worth, abs=1e-7)


def test_parameters_stay_after_the_robust_horizon():
    tree = solved([{"w": -1.0}, {"w": 2.0, "b": 0.5}])

    def cost(u):
        return u[0] ** 2 + 0.5 * (
            u[1] ** 2 + (u[0] + u[1] - 1) ** 2 + u[2] ** 2 + (5 + (u[0] + u[2]) / 2) ** 2
        )

    best = minimize(cost, np.zeros(3)).x
    assert [u.value for u in tree.input.values()] == pytest.approx(best, abs=1e-5)


def test_policies_order_by_their_freedom():
    scenarios = Scenarios({"w": [0.0, -0.5, 0.5], "b": [1.0, 0.4]}, robust_horizon=2)
    policies = ["multi-stage", "affine-varying", "affine", "open-loop"]
    trees = [solved(scenarios, 3, policy=policy) for policy in policies]
    assert (np.diff([tree.economics() for tree in trees]) > 1e-3).all()
    assert [tree.degrees_of_freedom() for tree in trees] == [1 + 6 + 36, 3 + 3, 3 + 1, 3]


def test_an_affine_policy_is_affine():
    fan = solved({"b": [1.0, 0.3, 0.6, 2.0]}, 3, policy="affine").prediction()
    fits = [
        np.polyfit(at["x"], at["u"], 1, full=True)
        for _, at in fan.query("0 < time < 3").groupby("time")
    ]
    assert [fit[1][0] for fit in fits] == pytest.approx([0, 0], abs=1e-12)
    assert fits[0][0][0] == pytest.approx(fits[1][0][0])
    assert abs(fits[0][0][0]) > 0.01


@pytest.mark.parametrize(
    ("criterion", "best"), [("expected", -2 / 3), ("worst", -1.5), ("nominal", -0.5)]
)
def test_criteria(criterion, best):
    tree = solved({"w": [-1.0, 0.0, 2.0]}, 1, criterion=criterion)
    assert tree.plan()[0, 0] == pytest.approx(best, abs=2e-3)


def test_probabilities_change_between_steps():
    controller = ScenarioNMPC(
        walk(),
        horizon=1,
        scenarios={"w": [-1.0, 3.0]},
        terminal_cost=lambda end: end["x"] ** 2,
        move_penalty=0.0,
    )
    assert controller.step({"x": 1.0}).inputs["u"] == pytest.approx(-1)
    controller.tree.set_probabilities([0, 5])
    assert controller.step({"x": 1.0}).inputs["u"] == pytest.approx(-2)


@pytest.mark.parametrize("hard", [(), ["x"]])
def test_limits_hold_at_the_last_step_of_an_improbable_scenario(hard):
    scenarios = Scenarios({"w": [0.0, 0.5]}, probabilities=[1, 0], robust_horizon=2)
    tree = solved(scenarios, 2, walk(2, True), terminal_cost=lambda e: -e["x"], hard_limits=hard)
    assert tree.plan()[:, 0] == pytest.approx([0.5, 0], abs=1e-5)
    assert max(ends(tree)) == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize("hard", [(), ["x"]])
def test_limits_hold_for_the_corrected_output(hard):
    tree = solved(None, 1, walk(2, True), terminal_cost=lambda e: -e["x"], hard_limits=hard)
    tree.output_offset["x"] = 0.25
    assert BlockSolver(tree).solve().ok
    assert ends(tree) == pytest.approx([1.75], abs=1e-5)


def test_a_steady_model_with_a_hard_limit_on_an_expression_and_a_price():
    m = pyo.ConcreteModel()
    m.k = pyo.Param(initialize=1.0, mutable=True)
    m.price = pyo.Param(initialize=1.0, mutable=True)
    m.u, m.y = pyo.Var(bounds=(0, 9), initialize=1.0), pyo.Var(initialize=1.0)
    m.gain = pyo.Constraint(expr=m.y == m.k * m.u)
    m.duty = pyo.Constraint(expr=m.y + m.u <= 6)
    m.profit = pyo.Expression(expr=m.price * m.y)
    process = Process(m, [m.u], [m.y], profit=m.profit, disturbances=[m.price])
    controller = ScenarioNMPC(
        process, horizon=2, scenarios={"k": [1, 2]}, hard_limits=process.limits, move_penalty=0
    )
    move = controller.step({"y": 1.0}, forecast={"price": [1, -1]})
    assert 2 - 1e-4 < move.inputs["u"] <= 2
    assert controller.tree.plan()[1] == pytest.approx([0], abs=1e-4)


def test_terminal_limits_hold_at_every_leaf():
    tree = solved({"w": [-1.0, 0.0, 1.0]}, terminal_limits={"x": (2, 2.1)})
    assert ends(tree) == pytest.approx([2, 2, 2], abs=1e-5)


def test_variability_falls_with_its_penalty():
    trees = [solved({"w": [-1.0, 1.0]}, variability_penalty=weight) for weight in (0, 1, 10)]
    # The leaves lie at a ± d, with d = 2 - v for later inputs ∓ v, at a cost of v² + (1 + 4 k) d².
    assert [np.ptp(ends(tree)) for tree in trees] == pytest.approx([2, 4 / 6, 4 / 42], abs=1e-6)


@pytest.mark.parametrize(("gain", "settled"), [(0.0, 3.5), (0.3, 3.0)])
def test_the_bias_term_removes_offset(gain, settled):
    controller = ScenarioNMPC(
        walk(), horizon=3, setpoints={"x": 3.0}, tracking_penalty=1e6, bias_gain=gain
    )
    run = simulate(Simulator(walk(), parameters={"w": 0.5}), controller, 50, reference=None)
    assert run.frame["x"].iloc[-1] == pytest.approx(settled, abs=1e-3)


def peak(scenarios, **settings):
    controller = ScenarioNMPC(
        walk(2, True), horizon=4, scenarios=scenarios, move_penalty=0.01, **settings
    )
    run = simulate(Simulator(walk(2), parameters={"w": 0.3}), controller, 8, reference=None)
    highest = run.frame["x"].max()
    assert set(run.frame["status"]) == ({"ok", "violating"} if highest > 2.1 else {"ok"})
    return highest


@pytest.mark.parametrize("solver", ["ipopt_casadi", "pounce"])
def test_the_tree_keeps_the_limit_that_nominal_control_breaks(solver):
    scenarios = {"w": [0.0, 0.3]}
    assert peak(None, solver=solver) == pytest.approx(2.3, abs=1e-4)
    assert peak(scenarios, solver=solver) == pytest.approx(2, abs=1e-4)
    backed_off = 2 - peak(scenarios, solver=solver, barrier=0.01)
    assert abs(backed_off) < 1e-4 if solver == "pounce" else 0.005 < backed_off < 0.1


def test_a_limit_that_cannot_hold():
    settings = {"horizon": 2, "scenarios": {"w": [0.0, 1.0]}}
    move = ScenarioNMPC(walk(2), **settings).step({"x": 7.0})
    assert (move.status, move.inputs["u"]) == ("violating", pytest.approx(-5))
    assert "x breaks its limit by 1 at t = 1 of the horizon, with w = 1" in move.message
    move = ScenarioNMPC(walk(), terminal_limits={"x": (12, None)}, **settings).step({"x": 0.0})
    assert "x breaks its terminal limit by 2, with w = 0" in move.message
    move = ScenarioNMPC(walk(2), hard_limits=["x"], **settings).step({"x": 7.0})
    assert (move.status, move.inputs["u"]) == ("held", 0)


def test_a_failed_solve_follows_the_nominal_plan():
    controller = ScenarioNMPC(
        walk(),
        horizon=3,
        scenarios={"w": [1.0, 0.0]},
        setpoints={"x": 4.0},
        move_limits=0.4,
        failure_policy=FailurePolicy(retry_cold=False),
    )
    assert controller.step({"x": 1.0}).inputs["u"] == pytest.approx(0.4, abs=1e-5)
    planned = controller.tree.input[1, 1, "u"].value
    controller.tree.impossible = pyo.Constraint(expr=controller.tree.input[0, 0, "u"] >= 6)
    move = controller.step({"x": 1.4})
    assert (move.status, move.inputs["u"]) == ("shifted", pytest.approx(planned))
    assert "impossible" in move.message


def test_a_missing_measurement_is_predicted():
    controller = ScenarioNMPC(walk(), horizon=2, setpoints={"x": 3.0})
    first = controller.step({"x": 0.5}).inputs["u"]
    assert controller.step({"x": float("nan")}).status == "ok"
    assert controller.estimate.states == pytest.approx([0.5 + first])


def test_an_attached_tree_solves_with_its_model():
    m = pyo.ConcreteModel()
    m.tree = tree = solved({"w": [-1.0, 1.0]})
    m.shared = pyo.Constraint(expr=tree.input[0, 0, "u"] >= 0.25)
    for model in (m, m.clone()):
        assert pyo.check_optimal_termination(pyo.SolverFactory("ipopt_casadi").solve(model))
        assert model.tree.plan()[0, 0] == pytest.approx(0.25)


def test_one_scenario_is_economic_nmpc_and_its_fan_is_drawn():
    controller = ScenarioNMPC(cstr.plant(), 0.25, 30, move_penalty=5.0)
    run = simulate(Simulator(cstr.plant(), 0.25), controller, 50)
    assert run.frame["q"].iloc[-1] == pytest.approx(1.043, rel=0.02)
    line = controller.tree.plot(["c_B"]).axes[0].get_lines()[0]
    assert line.get_xdata()[-1] == 7.5
    assert line.get_ydata()[0] == pytest.approx(run.frame["c_B"].iloc[-1])


def test_the_measure_of_variability():
    runs = []
    for drift, steps in ((1.0, 4), (3.0, 3)):
        plant = Simulator(walk(), parameters={"w": drift})
        runs.append(simulate(plant, ScenarioNMPC(walk(), horizon=1), steps, reference=None))
    # x is 2, 3, 4 and 4, 7, so its average is 3, 5, 4.
    assert variability(runs) == pytest.approx({"x": (1 / 3 + 2 / 5) * (1 / 3 + 1 / 2)})
    with pytest.raises(InputError, match="two or more"):
        variability(runs[:1])


def test_a_tree_that_is_too_large_is_refused():
    with pytest.raises(InputError, match="3,486,784,401 scenarios.*max_stages"):
        ScenarioNMPC(walk(), scenarios=Scenarios({"w": [0, 1, 2]}, robust_horizon=20))
    with pytest.raises(InputError, match="1,000,000,000,000 scenarios"):
        Scenarios({name: range(10) for name in "abcdefghijkl"})
    with pytest.raises(InputError, match="2 scenarios and 40 stages"):
        ScenarioNMPC(walk(), scenarios=Scenarios({"w": [0, 1]}, max_stages=39))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scenarios": {"v": [1]}}, "'v' is unknown"),
        ({"scenarios": {"w": []}}, "empty"),
        ({"scenarios": {"w": [np.nan]}}, "not finite"),
        ({"scenarios": []}, "scenarios: got"),
        ({"scenarios": [1.0, 2.0]}, "scenarios: got"),
        ({"scenarios": Scenarios({"w": [0]}, robust_horizon=30)}, "exceeds the horizon"),
        ({"horizon": 0}, "horizon"),
        ({"policy": "openloop"}, "open-loop"),
        ({"criterion": "max"}, "worst"),
        ({"setpoints": {"y": 1}}, "'y' is unknown"),
        ({"terminal_cost": lambda end: end["y"]}, "terminal_cost: 'y' is unknown"),
        ({"terminal_cost": 3}, "pass a function"),
        ({"terminal_limits": {"x": (2, 1)}}, "lower, upper"),
        ({"hard_limits": ["x"]}, "hard_limits"),
        ({"bias_gain": 0.1}, "no setpoint"),
        ({"barrier": 0}, "barrier"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        ScenarioNMPC(walk(), **settings)


@pytest.mark.parametrize("probabilities", [[1], [1, -1], [0, 0], [1, np.nan]])
def test_bad_probabilities(probabilities):
    with pytest.raises(InputError, match="probabilities"):
        Scenarios({"w": [0, 1]}, probabilities=probabilities)
