import csv
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from pymamodels import Controller, Decision, SampledModel, Simulator, load_run, replay
from pymamodels.cli import main
from pymamodels.controllers import OffsetFreeEMPC
from pymamodels.flowsheets import cstr


@pytest.fixture(scope="module")
def log():
    plant, rows = Simulator(cstr.plant(), 0.25, start={"q": 0.6}), []
    for q in [0.6] * 10 + [0.9] * 15 + [0.7] * 15:
        rows.append({"time": plant.time, "q": q, **plant.measure()})
        plant.step({"q": q})
    return pd.DataFrame(rows)


def controller(process=None, **settings):
    return OffsetFreeEMPC(process or cstr.model(), 0.25, 4, modifiers=None, **settings)


def test_a_wrong_model_predicts_far_better_with_its_estimator_than_open_loop(log):
    errors = replay(controller(), log).errors()
    assert (errors["open_loop"] > 0.1).all()
    assert (errors["one_step"] < errors["open_loop"] / 5).all()


def test_the_right_model_predicts_each_row_from_the_inputs_of_the_row_before():
    plant, rows = Simulator(cstr.plant(), 0.25), []
    for q in np.random.default_rng(0).uniform(0.2, 1.8, 10):
        rows.append({"time": plant.time, "q": q, **plant.measure()})
        plant.step({"q": q})
    frame = replay(controller(cstr.plant()), pd.DataFrame(rows)).frame
    assert np.isnan(frame["c_A_predicted"][0])
    for kind in ("predicted", "open_loop"):
        np.testing.assert_allclose(frame[f"c_B_{kind}"][1:], frame["c_B"][1:], atol=1e-4)


def test_a_prediction_does_not_see_its_own_row(log):
    spiked = log.assign(c_B=log["c_B"] + 0.3 * (log.index == 20))
    unchecked = partial(controller, checks=None)
    plain, changed = (replay(unchecked(), each).frame["c_B_predicted"] for each in (log, spiked))
    np.testing.assert_array_equal(plain[:21], changed[:21])
    assert abs(plain[21] - changed[21]) > 0.01


def test_the_advice_on_a_controllers_own_run_is_what_it_did():
    # A log lacks the inputs before its first row, so it must not start with a move.
    plant, live, rows = Simulator(cstr.plant(), 0.25), controller(), []
    for step in range(15):
        readings = plant.measure()
        inputs = live.step(readings | plant.inputs, manual=[] if step else ["q"]).inputs
        rows.append({"time": plant.time, **readings, **inputs})
        plant.step(inputs)
    frame = replay(controller(), pd.DataFrame(rows)).frame
    np.testing.assert_allclose(frame["q_advised"][1:], frame["q"][1:], atol=1e-3)


def test_advice_starts_from_the_logged_inputs(log):
    frame = replay(controller(move_limits=0.05), log).frame
    assert (frame["q_advised"] - frame["q"].shift(1)).abs().max() == pytest.approx(0.05)


def test_a_controller_without_an_estimator_gets_predictions_too(log):
    class Holding(Controller):
        def decide(self, reading):
            return Decision(reading.inputs[None])

    result = replay(Holding(SampledModel(cstr.model(), 0.25)), log)
    pd.testing.assert_frame_equal(result.errors(), replay(controller(), log).errors(), rtol=0.1)


def test_a_frame_may_have_timestamps_as_its_index(log):
    times = pd.Timestamp("2024-03-14 08:00") + pd.to_timedelta(log["time"], "min")
    indexed = log.drop(columns="time").set_index(pd.DatetimeIndex(times.to_numpy()))
    frame = replay(controller(), indexed).frame
    pd.testing.assert_frame_equal(frame[list(log)], log)


def test_an_interrupted_replay_keeps_its_rows(log):
    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="3 of 40"):
        assert len(replay(controller(), log, on_step=interrupt).frame) == 3


def invoke(*arguments):
    return CliRunner().invoke(main, ["replay", *map(str, arguments)])


