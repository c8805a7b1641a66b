import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels import InputError, Process, SampledModel, Simulator, simulate
from pymamodels.controllers import TMA, EndpointProblem, SingleLayerEMPC, TransientRegression
from pymamodels.estimation import ExtendedKalmanFilter, MovingHorizonEstimator
from pymamodels.flowsheets import van_de_vusse
from pymamodels.layers.values import assign
from pymamodels.solver import BlockSolver
from tests.builders import lag, ode, settled_share


def solved(problem):
    problem.initialize()
    assert BlockSolver(problem).solve(warm=False).ok
    return problem.plan()


def test_the_plan_is_the_closed_form_optimum_of_a_linear_process():
    problem = EndpointProblem(SampledModel(lag(), 0.25), 8, 3, move_penalty=0.7)
    problem.set_start(np.array([0.3]), np.array([-0.4]), np.empty((8, 0)))
    assign(problem.cost_modifier, [0.2])
    # Minimize -x(8) + ū² + 0.2 (ū + 0.4) + 0.7 |moves|², where ū = -0.4 + the sum of the moves.
    responses = 1 - np.exp(-0.25 * np.array([8, 7, 6]))
    moves = np.linalg.solve(2 * np.ones((3, 3)) + 1.4 * np.eye(3), responses + 0.8 - 0.2)
    assert solved(problem).ravel() == pytest.approx(-0.4 + np.cumsum(moves), abs=1e-5)


def test_growing_strides_give_the_plan_of_a_stage_per_sample():
    model, plans = SampledModel(van_de_vusse.model(45.0), 0.5), []
    for growth, stages in ((1, 60), (1.6, 10)):
        problem = EndpointProblem(model, 60, stride_growth=growth)
        assign(problem.state_offset, [0, -0.01, -1.0, -0.5])
        plans.append(solved(problem))
        assert (len(problem.stages), 3 + sum(problem.strides)) == (stages, 60)
    assert plans[1] == pytest.approx(plans[0], rel=1e-4)


@pytest.mark.parametrize("form", ["limit", "output"])
def test_modifiers_and_backoff_move_the_limit(form):
    model = SampledModel(lag(limits={"x": (-1, 0.2)}), 1.0)
    problem = EndpointProblem(model, 30, 1, move_penalty=0)
    assign(problem.component(f"{form}_bias"), [-0.15])
    assign(problem.component(f"{form}_modifier"), [0.5])
    assign(problem.backoff, [0.05])
    assert solved(problem).item() == pytest.approx((0.2 - 0.05 + 0.15) / 1.5, abs=1e-6)


def test_path_limits_prevent_an_overshoot_that_the_end_does_not_show():
    def highest(path_limits):
        process = ode(
            lambda u, x, v: {"x": v, "v": u - x - 0.8 * v},
            inputs={"u": (0, 2, 0)},
            states={"x": 0, "v": 0},
            profit=lambda u, x, v: x,
            limits={"x": (None, 1)},
        )
        controller = SingleLayerEMPC(
            process, 0.5, modifiers=None, move_penalty=0.1, path_limits=path_limits, stride_growth=1
        )
        return simulate(Simulator(process, 0.5), controller, 14, reference=None).frame["x"].max()

    assert highest(False) > 1.1
    assert 0.9 < highest(True) < 1.001


@pytest.mark.parametrize("modify", ["outputs", "cost"])
def test_both_forms_reach_the_plants_limited_optimum_from_inside(modify):
    limits = {"x": (None, 1.2)}
    controller = SingleLayerEMPC(lag(0.7, limits=limits), 0.5, modify=modify)
    run = simulate(Simulator(lag(2.0, limits=limits), 0.5), controller, 60)
    late = run.frame.tail(30)
    assert settled_share(run) > 0.98
    assert late["x"].max() <= 1.2 + 1e-4


