"""What a running command tells `watch`: one small file that is replaced, and removed at the end."""

import json
import logging
import os
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import pandas as pd

from pymamodels.loop.controller import Controller
from pymamodels.loop.recorder import Row
from pymamodels.markup import rows_of

FEED_FILE = ".live.json"
_logger = logging.getLogger(__name__)
_SHORTEST_PAUSE = 0.5  # Seconds.
_MOST_EFFORT = 0.05  # The share of its time that a command spends on the feed.
_MOST_ROWS = 5000


class Feed:
    """Publishes the plan and the explanation. Whatever fails in that, the run goes on.

    Args:
        folder: The command's own.
        period: The seconds between samples, if the run keeps real time.
    """

    def __init__(self, folder: Path, period: float | None = None) -> None:
        self.path, self.period, self._next = folder / FEED_FILE, period, 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self.path.unlink()

    def publish(self, controller: Controller, name: str = "", rows: Sequence[Row] = ()) -> None:
        """Unless that was done just now. A command that keeps no history passes its `rows`."""
        if (started := time.monotonic()) < self._next:
            return
        try:
            text = json.dumps(self._content(controller, name, rows), default=str)
            self.path.parent.mkdir(parents=True, exist_ok=True)
            (draft := self.path.with_suffix(".new")).write_text(text, encoding="ascii")
            try:
                draft.replace(self.path)
            finally:
                draft.unlink(missing_ok=True)
        except Exception:
            _logger.debug("The live page was not updated.", exc_info=True)
        took = time.monotonic() - started
        self._next = started + max(_SHORTEST_PAUSE, took / _MOST_EFFORT)

    def _content(self, controller: Controller, name: str, rows: Sequence[Row]) -> dict[str, Any]:
        explanation = controller.explain()
        return {
            "process": [socket.gethostname(), os.getpid()],
            "written": time.time(),
            "period": self.period,
            "name": name or type(controller).__name__,
            "signals": asdict(controller.signals()),
            "summary": explanation.summary(),
            "tables": {heading: rows_of(table) for heading, table in explanation.tables().items()},
            "plan": controller.plan().to_dict("list"),
            "rows": pd.DataFrame(rows[-_MOST_ROWS:]).to_dict("list"),
        }
