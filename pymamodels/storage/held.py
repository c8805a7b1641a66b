"""Files that another program holds open, as a spreadsheet or a virus scanner does on Windows."""

import errno
import time
from contextlib import suppress
from pathlib import Path

# Windows reports a sharing violation as EACCES, and a mounted Windows share as EBUSY.
_HELD = (errno.EACCES, errno.EPERM, errno.EBUSY)
PATIENCE = 1.0
"""The seconds to wait for a file. A scanner lets go within this, and a spreadsheet never."""


def is_held(error: BaseException | None) -> bool:
    """Whether `error`, or its cause, may end when another program closes the file."""
    if isinstance(error, OSError):
        return isinstance(error, PermissionError) or error.errno in _HELD
    return error is not None and is_held(error.__cause__)


def replace(source: Path, target: Path, patience: float = PATIENCE) -> None:
    """Rename `source` to `target`, and try again for `patience` seconds while either is held."""
    deadline, pause = time.monotonic() + patience, 0.005
    while True:
        try:
            source.replace(target)
        except OSError as error:
            if not is_held(error) or (left := deadline - time.monotonic()) <= 0:
                raise
            time.sleep(min(pause := 2 * pause, left))
        else:
            return


def discard(path: Path) -> None:
    """Remove a file that does no harm if it has to stay."""
    with suppress(OSError):
        path.unlink()


def spare_of(path: Path) -> Path:
    """Where the newest content of `path` stays while that file is held."""
    return path.with_suffix(f".new{path.suffix}")


def newest(path: Path) -> Path:
    """The file with what `write_around` wrote last."""
    return spare_of(path) if spare_of(path).exists() else path
