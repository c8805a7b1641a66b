"""A CSV file that grows by a row a sample, and is mended after a crash."""

import csv
import io
import json
import os
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from pymamodels.errors import InputError
from pymamodels.storage.files import damaged, write_atomically, writing
from pymamodels.storage.tables import csv_line, from_text

HISTORY_FILE = "history.csv"
DETAILS = "details"
"""The last column. It holds a JSON object, because the details differ from step to step."""


class History:
    """Appends rows durably. A checkpoint remembers how far the file had come, and its checksum."""

    remembered = ("columns", "rows", "size", "checksum")

    def __init__(self, path: Path, columns: list[str]) -> None:
        self.path, self.columns = path, columns
        self._header = csv_line(columns).encode()
        self.rows, self.size, self.checksum = 0, len(self._header), zlib.crc32(self._header)

    def create(self) -> None:
        """Start the file, unless that would overwrite rows."""
        if self.path.exists() and self.path.stat().st_size > len(self._header):
            raise InputError(
                f"{self.path}: this history has no checkpoint beside it, and would be overwritten. "
                "Restore the checkpoint, or choose another folder."
            )
        write_atomically(self.path, self._header.decode())

    def recover(self) -> None:
        """Check the file against the checkpoint, keep later rows, and drop a half-written one."""
        if not self.path.exists():
            raise damaged(self.path, "it is missing")
        with writing(self.path), self.path.open("r+b") as file:
            if _checksum(file, self.size) != self.checksum:
                raise damaged(self.path, "it was changed after it was written")
            while (line := file.readline()).endswith(b"\n") and b"\0" not in line:
                self._count(line)
            file.truncate(self.size)

    def append(self, rows: Iterable[Mapping[str, Any]]) -> None:
        """Add rows, and return once they are on the disk. A column that a row lacks is empty."""
        with writing(self.path), self.path.open("ab") as file:
            for row in rows:
                line = csv_line(_one_line(row.get(name)) for name in self.columns).encode()
                file.write(line)
                self._count(line)
            file.flush()
            os.fsync(file.fileno())

    def _count(self, line: bytes) -> None:
        self.rows, self.size = self.rows + 1, self.size + len(line)
        self.checksum = zlib.crc32(line, self.checksum)


def read_history(path: Path, layout: Mapping[str, list[str]]) -> pd.DataFrame:
    """The complete rows, with a column for each detail. `layout` lists "columns" and "text"."""
    try:
        text = path.read_bytes().rpartition(b"\n")[0].decode()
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
    return " ".join(cell.splitlines()) if isinstance(cell, str) else cell


def _checksum(file: BinaryIO, size: int) -> int | None:
    checksum = 0
    while size:
        if not (chunk := file.read(min(size, 1 << 20))):
            return None
        checksum, size = zlib.crc32(chunk, checksum), size - len(chunk)
    return checksum
