"""A sweep's finished runs, on disk each under a digest of everything that determines it."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from pymamodels.results.folders import write_page
from pymamodels.stopping import uninterrupted
from pymamodels.storage.files import (
    FilePath,
    read_document,
    sole_use,
    write_around,
    write_document,
    write_result,
)
from pymamodels.storage.tables import write_csv
from pymamodels.sweeps.cases import Case
from pymamodels.sweeps.fingerprint import fingerprint
from pymamodels.sweeps.outcome import Outcome
from pymamodels.sweeps.result import Sweep

_KIND = "sweep-run"
# Rewriting the tables after every run would take longer than the runs of a large sweep.
_PAUSE_PER_SECOND_OF_WRITING = 20


class Ledger:
    """Outcomes by their place in `cases`. `shared` is what the cases have in common, as JSON."""

    def __init__(
        self, name: str, cases: Sequence[Case], folder: FilePath | None, shared: Mapping[str, Any]
    ) -> None:
        self.name, self.cases, self.shared = name, cases, dict(shared)
        self.folder = None if folder is None else Path(folder).expanduser()
        self.outcomes: dict[int, Outcome] = {}
        self._next_tables = 0.0

    @contextmanager
    def opened(self, introduction: str) -> Iterator[None]:
        """Read what the folder holds, and leave the tables and the report in it at any ending."""
        if self.folder is None:
            yield
            return
        with sole_use(self.folder):
            self._read(self.folder)
            try:
                yield
            finally:
                if self.outcomes:
                    with uninterrupted():
                        self._write_tables(self.folder, write_result)
                    # Matplotlib takes a while to import, and the workers have no need of it.
                    from pymamodels.sweeps.report import sweep_report

                    write_page(self.folder, "sweep", sweep_report(self.result(), introduction))

    def missing(self) -> list[int]:
        return [place for place in range(len(self.cases)) if place not in self.outcomes]

    def result(self) -> Sweep:
        return Sweep(self.name, self.cases, self.outcomes)

    def record(self, place: int, outcome: Outcome) -> None:
        """A failed run gets no file, so that it is tried again once its cause may be gone."""
        if self.folder is not None and not outcome.reason:
            content = {**self.shared, **asdict(self.cases[place]), **outcome.to_json()}
            path = self.folder / self._file(self.cases[place])
            write_result(path, partial(write_document, kind=_KIND, content=content))
        self.outcomes[place] = outcome
        if self.folder is not None and time.monotonic() > self._next_tables:
            # A spreadsheet that shows the table so far must not hold up the runs.
            self._write_tables(self.folder, partial(write_around, patience=0.0))

    def _write_tables(self, folder: Path, write: Callable[..., Path]) -> None:
        started, result = time.monotonic(), self.result()
        for name, frame in (("sweep.csv", result.frame), ("timings.csv", result.timings)):
            write(folder / name, partial(write_csv, frame=frame))
        self._next_tables = started + _PAUSE_PER_SECOND_OF_WRITING * (time.monotonic() - started)

    def _read(self, folder: Path) -> None:
        paths = [folder / self._file(case) for case in self.cases]
        stored = set(folder.glob("runs/*.json"))
        if others := len(stored.difference(paths)):
            warnings.warn(
                f"{folder} holds runs that are not part of this sweep ({others}): they have other "
                "cases, or another study, setting, length or solver. They are kept, but not used.",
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
