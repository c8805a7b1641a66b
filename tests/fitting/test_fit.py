import json
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import least_squares

from pymamodels import InputError, Process, Simulator, fit, simulate
from pymamodels.cli import main
from pymamodels.controllers import ScenarioNMPC
from pymamodels.flowsheets import cstr
from tests.builders import ode

STEP, TRUTH = 0.25, {"gain": 2.0, "rate": 0.7}


def tank(**constants):
    return ode(
        lambda u, x, gain, rate: {"x": gain * u - rate * x},
        inputs={"u": (0, 2, 1.0)},
        states={"x": 1.0},
        constants={"gain": 1.0, "rate": 1.0} | constants,
        profit=lambda u, x, **_: x - u**2,
    )


def response(inputs, gain, rate, start):
    pole, values = np.exp(-rate * STEP), [start]
    for u in inputs[:-1]:
        values.append(pole * values[-1] + (1 - pole) * gain / rate * u)
    return np.array(values)


def log_of(seed, rows=80, noise=0.03, correlation=0.0, start=0.4):
    generator = np.random.default_rng(seed)
    inputs = np.repeat(generator.uniform(0, 2, rows // 8), 8)
    errors = generator.normal(0, noise, rows)
    for row in range(1, rows):
        errors[row] = correlation * errors[row - 1] + np.sqrt(1 - correlation**2) * errors[row]
    readings = response(inputs, *TRUTH.values(), start) + errors
    return pd.DataFrame({"time": STEP * np.arange(rows), "u": inputs, "x": readings})


def test_least_squares_agree_with_scipy():
    log = log_of(0)
    theirs = least_squares(lambda p: response(log["u"], *p) - log["x"], [1, 1, 1], xtol=1e-14)
    ours = fit(tank(), log, list(TRUTH), STEP, loss="squares")
    assert list(ours.values.values()) == pytest.approx(theirs.x[:2], rel=1e-5)
    covariance = np.linalg.inv(theirs.jac.T @ theirs.jac)
    correlation = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    assert ours.correlations.loc["gain", "rate"] == pytest.approx(correlation, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.0, 0.7])
def test_the_intervals_hold_the_truth_as_often_as_they_say(correlation):
    process, hits = tank(), []
    for seed in range(200):
        log = log_of(seed, 120, correlation=correlation)
        intervals = fit(process, log, list(TRUTH), STEP, holdout=0).intervals
        hits.append([low < TRUTH[name] < high for name, (low, high) in intervals.items()])
    assert np.mean(hits, axis=0) == pytest.approx(0.945, abs=0.045)


def test_outliers_pull_least_squares_but_not_the_default_loss():
    log = log_of(1)
    log.loc[[10, 30, 31, 55], "x"] += 6
    robust, plain = (fit(tank(), log, ["gain"], STEP, loss=x) for x in ("robust", "squares"))
    clean = fit(tank(), log_of(1), ["gain"], STEP).values["gain"]
    assert abs(robust.values["gain"] - clean) < abs(plain.values["gain"] - clean)
    assert fit(tank(), log, list(TRUTH), STEP).values == pytest.approx(TRUTH, rel=0.02)


def test_several_logs_with_their_own_starts_and_slow_readings():
    logs = [log_of(2, start=0.0), log_of(3, start=5.0)]
    logs[1].loc[logs[1].index % 5 > 0, "x"] = np.nan
    assert fit(tank(), logs, list(TRUTH), STEP).values == pytest.approx(TRUTH, rel=0.02)


def test_the_error_is_reported_on_data_that_the_fit_did_not_see():
    log = log_of(4, 120)
    log.loc[80:, "x"] += 0.5
    errors = fit(tank(), log, list(TRUTH), STEP, refit=False).errors.loc["x"]
    assert errors["fitted"] == pytest.approx(0.03, abs=0.01)
    assert errors["held out"] == pytest.approx(0.5, abs=0.03)


def test_parameters_that_the_data_cannot_tell_apart_are_named():
    process = ode(
        lambda u, x, a, b, rate, idle: {"x": a * b * u - rate * x + 0 * idle},
        inputs={"u": (0, 2, 1.0)},
        states={"x": 1.0},
        constants={"a": 1.0, "b": 1.0, "rate": 1.0, "idle": 1.0},
    )
    with pytest.warns(UserWarning, match="a.* b"):
        result = fit(process, log_of(5), ["a", "b", "rate"], STEP)
    assert result.undetermined == [("a", "b")]
    assert result.values["a"] * result.values["b"] == pytest.approx(2, rel=0.03)
    assert result.intervals["rate"] == pytest.approx((0.7, 0.7), abs=0.03)


def test_a_value_at_its_bound_is_doubted():
    with pytest.warns(UserWarning, match="gain.*bound"):
        result = fit(tank(), log_of(6), list(TRUTH), STEP, bounds={"gain": (0, 1.5)})
    assert result.values["gain"] == pytest.approx(1.5)


def efficiency(parameter):
    """The log of `log_of` calls for a value of 2."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.gain = parameter
    if m.gain.is_variable_type():
        m.gain.fix()
    m.u, m.x = pyo.Var(m.t, bounds=(0, 2), initialize=1), pyo.Var(m.t, initialize=1)
    m.dx = DerivativeVar(m.x)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.gain * m.u[t] - 0.7 * m.x[t])
    return Process(m, [m.u], [m.x])


@pytest.mark.parametrize(
    ("parameter", "bounds", "end"),
    [
        (partial(pyo.Var, bounds=(0, 1), initialize=0.8), None, "upper bound of 1"),
        (partial(pyo.Var, bounds=(0, 1), initialize=0.8), (None, 5), "upper bound of 1"),
        (partial(pyo.Var, bounds=(0, 1), initialize=0.8), (None, 0.5), "upper bound of 0.5"),
        (partial(pyo.Var, bounds=(3, None), initialize=4), (None, None), "lower bound of 3"),
        (partial(pyo.Var, domain=pyo.NonPositiveReals, initialize=-1), None, "upper bound of 0"),
        (partial(pyo.Param, within=pyo.UnitInterval, initialize=0.5, mutable=True), None,
         "upper bound of 1"),
    ],
)  # fmt: skip
def test_a_parameter_keeps_its_own_bounds(parameter, bounds, end):
    with pytest.warns(UserWarning, match=f"gain has ended at its {end}\\."):
        given = bounds and {"gain": bounds}
        result = fit(efficiency(parameter()), log_of(6, 40), ["gain"], STEP, bounds=given)
    bound, side = float(end.split()[-1]), 1 if "upper" in end else -1
    assert result.values["gain"] == pytest.approx(bound, abs=1e-4)
    assert all(side * x <= side * bound for x in (result.values["gain"], *result.intervals["gain"]))


def test_bounds_beyond_a_parameters_own_are_refused():
    process = efficiency(pyo.Var(bounds=(0, 1), initialize=0.8))
    with pytest.raises(InputError, match="model keeps gain from 0 to 1"):
        fit(process, log_of(6), ["gain"], STEP, bounds={"gain": (1.5, 3)})


def test_logs_in_different_units_give_the_models_own_values():
    process = ode(
        lambda u, x, gain, rate: {"x": gain * u - rate * x},
        inputs={"u": (0, 2, 1.0)},
        states={"x": 1.0},
        constants={"gain": 1.0, "rate": 1.0},
        units={"time": "min", "u": "kg/min", "x": "m"},
    )
    other = (log_of(3) * [60, 60, 100]).set_axis(["t (s)", "u (kg/h)", "x [cm]"], axis=1)
    result = fit(process, [log_of(2), other], list(TRUTH), STEP)
    assert result.values == pytest.approx(TRUTH, rel=0.02)


def test_the_result_gives_the_process_and_the_scenarios_for_a_tree():
    result = fit(tank(), log_of(7), list(TRUTH), STEP)
    tree = ScenarioNMPC(result.process(), STEP, 20, scenarios=result.scenarios())
    run = simulate(Simulator(tank(**TRUTH), STEP), tree, 12)
    assert len(tree.tree.leaves) == 9
    assert run.frame["u"].iloc[-1] == pytest.approx(2 / 0.7 / 2, rel=0.05)
    assert result.plot().axes


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"parameters": ["gian"]}, "gain"),
        ({"parameters": []}, "parameters"),
        ({"holdout": 1}, "nothing to fit"),
        ({"loss": "huber"}, "robust"),
        ({"bounds": {"rate": (0, 1)}}, "bounds"),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        fit(tank(), log_of(0), sample_time=STEP, **{"parameters": ["gain"]} | settings)


def test_the_command_finds_the_reactors_rate_constants(tmp_path):
    plant, rows = Simulator(cstr.plant(), 0.25, noise=1e-3), []
    for q in np.repeat([0.3, 1.4, 0.7, 1.8, 0.5], 12):
        rows.append({"time": plant.time, "q": q, **plant.measure()})
        plant.step({"q": q})
    pd.DataFrame(rows).to_csv(log := tmp_path / "log.csv", index=False)
    words = ["fit", "cstr", log, "--parameter", "k_1", "--parameter", "k_2", "--out", tmp_path]
    with warnings.catch_warnings(action="error", category=UserWarning):
        result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == 0, result.output
    stored = json.loads((tmp_path / "fit.json").read_text())
    assert stored["values"] == pytest.approx({"k_1": 1.0, "k_2": 0.05}, abs=3e-3)
    assert "Open-loop errors" in (tmp_path / "report.html").read_text()
