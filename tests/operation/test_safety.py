import math
import time

import numpy as np
import pytest

from pymamodels import InputError
from pymamodels.controllers import OffsetFreeEMPC
from pymamodels.flowsheets import cstr
from pymamodels.operation import operate
from pymamodels.operation.guard import Guard
from pymamodels.operation.settings import Limits
from pymamodels.operation.tags import Tags


def test_by_default_nothing_at_all_is_written(dcs, scripted):
    rows = []
    operate(scripted(1.5), dcs.connection(), dcs.folder / "run", steps=1, on_step=rows.append)
    assert dcs.writes == []
    assert [(row["q"], row["q_advised"], row["written"]) for row in rows] == [(1.0, 1.5, "no")]


def test_the_heartbeat_follows_each_move(dcs, scripted):
    dcs.operate(scripted(), 2)
    assert dcs.writes == [("q", 1.02), ("heartbeat", 101), ("q", 1.02), ("heartbeat", 102)]


def test_a_boolean_heartbeat_toggles(dcs, scripted):
    dcs.operate(scripted(), 3, handshake={"heartbeat": "ns=1;s=toggle"})
    assert dcs.written("toggle") == [True, False, True]


def test_inputs_are_taken_over_along_a_ramp_and_again_after_an_operators_change(dcs, scripted):
    controller = scripted(1.25)
    events = {2: lambda: setattr(controller, "aim", 0.5), 3: lambda: dcs.set("q", 1.5)}
    frame = dcs.operate(controller, 6, events=events)
    assert dcs.written() == pytest.approx([1.1, 1.2, 1.25, 0.5, 1.4, 1.3])
    assert frame["q"].tolist() == dcs.written()


def test_the_files_limits_hold_on_top_of_the_controllers(dcs, scripted):
    dcs.operate(scripted(9.0, move_limits=0.3), 3, limits={"q.upper": 1.45, "q.move": 0.2})
    assert dcs.written() == pytest.approx([1.2, 1.4, 1.45])


def test_single_precision_does_not_round_across_a_bound(dcs, scripted):
    dcs.operate(scripted(2.0, move_limits=1), 2, tags={"q": "ns=1;s=q32"}, limits={"q.upper": 1.2})
    assert len(dcs.written("q32")) == 2
    assert all(1.2 - 1e-6 < value <= 1.2 for value in dcs.written("q32"))


def test_whatever_the_advice_the_guard_lets_only_safe_values_through(scripted):
    guard = Guard(scripted(move_limits=0.1), {"q": Limits(lower=0.3, upper=1.2)})
    draw, passed = np.random.default_rng(0), 0
    odd = [math.nan, math.inf, -math.inf, 0.3, 1.2]
    for _ in range(2000):
        advice, present = draw.choice([*odd, *draw.uniform(0, 1.5, 20)], (2, 1))
        target = guard.limit(advice, present, [draw.random() < 0.5])
        if guard.objection(target, present) is None:
            passed += 1
            assert 0.3 <= target[0] <= 1.2
            assert abs(target[0] - present[0]) <= 0.1 + 1e-15
    assert passed > 1000


def test_an_input_far_outside_its_bounds_is_left_to_the_operator(dcs, scripted):
    dcs.set("q", 3.0)
    frame = dcs.operate(scripted(move_limits=0.1), 1)
    assert dcs.written() == []
    assert "outside its bounds" in frame["message"][0]


@pytest.mark.parametrize(
    ("reading", "cause"),
    [
        ({"value": 9.0, "quality": "BadSensorFailure"}, "BadSensorFailure"),
        ({"value": 9.0, "quality": "UncertainLastUsableValue"}, "Uncertain"),
        ({"value": 9.0, "age": 3600}, "stale"),
        ({"value": math.inf}, "not a number"),
    ],
)
def test_a_bad_or_stale_reading_is_missing(dcs, scripted, reading, cause):
    dcs.set("c_A", **reading)
    frame = dcs.operate(controller := scripted(), 1)
    np.testing.assert_array_equal(controller.readings[0].outputs, [np.nan, 0.25])
    assert f"c_A is missing ({cause}" in frame["message"][0]


def test_an_old_setpoint_is_not_stale_nor_is_a_tag_with_its_own_age(dcs, scripted):
    dcs.set("q", 1.0, age=1e6)
    dcs.set("c_A", 0.5, age=1e6)
    frame = dcs.operate(scripted(), 1, timing={"max_age": None, "max_age.c_A": math.inf})
    assert frame.loc[0, ["c_A", "written"]].tolist() == [0.5, "yes"]