def test_without_modifiers_it_settles_at_the_models_optimum():
    controller = SingleLayerEMPC(lag(0.7), 0.5, 30, modifiers=None)
    frame = simulate(Simulator(lag(2.0), 0.5), controller, 40).frame
    assert frame["u"].iloc[-1] == pytest.approx(0.35, abs=1e-3)


def test_the_probes_keep_to_bounds_and_move_limits():
    controller = SingleLayerEMPC(
        lag(3.0), 0.5, move_limits=0.15, modifiers=TransientRegression(exploration=4)
    )
    frame = simulate(Simulator(lag(4.0), 0.5, noise=0.05), controller, 45).frame
    assert (frame["status"] == "probing").any()
    assert frame["u"].max() == pytest.approx(2, abs=0.02) and frame["u"].max() <= 2
    assert frame["u"].diff().abs().max() == pytest.approx(0.15)


def test_a_filter_gain_slows_the_cost_modifier_on_its_way_to_the_plants():
    """The cost u² - x has the slope 2 u - 0.7 in the model, and 2 u - 2 in the plant."""

    def modifiers(filter_gain):
        controller = SingleLayerEMPC(lag(0.7), 0.5, filter_gain=filter_gain)
        return simulate(Simulator(lag(2.0), 0.5), controller, 40).frame["u_cost_modifier"]

    quick, slow = modifiers(None), modifiers(0.15)
    assert quick[5] < 1.5 * slow[5] < 0
    assert [quick[39], slow[39]] == pytest.approx([-1.3, -1.3], abs=0.05)


def test_it_plans_from_the_inputs_that_an_operator_applied():
    controller = SingleLayerEMPC(lag(), 0.5, move_limits=0.1)
    advice = [controller.step({"x": -1.0, "u": -1.0}).inputs["u"] for _ in range(15)]
    assert -1.1 - 1e-9 <= min(advice) <= max(advice) <= -0.9 + 1e-9
    assert np.mean(advice) > -1


def test_a_forecast_price_counts_from_one_time_constant_before_it_comes():
    process = ode(
        lambda u, x, price: {"x": u - x},
        inputs={"u": (0, 2, 0.5)},
        states={"x": 0.5},
        disturbances={"price": 1.0},
        profit=lambda u, x, price: price * x - u**2,
    )

    def target(time):
        controller = SingleLayerEMPC(
            process, 1.0, 20, control_horizon=1, modifiers=None, move_penalty=0
        )
        return controller.step({"x": 0.5, "price": 1.0}, {"price": {time: 3.0}}).details["u_target"]

    assert (target(1), target(2), target(19)) == pytest.approx((1.5, 0.5, 0.5), abs=1e-4)


def test_a_price_forecast_that_only_a_store_could_use_is_refused():
    process = ode(
        lambda buy, sell, h, price: {"h": buy - sell},
        inputs={"buy": (0, 1, 0.0), "sell": (0, 1, 0.0)},
        states={"h": 2.0},
        disturbances={"price": 1.0},
        profit=lambda buy, sell, h, price: price * (0.9 * sell - buy),
        limits={"h": (0, 4)},
    )
    with pytest.raises(InputError, match="cannot use h to profit from the changes of price"):
        SingleLayerEMPC(process, 1.0, forecast={"price": [1, 2]})
    controller = SingleLayerEMPC(process, 1.0, modifiers=None)
    with pytest.raises(InputError, match="Use OffsetFreeEMPC or PeriodicMA"):
        controller.step({"h": 2.0}, {"price": [1, 2]})
    assert controller.steps_taken == 0


