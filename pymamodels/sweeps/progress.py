"""A sweep's progress on standard error: a bar in a terminal, and lines in a log or a notebook."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from pymamodels.sweeps.cases import Case
from pymamodels.sweeps.outcome import Outcome

_LINES = 10


@contextmanager
def showing_progress(
    total: int, done: int, is_wanted: bool
) -> Iterator[Callable[[Case, Outcome], None]]:
    """Yields the function to call with each finished run."""
    console = Console(stderr=True, force_jupyter=False, quiet=not is_wanted)
    # Notebooks ask for colors, which Rich takes for a terminal.
    has_bar = is_wanted and console.file.isatty()
    columns = ("runs", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())

    def say(text: str) -> None:
        console.out(text, highlight=False)

    def advance(case: Case, outcome: Outcome) -> None:
        nonlocal done
        done += 1
        bar.advance(task)
        if outcome.reason:
            say(f"Failed: {case}: {outcome.reason}")
        if not has_bar and _LINES * done // total > _LINES * (done - 1) // total:
            say(f"{done}/{total} runs")

    if done:
        say(f"{done}/{total} runs are there already.")
    bar = Progress(*columns, console=console, speed_estimate_period=3600)
    task = bar.add_task("", total=total, completed=done)
    if has_bar:
        with bar:
            yield advance
    else:
        yield advance
