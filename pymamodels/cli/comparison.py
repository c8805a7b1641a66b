"""The work of `pymamodels run`: simulate each scheme, and store it as soon as it ends."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
from rich.progress import Progress

from pymamodels.cli import common
from pymamodels.loop.recorder import Row
from pymamodels.moves import FALLBACKS
from pymamodels.results.files import files_of, write_report, write_runs
from pymamodels.results.folders import check_folder, usual_folder
from pymamodels.results.run import Run
from pymamodels.results.summary import summary_table
from pymamodels.solver.foreign import find_solver
from pymamodels.stopping import uninterrupted
from pymamodels.storage.files import ending_with, superseding
from pymamodels.studies.catalog import load_study
from pymamodels.watching.feed import Feed

_SHORT = 1.0  # In percent.


class Comparison:
    """`options` are those of `Study.run`. Bad ones and a bad folder show before any long run."""

    def __init__(
        self, study_name: str, schemes: Sequence[str], out: Path | None, options: dict[str, Any]
    ) -> None:
        self.study_name, self.options = study_name, options
        self.study = study = load_study(study_name)
        asked: Sequence[str | None] = schemes or [None]
        self.names = list(dict.fromkeys(n for each in asked for n in study.scheme_names(each)))
        find_solver(options["solver"])
        study.build_plant(settings=options["settings"], solver=options["solver"])
        self.folder = out or usual_folder(study_name)
        check_folder(self.folder, [f"{name}.csv" for name in self.names])
        self.runs: list[Run] = []
        self.feed = Feed(self.folder)

    def run(self) -> None:
        with (
            superseding(files_of(self.folder, self.names)),
            ending_with(self._conclude),
            common.progress_bars() as progress,
            self.feed,
        ):
            for name in self.names:
                self._run_scheme(name, progress)
        if failures := [text for text in map(_failure, self.runs) if text]:
            raise click.ClickException("\n".join(failures))

    def _conclude(self) -> None:
        """A closed pipe must not cost the report, nor a failed report the table."""
        if not self.runs:
            return
        try:
            common.print_table(summary_table(self.runs))
            for remark in self._remarks():
                click.echo(f"\n{remark}")
        finally:
            report = self._write_report()
        click.echo(f"\nReport: {report}")

    def _run_scheme(self, name: str, progress: Progress) -> None:
        task = progress.add_task(name, total=self.options["steps"] or self.study.steps)
        options, rows = dict(self.options), list[Row]()
        steps = options.pop("steps")
        plant, controller = self.study.build(name, **options)

        def on_step(row: Row) -> None:
            progress.advance(task)
            rows.append(row)
            self.feed.publish(controller, name, rows)

        try:
            run = self.study.simulate(plant, controller, steps, on_step)
            run.name = name
        except Exception as error:
            if isinstance(partial := getattr(error, "run", None), Run):
                partial.name = name
                with ending_with(lambda: self._store(partial)):
                    raise
            raise
        self._store(run)
        if run.ending == "interrupted":
            raise click.Abort
        progress.update(task, total=len(run.frame))

    def _store(self, run: Run) -> None:
        if len(run.frame):
            with uninterrupted():
                about = {"study": self.study_name, **self.options}
                write_runs(self.folder, [run], about, stored=self.runs)
                self.runs.append(run)

    def _remarks(self) -> list[str]:
        """On each scheme but the default that ends well short of the optimum."""
        first, remarks = next(iter(self.study.schemes)), []
        for run in (run for run in self.runs if run.name != first and run.ending == "finished"):
            if (gap := run.summary()["gap_percent"]) is not None and gap > _SHORT:
                remarks.append(
                    f"{run.name} has not converged: it ends {gap:.1f}% short of the optimum."
                )
        return [" ".join([*remarks, f"The study's default scheme is {first}."])] if remarks else []

    def _write_report(self) -> Path:
        study, name, options = self.study, self.study_name, self.options
        changes = "".join(f", {each} = {value}" for each, value in options["settings"].items())
        introduction = f"{study.description or name}. Seed {options['seed']}{changes}."
        introduction = " ".join([introduction, *self._remarks()])
        more = study.figures(self.runs) if study.figures else {}
        return write_report(self.folder, self.runs, name, introduction, more)


def _failure(run: Run) -> str | None:
    """A run whose solves mostly failed shows the fallback, and not the scheme."""
    failed = run.frame[run.frame["status"].isin(FALLBACKS)]
    if 2 * len(failed) <= len(run.frame):
        return None
    how_many = f"{len(failed)} of {len(run.frame)} steps could not"
    steps = "no step could" if len(failed) == len(run.frame) else how_many
    return f"{run.name}: {steps} be solved. {failed['message'].iloc[0]}"