def test_the_command_reads_a_historians_export_like_the_clean_log(log, tmp_path):
    gappy = log.assign(c_A=log["c_A"].mask(log.index == 7))
    export = gappy.assign(time=log["time"] * 60).set_axis(
        ["Zeit [s]", "Débit", " C_a", "cb"], axis=1
    )
    text = "Réacteur 2\n\n" + export[::-1].to_csv(index=False, sep=";", decimal=",", na_rep="Bad")
    (tmp_path / "log.csv").write_text(text, "cp1252")
    result = invoke("cstr", tmp_path / "log.csv", "--map", "q=débit", "--out", tmp_path / "out")
    assert result.exit_code == 0, result.output
    assert "c_A is missing in 1 of 40" in result.stdout
    expected = replay(cstr.STUDY.build()[1], gappy).frame
    columns = [*log, "c_A_predicted", "c_B_predicted", "q_advised"]
    written = pd.read_csv(tmp_path / "out" / "replay.csv")
    pd.testing.assert_frame_equal(written[columns], expected[columns])
    pd.testing.assert_frame_equal(load_run(tmp_path / "out").frame[columns], expected[columns])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--map", "flow=q"], "'flow' is unknown"),
        (["--map", "q"], "NAME=COLUMN"),
        (["--map", "q=nowhere"], "no column for q"),
        (["--map", "q="], "no reading of the input q"),
        (["--time-unit", "ms"], "--time-unit"),
        (["--decimal", ";"], "not a decimal mark"),
    ],
)
def test_a_mistake_prints_one_message_and_writes_nothing(log, tmp_path, arguments, message):
    log.to_csv(tmp_path / "log.csv", index=False)
    result = invoke("cstr", tmp_path / "log.csv", "--out", tmp_path / "out", *arguments)
    assert (result.exit_code, result.stderr.count("\n")) == (2, 1)
    assert message in result.stderr
    assert not (tmp_path / "out").exists()


def test_the_log_itself_is_never_overwritten(log, tmp_path):
    log.to_csv(tmp_path / "replay.csv", index=False)
    assert "would overwrite" in invoke("cstr", tmp_path / "replay.csv", "--out", tmp_path).stderr


STUDY_WITH_ODD_NAMES = r"""
import pyomo.environ as pyo
from pymamodels import Controller, Decision, Process, SampledModel, Study

def line():
    m = pyo.ConcreteModel()
    m.u, m.y = pyo.Var(bounds=(0, 2), initialize=1), pyo.Var(initialize=1)
    m.gain = pyo.Constraint(expr=m.y == 2 * m.u)
    return Process(m, inputs={"=1+1": m.u}, outputs={r"<i>$\y$": m.y}, units={"=1+1": "<u>"})

class Holding(Controller):
    def decide(self, reading):
        return Decision(reading.inputs[None], "ok", "@SUM(A1)")

study = Study(plant=line, schemes={"hold": lambda setup: Holding(SampledModel(line()))}, steps=1)
"""


def test_names_stay_text_and_a_steady_model_predicts_with_its_last_bias(tmp_path):
    (tmp_path / "odd.py").write_text(STUDY_WITH_ODD_NAMES)
    (log := tmp_path / "a&b.csv").write_text("time,=1+1,<b>\n0,1,3\n1,2,5\n2,0,<script>\n3,1,3\n")
    out = tmp_path / "out"
    result = invoke(f"{tmp_path}/odd.py:study", log, "--map", r"<i>$\y$=<b>", "--out", out)
    assert result.exit_code == 0, result.output
    page = (out / "report.html").read_text()
    assert not re.search("<(i|b|u|script)>|a&b", page)
    assert all(f"&lt;{tag}&gt;" in page for tag in ("i", "b", "u", "script"))
    header, *rows = csv.reader((out / "replay.csv").read_text().splitlines())
    assert not [cell for row in [header, *rows] for cell in row if cell.startswith(("=", "@"))]
    assert [row[header.index(r"<i>$\y$_predicted")] for row in rows] == ["", "5.0", "1.0", "3.0"]
