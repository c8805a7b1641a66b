"""A CSV file that grows by a row a sample, and is mended after a crash."""

import csv
import io
import json
import logging
import os
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from pymamodels.errors import InputError
from pymamodels.storage import held
from pymamodels.storage.files import damaged, write_atomically, writing
from pymamodels.storage.tables import csv_line, from_text, marked

_logger = logging.getLogger(__name__)
HISTORY_FILE = "history.csv"
DETAILS = "details"
"""The last column. It holds a JSON object, because the details differ from step to step."""


class History:
    """Appends rows durably. A checkpoint remembers how far the file had come, and its checksum.

    While another program holds the file, new rows wait in a second one, whose name has their
    place in the first. They count as part of the history, and move there as soon as they can.
    """

    remembered = ("columns", "rows", "size", "checksum")

    def __init__(self, path: Path, columns: list[str]) -> None:
        self.path, self.columns = path, columns
        self._header = marked(csv_line(columns)).encode()
        self.rows, self.size, self.checksum = 0, len(self._header), zlib.crc32(self._header)
        self._waiting = bytearray()
        self._has_debris = self._is_held = self._is_only_in_memory = False

    def create(self) -> None:
        """Start the file, unless that would overwrite rows."""
        has_rows = self.path.exists() and self.path.stat().st_size > len(self._header)
        if has_rows or _waiting_files(self.path):
            raise InputError(
                f"{self.path}: this history has no checkpoint beside it, and would be overwritten. "
                "Restore the checkpoint, or choose another folder."
            )
        write_atomically(self.path, self._header.decode())

    def recover(self) -> None:
        """Check the file against the checkpoint, keep later rows, and drop a half-written one."""
        if not self.path.exists():
            raise damaged(self.path, "it is missing")
        with writing(self.path):
            content, on_file = _content(self.path, 0)
        if len(content) < self.size or zlib.crc32(content[: self.size]) != self.checksum:
            raise damaged(self.path, "it was changed after it was written")
        for line in io.BytesIO(content[self.size :]):
            self._count(line)
        self._waiting, self._has_debris = bytearray(content[on_file:]), True
        self.append([])

    def append(self, rows: Iterable[Mapping[str, Any]]) -> None:
        """Add rows, and return once they are on the disk. A column that a row lacks is empty."""
        for row in rows:
            line = csv_line(_one_line(row.get(name)) for name in self.columns).encode()
            self._waiting += line
            self._count(line)
        if self._waiting or self._has_debris:
            with writing(self.path):
                try:
                    self._write_waiting()
                except OSError as error:
                    if not held.is_held(error):
                        raise
                    self._set_aside()

    def close(self) -> None:
        """Try once more to bring in the rows that wait, and raise if they are in no file at all."""
        self.append([])
        if self._is_only_in_memory:
            with writing(self.path):
                self._write_waiting()

    def _write_waiting(self) -> None:
        start = self.size - len(self._waiting)
        with self.path.open("ab") as file:
            if self._has_debris and file.tell() > start:
                file.truncate(start)
            self._has_debris = True  # Until the write is known to be whole.
            _write_durably(file, self._waiting)
        if self._is_held:
            _logger.warning("%s is free again, and has all its rows.", self.path)
        self._waiting, self._has_debris, self._is_held = bytearray(), False, False
        self._is_only_in_memory = False
        for _, path in _waiting_files(self.path):
            held.discard(path)

    def _set_aside(self) -> None:
        path = self.path.with_name(f"{self.path.name}.{self.size - len(self._waiting)}.waiting")
        was = self._is_held, self._is_only_in_memory
        # If this one is held too, the rows are still in memory for the next try.
        self._is_held = self._is_only_in_memory = True
        with suppress(PermissionError), path.open("ab") as file:
            done = min(file.tell(), len(self._waiting))
            if done and path.read_bytes() != self._waiting[:done]:  # Torn by a crash.
                file.truncate(done := 0)
            _write_durably(file, self._waiting[done:])
            self._is_only_in_memory = False
        if was != (True, self._is_only_in_memory):
            _logger.warning(
                "Another program holds %s, or it is read-only. New rows wait in %s.",
                self.path,
                "memory" if self._is_only_in_memory else path.name,
            )

    def _count(self, line: bytes) -> None:
        self.rows, self.size = self.rows + 1, self.size + len(line)
        self.checksum = zlib.crc32(line, self.checksum)


def read_from(path: Path, start: int) -> bytes:
    """A history's complete lines from byte `start` on, with those that wait."""
    return _content(path, start)[0]


def read_history(path: Path, layout: Mapping[str, list[str]]) -> pd.DataFrame:
    """The complete rows, with a column for each detail. `layout` lists "columns" and "text"."""
    try:
        text = read_from(path, 0).decode("utf-8-sig")
        header, *rows = csv.reader(io.StringIO(text, newline=""))
        columns = layout["columns"]
        if list(map(from_text, header)) != columns or any(len(r) != len(columns) for r in rows):
            raise ValueError("its columns have changed")
        frame = pd.DataFrame(
            {
                name: [from_text(row[at]) for row in rows]
                if name in layout["text"]
                else pd.Series([float(row[at] or "nan") for row in rows], dtype=float)
                for at, name in enumerate(columns[:-1])
            }
        )
        details = pd.DataFrame([json.loads(from_text(row[-1]) or "{}") for row in rows])
    except (OSError, ValueError, csv.Error) as error:
        raise damaged(path, str(error)) from error
    return frame.join(details.drop(columns=frame.columns, errors="ignore"))


def _one_line(cell: Any) -> Any:
    return " ".join(cell.replace("\0", " ").splitlines()) if isinstance(cell, str) else cell


def _write_durably(file: BinaryIO, data: bytearray) -> None:
    file.write(data)
    file.flush()
    os.fsync(file.fileno())


def _waiting_files(path: Path) -> list[tuple[int, Path]]:
    """The files with rows that wait, each after its place in the history."""
    found = path.parent.glob(f"{path.name}.*.waiting")
    places = ((each.suffixes[-2][1:], each) for each in found)
    return sorted((int(place), each) for place, each in places if place.isdecimal())


def _content(path: Path, start: int) -> tuple[bytes, int]:
    """The complete lines from byte `start` on, and how many of their bytes are in `path` itself."""
    parts = []
    for place, each in _waiting_files(path):  # First, as they may move to the history meanwhile.
        with suppress(FileNotFoundError):
            parts.append((place - start, _whole_lines(each.read_bytes())))
    with path.open("rb") as file:
        file.seek(start)
        content = _whole_lines(file.read())
    on_file = len(content)
    for place, part in parts:
        if place <= len(content):
            content += part[len(content) - place :]
    return content, on_file


def _whole_lines(data: bytes) -> bytes:
    """A crash leaves half a line, and a loss of power may leave zeros."""
    written = data.partition(b"\0")[0]
    return written[: written.rfind(b"\n") + 1]
