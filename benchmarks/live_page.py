"""Time `pymamodels watch` in Chromium: opening 100,000 rows, and showing a new sample."""

import shutil
import tempfile
import time
from pathlib import Path

import pandas as pd

from pymamodels.flowsheets import cstr
from pymamodels.operation import operate
from tests.operation.browser import browser, wait_for, watching
from tests.operation.serving import serving

ROWS, ADDED = 100_000, 10


def long_history(folder):
    """A short run over OPC UA, repeated. Returns its last rows, which are not yet in the file."""
    plant, controller = cstr.STUDY.build(settings={"noise": 1e-3})
    with serving(plant, folder.with_name("plant"), lockstep=True) as connection:
        operate(controller, connection, folder, write=True, steps=200)
    rows = pd.read_csv(folder / "history.csv")
    rows = rows.iloc[[row % len(rows) for row in range(ROWS + ADDED)]].reset_index(drop=True)
    rows = rows.assign(sample=rows.index, time=0.25 * rows.index)[rows.columns]
    rows[:ROWS].to_csv(folder / "history.csv", index=False)
    return rows[ROWS:]


def main():
    folder = Path(tempfile.mkdtemp(), "run")
    coming, delays = long_history(folder), []
    with browser() as page, watching(folder) as url:
        started = time.perf_counter()
        page.get(url)
        wait_for(page, "samples", f"{ROWS} samples")
        print(f"{ROWS} rows open in {time.perf_counter() - started:.2f} s")
        for row in range(ADDED):
            coming[row : row + 1].to_csv(
                folder / "history.csv", mode="a", header=False, index=False
            )
            started = time.perf_counter()
            wait_for(page, "samples", f"{ROWS + row + 1} samples")
            delays.append(time.perf_counter() - started)
        page.save_screenshot(Path(tempfile.gettempdir(), "live-page.png"))
    print(f"A new sample shows within {max(delays):.2f} s")
    shutil.rmtree(folder.parent)


if __name__ == "__main__":
    main()
