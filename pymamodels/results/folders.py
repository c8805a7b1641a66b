"""Let several commands share a folder, and find out before a long run that it cannot be used."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from pymamodels.errors import InputError
from pymamodels.storage.files import (
    Writer,
    check_writable,
    superseding,
    write_atomically,
    write_result,
    write_results,
)

_REPORT = "report.html"
_AUTHOR = re.compile(r'<meta name="generator" content="pymamodels (\w+)">')
# The reports of release 0.1.0 name no command, but each starts with a heading of its own.
_HEADINGS = {
    "Where each scheme settled": "run",
    "By scheme": "sweep",
    "Prediction errors": "replay",
}
_HEAD_BYTES = 100_000
# A table of another command, and the file by which that command's presence shows.
_TABLES = {
    "history.csv": "checkpoint.json",
    "sweep.csv": "runs",
    "timings.csv": "runs",
}


def usual_folder(study_name: str) -> Path:
    """Where a command writes unless it is told."""
    return Path("results", re.sub(r"[^\w.-]+", "-", Path(study_name).name))


def check_folder(folder: Path, tables: Iterable[str] = ()) -> None:
    """Refuse a folder that cannot be written, or in which `tables` belong to another command."""
    for name in tables:
        if name in _TABLES and (folder / name).exists() and (folder / _TABLES[name]).exists():
            raise InputError(f"--out: the results would replace {folder / name}. Choose another.")
        if (folder / name).is_dir():
            raise InputError(f"--out: {folder / name} is a folder. Move it, or choose another.")
    missing = [each for each in (folder, *folder.parents) if not os.path.exists(each)]
    check_writable(folder)
    for each in missing:  # A command that fails leaves nothing behind.
        with suppress(OSError):
            each.rmdir()


def report_path(folder: Path, command: str) -> Path:
    """`report.html`, unless that is the work of another command or of the user."""
    path = folder / _REPORT
    return path if _author(path) in (None, command) else folder / f"report-{command}.html"


def write_page(folder: Path, command: str, page: str) -> Path:
    """Write a command's report, signed so that no other replaces it. Returns its path."""
    signed = page.replace(
        "<head>", f'<head>\n<meta name="generator" content="pymamodels {command}">', 1
    )
    return write_result(report_path(folder, command), lambda path: write_atomically(path, signed))


def write_with_page(folder: Path, command: str, files: Mapping[str, Writer], page: str) -> Path:
    """Replace a command's files together, and then its report. Returns the report's path."""
    paths = {folder / name: write for name, write in files.items()}
    with superseding([*paths, report := report_path(folder, command)]):
        write_results(paths, outdated=[report])
        return write_page(folder, command, page)


def _author(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES).decode(errors="replace")
    except FileNotFoundError:
        return None
    except OSError:
        return ""
    if named := _AUTHOR.search(head):
        return named[1]
    heading = re.search("<h2>(.*?)</h2>", head)
    return _HEADINGS.get(heading[1], "") if heading else ""
