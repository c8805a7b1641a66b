"""What a sweep's table, statistics and report say."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from pymamodels import InputError, load_study, sweep
from pymamodels.cli import main
from pymamodels.sweeps.result import groups_of
from pymamodels.sweeps.statistics import median_table


def test_rows_come_in_a_fixed_order_and_hold_the_known_gaps(here, study):
    grid = {"plant.k": [2, 1], "level": np.array([0.5, 0.25])}
    result = here(study, grid=grid, seeds=[7, 3])
    frame = result.frame
    keys = [(k, level, seed) for k in (2, 1) for level in (0.5, 0.25) for seed in (7, 3)]
    assert list(frame[["plant.k", "level", "seed"]].itertuples(index=False, name=None)) == keys
    k, u = frame["plant.k"], frame["level"]
    best_u = np.minimum(k / 2, 0.9 / k)
    best = k * best_u - best_u**2
    assert frame["settled_profit"].to_numpy() == pytest.approx(k * u - u**2)
    assert frame["gap_percent"].to_numpy() == pytest.approx(
        100 * (1 - (k * u - u**2) / best), abs=1e-4
    )
    assert frame["x_violation"][0] == pytest.approx(0.1 - np.exp(-7), abs=1e-6)
    assert frame["violations"].tolist() == [5, 5, *[0] * 6]
    table = dict(zip(*median_table(groups_of(result)), strict=True))
    assert (table["runs"], table["runs beyond a limit"], table["failed solves"]) == ("8", "2", "0")


def test_a_median_includes_the_runs_that_stay_far_from_a_limit(here, study):
    result = here(study, grid={"level": [0.05, 0.1, 0.95]})
    assert result.traces["x"].notna().all()
    [panel] = [axes for axes in result.plot().axes if axes.get_ylabel() == "x"]
    assert panel.lines[0].get_ydata()[-1] == pytest.approx(0.1, abs=0.01)


def test_a_row_is_the_run_with_that_seed(here, study):
    frame = here(study, "mpc", seeds=2, steps=6, settings={"noise": 0.05}).frame
    alone = load_study(study).run("mpc", seed=1, steps=6, settings={"noise": 0.05})
    assert frame["mean_profit"][1] == alone.frame["profit"].mean() != frame["mean_profit"][0]


def test_the_summary_holds_medians_and_percentiles(here, study):
    levels = [0.0, 0.1, 0.2, 0.4, 0.8]
    result = here(study, grid={"level": levels}, steps=2)
    row = result.summary("scheme").loc["hold"]
    assert row["settled_u"].tolist() == pytest.approx(np.percentile(levels, [50, 10, 90]))
    assert result.summary().index.tolist() == [("hold", level) for level in levels]
    with pytest.raises(InputError, match="Did you mean 'level'"):
        result.summary("levels")


def test_plots_show_the_median_the_band_the_limit_and_the_optimum(here, study):
    result = here(study, grid={"level": [0.8, 0.2, 0.6]})
    _, inputs, state = result.plot().axes
    assert inputs.lines[0].get_ydata() == pytest.approx(0.6)
    band = inputs.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((0.28, 0.76))
    assert {line.get_label() for line in state.lines} == {"hold", "plant optimum", "limit"}
    assert state.get_xlabel() == "time [min]"
    assert result.traces.groupby("level")["u"].max().to_dict() == {0.2: 0.2, 0.6: 0.6, 0.8: 0.8}
    profits = result.plot("level").axes[0].lines[0].get_ydata()
    assert profits == pytest.approx([0.16, 0.24, 0.16])


def test_a_failed_run_is_a_row_with_its_reason(here, study, tmp_path):
    grid = {"trouble": ["error", "nan", "warning", "<i>none"]}
    result = here(study, grid=grid, out=tmp_path / "out")
    frame = result.frame
    assert frame["status"].tolist() == ["failed", "failed", "ok", "ok"]
    assert frame["reason"][0].startswith("After 3 samples: lag.py, line ")
    assert frame["reason"][1].startswith("No step could be solved.")
    assert frame["warnings"][2] == "Mind the gap."
    assert result.summary("scheme")["failed"].tolist() == [2]
    page = (tmp_path / "out" / "report.html").read_text()
    assert "&lt;b&gt;slip" in page and "<b>" not in page and "<i>" not in page
    assert page.count("<img") == 2 and "Mind the gap." in page
    assert "4 runs, 2 failed" in result._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {"plant.kk": [1]}}, "Did you mean 'plant.k'"),
        ({"grid": {"plant.k": 1}}, r"Pass a list, such as \[1\]"),
        ({"grid": {"plant.k": []}}, "it is empty"),
        ({"grid": {"plant.k": [1, 2, 1.0]}}, "1.0 is there twice"),
        ({"grid": {"plant.k": [1, "two"]}}, "'two' is not a number"),
        ({"grid": {"trouble": [print]}}, "Pass numbers or names"),
        ({"grid": {"noise": [0]}, "settings": {"noise": 1}}, "also set to one value"),
        ({"grid": ["noise"]}, "Pass a dict"),
        ({"schemes": ["hold", "mcp"]}, "Did you mean 'mpc'"),
        ({"seeds": 0}, "seeds: got 0"),
        ({"steps": 2.5}, "steps: got 2.5"),
        ({"jobs": 0}, "jobs: got 0"),
        ({"jobs": 2, "scheduler": "tcp://127.0.0.1:1"}, "Pass only one"),
        ({"scheduler": 8786}, "Pass an address"),
        ({"executor": 4}, "Pass an Executor"),
        ({"solver": "no_such_solver"}, "no_such_solver"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(study, tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        sweep(study, out=tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("option", ["--grid=noise", "--grid=noise=0,,1", "--grid=nose=1"])
def test_the_command_exits_with_2_for_a_bad_grid(study, tmp_path, option):
    result = CliRunner().invoke(main, ["sweep", study, option, "--out", str(tmp_path / "out")])
    assert result.exit_code == 2 and result.stderr.count("\n") == 1


def test_the_command_exits_with_1_if_every_run_failed(study, tmp_path):
    out = tmp_path / "out"
    result = CliRunner().invoke(main, ["sweep", study, "--set=trouble=error", f"--out={out}"])
    assert result.exit_code == 1 and "Every run failed" in result.stderr
    assert pd.read_csv(out / "sweep.csv")["status"].tolist() == ["failed"]
    assert "slip" in (out / "report.html").read_text()
