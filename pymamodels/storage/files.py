"""Versioned, checksummed JSON documents that are replaced in one step or not at all."""

import hashlib
import json
import os
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from pymamodels.errors import InputError
from pymamodels.storage import held
from pymamodels.storage.text import MEGABYTE, decode, read_bytes
from pymamodels.version import __version__

FilePath = str | os.PathLike[str]
_SIZE_LIMIT = 1000 * MEGABYTE


def write_document(path: Path, kind: str, content: dict[str, Any], version: int = 1) -> None:
    """Write `content` as a document of the format "pymamodels-<kind>"."""
    body = _canonical(content)
    head = {
        "format": f"pymamodels-{kind}",
        "version": version,
        "written_by": __version__,
        "sha256": _digest(body),
    }
    write_atomically(path, f'{json.dumps(head)[:-1]}, "content":\n{body}}}\n')


def read_document(path: Path, kind: str) -> dict[str, Any]:
    """Return the content of a document of a kind that has only one version."""
    return read_versioned(path, kind, 1)[1]


def read_versioned(path: Path, kind: str, newest: int) -> tuple[int, dict[str, Any]]:
    """Return a document's version and content, after checking its format and checksum."""
    data = read_bytes(path, _SIZE_LIMIT)
    try:
        document = json.loads(decode(data))
        intact = isinstance(document, dict) and (
            document.get("sha256") == _digest(_canonical(document.get("content")))
        )
    except (ValueError, RecursionError) as error:
        raise damaged(path, f"it is not complete JSON: {error}") from error
    if not isinstance(document, dict) or document.get("format") != f"pymamodels-{kind}":
        raise InputError(f"{path}: this is not a pymamodels {kind}. Check the path.")
    version = document.get("version")
    if isinstance(version, int) and version > newest:
        raise InputError(
            f"{path}: the {kind} has format version {version}, from a newer pymamodels, and this "
            f"one reads up to {newest}. Upgrade pymamodels."
        )
    if (
        version not in range(1, newest + 1)
        or not intact
        or not isinstance(document["content"], dict)
    ):
        raise damaged(path, "its version or checksum is wrong")
    return document["version"], document["content"]


def damaged(path: Path, reason: str) -> InputError:
    return InputError(
        f"{path}: the file is damaged ({reason}), and was left as it is. "
        "Restore a copy, or start afresh elsewhere."
    )


def write_atomically(path: Path, text: str) -> None:
    """Replace the file, so that a crash at any moment leaves the old content or the new."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("xb") as file:
                file.write(text.encode())
                file.flush()
                os.fsync(file.fileno())
            held.replace(temporary, path)
        finally:
            held.discard(temporary)
    _make_name_durable(path)


def write_around(path: Path, write: Callable[[Path], None], patience: float) -> Path:
    """Let `write` make a file's new content, which stays beside it if another program holds it.

    The content always goes by way of that spare file, so a spare that exists is the newer one.
    Returns the file that has it.
    """
    write(spare := held.spare_of(path))
    with writing(path):
        try:
            held.replace(spare, path, patience)
        except OSError as error:
            if not held.is_held(error):
                raise
            return spare
    _make_name_durable(path)
    return path


def write_result(path: Path, write: Callable[[Path], None]) -> Path:
    """Write what took long to compute, beside `path` and with a warning if that is held."""
    if (written := write_around(path, write, held.PATIENCE)) != path:
        warnings.warn(f"Another program holds {path}, so the new one is {written}.", stacklevel=2)
    return written


def _make_name_durable(path: Path) -> None:
    with suppress(OSError):  # Windows cannot open a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into a message for the user."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot write there ({error.strerror}). "
            "Check the path, its permissions and the free space, and close any program that has it."
        ) from error


def check_writable(folder: Path) -> None:
    """Make `folder` if needed, and try a file in it: permissions alone do not tell."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        (trial := folder / f".trial.{uuid.uuid4().hex[:8]}.tmp").write_bytes(b"0")
    held.discard(trial)


@contextmanager
def sole_use(folder: Path) -> Iterator[None]:
    """Keep other processes out of `folder`. The system frees it if this one is killed."""
    lock = FileLock(folder / ".lock", timeout=0)
    check_writable(folder)
    with writing(folder):
        try:
            lock.acquire()
        except Timeout as error:
            raise InputError(
                f"{folder}: another run is using this folder. Stop it, or choose another folder."
            ) from error
    try:
        for leftover in folder.glob(f".*.{'[0-9a-f]' * 8}.tmp"):  # Of a killed atomic write.
            held.discard(leftover)
        yield
    finally:
        lock.release()


def _canonical(content: Any) -> str:
    return json.dumps(content, separators=(",", ":"), allow_nan=False)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
