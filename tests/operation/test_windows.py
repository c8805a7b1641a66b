"""A run under Windows' rules, which are emulated."""

import signal
import time
from threading import Event

import pytest

from pymamodels import InputError, load_run
from pymamodels.operation import operate
from pymamodels.operation.tags import Tags
from pymamodels.stopping import stop_on_signals
from tests.windows import HeldFiles, press_ctrl_c

FILES = ["history.csv", "checkpoint.json"]


@pytest.mark.parametrize("names", [FILES, [*FILES, "checkpoint.new.json"]])
def test_held_files_stop_no_move_and_lose_no_row(dcs, scripted, monkeypatch, names):
    held = HeldFiles(monkeypatch)
    events = {0: lambda: held.names.update(names), 2: held.names.clear}
    dcs.operate(scripted(2, move_limits=0.1), 1, events=events)
    frame = dcs.operate(scripted(2, move_limits=0.1), 4, events=events)
    assert held.refusals
    assert frame["q"].tolist() == dcs.written() == pytest.approx([1.1, 1.2, 1.3, 1.4])
    assert (dcs.folder / "run" / "history.csv").read_bytes().count(b",yes,") == 4
    assert not [*dcs.folder.glob("run/*.waiting"), *dcs.folder.glob("run/*.new.*")]


def test_a_run_that_ends_with_its_files_held_goes_on_from_its_last_sample(
    dcs, scripted, monkeypatch
):
    held = HeldFiles(monkeypatch)
    assert len(dcs.operate(scripted(), 3, events={0: lambda: held.names.update(FILES)})) == 3
    held.names.clear()
    dcs.operate(controller := scripted(), 4)
    assert [reading.step for reading in controller.readings] == [3]
    assert (dcs.folder / "run" / "history.csv").read_bytes().count(b",yes,") == 4


def run_until_signal(dcs, controller, on_step=None, **changes):
    with stop_on_signals() as stop:
        options = {"write": True, "steps": 2, "on_step": on_step, "stop": stop}
        operate(controller, dcs.connection(**changes), dcs.folder / "run", **options)
    assert stop.is_set()
    return load_run(dcs.folder / "run").frame


def test_ctrl_c_ends_the_wait_for_the_next_sample(dcs, scripted):
    hourly = {"handshake": {"sample": None}, "timing": {"period": 3600}}
    frame = run_until_signal(dcs, scripted(), lambda _: press_ctrl_c(after=0.1), **hourly)
    assert len(frame) == len(dcs.written()) == 1


def test_ctrl_c_ends_a_solve_and_a_restart_takes_its_sample_up_again(dcs, scripted):
    def solve_for_ever():
        press_ctrl_c()
        while True:
            time.sleep(0.01)

    assert run_until_signal(dcs, scripted(meanwhile=solve_for_ever)).empty
    assert dcs.writes == []
    assert dcs.operate(scripted(), 1)["written"].tolist() == ["yes"]


def test_ctrl_c_during_a_write_lets_it_be_recorded(dcs, scripted, monkeypatch):
    def write(tags, *arguments):
        monkeypatch.undo()
        receipt = tags.write(*arguments)
        signal.raise_signal(signal.SIGINT)
        return receipt

    monkeypatch.setattr(Tags, "write", write)
    assert run_until_signal(dcs, scripted())["written"].tolist() in (["yes"], ["unknown"])
    assert dcs.written() == [1.02]


def test_ctrl_c_ends_the_wait_for_a_server_that_hangs(dcs, scripted):
    released = Event()

    def hang(_):
        dcs.server.tloop.loop.call_soon_threadsafe(released.wait)
        press_ctrl_c(after=0.1)

    try:
        assert len(run_until_signal(dcs, scripted(), hang, server={"timeout": 3600})) == 1
    finally:
        released.set()


def test_no_move_is_written_once_stop_is_set(dcs, scripted):
    stop, rows = Event(), []
    options = {"write": True, "stop": stop, "on_step": rows.append}
    operate(scripted(meanwhile=stop.set), dcs.connection(), dcs.folder / "run", **options)
    assert dcs.writes == []
    assert [(row["written"], "stopped" in row["message"]) for row in rows] == [("no", True)]


def test_rows_that_reach_no_file_end_the_run_with_an_error(dcs, scripted, monkeypatch):
    held = HeldFiles(monkeypatch)

    def make_read_only():
        size = (dcs.folder / "run" / "history.csv").stat().st_size
        held.names.update(["history.csv", f"history.csv.{size}.waiting"])

    with pytest.raises(InputError, match=r"history\.csv: cannot write there"):
        dcs.operate(scripted(), 2, events={0: make_read_only})


def test_on_a_full_disk_the_checkpoint_is_named_and_no_move_follows(dcs, scripted, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    events = {0: lambda: monkeypatch.setattr("os.fsync", full_disk)}
    with pytest.raises(InputError, match=r"checkpoint\.json: cannot write there \(No space"):
        dcs.operate(scripted(), 2, events=events)
    assert len(dcs.written()) == 1
