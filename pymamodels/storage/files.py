"""Versioned, checksummed JSON documents that are replaced in one step or not at all."""

import hashlib
import json
import os
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from pymamodels.errors import InputError
from pymamodels.storage import held
from pymamodels.storage.text import MEGABYTE, decode, read_bytes
from pymamodels.version import __version__

FilePath = str | os.PathLike[str]
Writer = Callable[[Path], None]
_SIZE_LIMIT = 1000 * MEGABYTE


class WriteError(InputError):
    """The system has refused to write a file."""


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


def write_around(path: Path, write: Writer, patience: float) -> Path:
    """Let `write` make a file's new content, which stays beside it if another program holds it.

    The content always goes by way of that spare file, so a spare that exists is the newer one.
    Returns the file that has it.
    """
    _write_spare(path, write)
    return _take_spare(path, patience)


def write_results(files: Mapping[Path, Writer], outdated: Iterable[Path] = ()) -> list[Path]:
    """Write files that belong together. None replaces an old one before all are on the disk.

    One that another program holds stays beside its path, with a warning. Returns where each is.

    Args:
        files: By path, a function that writes the content to the path that it is given.
        outdated: Files that were made from the old ones, such as a report. They are removed.
    """
    spares: list[Path] = []
    for path, write in files.items():
        try:
            _write_spare(path, write)
        except WriteError as error:
            kept = f" What could be written is in {_names(spares)}." if spares else ""
            raise WriteError(f"{error}{kept}") from error.__cause__
        spares.append(held.spare_of(path))
    for path in outdated:
        held.discard(path)
        held.discard(held.spare_of(path))
    written = {path: _take_spare(path, held.PATIENCE) for path in files}
    for path, place in written.items():
        if place != path:
            warnings.warn(f"Another program holds {path}, so the new one is {place}.", stacklevel=2)
    return list(written.values())


def write_result(path: Path, write: Writer) -> Path:
    """`write_results` for a file that stands alone."""
    return write_results({path: write})[0]


@contextmanager
def superseding(paths: Iterable[Path]) -> Iterator[None]:
    """Around work that is to replace `paths`: if it ends early, say which are the old ones."""
    before = {path: stamp for path in paths if (stamp := _stamp(path))}

    def remark() -> str:
        stale = [path for path, stamp in before.items() if _stamp(path) == stamp]
        return f"Still from an earlier run, in {stale[0].parent}: {_names(stale)}." if stale else ""

    try:
        yield
    except WriteError as error:
        raise WriteError(f"{error} {remark()}".strip()) from error.__cause__
    except BaseException:
        if text := remark():
            warnings.warn(text, stacklevel=3)
        raise


@contextmanager
def ending_with(write: Callable[[], object]) -> Iterator[None]:
    """Call `write` at any ending. If it cannot write, that hides no error which came before."""
    try:
        yield
    except BaseException as first:
        try:
            write()
        except WriteError as second:
            if not isinstance(first, WriteError):
                warnings.warn(str(second), stacklevel=3)
            elif str(second) != str(first):
                raise WriteError(f"{first}\n{second}") from first.__cause__
        raise
    write()


def _write_spare(path: Path, write: Writer) -> None:
    try:
        write(spare := held.spare_of(path))
    except WriteError as error:
        is_spare_held = held.is_held(error) and os.path.exists(spare)
        if is_spare_held or not isinstance(error.__cause__, OSError):
            raise
        with writing(path):  # The user knows the file by this name.
            raise error.__cause__ from None


def _take_spare(path: Path, patience: float) -> Path:
    spare = held.spare_of(path)
    with writing(path):
        try:
            held.replace(spare, path, patience)
        except OSError as error:
            if not held.is_held(error):
                raise
            return spare
    _make_name_durable(path)
    return path


def _stamp(path: Path) -> tuple[int, int] | None:
    """What changes when a file is replaced."""
    with suppress(OSError):
        return (found := path.stat()).st_ino, found.st_mtime_ns
    return None


def _names(paths: Iterable[Path]) -> str:
    return ", ".join(path.name for path in paths)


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
        raise WriteError(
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
