"""The data files of a sweep. Its stored runs count only while every one of them is unchanged."""

import os
import uuid
import warnings
from collections.abc import Iterable
from pathlib import Path

from pymamodels.checks import listing
from pymamodels.errors import InputError
from pymamodels.storage.files import read_document, write_document
from pymamodels.sweeps.reads import Reads, digest_of, is_listing

_KIND = "sweep-data"


class DataFiles:
    """The digest of each file that any run has read.

    One list serves all runs, since a process may read a file once and keep it for later runs.

    Args:
        named: The files whose names the study holds. They count as read, unless a run writes them.
    """

    def __init__(self, named: Iterable[str]) -> None:
        self._digests = {path: digest_of(path) for path in named}
        self._only_named = set(self._digests)
        self._changed: set[str] = set()
        self._path: Path | None = None
        self._is_saved = False

    def open(self, folder: Path, sweep: str) -> str:
        """Go on with the stored list whose files are unchanged, or start one. Returns its name.

        Args:
            sweep: A digest of all else that the runs have in common.
        """
        self._path = folder / "data" / f"{sweep}-{uuid.uuid4().hex[:8]}.json"
        now = dict(self._digests)
        for path in sorted(folder.glob(f"data/{sweep}-*.json")):
            try:
                stored = read_document(path, _KIND)
                digests, was_in = dict(stored["digests"]), stored["working_folder"]
            except (KeyError, TypeError, ValueError):
                warnings.warn(f"{path} cannot be read, so its runs are repeated.", stacklevel=6)
                continue
            now |= {file: digest_of(file) for file in digests if file not in now}
            changed = {file for file, digest in digests.items() if now[file] != digest}
            if digests and was_in != os.getcwd():  # The same names may lead to other files.
                changed.add("the working folder")
            if not changed:
                self._only_named.difference_update(digests)
                self._path, self._digests, self._changed = path, self._digests | digests, set()
                break
            self._changed |= changed
        return self._path.stem

    def describe_changes(self) -> str:
        """Why no stored list could be used, as a sentence to append."""
        return f" What has changed: {listing(sorted(self._changed))}." if self._changed else ""

    def add(self, reads: Reads, has_failed: bool) -> None:
        """Take in what a run has read. This must be on the disk before the run is."""
        # To supply a file for want of which a run has failed changes no other run.
        digests = {path: each for path, each in reads.digests.items() if each or not has_failed}
        for path, digest in digests.items():
            if self._digests.get(path, digest) != digest and not is_listing(path):
                raise InputError(
                    f"{path}: it has changed while the sweep ran, so the runs would not have the "
                    "same data. Run the sweep again."
                )
        new = {path: digest for path, digest in digests.items() if path not in self._digests}
        self._only_named.difference_update(digests)
        outputs = self._only_named & reads.written
        self._only_named -= outputs
        self._digests |= new
        for path in outputs:
            del self._digests[path]
        if self._path is not None and (new or outputs or not self._is_saved):
            content = {"working_folder": os.getcwd(), "digests": self._digests}
            write_document(self._path, _KIND, content)
            self._is_saved = True
