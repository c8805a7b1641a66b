"""Read a command's folder again and again, without writing to it or holding any of its files."""

import io
import json
import socket
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

from pymamodels.errors import InputError
from pymamodels.results.charts import trend_chart
from pymamodels.results.run import Run, Signals
from pymamodels.results.stored import SUFFIX, history_signals, load_run
from pymamodels.storage.history import HISTORY_FILE, read_from
from pymamodels.storage.tables import from_text
from pymamodels.watching.feed import FEED_FILE

_MOST_MESSAGES = 12
_LATE = 2.5  # Periods without a sample.


class Folder:
    """The state of an `operate` or a `run`, as the page shows it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._history, self._header, self._read = pd.DataFrame(), b"", 0
        self._stored: dict[Path, tuple[float, Run]] = {}

    def view(self, seen: str = "") -> dict[str, Any]:
        """The state, and all else unless the page has `seen` this version."""
        feed, stamps = self._feed(), self._stamps()
        version = str(hash(tuple(stamps.items())))
        samples = [
            when for path, (when, _) in stamps.items() if path.name != FEED_FILE or feed.get("rows")
        ]
        age = time.time() - max(samples) if samples else None
        view = {"version": version, "state": self._state(feed, age), "age": age}
        if version == seen:
            return view
        runs = [run for run in self._runs(feed, list(stamps)) if len(run.frame)]
        plan = pd.DataFrame(feed["plan"]) if feed.get("plan", {}).get("time") else None
        return view | {
            "title": self.path.resolve().name,
            "samples": len(runs[-1].frame) if runs else 0,
            "chart": trend_chart(runs, plan) if runs else None,
            "summary": feed.get("summary", ""),
            "tables": feed.get("tables", {}) | (_messages(runs[-1]) if runs else {}),
        }

    def _feed(self) -> dict[str, Any]:
        with suppress(OSError, ValueError):
            return dict(json.loads((self.path / FEED_FILE).read_bytes()))
        return {}

    def _stamps(self) -> dict[Path, tuple[float, int]]:
        stamps = {}
        for pattern in (FEED_FILE, f"{HISTORY_FILE}*", f"*{SUFFIX}"):
            for path in sorted(self.path.glob(pattern)):
                with suppress(OSError):
                    stamps[path] = (found := path.stat()).st_mtime, found.st_size
        return stamps

    def _state(self, feed: dict[str, Any], age: float | None) -> str:
        if age is None:
            return "waiting"
        if not feed or not _is_alive(feed["written"], *feed["process"]):
            return "stopped"
        return "late" if feed["period"] and age > _LATE * feed["period"] + 1 else "running"

    def _runs(self, feed: dict[str, Any], paths: list[Path]) -> list[Run]:
        told = Signals(**feed["signals"]) if feed else None
        if self.path / HISTORY_FILE in paths and not feed.get("rows"):
            return [Run(self._rows(), told or history_signals(self.path), "plant")]
        runs = {}
        for path in sorted((each for each in paths if each.name.endswith(SUFFIX)), key=_age_of):
            if self._stored.get(path, (None,))[0] != (when := _age_of(path)):
                with suppress(InputError):
                    self._stored[path] = when, load_run(path)
            if path in self._stored:
                runs[self._stored[path][1].name] = self._stored[path][1]
        if told is not None and feed["rows"]:
            runs.pop(feed["name"], None)
            runs[feed["name"]] = Run(pd.DataFrame(feed["rows"]), told, feed["name"])
        return list(runs.values())

    def _rows(self) -> pd.DataFrame:
        """The history. Only what is new since the last call is read."""
        path = self.path / HISTORY_FILE
        if not read_from(path, max(self._read - 1, 0)):  # Another run has taken the folder.
            self._history, self._header, self._read = pd.DataFrame(), b"", 0
        added = read_from(path, self._read)
        self._read += len(added)
        if not self._header:
            header, ending, added = added.partition(b"\n")
            self._header = header + ending
        if added:
            words = dict.fromkeys(["status", "message", "timestamp", "written", "details"], str)
            rows = pd.read_csv(io.BytesIO(self._header + added), dtype=words, encoding="utf-8-sig")
            self._history = pd.concat(
                [self._history, rows.rename(columns=from_text)], ignore_index=True
            )
        return self._history


def _age_of(path: Path) -> float:
    return path.stat().st_mtime


def _is_alive(written: float, host: str, number: int) -> bool:
    """Of a process on another computer, only its silence tells."""
    if host != socket.gethostname():
        return True
    try:
        process = psutil.Process(number)
        return bool(
            process.status() != psutil.STATUS_ZOMBIE and process.create_time() <= written + 1
        )
    except psutil.Error:
        return False


def _messages(run: Run) -> dict[str, list[list[str]]]:
    """The latest ones, each once for as long as it was repeated."""
    frame = run.frame
    texts = frame["message"].fillna("") if "message" in frame else pd.Series("", frame.index)
    shown = frame[(texts != "") & (texts != texts.shift(-1))].tail(_MOST_MESSAGES).iloc[::-1]
    rows = [
        [f"{row.time:g}", str(row.status), from_text(row.message)] for row in shown.itertuples()
    ]
    return {"Messages": [["time", "status", "message"], *rows]} if rows else {}
