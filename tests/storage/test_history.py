import copy

import pytest

from pymamodels.errors import InputError
from pymamodels.storage.history import History, read_history
from tests.windows import HeldFiles

COLUMNS = ["time", "=x", "message", "details"]
LAYOUT = {"columns": COLUMNS, "text": ["message"]}
ROWS = [
    {"time": 0.0, "=x": -0.1 - 0.2, "message": "=a,\n°b"},
    {"time": 1.0, "details": '{"aim": 2.5}'},
    {"time": 2.0, "=x": 1e-300, "message": 'say "no"'},
]


@pytest.fixture
def history(tmp_path):
    history = History(tmp_path / "history.csv", COLUMNS)
    history.create()
    history.append(ROWS[:1])
    return history


def test_rows_are_read_back_with_their_details(history):
    history.append(ROWS[1:])
    assert read_history(history.path, LAYOUT).fillna(-1).to_dict("list") == {
        "time": [0, 1, 2],
        "=x": [-0.1 - 0.2, -1, 1e-300],
        "message": ["=a, °b", "", 'say "no"'],
        "aim": [-1, 2.5, -1],
    }
    assert history.path.read_bytes().count(b"'=") == 2


@pytest.mark.parametrize("debris", [b"", b"\0\0\0\n"])
def test_a_crash_at_any_byte_loses_and_repeats_no_row(history, debris):
    at_checkpoint = copy.copy(history)
    history.append(ROWS[1:])
    whole = history.path.read_bytes()
    for length in range(at_checkpoint.size, len(whole) + 1):
        history.path.write_bytes(whole[:length] + debris)
        resumed = copy.copy(at_checkpoint)
        resumed.recover()
        resumed.append(ROWS[resumed.rows :])
        assert (history.path.read_bytes(), resumed.checksum) == (whole, history.checksum)


@pytest.mark.parametrize(
    "edit", [lambda data: data[:-5], lambda data: data.replace(b"0.3", b"0.4")]
)
def test_an_edited_history_is_refused_and_left_as_it_is(history, edit):
    history.path.write_bytes(content := edit(history.path.read_bytes()))
    with pytest.raises(InputError, match="changed after it was written"):
        history.recover()
    assert history.path.read_bytes() == content


def test_rows_are_never_overwritten_by_a_new_run(history):
    with pytest.raises(InputError, match="would be overwritten"):
        History(history.path, COLUMNS).create()


def test_rows_wait_for_a_held_file_and_a_crash_at_any_byte_of_their_move_repeats_none(
    history, monkeypatch
):
    at_checkpoint, held = copy.deepcopy(history), HeldFiles(monkeypatch)
    held.names.add("history.csv")
    for row in ROWS[1:]:
        history.append([row])
    assert read_history(history.path, LAYOUT)["time"].tolist() == [0, 1, 2]
    [waiting] = history.path.parent.glob("*.waiting")
    first, rest = history.path.read_bytes(), waiting.read_bytes()
    held.names.clear()
    for length in range(len(rest) + 1):
        history.path.write_bytes(first + rest[:length])
        waiting.write_bytes(rest)
        (resumed := copy.deepcopy(at_checkpoint)).recover()
        assert (history.path.read_bytes(), resumed.checksum) == (first + rest, history.checksum)
        assert not waiting.exists()


def test_a_name_that_is_not_ascii_is_marked_for_a_spreadsheet(tmp_path):
    history = History(tmp_path / "history.csv", columns := ["Δp", "details"])
    history.create()
    history.append([{"Δp": 2.0}])
    assert history.path.read_bytes().startswith(b"\xef\xbb\xbf")
    assert read_history(history.path, {"columns": columns, "text": []})["Δp"].tolist() == [2]
