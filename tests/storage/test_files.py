import json
import os

import pytest

from pymamodels.errors import InputError
from pymamodels.storage.files import read_document, sole_use, write_atomically, write_document
from tests.windows import HeldFiles

CONTENT = {"name": "T (°C)", "values": [0.1, -3, None]}


@pytest.fixture
def path(tmp_path):
    write_document(tmp_path / "new" / "file.json", "checkpoint", CONTENT)
    return tmp_path / "new" / "file.json"


def test_a_document_is_plain_json_and_survives_an_editor(path):
    assert read_document(path, "checkpoint") == CONTENT
    path.write_text(json.dumps(json.loads(path.read_text()), indent=2), "utf-16", newline="\r\n")
    assert read_document(path, "checkpoint") == CONTENT


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.1", "0.2", "damaged"),
        ("]}}", "", "damaged"),
        ('"version": 1', '"version": 2', "newer pymamodels"),
        ("-checkpoint", "-run", "not a pymamodels checkpoint"),
        ("values", "\0\0\0", "damaged"),
    ],
)
def test_a_bad_document_is_refused_and_left_as_it_is(path, old, new, message):
    path.write_text(text := path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_document(path, "checkpoint")
    assert path.read_text() == text


def test_a_failed_write_keeps_the_old_content(path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write_atomically(path, "new")
    assert read_document(path, "checkpoint") == CONTENT
    assert list(path.parent.iterdir()) == [path]


def test_a_write_waits_for_a_scanner_to_let_go(path, monkeypatch):
    held = HeldFiles(monkeypatch)
    held.names.add(path.name)
    monkeypatch.setattr("time.sleep", lambda _: held.names.clear())
    write_atomically(path, "new")
    assert (held.refusals, path.read_text()) == (1, "new")


def test_the_next_user_of_a_folder_removes_only_a_killed_writes_leftover(tmp_path):
    for name in (".checkpoint.json.0a1b2c3d.tmp", ".notes.tmp"):
        (tmp_path / name).touch()
    with sole_use(tmp_path):
        assert [path.name for path in tmp_path.glob(".*.tmp")] == [".notes.tmp"]


def test_a_folder_has_one_user_at_a_time(tmp_path):
    with sole_use(tmp_path), pytest.raises(InputError, match="another run"), sole_use(tmp_path):
        pass
    with sole_use(tmp_path):
        pass
