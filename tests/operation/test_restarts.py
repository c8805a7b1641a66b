import numpy as np
import pytest

from pymamodels import InputError, load_checkpoint, replay
from pymamodels.operation.journal import Journal
from pymamodels.operation.tags import Tags


class Crash(BaseException):
    pass


def crash(monkeypatch, owner, method):
    """Die at the next call of `method`, before it has done anything."""

    def die(*_):
        monkeypatch.undo()
        raise Crash

    monkeypatch.setattr(owner, method, die)


POINTS = [(Journal, "save"), (Tags, "write"), (Tags, "beat"), (Journal, "finish")]


@pytest.mark.parametrize("point", POINTS, ids=[method for _, method in POINTS])
def test_a_crash_anywhere_in_a_sample_loses_no_row_and_makes_no_second_move(
    dcs, scripted, monkeypatch, point
):
    with pytest.raises(Crash):
        dcs.operate(scripted(2, move_limits=0.1), 4, events={1: lambda: crash(monkeypatch, *point)})
    frame = dcs.operate(scripted(2, move_limits=0.1), 4)
    assert frame["time"].tolist() == [0, 0.25, 0.5, 0.75]
    assert frame["q"].tolist() == sorted(set(dcs.written())) == pytest.approx([1.1, 1.2, 1.3, 1.4])
    assert set(frame["written"]) == {"yes"}


@pytest.mark.parametrize(("method", "written"), [("write", "no"), ("beat", "yes")])
def test_after_its_sample_a_pending_move_is_only_recorded(
    dcs, scripted, monkeypatch, method, written
):
    crash(monkeypatch, Tags, method)
    with pytest.raises(Crash):
        dcs.operate(scripted(), 1)
    dcs.tick()
    before = list(dcs.writes)
    assert dcs.operate(scripted(), 1)["written"].tolist() == [written]
    assert dcs.writes == before


def test_an_advisory_restart_does_not_write_a_pending_move(dcs, scripted, monkeypatch):
    crash(monkeypatch, Tags, "write")
    with pytest.raises(Crash):
        dcs.operate(scripted(), 1)
    assert dcs.operate(scripted(), 2, write=False)["written"].tolist() == ["no", "no"]
    assert dcs.writes == []


@pytest.mark.parametrize("missed", [3, 70])
def test_samples_that_pass_meanwhile_get_rows_and_the_controllers_time_passes(
    dcs, scripted, missed
):
    fast = {"timing": {"period": 1e-5}}
    dcs.operate(scripted(), 1, **fast)
    dcs.tick(missed)
    frame = dcs.operate(controller := scripted(), missed + 2, **fast)
    assert frame["status"].tolist() == ["ok", *["missed"] * missed, "ok"]
    assert controller.readings[-1].step == missed + 1
    assert np.isnan(controller.readings[-2].outputs).all()


@pytest.mark.parametrize("counter", [0, 60000])
def test_a_counter_that_is_reset_or_jumps_counts_as_one_sample(dcs, scripted, counter):
    frame = dcs.operate(scripted(), 3, events={0: lambda: dcs.set("sample", counter)})
    assert frame["status"].tolist() == ["ok"] * 3


def test_a_damaged_checkpoint_stops_the_start_and_nothing_is_touched(dcs, scripted):
    dcs.operate(scripted(), 2)
    folder = dcs.folder / "run"
    (folder / "checkpoint.json").write_bytes((folder / "checkpoint.json").read_bytes()[:-40])
    files, writes = {path: path.read_bytes() for path in folder.iterdir()}, list(dcs.writes)
    with pytest.raises(InputError, match="damaged"):
        dcs.operate(scripted(), 4)
    assert {path: path.read_bytes() for path in folder.iterdir()} == files
    assert dcs.writes == writes


def test_a_second_controller_cannot_use_the_folder(dcs, scripted):
    with pytest.raises(InputError, match="another run"):
        dcs.operate(scripted(), 1, events={0: lambda: dcs.operate(scripted(), 2)})


def test_the_folder_serves_as_a_checkpoint_and_as_a_log(dcs, scripted):
    frame = dcs.operate(scripted(2), 3)
    load_checkpoint(dcs.folder / "run" / "checkpoint.json", controller := scripted())
    assert controller.steps_taken == 3
    replayed = replay(scripted(), dcs.folder / "run" / "history.csv").frame
    assert replayed[["time", "q", "c_A"]].equals(frame[["time", "q", "c_A"]])
