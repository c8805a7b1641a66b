import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from pymamodels import InputError, load_run, load_study, save_run
from pymamodels.cli import main


@pytest.fixture(scope="module")
def run():
    return load_study("cstr").run(steps=6)


def assert_same(loaded, run):
    pd.testing.assert_frame_equal(loaded.frame, run.frame, check_exact=True)
    assert (loaded.signals, loaded.name, loaded.ending) == (run.signals, run.name, run.ending)


def test_a_saved_run_loads_again_whole(run, tmp_path):
    save_run(tmp_path / "a.run.json", run)
    assert_same(load_run(tmp_path / "a.run.json"), run)


@pytest.mark.parametrize("rows", [slice(None), slice(2, 5), slice(0, 0)])
def test_a_users_own_columns_and_rows_are_kept(run, tmp_path, rows):
    frame = run.frame.assign(
        **{"=1+1": ["NA", "", None, "'a", "b\r\nc", "°"]},
        count=range(6),
        flag=True,
        wild=[np.nan, np.inf, -np.inf, -0.0, 5e-324, 0.1],
    )
    changed = type(run)(frame.iloc[rows], run.signals, "<b>", "interrupted")
    save_run(tmp_path / "a.json", changed)
    assert_same(load_run(tmp_path / "a.json"), changed)


def test_the_run_command_leaves_a_run_that_loads(run, tmp_path):
    CliRunner().invoke(main, ["run", "cstr", "--steps", "6", "--out", str(tmp_path)])
    for path in (tmp_path, tmp_path / "safeguarded.csv"):
        loaded = load_run(path)
        assert loaded.signals == run.signals
        assert loaded.frame["q"].tolist() == run.frame["q"].tolist()


def test_a_path_without_exactly_one_run_says_what_to_pass(run, tmp_path):
    with pytest.raises(InputError, match="holds 0 runs"):
        load_run(tmp_path)
    with pytest.raises(InputError, match="a.run.json is missing"):
        load_run(tmp_path / "a.csv")
    for name in "ab":
        save_run(tmp_path / f"{name}.run.json", run)
    with pytest.raises(InputError, match="a.run.json, b.run.json"):
        load_run(tmp_path)
