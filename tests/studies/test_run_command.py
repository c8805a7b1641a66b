import json
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from pymamodels.cli import main

STUDY_FILE = """
import os, signal
from pymamodels import Study
from pymamodels.controllers import OffsetFreeEMPC
from tests.builders import lag, ode

def runaway():
    return ode(lambda u, x: {"x": 1 + x**2 + 0.01 * u}, inputs={"u": (-2, 2, 0)}, states={"x": 0})

def interrupt(time):
    if time >= 2:
        os.kill(os.getpid(), signal.SIGINT)
    return 1.0

schemes = {"mine": lambda setup: OffsetFreeEMPC(lag(), setup.sample_time)}
failing = Study(plant=runaway, schemes=schemes, sample_time=0.25, steps=20, reference=None)
interrupted = Study(plant=lag, schemes=schemes, sample_time=0.5, steps=50,
    simulator={"parameters": {"k": interrupt}})
"""


def command(*arguments):
    return CliRunner().invoke(main, [str(each) for each in arguments])


@pytest.fixture
def study_file(tmp_path):
    (tmp_path / "own.py").write_text(STUDY_FILE)
    return tmp_path / "own.py"


def test_list_shows_studies_and_their_schemes():
    output = command("list").output
    assert "williams-otto\n" in output
    assert "schemes: safeguarded, disturbance-only, exact, broyden-gradient" in output


def test_run_writes_a_table_for_each_scheme_a_summary_and_a_report(tmp_path):
    result = command("run", "cstr", "--scheme", "all", "--steps", 3, "--out", tmp_path)
    assert result.exit_code == 0, result.output
    assert "plant optimum" in result.stdout
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["format_version"] == 1
    assert summary["schemes"]["exact"]["optimal_value"] == pytest.approx(0.9057, abs=1e-4)
    assert len(summary["schemes"]) == len(list(tmp_path.glob("*.csv"))) == 7
    columns = list(pd.read_csv(tmp_path / "safeguarded.csv"))
    assert columns[:7] == ["time", "q", "c_A", "c_B", "profit", "status", "step_seconds"]
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "data:image/png;base64," in report
    assert "http" not in report.split("base64,")[0]


def test_settings_change_the_plant_alone(tmp_path):
    def first_row(*settings):
        changes = [part for each in settings for part in ("--set", each)]
        assert command("run", "cstr", "--steps", 1, "--out", tmp_path, *changes).exit_code == 0
        return pd.read_csv(tmp_path / "safeguarded.csv").iloc[0]

    plain, faster = first_row(), first_row("plant.k_1=2")
    assert faster["q"] == plain["q"]
    assert faster["profit_optimal"] > 1.5 * plain["profit_optimal"]
    started = first_row("start.q=1", "noise=0.01")
    assert started["c_A"] == pytest.approx(0.5)
    assert 0 < abs(started["c_A_measured"] - 0.5) < 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cstrr"], "Did you mean 'cstr'?"),
        (["cstr", "--scheme", "best"], "scheme: 'best' is unknown"),
        (["cstr", "--set", "plant.k1=2"], "Did you mean 'plant.k_1'?"),
        (["cstr", "--set", "plant.k_1=fast"], "plant.k_1: 'fast' is not a number"),
        (["cstr", "--set", "noise"], "Write NAME=VALUE"),
        (["cstr", "--set", "noise=-1"], "negative"),
        (["cstr", "--set", "start.q=7"], "out of bounds"),
        (["cstr", "--steps", "0"], "--steps"),
        (["cstr", "--solver", "no_such_solver"], "ipopt_casadi"),
        (["absent.py:study"], "absent.py"),
    ],
)
def test_a_mistake_gets_one_message_and_status_2(arguments, message, tmp_path):
    result = command("run", *arguments, "--out", tmp_path / "out")
    assert result.exit_code == 2
    assert message in result.stderr
    assert not (tmp_path / "out").exists()


def test_a_repeated_scheme_option_runs_each(tmp_path):
    schemes = ["--scheme", "exact", "--scheme", "disturbance-only"]
    assert command("run", "cstr", *schemes, "--steps", 1, "--out", tmp_path).exit_code == 0
    assert {path.stem for path in tmp_path.glob("*.csv")} == {"exact", "disturbance-only"}


def test_an_empty_folder_name_overwrites_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = command("run", "cstr", "--steps", 1, "--out", "")
    assert (result.exit_code, list(tmp_path.iterdir())) == (2, [])


def test_a_failed_run_keeps_its_rows_and_exits_with_1(study_file, tmp_path):
    result = command("run", f"{study_file}:failing", "--out", tmp_path)
    assert result.exit_code == 1
    assert "could not be integrated" in result.stderr
    assert len(pd.read_csv(tmp_path / "mine.csv")) == 7


def test_ctrl_c_keeps_the_rows_so_far(study_file, tmp_path):
    result = subprocess.run(
        [sys.executable, "-m", "pymamodels", "run", f"{study_file}:interrupted", "--out", tmp_path],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    assert len(pd.read_csv(tmp_path / "mine.csv")) == 4
