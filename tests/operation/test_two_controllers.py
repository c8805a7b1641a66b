"""Only one controller writes to a plant, and another takes over when that one has ended."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier, Event

import pytest

from pymamodels import load_run
from pymamodels.flowsheets import cstr
from pymamodels.operation import operate, turn
from tests.operation.serving import serving


@pytest.fixture
def on_two_computers(monkeypatch):
    """They share no locks."""
    monkeypatch.setattr(turn.Turn, "_take_locks", lambda _: True)


def beating(dcs, values):
    return {sample: lambda x=x: dcs.set("heartbeat", x) for sample, x in values.items()}


def test_it_stands_by_while_a_heartbeat_runs_and_takes_over_along_the_ramp(dcs, scripted, caplog):
    dcs.set("heartbeat", 7)
    frame = dcs.operate(scripted(2.0), 8, events=beating(dcs, {0: 8, 2: 9}))
    assert frame["written"].tolist() == ["no"] * 6 + ["yes"] * 2
    assert all("another controller" in each for each in frame["message"][:6])
    assert dcs.writes == [
        ("q", 1.1),
        ("heartbeat", 107),
        ("q", pytest.approx(1.2)),
        ("heartbeat", 108),
    ]
    assert "Standing by" in caplog.text and "takes over" in caplog.text


def test_a_heartbeat_during_the_solve_stops_the_write(dcs, scripted):
    frame = dcs.operate(scripted(meanwhile=lambda: dcs.set("heartbeat", 101)), 1)
    assert (dcs.writes, "heartbeat is running" in frame["message"][0]) == ([], True)


def test_an_old_heartbeat_or_one_that_the_watchdog_clears_stops_nothing(dcs, scripted):
    dcs.set("heartbeat", 7, age=3600)
    frame = dcs.operate(scripted(), 3, events=beating(dcs, {0: 0, 1: 0}))
    assert frame["written"].tolist() == ["yes"] * 3


def test_a_restart_gives_way_to_the_controller_that_has_taken_over(dcs, scripted):
    dcs.operate(scripted(), 1)
    dcs.set("heartbeat", 102)
    assert dcs.operate(scripted(), 2)["written"].tolist() == ["yes", "no"]
    assert len(dcs.writes) == 2


def test_a_new_run_need_not_wait_for_one_that_has_ended_on_this_computer(dcs, scripted):
    dcs.operate(scripted(), 1)
    operate(scripted(1.05), dcs.connection(), dcs.folder / "second", write=True, steps=1)
    assert dcs.written() == [1.02, 1.05]
    dcs.tick()
    dcs.set("heartbeat", 102)  # The same value, from somebody else.
    operate(scripted(1.1), dcs.connection(), dcs.folder / "third", write=True, steps=1)
    assert dcs.written() == [1.02, 1.05]


def test_without_a_heartbeat_the_lock_keeps_a_second_one_out_until_the_first_ends(dcs, scripted):
    def second(steps):
        connection = dcs.connection(handshake={"heartbeat": None})
        operate(scripted(0.9), connection, dcs.folder / "second", write=True, steps=steps)

    dcs.operate(scripted(), 2, events={0: lambda: second(1)}, handshake={"heartbeat": None})
    assert dcs.written() == [1.02, 1.02]
    second(3)
    frame = load_run(dcs.folder / "second").frame
    assert "on this computer" in frame["message"][0]
    assert frame["written"].tolist() == ["no", "no", "yes"]


def test_a_controller_of_other_inputs_is_no_rival(dcs, scripted):
    def second():
        own = dcs.connection(tags={"q": "ns=1;s=q32"}, handshake={"heartbeat": "ns=1;s=toggle"})
        operate(scripted(), own, dcs.folder / "second", write=True, steps=1)

    dcs.operate(scripted(), 1, events={0: second})
    assert len(dcs.written()) == len(dcs.written("q32")) == 1


def test_of_two_computers_that_start_at_once_the_slower_gives_way(dcs, scripted, on_two_computers):
    both, has_written, connection = Barrier(2), Event(), dcs.connection()
    ticking = Barrier(2, lambda: (has_written.clear(), dcs.tick()))

    def run(name, controller, before_the_tick):
        def on_step(_):
            before_the_tick()
            ticking.wait(60)

        operate(controller, connection, dcs.folder / name, write=True, steps=5, on_step=on_step)

    quick = scripted(1.02, lambda: both.wait(60))
    slow = scripted(0.98, lambda: (both.wait(60), has_written.wait(60)))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, "ab", [quick, slow], [has_written.set, lambda: None]))
    assert dcs.written() == [1.02] * 5


@pytest.mark.slow
def test_in_lockstep_the_second_moves_the_plant_on_after_the_first_is_killed(tmp_path, scripted):
    with serving(cstr.STUDY.build_plant(), tmp_path / "p", lockstep=True, speed=15) as connection:
        words = ["operate", "cstr", connection, "--write", "--out", tmp_path / "first"]
        command = [sys.executable, "-u", "-m", "pymamodels", *words]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as first:
            stop, written = Event(), []

            def on_step(row):
                written.append(row["written"])
                if len(written) == 4:
                    first.kill()
                if written.count("yes") == 2:
                    stop.set()

            try:
                first.stdout.readline()
                options = {"write": True, "on_step": on_step, "stop": stop}
                operate(scripted(), connection, tmp_path / "second", **options)
            finally:
                first.kill()
    assert (written[:4], written[-2:]) == (["no"] * 4, ["yes"] * 2)
