"""Each shared term has the same effect in every controller that takes it.

The process is `lag`: at rest x = u, and the profit x - u² peaks at 0.5.
"""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import Band, InputError, Process, SampledModel, Simulator, simulate
from pymamodels.controllers import (
    ModifierAdaptation,
    OffsetFreeEMPC,
    PeriodicMA,
    ScenarioNMPC,
    SingleLayerEMPC,
    Target,
    TrackingMPC,
    TwoLayerRTO,
    TwoStepRTO,
)
from pymamodels.estimation import AdaptiveObserver
from pymamodels.modifiers import ExactGradients
from tests.builders import lag, ode


def exact(process, **terms):
    gradients = ExactGradients(Simulator(process, 30.0))
    return ModifierAdaptation(process, 30.0, modifiers=gradients, **terms)


ENDING = {
    "offset-free": lambda process, **terms: OffsetFreeEMPC(process, 1.0, modifiers=None, **terms),
    "single-layer": lambda process, **terms: SingleLayerEMPC(process, 1.0, modifiers=None, **terms),
    "tree": lambda process, **terms: ScenarioNMPC(process, 1.0, 12, **terms),
}
ENDLESS = {
    "periodic": lambda process, **terms: PeriodicMA(
        process, 1.0, period=2, modifiers=None, **terms
    ),
    "exact": exact,
    "safe": lambda process, **terms: ModifierAdaptation(process, 30.0, **terms),
    "two-step": lambda process, **terms: TwoStepRTO(process, 30.0, parameters=["k"], **terms),
}
TRACKING = {
    "tracking": lambda process, **terms: TrackingMPC(process, 1.0, setpoints={"x": 0.5}, **terms)
}
ECONOMIC = ENDING | ENDLESS
ALL = ECONOMIC | TRACKING


def run(name, process, steps=25, controller=None, **terms):
    controller = controller or ALL[name](process, **terms)
    plant = Simulator(process, controller.sample_time)
    return simulate(plant, controller, steps, reference=None).frame


def assert_ends_at(frame, place, name=""):
    # The learner keeps a margin, and goes on probing.
    assert frame["u"].tail(3).mean() == pytest.approx(place, abs=0.03 if name == "safe" else 3e-3)


@pytest.mark.parametrize("hard", [(), "x"])
@pytest.mark.parametrize("name", ALL)
def test_a_back_off_is_kept_from_a_soft_or_a_hard_limit(name, hard):
    controller = ALL[name](
        process := lag(limits={"x": (None, 0.4)}), back_off=0.1, hard_limits=hard
    )
    assert_ends_at(run(name, process, controller=controller), 0.3, name)
    variables = (each for layer in controller.layers for each in layer.component_objects(pyo.Var))
    assert any(each.local_name == "slack" and len(each) for each in variables) != bool(hard)


@pytest.mark.parametrize("name", ALL)
def test_a_move_limit_is_used_up_and_never_passed(name):
    moves = np.diff(run(name, lag(), 6, move_limits=0.05)["u"], prepend=0.0)
    assert np.abs(moves).max() == pytest.approx(0.05, abs=1e-4)


@pytest.mark.parametrize("name", sorted(ALL.keys() - {"periodic", "two-step"}))
def test_a_move_penalty_shortens_the_first_moves(name):
    steps = 4 if name == "safe" else 1  # Its first move is a trial.
    light, heavy = (
        run(name, lag(), steps, move_penalty=each)["u"].iloc[-1] for each in (0.01, 100)
    )
    assert abs(heavy) < light / 3


@pytest.mark.parametrize(
    ("setpoint", "place"), [(0.2, 0.35), (Band(None, 0.2), 0.35), (Band(0.2, 0.9), 0.5)]
)
@pytest.mark.parametrize("name", ECONOMIC)
def test_a_setpoint_is_weighed_against_the_economics(name, setpoint, place):
    """u² - u + (u - 0.2)² is least at 0.35."""
    frame = run(name, lag(), setpoints={"u": setpoint}, tracking_penalty=1.0)
    assert_ends_at(frame, place, name)


@pytest.mark.parametrize("name", ECONOMIC)
def test_a_scheduled_setpoint_is_followed(name):
    change = 25 * (1 if name in ENDING or name == "periodic" else 30)
    setpoints = {"x": {0: 0.2, change: 0.8}}
    frame = run(name, lag(), 45, setpoints=setpoints, tracking_penalty=1e3)
    assert_ends_at(frame[:12], 0.2, name)
    assert_ends_at(frame, 0.8, name)


def test_an_optimizer_above_a_tracker_keeps_the_plants_time():
    optimizer = ModifierAdaptation(lag(), setpoints={"x": {0: 0.2, 40: 0.8}}, tracking_penalty=1e3)
    frame = run("", lag(), 160, TwoLayerRTO(optimizer, TrackingMPC(lag(), 0.5)))
    assert frame["x"][:80].max() < 0.4
    assert_ends_at(frame, 0.8, "safe")


def test_each_batch_follows_its_recipe_from_the_start():
    recipe = {"setpoints": {"x": {0: 0.2, 4: 0.8}}, "tracking_penalty": 1e3, "batch_length": 8}
    first = run("", lag(), 8, controller := ScenarioNMPC(lag(), 1.0, **recipe))
    controller.start_batch()
    assert first["x"][[2, 6]].tolist() == pytest.approx([0.2, 0.8], abs=0.01)
    assert run("", lag(), 8, controller)["x"].to_numpy() == pytest.approx(first["x"], abs=1e-3)