def test_a_discrete_time_model_with_another_state_estimator():
    def process(gain):
        m = pyo.ConcreteModel()
        m.k = pyo.RangeSet(0, 1)
        m.u, m.x = pyo.Var(m.k, bounds=(0, 2), initialize=0.2), pyo.Var(m.k, initialize=0)
        m.step = pyo.Constraint(expr=m.x[1] == 0.6 * m.x[0] + 0.4 * gain * m.u[0])
        m.profit = pyo.Expression(m.k, rule=lambda m, k: m.x[k] - m.u[k] ** 2)
        return Process(m, [m.u], [m.x], profit=m.profit, time=m.k)

    controller = SingleLayerEMPC(process(1.0), estimator=ExtendedKalmanFilter())
    assert settled_share(simulate(Simulator(process(2.5)), controller, 50)) > 0.999


def test_readings_that_are_late_and_sparse_still_lead_to_the_optimum():
    plant, waiting = Simulator(lag(2.0), 0.5), [np.nan] * 4
    controller = SingleLayerEMPC(lag(0.7), 0.5, estimator=MovingHorizonEstimator(delays={"x": 4}))
    for step in range(80):
        waiting.append(np.nan if step % 3 else plant.measure()["x"])
        move = controller.step({"x": waiting.pop(0)})
        plant.step(move.inputs)
    assert move.details["u_target"] == pytest.approx(1.0, abs=0.03)


@pytest.mark.parametrize("modifiers", [TransientRegression(), TMA()])
def test_it_goes_on_after_steps_whose_solves_failed(modifiers):
    plant, estimator = Simulator(lag(2.0), 0.5), MovingHorizonEstimator()
    controller, moves = SingleLayerEMPC(lag(), 0.5, modifiers=modifiers, estimator=estimator), []
    for step in range(45):
        controller.time_limit = 0.0 if 8 <= step < 12 else None
        moves.append(controller.step(plant.measure()))
        plant.step(moves[-1].inputs)
    assert [move.status for move in moves[8:12]] == ["shifted", "shifted", "held", "held"]
    if isinstance(modifiers, TMA):
        assert [move.status for move in moves[12:17]] == ["waiting"] * 4 + ["ok"]
    else:
        assert moves[-1].details["u_target"] == pytest.approx(1.0, abs=0.02)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 2}, "control_horizon: 3 exceeds the horizon"),
        ({"modify": "output"}, "Did you mean 'outputs'"),
        ({"filter_gain": 0}, "filter_gain"),
        ({"stride_growth": 0.5}, "Pass 1 or more"),
        ({"modifiers": "tma"}, r"Pass TransientRegression\(\), TMA\(\) or None"),
        ({"estimator": "mhe"}, "Pass an estimator object"),
        ({"move_penalty": {"v": 1}}, "move_penalty: 'v' is unknown"),
        ({"modifiers": TransientRegression(excitation=5)}, "share of an input's range"),
        ({"modifiers": TMA(initial_gradients={"cost": {"u": 1}})}, "'cost' is unknown"),
        ({"modifiers": TMA(initial_gradients={"profit": 1})}, "a mapping with keys such as 'u'"),
        ({"modifiers": TMA(initial_curvatures={"x": {"u": 1}})}, r"Use one of: \('u', 'u'\)"),
    ],
)
def test_bad_settings_are_refused_with_the_fix(settings, message):
    with pytest.raises(InputError, match=message):
        SingleLayerEMPC(lag(), 0.5, **settings)


def test_a_process_that_does_not_settle_is_refused():
    with pytest.raises(InputError, match="does not settle"):
        SingleLayerEMPC(lag(pole=0.5), 0.5)


def test_economics_that_no_output_shows_are_pointed_out():
    def process(profit):
        return ode(
            lambda u, a, b: {"a": u - a, "b": a - b},
            inputs={"u": (0, 2, 1)},
            states={"a": 1, "b": 1},
            outputs=["a"],
            profit=profit,
        )

    with pytest.warns(UserWarning, match="a limit depends on b, which no output measures"):
        SingleLayerEMPC(process(lambda u, a, b: a + b - u**2), 0.5)
    with pytest.warns(UserWarning), pytest.raises(InputError, match="nothing to learn"):
        SingleLayerEMPC(process(lambda u, a, b: b - u**2), 0.5)
