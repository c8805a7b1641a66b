"""A run serves as a log with what was measured, never with the simulator's true states."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels import (
    Controller,
    Decision,
    InputError,
    Process,
    SampledModel,
    Simulator,
    fit,
    replay,
    save_run,
    simulate,
)
from pymamodels.logs.signals import read_signals
from pymamodels.storage.tables import write_csv
from tests.builders import lag, ode


class Stepping(Controller):
    def decide(self, reading):
        return Decision(np.array([[np.cos(reading.step)]]))


def run_of(process, noise):
    controller = Stepping(SampledModel(process, 0.5))
    return simulate(Simulator(process, 0.5, noise=noise), controller, 30, reference=None)


@pytest.fixture(scope="module")
def run():
    return run_of(lag(units={"time": "min", "x": "m"}), 0.1)


@pytest.mark.parametrize("form", ["run", "frame", "csv", "file", "folder"])
def test_a_replay_reads_the_sensors(run, form, tmp_path):
    write_csv(tmp_path / "other.csv", run.frame)
    save_run(tmp_path / "one.run.json", run)
    log = {
        "run": run,
        "frame": run.frame,
        "csv": tmp_path / "other.csv",
        "file": tmp_path / "one.run.json",
        "folder": tmp_path,
    }[form]
    frame = replay(Stepping(SampledModel(lag(), 0.5)), log).frame
    np.testing.assert_allclose(frame["x"], run.frame["x_measured"], rtol=1e-12)
    assert (frame["x"] - run.frame["x"]).std() > 0.05


def test_the_error_of_a_fit_is_the_sensors_noise(run):
    result = fit(lag(0.5), run, ["k"], 0.5, holdout=0)
    assert result.errors.loc["x", "fitted"] == pytest.approx(0.1, rel=0.3)


def test_a_run_is_converted_from_its_own_units(run):
    model = SampledModel(lag(units={"time": "s", "x": "cm"}), 30)
    frame = read_signals(model, run, None, None).frame
    np.testing.assert_allclose(frame[["time", "x"]], run.frame[["time", "x_measured"]] * [60, 100])


def test_a_signal_that_is_mapped_to_the_plants_name_is_the_reading_too(run):
    renamed = replace(run, frame=run.frame.rename(columns={"x": "h", "x_measured": "h_measured"}))
    log = read_signals(SampledModel(lag(), 0.5), renamed, {"x": "h"}, None)
    assert log.frame["x"].equals(run.frame["x_measured"])


def test_a_state_that_the_plant_did_not_measure_is_refused():
    def two_lags(outputs):
        return ode(
            lambda u, x, y: {"x": u - x, "y": x - y},
            inputs={"u": (-2, 2, 0.0)},
            states={"x": 0.0, "y": 0.0},
            outputs=outputs,
        )

    model, run = SampledModel(two_lags(["x", "y"]), 0.5), run_of(two_lags(["y"]), 0.1)
    with pytest.raises(InputError, match="true values of x.*--map x="):
        read_signals(model, run, None, None)
    assert read_signals(model, run, {"x": ""}, None).frame["x"].isna().all()


def test_a_steady_model_pairs_each_reading_with_the_move_that_gave_it():
    def line(gain):
        m = pyo.ConcreteModel()
        m.gain = pyo.Param(initialize=gain, mutable=True)
        m.u, m.y = pyo.Var(bounds=(-2, 2), initialize=0.5), pyo.Var(initialize=1)
        m.law = pyo.Constraint(expr=m.y == m.gain * m.u)
        return Process(m, [m.u], [m.y])

    result = fit(line(1.0), run_of(line(3.0), 0.01), ["gain"])
    assert result.values["gain"] == pytest.approx(3, abs=0.01)
    assert result.errors.loc["y", "fitted"] == pytest.approx(0.01, rel=0.4)