@pytest.mark.parametrize("name", ENDING | TRACKING)
def test_a_plan_ends_within_its_terminal_limits(name):
    controller = ALL[name](lag(), terminal_limits={"x": (0.8, None)})
    controller.step({"x": 0.0})
    assert controller.plan()["x"].iloc[-1] == pytest.approx(0.8, abs=1e-3)


@pytest.mark.parametrize("name", sorted((ENDING | TRACKING).keys() - {"offset-free"}))
def test_a_heavy_terminal_cost_decides_where_a_plan_ends(name):
    controller = ALL[name](lag(), terminal_cost=lambda end: 1e6 * (end["x"] + 0.3) ** 2)
    controller.step({"x": 0.0})
    assert controller.plan()["x"].iloc[-1] == pytest.approx(-0.3, abs=1e-3)


@pytest.mark.parametrize("name", ENDING | TRACKING)
def test_the_inputs_stay_beyond_the_control_horizon(name):
    controller = ALL[name](lag(), control_horizon=2)
    controller.step({"x": 0.0})
    first, second, *later = controller.plan()["u"].dropna()
    assert abs(first - second) > 1e-4
    assert set(later) == {second}


def test_a_short_control_horizon_does_not_swing_against_the_probes_at_a_limit():
    process = lag(limits={"x": (None, 0.3)})
    frame = run("", process, 30, PeriodicMA(process, 1.0, period=4, control_horizon=1))
    assert frame["x"].tail(20).between(0.1, 0.301).all()


@pytest.mark.parametrize(("first", "place"), [("x", 1.0), ("y", 1.5)])
@pytest.mark.parametrize("name", sorted(ALL.keys() - {"safe"}))
def test_the_limit_of_the_first_rank_holds_when_both_cannot(name, first, place):
    process = ode(
        lambda u, x, y, k: {"x": k * u - x, "y": u - y},
        inputs={"u": (0, 2, 1.2)},
        states={"x": 1.2, "y": 1.2},
        constants={"k": 1.0},
        profit=lambda u, x, y, k: x,
        limits={"x": (None, 1.0), "y": (1.5, None)},
    )
    assert_ends_at(run(name, process, limit_ranks={first: 1}), place)


@pytest.mark.parametrize("name", ALL)
def test_an_inputs_bound_can_change_also_while_it_is_held(name):
    controller = ALL[name](lag())
    plant = Simulator(lag(), controller.sample_time)
    controller.hold_inputs({"u": 0.1})
    controller.set_limits({"u": (None, 0.3)})
    assert_ends_at(simulate(plant, controller, 3, reference=None).frame, 0.1)
    controller.hold_inputs({})
    assert_ends_at(simulate(plant, controller, 20, reference=None).frame, 0.3, name)
    controller.set_limits({"u": (None, 0.2)})
    assert_ends_at(simulate(plant, controller, 12, reference=None).frame, 0.2, name)


def heater(has_algebraic_duty):
    """Its duty u - x jumps with the input, and falls during a sample."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u, m.x = pyo.Var(m.t, bounds=(0, 2), initialize=0.0), pyo.Var(m.t, initialize=0.0)
    m.rise = DerivativeVar(m.x)
    if has_algebraic_duty:
        m.duty = pyo.Var(m.t, initialize=0.0)
        m.law = pyo.Constraint(
            m.t, rule=lambda m, t: pyo.sinh(m.duty[t]) == pyo.sinh(m.u[t] - m.x[t])
        )
    else:
        m.duty = pyo.Expression(m.t, rule=lambda m, t: m.u[t] - m.x[t])
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] == m.duty[t])
    m.most = pyo.Constraint(m.t, rule=lambda m, t: m.duty[t] <= 0.2)
    return Process(m, [m.u], [m.x])


@pytest.mark.parametrize("has_algebraic_duty", [False, True])
@pytest.mark.parametrize("kind", [TrackingMPC, ScenarioNMPC])
def test_a_limit_that_jumps_with_an_input_holds_just_after_each_move(kind, has_algebraic_duty):
    process = heater(has_algebraic_duty)
    frame = run("", process, 5, kind(process, 1.0, 5, setpoints={"x": 1.5}))
    assert (frame["u"] - frame["x"]).tolist() == pytest.approx([0.2] * 5, abs=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: exact(lag(), terminal_cost=sum), "terminal_cost: it has no meaning here"),
        (lambda: exact(lag(), barrier=0.1), "from one steady state to the next"),
        (lambda: ALL["periodic"](lag(), estimator=AdaptiveObserver()), "its own filter"),
        (lambda: Target(SampledModel(lag(), 1.0), move_limits=1), "steady state makes no moves"),
        (lambda: ALL["two-step"](lag(), move_penalty=1), "its filter slows the moves"),
        (lambda: ALL["tree"](lag(limits={"x": (0, 1)}), back_off=0.5), "leaves x no room"),
        (lambda: ALL["tree"](lag(), setpoints={"x": Band(1, 0)}), "cross at sample 0"),
        (lambda: ALL["tree"](lag(), setpoints={"x": (None, 1)}), r"pass Band\(None, 1\)"),
    ],
)
def test_a_term_without_a_meaning_is_refused_with_the_reason(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("name", ALL)
def test_a_misspelled_term_is_not_ignored(name):
    with pytest.raises(TypeError, match="move_limit'"):
        ALL[name](lag(), move_limit=0.1)
