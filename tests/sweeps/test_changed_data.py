"""Stored runs count only while the study's data is the same, however the study gets it."""

import json
import shutil
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path

import pytest

from pymamodels import InputError, load_study, sweep

STUDY = """
import functools, glob, os, sqlite3, subprocess, sys, threading
from pathlib import Path
import numpy as np, pandas as pd
from pymamodels import Controller, Decision, SampledModel, Study
from tests.builders import lag

HERE = Path(__file__).parent
{at_import}

class Hold(Controller):
    def __init__(self, setup):
        super().__init__(SampledModel(lag(), 1.0))
        self.seed = setup.seed
        with open("begun.txt", "a") as file:
            file.write("x")

    def decide(self, reading):
        return Decision(np.array([[float({level})]]))

study = Study(plant=lag, schemes={{"hold": Hold}}, sample_time=1.0, steps=2, reference=None)
"""
CAT = "import sys; print(open(sys.argv[1]).read())"
WAYS = {
    "at import": ("LEVEL = np.loadtxt('in/level' + os.extsep + 'txt')", "LEVEL"),
    "in a step": ("", "(HERE / 'in' / 'level.txt').read_text()"),
    "held frame": ("TABLE = pd.read_csv('in/level.txt', header=None)", "TABLE.iloc[0, 0]"),
    "beside a lock": ("BOTH = threading.Lock(), os.getenv('LEVEL')", "BOTH[1]"),
    "beside a model": ("MODEL, LEVEL = lag(), os.getenv('LEVEL')", "MODEL and LEVEL"),
    "environment": ("", "os.environ['LEVEL']"),
    "database": (
        "",
        "sqlite3.connect(HERE / 'in' / 'db').execute('select * from t').fetchone()[0]",
    ),
    "new file": ("", "Path(max(glob.glob('in/*.part'))).stem"),
    "other program": (
        "",
        f"subprocess.check_output([sys.executable, '-c', {CAT!r}, 'in/level.txt'])",
    ),
    "module by path": ("", "__import__('runpy').run_path(str(HERE / 'in' / 'level.py'))['LEVEL']"),
}


@pytest.fixture
def set_level(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("in").mkdir()

    def set_level(level):
        Path("in/level.txt").write_text(str(level))
        Path("in/level.py").write_text(f"LEVEL = {level}")
        Path(f"in/{level}.part").touch()
        monkeypatch.setenv("LEVEL", str(level))
        with closing(sqlite3.connect("in/db")) as database:
            database.executescript(f"drop table if exists t; create table t as select {level}")

    set_level(0.25)
    return set_level


def own_study(at_import, level):
    Path("own.py").write_text(STUDY.format(at_import=at_import, level=level))
    return "own.py:study"


def levels(run, study, **options):
    return run(study, **{"out": "out"} | options).frame["settled_u"].tolist()


def begun():
    return len(Path("begun.txt").read_text())


@pytest.mark.parametrize("way", WAYS)
def test_a_sweep_continues_until_its_data_changes(set_level, here, way):
    study = own_study(*WAYS[way])
    assert levels(here, study) == levels(here, study) == [0.25]
    assert begun() == 1
    set_level(0.75)
    with pytest.warns(UserWarning, match="other data"):
        assert levels(here, study) == [0.75]


def test_a_study_object_notices_it_too_and_restored_data_gets_its_runs_back(set_level, here):
    study = own_study(*WAYS["in a step"])
    levels(here, load_study(study))
    set_level(0.75)
    with pytest.warns(UserWarning, match="What has changed: .*level.txt"):
        assert levels(here, load_study(study)) == [0.75]
    set_level(0.25)
    with pytest.warns(UserWarning, match="not part of this sweep"):
        assert levels(here, load_study(study)) == [0.25]
    assert begun() == 2


def test_a_file_that_was_missing_counts_once_it_is_there(set_level, here):
    reader = (
        "def read():\n    try: return (HERE / 'in' / 'extra').read_text()\n"
        "    except OSError: return 0.5"
    )
    study = own_study(reader, "read()")
    assert levels(here, study) == [0.5]
    Path("in/extra").write_text("0.75")
    with pytest.warns(UserWarning, match="extra"):
        assert levels(here, study) == [0.75]


def test_a_copy_of_the_project_goes_by_its_own_data(set_level, here, tmp_path, monkeypatch):
    study = own_study("", "Path('in', 'level.txt').read_text()")
    levels(here, study)
    monkeypatch.chdir(shutil.copytree(tmp_path, tmp_path.with_name(f"{tmp_path.name}-copy")))
    set_level(0.75)
    with pytest.warns(UserWarning, match="the working folder"):
        assert levels(here, study) == [0.75]


def test_data_that_changes_during_a_sweep_ends_it(set_level, here, monkeypatch):
    study = own_study(*WAYS["in a step"])

    class EditingBetweenRuns(type(here.keywords["executor"])):
        def submit(self, *arguments):
            (future := super().submit(*arguments)).exception()
            set_level(0.75)
            return future

    with EditingBetweenRuns(1) as executor, pytest.raises(InputError, match="level.txt: it has"):
        here(study, seeds=2, executor=executor, out="out")
    assert [json.loads(each.read_text())["version"] for each in Path("out/runs").iterdir()] == [1]


def test_runs_whose_data_is_not_on_record_are_kept_and_done_again(set_level, here):
    study = own_study(*WAYS["in a step"])
    levels(here, study)
    shutil.rmtree("out/data")
    set_level(0.75)
    with pytest.warns(UserWarning, match="kept, but not used"):
        assert levels(here, study) == [0.75]
    assert len(list(Path("out/runs").iterdir())) == 2


@pytest.mark.slow
def test_a_file_that_a_worker_reads_only_once_counts_for_all_its_runs(set_level, monkeypatch):
    monkeypatch.syspath_prepend(Path("in").resolve())
    Path("in/cached.py").write_text(
        "import os\nLEVEL = open(os.path.join('in', 'level.txt')).read()"
    )
    study, options = own_study("", "__import__('cached').LEVEL"), {"seeds": 2, "jobs": 1}
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert levels(sweep, study, **options) == levels(sweep, study, **options) == [0.25] * 2
    set_level(0.75)
    with pytest.warns(UserWarning, match="level.txt"):
        assert levels(sweep, study, **options) == [0.75] * 2
