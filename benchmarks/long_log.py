"""Read a log of a million rows and ten tags, against `pandas.read_csv` with the date format given.

python -m benchmarks.long_log [ROWS]
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from pymamodels.logs.reader import read_log

TAGS = [f"TI{number}" for number in range(101, 111)]
# The separator, the decimal mark, and the formats of the date and of the time of day.
SPELLINGS = {
    "ISO": (",", ".", "%Y-%m-%d ", "%H:%M:%S"),
    "European": (";", ",", "%d.%m.%Y ", "%H:%M:%S"),
    "US": (",", ".", "%m/%d/%Y ", "%I:%M:%S %p"),
}
DAY = 86_400


def write_log(path: Path, rows: int, spelling: str) -> None:
    """A row each second. Its parts repeat, so that writing takes less time than reading."""
    separator, mark, date, clock = SPELLINGS[spelling]
    days = pd.date_range("2024-03-10", periods=rows // DAY + 1).strftime(date).tolist()
    clocks = pd.date_range("2024-03-10", periods=DAY, freq="s").strftime(clock).tolist()
    values = np.random.default_rng(0).uniform(20, 90, (9973, len(TAGS)))
    readings = [separator.join(f"{x:.3f}".replace(".", mark) for x in row) for row in values]
    readings[0] = separator.join([f"50{mark}5"] * len(TAGS))
    with path.open("w") as file:
        file.write(separator.join(["Timestamp", *TAGS]) + "\n")
        file.writelines(
            f"{days[n // DAY]}{clocks[n % DAY]}{separator}{readings[n % len(readings)]}\n"
            for n in range(rows)
        )


def timed(read: Callable[[], pd.DataFrame]) -> tuple[pd.DataFrame, float]:
    """The fastest of three reads: the first also pays the system for its fresh memory."""
    seconds = []
    for _ in range(3):
        started = time.process_time()
        frame = read()
        seconds.append(time.process_time() - started)
    return frame, min(seconds)


def compare(path: Path, spelling: str) -> None:
    separator, mark, date, clock = SPELLINGS[spelling]
    options = {"sep": separator, "decimal": mark, "parse_dates": [0], "date_format": date + clock}
    theirs, reference = timed(lambda: pd.read_csv(path, **options))
    ours, seconds = timed(lambda: read_log(path, TAGS, time_unit="s").frame)
    elapsed = (theirs["Timestamp"] - theirs["Timestamp"][0]).dt.total_seconds()
    assert ours["time"].equals(elapsed) and ours[TAGS].equals(theirs[TAGS])
    print(
        f"{spelling:9}{path.stat().st_size / 1e6:4.0f} MB: {seconds:5.2f} s against "
        f"{reference:5.2f} s of CPU, {seconds / reference:.2f} times"
    )


def main(rows: int = 1_000_000) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for spelling in SPELLINGS:
            write_log(path := Path(folder, "log.csv"), rows, spelling)
            compare(path, spelling)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
