"""A sweep's finished runs, on disk each under a digest of everything that determines it."""

import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from pymamodels.results.folders import report_path, write_page
from pymamodels.stopping import uninterrupted
from pymamodels.storage.files import (
    FilePath,
    Writer,
    ending_with,
    read_document,
    sole_use,
    superseding,
    write_around,
    write_document,
    write_result,
    write_results,
)
from pymamodels.storage.held import discard
from pymamodels.storage.tables import write_csv
from pymamodels.sweeps.cases import Case
from pymamodels.sweeps.data import DataFiles
from pymamodels.sweeps.fingerprint import fingerprint
from pymamodels.sweeps.outcome import Outcome
from pymamodels.sweeps.result import Sweep

_KIND = "sweep-run"
_TABLES = ("sweep.csv", "timings.csv")
# Rewriting the tables after every run would take longer than the runs of a large sweep.
_PAUSE_PER_SECOND_OF_WRITING = 20


class Ledger:
    """Outcomes by their place in `cases`. `shared` is what the cases have in common, as JSON."""

    def __init__(
        self,
        name: str,
        cases: Sequence[Case],
        folder: FilePath | None,
        shared: Mapping[str, Any],
        data: DataFiles,
    ) -> None:
        self.name, self.cases, self.shared = name, cases, dict(shared)
        self.folder = None if folder is None else Path(folder).expanduser()
        self.outcomes: dict[int, Outcome] = {}
        self._data, self._next_tables = data, 0.0

    @contextmanager
    def opened(self, introduction: str) -> Iterator[None]:
        """Read what the folder holds, and leave the tables and the report in it at any ending."""
        if self.folder is None:
            yield
            return
        folder, report = self.folder, report_path(self.folder, "sweep")
        with sole_use(folder), superseding([*(folder / name for name in _TABLES), report]):
            self.shared["data"] = self._data.open(folder, fingerprint(sorted(self.shared.items())))
            self._read(folder)
            with ending_with(partial(self._conclude, folder, introduction)):
                yield

    def missing(self) -> list[int]:
        return [place for place in range(len(self.cases)) if place not in self.outcomes]

    def result(self) -> Sweep:
        return Sweep(self.name, self.cases, self.outcomes)

    def record(self, place: int, outcome: Outcome) -> None:
        """A failed run gets no file, so that it is tried again once its cause may be gone."""
        if outcome.reads is not None:
            self._data.add(outcome.reads, has_failed=bool(outcome.reason))
        self.outcomes[place] = replace(outcome, reads=None)
        if self.folder is not None and not outcome.reason:
            content = {**self.shared, **asdict(self.cases[place]), **outcome.to_json()}
            path = self.folder / self._file(self.cases[place])
            write_result(path, partial(write_document, kind=_KIND, content=content))
        if self.folder is not None and time.monotonic() > self._next_tables:
            self._show_progress(self.folder)

    def _show_progress(self, folder: Path) -> None:
        started = time.monotonic()
        for path, write in self._tables(folder).items():
            # A spreadsheet that shows the table so far must not hold up the runs.
            write_around(path, write, patience=0.0)
            discard(report_path(folder, "sweep"))  # It is about the table that was there.
        self._next_tables = started + _PAUSE_PER_SECOND_OF_WRITING * (time.monotonic() - started)

    def _conclude(self, folder: Path, introduction: str) -> None:
        if not self.outcomes:
            return
        with uninterrupted():
            write_results(self._tables(folder), outdated=[report_path(folder, "sweep")])
        # Matplotlib takes a while to import, and the workers have no need of it.
        from pymamodels.sweeps.report import sweep_report

        write_page(folder, "sweep", sweep_report(self.result(), introduction))

    def _tables(self, folder: Path) -> dict[Path, Writer]:
        result = self.result()
        pairs = zip(_TABLES, (result.frame, result.timings), strict=True)
        return {folder / name: partial(write_csv, frame=frame) for name, frame in pairs}

    def _read(self, folder: Path) -> None:
        paths = [folder / self._file(case) for case in self.cases]
        stored = set(folder.glob("runs/*.json"))
        if others := len(stored.difference(paths)):
            warnings.warn(
                f"{folder} holds runs that are not part of this sweep ({others}): they have other "
                "cases, or another study, setting, length or solver, or other data. They are kept, "
                f"but not used.{self._data.describe_changes()}",
                stacklevel=5,
            )
        for place, path in enumerate(paths):
            if path in stored:
                try:
                    self.outcomes[place] = read_outcome(path)
                except (KeyError, TypeError, ValueError):
                    warnings.warn(f"{path} cannot be read, so its run is repeated.", stacklevel=5)

    def _file(self, case: Case) -> str:
        key = (sorted(self.shared.items()), case.scheme, sorted(case.point.items()), case.seed)
        return f"runs/{fingerprint(key)}.json"


def read_outcome(path: Path) -> Outcome:
    """Read the file of one finished run."""
    return Outcome.from_json(read_document(path, _KIND))
