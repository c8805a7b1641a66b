"""Bad sensors, inputs in manual, actuators that do not answer, and limits that change."""

from functools import partial
from itertools import pairwise

import numpy as np
import pytest

from pymamodels import Band, InputError, ReadingChecks, Simulator, simulate
from pymamodels.controllers import (
    OffsetFreeEMPC,
    PeriodicMA,
    ScenarioNMPC,
    SingleLayerEMPC,
    TrackingMPC,
)
from pymamodels.estimation.estimator import Reading
from pymamodels.flowsheets import cstr
from pymamodels.stages.sampled import SampledModel
from pymamodels.supervision.actuators import Actuators
from tests.builders import lag, ode

FAULTS = {
    "fill value": lambda value, last: -9999.0,
    "zero": lambda value, last: 0.0,
    "frozen": lambda value, last: last,
}


def faulty_run(fault, steps=50, start=30, **settings):
    plant = Simulator(cstr.plant(), 0.25, noise=1e-3)
    controller, moves, last = OffsetFreeEMPC(cstr.model(), 0.25, **settings), [], None
    for step in range(steps):
        read = plant.measure()
        last = read["c_B"] if step < start else last
        read["c_B"] = last if step < start else fault(read["c_B"], last)
        moves.append(controller.step(read))
        plant.step(moves[-1].inputs)
    return moves


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_reading_is_named_and_acts_like_a_missing_one(fault):
    moves, missing = faulty_run(FAULTS[fault]), faulty_run(lambda *_: np.nan)
    assert not any(move.message for move in moves[:30])
    assert "c_B" in moves[-1].message
    flows = [[move.inputs["q"] for move in run] for run in (moves, missing)]
    assert flows[0] == pytest.approx(flows[1], abs=1e-6)


def test_without_checks_a_fill_value_is_believed():
    assert faulty_run(FAULTS["fill value"], 35, checks=None)[-1].inputs["q"] < 0.1


def test_a_spike_is_set_aside_and_a_lasting_jump_is_soon_believed():
    moves = faulty_run(lambda value, last: value + 0.2, 40)
    doubted = ["c_B" in move.message for move in moves[30:]]
    assert doubted[0] and not any(doubted[5:])


def test_an_analyzer_that_holds_its_value_raises_no_alarm():
    plant = Simulator(cstr.plant(), 0.25, noise=1e-3)
    controller, held = OffsetFreeEMPC(cstr.model(), 0.25), None
    for step in range(80):
        read = plant.measure()
        held = read["c_B"] if step % 6 == 0 else held
        plant.step(controller.step(read | {"c_B": held}).inputs)
        assert not controller.explain().set_aside


def doubts(readings, inputs=0.5, expected=1e-4):
    """By sample, what is said of each reading of a lag that is not used. Its scale is 1."""
    checks, found = ReadingChecks().attach(SampledModel(unit_lag(), 0.25)), {}
    for step, (value, applied) in enumerate(np.broadcast(readings, inputs)):
        used = checks.screen_outputs(
            np.array([value]), np.array([applied]), lambda: np.array([expected])
        )
        if np.isnan(used[0]):
            found[step] = checks.set_aside.get("x", "")
    return found


def unit_lag():
    return ode(
        lambda u, x: {"x": u - x},
        inputs={"u": (0, 1, 0.5)},
        states={"x": 0.5},
        profit=lambda u, x: x,
    )


def noise(size, samples):
    return size * np.random.default_rng(0).standard_normal(samples)


@pytest.mark.parametrize("onset", [16, 60])
def test_a_noisy_reading_that_freezes_on_a_ramp_is_never_used_and_soon_named(onset):
    readings = 0.2 + 0.003 * np.arange(90) + noise(1e-3, 90)
    readings[onset:] = readings[onset - 1]
    found = doubts(readings)
    assert list(found) == list(range(onset, 90))
    assert "is frozen" in found[onset + 15]


def test_a_coarse_sensor_that_comes_to_rest_is_not_frozen():
    swings = 0.5 + 0.2 * 0.8 ** np.arange(300) * (-1) ** np.arange(300)
    found = doubts(np.round(swings, 2))
    assert not any(found.values())
    assert len(found) <= 20


def test_the_first_result_of_an_analyzer_may_show_all_moves_since_the_start():
    assert not doubts(np.repeat([0.2, 0.7], 30), inputs=np.linspace(0.2, 0.22, 60))


def test_inputs_that_chatter_excuse_no_spike():
    sides = (-1) ** np.arange(90)
    readings = 0.5 + 0.02 * sides + noise(1e-3, 90) + 0.35 * (1 - 0.8 ** np.arange(90))
    readings[60::5] += 0.5
    assert list(doubts(readings, 0.5 + 0.2 * sides, expected=0.04)) == list(range(60, 90, 5))


def test_a_spike_that_was_believed_does_not_excuse_the_next():
    readings, inputs = 0.5 + noise(1e-3, 70), np.where(np.arange(70) < 20, 0.3, 0.6)
    readings[20::10] += 0.4
    assert list(doubts(readings, inputs)) == [30, 40, 50, 60]


