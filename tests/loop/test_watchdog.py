"""A loop that does harm says so and goes back, but not to a point that has become unsafe."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels import Controller, Decision, SampledModel, Simulator, simulate
from pymamodels.controllers import Target
from pymamodels.solver import BlockSolver
from tests.builders import lag, ode


class Scripted(Controller):
    """It stands in for a learner, and asks for the inputs that a function of the step gives."""

    remembered = ("target",)

    def __init__(self, process, script, sample_time=0.25, at_rest=False, **terms):
        self.reads_settled_points, self.script = at_rest, script
        super().__init__(SampledModel(process, sample_time), checks=None)
        self.target = Target(self.model, **terms)
        BlockSolver(self.target, "ipopt_casadi")
        self.watch_over(self.target, terms, goes_back=True)

    def decide(self, reading):
        return Decision(np.atleast_2d(self.script(reading.step)).astype(float))


def misled(goal, after=8):
    return lambda step: 0.5 if step < after else goal


def moves_at_rest(controller, points, output=lambda u, _: u):
    moves, u = [], controller.inputs[0]
    for point in range(points):
        moves.append(controller.step({"x": output(u, point)}))
        u = moves[-1].inputs["u"]
    return moves


def retreats(moves):
    return [move for move in moves if "go back" in move.message]


def run(plant, controller, steps, **settings):
    plant = Simulator(plant, controller.sample_time, **settings)
    return simulate(plant, controller, steps, reference=None).frame


def test_a_lasting_loss_sends_the_plant_back_to_its_best_point_for_longer_each_time():
    moves = moves_at_rest(Scripted(lag(), misled(-0.8), at_rest=True), 24)
    assert "profit stays worse than at the start, by 1.44" in retreats(moves)[0].message
    assert {move.inputs["u"] for move in retreats(moves)} == {0.5}
    marks = "".join("r" if move.status == "retreating" else "." for move in moves)
    assert marks == "." * 10 + "rrr..rrrrrr..r"


def test_a_small_loss_is_reported_long_before_it_has_used_up_the_budget():
    moves = moves_at_rest(Scripted(lag(), lambda _: -0.15, at_rest=True), 6)
    assert "stays worse" in moves[-1].message
    assert not retreats(moves)


def test_a_limit_that_stays_broken_sends_the_plant_back_inside():
    controller = Scripted(lag(limits={"x": (None, 0.6)}), misled(0.9), at_rest=True)
    first, second, *_ = retreats(moves_at_rest(controller, 20))
    assert "limit on x stays broken" in first.message
    assert (first.status, second.status, first.inputs["u"]) == ("violating", "retreating", 0.5)


def test_a_plant_that_earns_less_everywhere_has_changed_and_is_optimized_on():
    controller = Scripted(lag(), lambda _: 0.5, at_rest=True)
    moves = moves_at_rest(controller, 30, lambda u, k: u if k < 12 else u - 2)
    assert any("has changed" in move.message for move in moves)
    assert len(retreats(moves)) == 2
    assert (moves[-1].inputs["u"], moves[-1].message) == (0.5, "")


def test_no_retreat_goes_to_a_point_that_has_drifted_beyond_a_limit():
    process = lag(limits={"x": (None, 0.4)})
    controller = Scripted(process, lambda k: 0.35 - 0.02 * k, at_rest=True)
    moves = moves_at_rest(controller, 70, lambda u, k: u + 0.02 * k)
    assert "No earlier point seems safe" in moves[-1].message
    assert not retreats(moves)


def test_five_inputs_with_wrong_signs_go_back_before_a_noisy_cost_has_doubled():
    def process(gain):
        return ode(
            lambda spend, **u: {"spend": (170 + gain * sum(u.values()) - spend) / 3},
            inputs=dict.fromkeys("abcde", (-1, 1, 0.0)),
            states={"spend": 170.0},
            profit=lambda spend, **_: -spend,
        )

    controller = Scripted(process(-4), lambda k: np.full(5, min(k / 40, 1)), sample_time=1.0)
    frame = run(process(34), controller, 50, noise=15.0)
    assert "retreating" in set(frame["status"][:26])
    assert frame["spend"].max() < 270
    assert frame["spend"][30:].min() < 190


def test_a_plant_that_is_washing_out_goes_back_to_where_it_has_rested():
    def chemostat(fastest):
        return ode(
            lambda d, x: {"x": (fastest * (1 - x) / (1.1 - x) - d) * x},
            inputs={"d": (0.1, 1.2, 0.3)},
            states={"x": 1 - 0.03 / (fastest - 0.3)},
            profit=lambda d, x: d * x,
        )

    controller = Scripted(chemostat(1.6), lambda k: 0.5 if k < 30 else 1.1, sample_time=0.5)
    frame = run(chemostat(0.8), controller, 110)
    back = frame[frame["status"] == "retreating"]
    assert back["d"].iloc[0] == pytest.approx(0.5)
    assert back["x"].iloc[-1] == pytest.approx(1 - 0.05 / 0.3, abs=0.01)
    assert not frame["message"].str.contains("has changed").any()


@pytest.mark.parametrize(("guess", "start"), [(-3.0, 0.0), (3.0, 0.0), (3.0, 3.0), (-3.0, -3.0)])
def test_neither_a_poor_initial_value_nor_a_start_up_is_a_loss(guess, start):
    model = ode(
        lambda u, x: {"x": u - x},
        inputs={"u": (-2, 2, 0.0)},
        states={"x": guess},
        profit=lambda u, x: x - u**2,
    )
    frame = run(lag(), Scripted(model, lambda _: 0.1), 40, start={"x": start})
    assert set(frame["message"]) == {""}


def fed(**roles):
    return ode(
        lambda u, x, w: {"x": u + w - x},
        inputs={"u": (-2, 2, 0.0)},
        states={"x": 0.0},
        profit=lambda u, x, w: x - u**2,
        **roles,
    )


def test_a_noisy_measured_disturbance_around_zero_leaves_it_on():
    process, gusts = fed(disturbances={"w": 0.0}), np.random.default_rng(0).normal(0, 0.1, 60)
    frame = run(process, Scripted(process, misled(-1.0, 24)), 50, disturbances={"w": list(gusts)})
    assert frame["u"][frame["status"] == "retreating"].iloc[0] == pytest.approx(0.5)


def test_a_good_point_is_left_alone_under_a_wandering_disturbance_and_probes():
    generator, gusts = np.random.default_rng(1), [0.0]
    for _ in range(600):
        gusts.append(0.97 * gusts[-1] + 0.05 * generator.standard_normal())
    process = fed(constants={"w": 0.0})
    controller = Scripted(process, lambda k: 0.5 + 0.1 * (-1) ** (k // 16))
    frame = run(process, controller, 600, noise=0.02, parameters={"w": gusts})
    assert set(frame["status"]) == {"ok"}


@pytest.mark.parametrize(("goal", "goes_back"), [(-0.8, False), (1.5, True)])
def test_a_setpoint_counts_in_what_a_point_is_worth(goal, goes_back):
    controller = Scripted(lag(), lambda _: goal, at_rest=True, setpoints={"x": -1.5})
    assert bool(retreats(moves_at_rest(controller, 12))) == goes_back


@pytest.mark.parametrize("on", ["u", "x"])
@pytest.mark.parametrize(("highest", "goes_back"), [(1.0, True), (-0.8, False)])
def test_with_a_users_constraint_it_goes_back_only_to_a_point_that_keeps_it(on, highest, goes_back):
    controller = Scripted(lag(), lambda _: -0.8, at_rest=True)
    controller.target.mine = pyo.Constraint(expr=controller.target.at(on) <= highest)
    assert bool(retreats(moves_at_rest(controller, 12))) == goes_back


def test_with_a_users_objective_it_reports_and_says_why_it_does_not_act():
    controller = Scripted(lag(), lambda _: -0.8, at_rest=True)
    controller.target.add_penalty(9 * controller.target.at("u"))
    last = moves_at_rest(controller, 12)[-1]
    assert last.status == "ok"
    assert "stays worse" in last.message
    assert "the objective holds a cost of yours" in last.message