@pytest.mark.parametrize("names", [["q"], ["c_A", "c_B"], ["permit"]])
def test_nothing_moves_without_the_inputs_any_output_or_the_permit(dcs, scripted, names):
    for name in names:
        dcs.set(name, True if name == "permit" else 1.0, "BadCommunicationError")
    frame = dcs.operate(scripted(), 1)
    assert dcs.writes == [("heartbeat", 101)]
    assert "Not written" in frame["message"][0]


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (lambda dcs: dcs.set("permit", False), "permit is off"),
        (lambda dcs: dcs.set("q", 0.2), "out of reach"),
        (lambda dcs: dcs.tick(), "sample was over"),
    ],
)
def test_what_happens_during_the_solve_stops_the_write(dcs, scripted, event, cause):
    frame = dcs.operate(scripted(meanwhile=lambda: event(dcs), move_limits=0.1), 1)
    assert dcs.written() == []
    assert frame["written"][0] == "no"
    assert cause in frame["message"][0]


def test_a_write_that_runs_into_the_next_sample_is_that_samples_only_move(
    dcs, scripted, monkeypatch
):
    def slow_write(tags, *arguments):
        monkeypatch.undo()
        dcs.tick()
        return tags.write(*arguments)

    monkeypatch.setattr(Tags, "write", slow_write)
    assert dcs.operate(scripted(), 3)["status"].tolist() == ["ok", "missed", "ok"]
    assert dcs.written("heartbeat") == [103]


def test_a_refused_write_is_recorded_and_stops_the_heartbeat(dcs, scripted):
    frame = dcs.operate(scripted(), 2, events={0: lambda: dcs.nodes["q"].set_writable(False)})
    assert frame["written"].tolist() == ["yes", "no"]
    assert "refused q" in frame["message"][1]
    assert dcs.written("heartbeat") == [101]


def test_a_solve_that_overruns_its_deadline_falls_back(dcs):
    controller = OffsetFreeEMPC(cstr.model(), 0.25, 4)
    frame = dcs.operate(controller, 2, timing={"deadline": 1e-6})
    assert frame["status"].tolist() == ["held", "held"]
    assert dcs.written() == [1.0, 1.0]
    assert controller.time_limit is None


def test_on_the_wall_clock_a_late_move_is_dropped_and_its_samples_are_missed(dcs, scripted):
    def stall_once():
        if len(controller.readings) == 1:
            time.sleep(1.0)

    controller, started = scripted(meanwhile=stall_once), time.monotonic()
    frame = dcs.operate(controller, 7, handshake={"sample": None}, timing={"period": 0.4})
    assert time.monotonic() - started >= 6 * 0.4
    assert frame["time"].tolist() == [0.25 * sample for sample in range(7)]
    assert frame["written"][0] == "no"
    assert frame["status"][1:3].tolist() == ["missed", "missed"]
    assert len(dcs.written()) == (frame["written"] == "yes").sum() > 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tags": {"c_B": None}}, "none for c_B"),
        ({"tags": {"c_b": "ns=1;s=c_B"}}, "'c_b' is unknown"),
        ({"tags": {"c_B": "ns=1;s=typo"}}, "no variable 'ns=1;s=typo'"),
        ({"tags": {"c_B": "i=85"}}, "no variable 'i=85'"),
        ({"tags": {"c_B": "nsu=urn:other;s=c_B"}}, "no namespace 'urn:other'"),
        ({"tags": {"c_B": "ns=1;s=label"}}, "holds a String"),
        ({"tags": {"q": "ns=1;s=c_A", "c_A": "ns=1;s=q"}}, "may not write"),
        ({"handshake": {"heartbeat": "ns=1;s=q"}}, "shares"),
        ({"limits": {"Q.move": 0.1}}, "'Q' is unknown"),
        ({"limits": {"q.lower": 5}}, "leave nothing"),
    ],
)
def test_a_wrong_tag_is_refused_before_anything_is_written(dcs, scripted, changes, message):
    with pytest.raises(InputError, match=message):
        dcs.operate(scripted(), 1, **changes)
    assert dcs.writes == []
    assert not (dcs.folder / "run" / "history.csv").exists()


def test_the_ramp_ends_at_a_bound_that_the_advice_is_beyond(dcs, scripted):
    controller = scripted(aim=2.0)
    events = {2: lambda: setattr(controller, "aim", 0.5)}
    limits = {"q.upper": 1.15, "q.start_move": 0.1}
    frame = dcs.operate(controller, 4, events=events, limits=limits)
    assert dcs.written() == pytest.approx([1.1, 1.15, 1.15, 0.5])
    assert frame["q_advised"].tolist() == dcs.written()


def test_an_input_in_manual_is_not_written_and_comes_back_without_a_bump(dcs, scripted):
    def to_manual():
        dcs.set("mode", "MAN")
        dcs.set("q", 0.5)

    events = {0: to_manual, 2: lambda: dcs.set("mode", "CAS")}
    modes = {"modes": {"q": "ns=1;s=mode"}, "automatic": {"q": "CAS"}}
    frame = dcs.operate(scripted(), 4, events=events, **modes)
    assert dcs.written() == pytest.approx([1.02, 0.6])
    assert frame["q"].tolist() == pytest.approx([1.02, 0.5, 0.5, 0.6])
