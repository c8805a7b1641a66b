"""Results outlast signals, held files, code pages and other commands."""

import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from click.testing import CliRunner

from pymamodels import InputError, load_run, sweep
from pymamodels.cli import main
from pymamodels.results.folders import report_path, write_page
from tests.windows import HeldFiles

STUDY_FILE = """
import signal
from pathlib import Path
import numpy as np
from pymamodels import Controller, Decision, SampledModel, SolveError, Study
from tests.builders import lag

class Hold(Controller):
    def __init__(self, setup, at_step=lambda step: None):
        super().__init__(SampledModel(lag(), 1.0))
        self.at_step = at_step

    def decide(self, reading):
        self.at_step(reading.step)
        return Decision(np.array([[0.5]]))

def terminate(step):
    if step == 2:
        stored = sorted(path.name for path in Path("out").glob("[!.]*"))
        Path("stored.txt").write_text(" ".join(stored), "utf-8")
        signal.raise_signal(signal.SIGTERM)

def failing(count):
    def fail(step):
        if step < count:
            raise SolveError("No luck.")
    return lambda setup: Hold(setup, fail)

schemes = {"Δ": Hold, "ended": lambda setup: Hold(setup, terminate), "history": Hold}
schemes |= {"half": failing(2), "most": failing(3)}
study = Study(plant=lag, schemes=schemes, sample_time=1.0, steps=4, reference=None)
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own.py").write_text(STUDY_FILE, "utf-8")

    def run(*schemes, out="out", charset="utf-8"):
        options = [part for name in schemes for part in ("--scheme", name)]
        return CliRunner(charset).invoke(main, ["run", "own.py:study", "--out", out, *options])

    return run


def test_each_scheme_is_stored_as_it_ends_and_sigterm_keeps_the_rows_so_far(run):
    assert run("Δ", "ended", "half").exit_code == 1
    assert {"Δ.csv", "Δ.run.json", "summary.json"} <= set(
        Path("stored.txt").read_text("utf-8").split()
    )
    schemes = json.loads(Path("out/summary.json").read_text())["schemes"]
    assert {name: each["samples"] for name, each in schemes.items()} == {"Δ": 4, "ended": 2}


def test_a_name_that_the_code_page_lacks_is_spelled_out(run):
    result = run("Δ", charset="cp1252")
    assert (result.exit_code, "\\u0394" in result.stdout) == (0, True)


def test_a_table_that_a_spreadsheet_holds_is_written_beside_it(run, monkeypatch):
    HeldFiles(monkeypatch).names.add("Δ.csv")
    result = run("Δ")
    assert (result.exit_code, "Δ.new.csv" in result.stderr) == (0, True)
    assert len(load_run("out").frame) == Path("out/Δ.new.csv").read_text().count(",ok,") == 4


def test_a_folder_that_cannot_be_written_is_refused_before_the_first_sample(run, monkeypatch):
    def refuse(path, _):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "write_bytes", refuse)
    result = run("ended")
    assert (result.exit_code, "cannot write there" in result.stderr) == (2, True)
    assert not Path("stored.txt").exists()


def test_a_scheme_does_not_replace_the_history_of_a_plant(run):
    shutil.copytree(Path(__file__).parents[1] / "storage/samples/0.1.0/operate", "out")
    result = run("history")
    assert (result.exit_code, "would replace" in result.stderr) == (2, True)


@pytest.mark.parametrize(("scheme", "status"), [("half", 0), ("most", 1)])
def test_a_run_whose_solves_mostly_fail_exits_with_1(run, scheme, status):
    result = run(scheme)
    assert result.exit_code == status
    assert ("3 of 4 steps could not be solved. No luck." in result.stderr) == bool(status)


def test_a_command_replaces_only_its_own_report(tmp_path):
    for command, text in [("run", "a"), ("sweep", "b"), ("run", "c"), ("sweep", "d")]:
        write_page(tmp_path, command, f"<head></head>{text}")
    found = {path.name: path.read_text()[-1] for path in tmp_path.iterdir()}
    assert found == {"report.html": "c", "report-sweep.html": "d"}


@pytest.mark.parametrize(
    ("page", "name"), [("<h2>By scheme</h2>", "report.html"), ("<p>Mine", "report-sweep.html")]
)
def test_an_unsigned_report_is_known_by_its_first_heading(tmp_path, page, name):
    (tmp_path / "report.html").write_text(page)
    assert report_path(tmp_path, "sweep").name == name
    assert report_path(tmp_path, "run").name == "report-run.html"


def test_the_report_is_written_although_nobody_reads_the_output(tmp_path):
    arguments = ["run", "cstr", "--steps", "3", "--out", str(tmp_path)]
    command = [sys.executable, "-m", "pymamodels", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert (tmp_path / "report.html").exists()


def fill_disk(monkeypatch, start):
    """There is no room for a file whose name starts so."""
    open_file = Path.open

    def checked(path, mode="r", *arguments, **options):
        if mode == "xb" and path.name.startswith(f".{start}"):
            raise OSError(28, "No space left on device")
        return open_file(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", checked)


def command(name, steps, *schemes):
    options = [part for each in schemes or ["Δ"] for part in ("--scheme", each)]
    words = [name, "own.py:study", "--out", "out", "--steps", str(steps), *options]
    return CliRunner().invoke(main, words)


@pytest.mark.parametrize(
    ("start", "name"),
    [("Δ.new", "Δ.csv"), ("Δ.run", "Δ.run.json"), ("summary", "summary.json"), ("", "Δ.csv")],
)
def test_a_file_that_cannot_be_written_is_named_and_so_are_the_old_ones(
    run, monkeypatch, start, name
):
    command("run", 3)
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    fill_disk(monkeypatch, start)
    result = command("run", 4)
    assert result.exit_code == 2
    assert f"{Path('out', name)}: cannot write there (No space" in result.stderr
    assert "earlier run, in out: Δ.csv, Δ.run.json, summary.json, report.html." in result.stderr
    assert {path: path.read_bytes() for path in before} == before


def test_an_old_report_does_not_stay_beside_new_tables(run, monkeypatch):
    command("run", 3)
    fill_disk(monkeypatch, "report")
    assert "report.html: cannot write" in command("run", 4).stderr
    assert (len(load_run("out").frame), Path("out/report.html").exists()) == (4, False)


def test_a_second_failure_does_not_hide_the_first(run, monkeypatch):
    command("run", 3, "Δ", "history")
    for start in ("history", "report"):
        fill_disk(monkeypatch, start)
    error = command("run", 4, "Δ", "history").stderr
    assert "history.csv: cannot write" in error and "report.html: cannot write" in error
    assert "earlier run, in out: history.csv, history.run.json." in error


def test_an_interrupted_run_names_the_schemes_that_it_has_not_reached(run):
    command("run", 3, "history")
    assert "earlier run, in out: history.csv" in run("ended", "history").stderr


def test_a_saved_run_that_was_held_loads_as_the_new_one(run, monkeypatch):
    command("run", 3)
    HeldFiles(monkeypatch).names.add("Δ.run.json")
    command("run", 4)
    assert len(load_run("out").frame) == len(load_run("out/Δ.csv").frame) == 4


@pytest.mark.filterwarnings("ignore:.*not part of this sweep")
@pytest.mark.parametrize(("start", "named"), [("", r"data.*\.json"), ("sweep", "sweep.csv")])
def test_a_sweep_names_what_it_cannot_write_and_its_old_tables(run, monkeypatch, start, named):
    with ThreadPoolExecutor(1) as executor:
        options = {"executor": executor, "out": "out", "progress": False}
        sweep("own.py:study", steps=3, **options)
        fill_disk(monkeypatch, start)
        old = "earlier run, in out: sweep.csv, timings.csv, report.html"
        with pytest.raises(InputError, match=f"{named}: cannot write.*{old}"):
            sweep("own.py:study", steps=4, **options)


@pytest.mark.parametrize(
    ("words", "failing", "old"),
    [
        (["replay"], "replay.run", "replay.csv, replay.run.json, report.html"),
        (["fit", "-p", "k_1"], "fit.new.csv", "fit.json, fit.csv, report.html"),
    ],
)
def test_fit_and_replay_name_their_old_files_too(tmp_path, monkeypatch, words, failing, old):
    monkeypatch.chdir(tmp_path)
    CliRunner().invoke(main, ["run", "cstr", "--steps", "20", "--out", "log"])
    words = [*words, "cstr", str(next(Path("log").glob("*.csv"))), "--out", "out"]
    assert CliRunner().invoke(main, words).exit_code == 0
    fill_disk(monkeypatch, failing)
    assert f"earlier run, in out: {old}." in CliRunner().invoke(main, words).stderr