def test_optimizing_stops_when_a_limit_has_long_been_unread():
    controller = OffsetFreeEMPC(lag(limits={"x": (None, 0.3)}), 0.5, checks=ReadingChecks(outage=5))
    simulate(Simulator(lag(), 0.5), controller, 5)
    statuses = [controller.step({"x": None}).status for _ in range(8)]
    assert statuses[-1] == "blind" != statuses[0]
    assert controller.step({"x": 0.3}).status != "blind"


def two_pumps():
    return ode(
        lambda a, b, x: {"x": a + b - x},
        inputs={"a": (0, 2, 0.2), "b": (0, 2, 0.2)},
        states={"x": 0.4},
        profit=lambda a, b, x: 4 * x - a**2 - b**2,
        limits={"x": (None, 2.0)},
    )


DYNAMIC = {
    "offset-free": lambda model: OffsetFreeEMPC(model, 0.5, modifiers=None),
    "single-layer": lambda model: SingleLayerEMPC(model, 0.5, modifiers=None),
    "periodic": lambda model: PeriodicMA(model, 0.5, period=2, modifiers=None),
    "tree": lambda model: ScenarioNMPC(model, 0.5),
    "tracking": lambda model: TrackingMPC(model, 0.5, setpoints={"x": 3.0}),
}


@pytest.mark.parametrize("name", DYNAMIC)
def test_the_other_input_takes_over_from_one_in_manual_and_a_limit_can_change(name):
    plant, controller = Simulator(two_pumps(), 0.5), DYNAMIC[name](two_pumps())
    for _ in range(60):
        plant.step(controller.step(plant.measure() | {"a": 0.5}, manual=["a"]).inputs)
    assert plant.inputs == pytest.approx({"a": 0.5, "b": 1.5}, abs=0.01)
    controller.set_limits({"x": (None, 1.0)})
    simulate(plant, controller, 60, reference=None)
    assert plant.states["x"] == pytest.approx(1.0, abs=0.01)


def test_an_input_that_the_plant_does_not_answer_is_not_wound_up():
    """The valve sticks on the way to the optimum, since at rest no move would show it."""
    plant = Simulator(cstr.plant(), 0.25, noise=1e-3)
    controller, asked, moves = SingleLayerEMPC(cstr.model(), 0.25), plant.inputs, []
    for step in range(70):
        moves.append(controller.step(plant.measure() | asked))
        asked = moves[-1].inputs
        plant.step(asked if step < 12 else plant.inputs)
    assert max(move.inputs["q"] for move in moves) < 1.9
    assert "q gets no answer" in moves[-1].message


def test_inputs_whose_moves_hide_each_other_seldom_cost_a_solve(monkeypatch):
    model, solves = SampledModel(two_pumps(), 0.5), []
    actuators, steady = Actuators(model), model.steady
    monkeypatch.setattr(model, "steady", lambda at: solves.append(at) or steady(at))
    for step in range(100):
        inputs, none = np.full(2, 1 + 0.8 * np.sin(step / 15)), np.empty(0)
        actuators.watch(Reading(step, 2 * inputs[:1], inputs, none, none), (), [1e-3])
    assert not actuators.faults
    assert 0 < len(solves) < 15


@pytest.mark.parametrize(("last_move", "is_frozen"), [(0.0, False), (0.1, True)])
def test_a_settled_reading_that_repeats_is_frozen_only_if_the_inputs_moved(last_move, is_frozen):
    """Its changes from one probe to the next look like noise."""
    checks = ReadingChecks().attach(SampledModel(lag(), 30.0), is_at_rest=True)
    places = np.random.default_rng(0).uniform(0.4, 0.6, 30)
    for before, place in pairwise([0.5, *places]):
        checks.screen_outputs(
            np.array([place]), np.array([place]), partial(np.array, [place - before])
        )
    for _ in range(12):
        checks.screen_outputs(places[-1:].copy(), places[-1:], partial(np.array, [last_move]))
    assert ("frozen" in checks.set_aside.get("x", "")) == is_frozen


def test_a_setpoint_is_seen_coming_and_a_band_is_only_entered():
    tracker = TrackingMPC(lag(), 0.5, setpoints={"x": {0: 0.0, 10: 1.0}})
    assert simulate(Simulator(lag(), 0.5), tracker, 21).frame["x"][20] > 0.4
    tracker = TrackingMPC(lag(), 0.5, setpoints={"x": Band(0.4, 0.6)})
    frame = simulate(Simulator(lag(), 0.5), tracker, 40).frame
    assert frame["x"].iloc[-1] == pytest.approx(0.41, abs=0.012)


def test_an_oversized_horizon_is_refused_with_the_way_out():
    with pytest.raises(InputError, match="horizon.*Collocation"):
        OffsetFreeEMPC(cstr.model(), 0.25, horizon=10**7)
