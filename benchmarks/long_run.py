"""Memory and time per step over a long run of `operate`, against the simulated plant's server."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from pymamodels import load_run, load_study
from pymamodels.moves import FALLBACKS
from pymamodels.operation import operate

WINDOWS = 10


def measure(name: str, scheme: str | None, steps: int, noise: float, folder: Path) -> list[tuple]:
    """For each window: its last step, CPU ms a step, peak MB, and the checkpoint's kB."""
    command = [sys.executable, "-m", "pymamodels", "serve", name, "--lockstep", "--port", "0"]
    command += ["--set", f"noise={noise}", "--out", str(folder / "plant")]
    _, controller = load_study(name).build(scheme, settings={"noise": noise})
    windows, size, last = [], steps // WINDOWS, time.process_time()

    def on_step(_: dict) -> None:
        nonlocal last
        if controller.steps_taken % size == 0:
            milliseconds, last = 1000 * (time.process_time() - last) / size, time.process_time()
            checkpoint = (folder / "run" / "checkpoint.json").stat().st_size / 1000
            windows.append((controller.steps_taken, milliseconds, peak_megabytes(), checkpoint))

    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            server.stdout.readline()  # It prints a line once it listens.
            connection, run = folder / "plant" / "plant.toml", folder / "run"
            operate(controller, connection, run, write=True, steps=steps, on_step=on_step)
        finally:
            server.terminate()
    return windows


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", default="cstr")
    parser.add_argument("--scheme")
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--noise", type=float, default=1e-3)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        windows = measure(given.study, given.scheme, given.steps, given.noise, Path(folder))
        frame = load_run(Path(folder, "run")).frame
    print(f"{'step':>12}{'CPU ms/step':>14}{'peak MB':>10}{'checkpoint kB':>15}")
    for step, milliseconds, megabytes, kilobytes in windows:
        print(f"{step:12}{milliseconds:14.1f}{megabytes:10.1f}{kilobytes:15.1f}")
    # The first window holds the start-up and the approach to the optimum.
    ratios = [last / second for last, second in zip(windows[-1][1:], windows[1][1:], strict=True)]
    print(f"{'last/second':>12}{ratios[0]:14.2f}{ratios[1]:10.3f}{ratios[2]:15.2f}")
    written, failed = (frame["written"] == "yes").sum(), frame["status"].isin(FALLBACKS).sum()
    print(f"{len(frame)} rows, {written} written, {failed} failed solves")


if __name__ == "__main__":
    main()
