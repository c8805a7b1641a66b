import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import lsq_linear

from pymamodels import FailurePolicy, InputError, Process, SampledModel, Simulator, simulate
from pymamodels.controllers import OffsetFreeEMPC
from pymamodels.estimation import ExtendedKalmanFilter, MovingHorizonEstimator, Reading
from pymamodels.flowsheets import cstr
from tests.builders import lag, ode, settled_share

A = np.array([[0.9, 0.2, 0.0], [-0.1, 0.8, 0.1], [0.0, 0.3, 0.5]])
B = np.array([1.0, 0.0, 0.5])
C = np.array([[1.0, 0.0, 0.5], [0.0, 1.0, -1.0]])
SENSORS, NONE = np.array([0.3, 0.1]), np.empty(0)
SETTINGS = {"measurement_noise": {"y": 0.3, "z": 0.1}, "initial_uncertainty": 2.0}


@pytest.fixture(scope="module")
def linear():
    m = pyo.ConcreteModel()
    m.k = pyo.RangeSet(0, 2)
    m.u = pyo.Var(m.k, bounds=(-2, 2), initialize=0)
    m.x = pyo.Var(range(3), m.k, initialize=0)
    m.step = pyo.Constraint(
        range(3),
        [0, 1],
        rule=lambda m, i, k: (
            m.x[i, k + 1] == sum(A[i, j] * m.x[j, k] for j in range(3)) + B[i] * m.u[k]
        ),
    )
    m.y = pyo.Expression(m.k, rule=lambda m, k: m.x[0, k] + 0.5 * m.x[2, k])
    m.z = pyo.Expression(m.k, rule=lambda m, k: m.x[1, k] - m.x[2, k])
    return SampledModel(Process(m, [m.u], [m.y, m.z], time=m.k))


def record(samples=25, missing=0.0):
    """The inputs before each sample, and the readings at it."""
    generator, state = np.random.default_rng(1), np.array([1.0, -1.0, 0.5])
    inputs, readings = generator.uniform(-2, 2, samples), []
    for applied in inputs:
        state = A @ state + B * applied + 0.2 * generator.normal(size=3)
        readings.append(C @ state + SENSORS * generator.normal(size=2))
    return inputs, np.where(generator.random((samples, 2)) < missing, np.nan, readings)


def kalman_filter(inputs, readings, noise=0.2):
    state, covariance, states = np.zeros(3), 4 * np.eye(3), []
    for step, reading in enumerate(readings):
        if step:
            state = A @ state + B * inputs[step]
            covariance = A @ covariance @ A.T + noise**2 * np.eye(3)
        for at in np.flatnonzero(np.isfinite(reading)):
            gain = covariance @ C[at] / (C[at] @ covariance @ C[at] + SENSORS[at] ** 2)
            state = state + gain * (reading[at] - C[at] @ state)
            covariance = covariance - np.outer(gain, C[at] @ covariance)
        states.append(state)
    return np.array(states)


def reading_at(step, inputs, readings):
    return Reading(step, np.array(readings[step]), np.array([inputs[step]]), NONE, NONE)


def feed(estimator, model, inputs, readings):
    running = estimator.attach(model)
    return [running.update(reading_at(step, inputs, readings)) for step in range(len(readings))]


def states_of(estimates):
    return np.array([each.states for each in estimates])


@pytest.mark.parametrize(
    ("horizon", "missing", "noise"),
    [(1, 0, 0.2), (4, 0, 0.2), (4, 0.4, 0.2), (2, 0.8, 0.2), (30, 0.4, 0.2), (3, 0.2, 0.0)],
)
def test_it_is_the_kalman_filter_on_a_linear_gaussian_system(linear, horizon, missing, noise):
    inputs, readings = record(missing=missing)
    estimator = MovingHorizonEstimator("none", horizon=horizon, state_noise=noise, **SETTINGS)
    estimates, expected = (
        feed(estimator, linear, inputs, readings),
        kalman_filter(inputs, readings, noise),
    )
    np.testing.assert_allclose(states_of(estimates), expected, rtol=0, atol=1e-6)
    ahead = (expected[:-1] @ A.T + np.outer(inputs[1:], B)) @ C.T
    np.testing.assert_allclose([e.predicted_outputs for e in estimates[1:]], ahead, atol=1e-6)


@pytest.mark.parametrize("disturbances", ["states", "outputs"])
def test_with_disturbances_it_is_the_augmented_kalman_filter(disturbances):
    process = ode(
        lambda u, a, b: {"a": u - a, "b": a - 0.5 * b},
        inputs={"u": (-2, 2, 0)},
        states={"a": 0, "b": 0},
    )
    model, data = SampledModel(process, 0.5), record(missing=0.3)
    ours = feed(MovingHorizonEstimator(disturbances, horizon=3), model, *data)
    for got, expected in zip(
        ours, feed(ExtendedKalmanFilter(disturbances), model, *data), strict=True
    ):
        for name in ("states", "state_offsets", "output_offsets"):
            assert getattr(got, name) == pytest.approx(getattr(expected, name), abs=1e-6)


@pytest.mark.parametrize("announced", [True, False])
def test_late_readings_count_for_the_sample_at_which_they_were_taken(linear, announced):
    inputs, readings = record()
    readings[np.arange(25) % 4 > 0, 1] = np.nan
    settings = {"delays": {"z": 3}} if announced else {"horizon": 3}
    running = MovingHorizonEstimator("none", state_noise=0.2, **settings, **SETTINGS).attach(linear)
    arriving = readings.copy()
    arriving[:, 1] = np.append([np.nan] * 3, readings[:-3, 1]) if announced else np.nan
    for step in range(25):
        if not announced and step >= 3 and np.isfinite(readings[step - 3, 1]):
            running.add_late({"z": readings[step - 3, 1]}, age=2)
        known = readings[: step + 1].copy()
        known[-3:, 1] = np.nan
        estimate = running.update(reading_at(step, inputs, arriving))
        assert estimate.states == pytest.approx(kalman_filter(inputs, known)[-1], abs=1e-6)


def least_squares(prior, inputs, readings, lower=-np.inf):
    """The last state of the best trajectory from `prior`, as one dense problem."""
    nodes = len(readings)
    pick = np.eye(3 * nodes).reshape(nodes, 3, -1)
    rows, right = [pick[0] / 2], [prior / 2]
    for node in range(nodes):
        read = np.isfinite(readings[node])
        rows.append((C @ pick[node] / SENSORS[:, None])[read])
        right.append((readings[node] / SENSORS)[read])
        if node:
            rows.append((pick[node] - A @ pick[node - 1]) / 0.2)
            right.append(B * inputs[node] / 0.2)
    bounds = np.tile(np.broadcast_to(lower, 3), nodes), np.inf
    return lsq_linear(np.vstack(rows), np.concatenate(right), bounds, "bvls", tol=1e-14).x[-3:]


def test_the_fixed_arrival_cost_weighs_the_estimate_of_a_horizon_ago(linear):
    inputs, readings = record(12)
    estimator = MovingHorizonEstimator(
        "none", horizon=3, arrival_cost="fixed", state_noise=0.2, **SETTINGS
    )
    states = states_of(feed(estimator, linear, inputs, readings))
    for step in range(4, 12):
        window = readings[step - 3 : step + 1].copy()
        window[0] = np.nan
        expected = least_squares(states[step - 3], inputs[step - 3 :], window)
        assert states[step] == pytest.approx(expected, abs=1e-6)


def test_bounds_give_the_constrained_optimum_while_the_window_fills(linear):
    inputs, readings = record(10)
    estimator = MovingHorizonEstimator(
        "none", horizon=10, state_noise=0.2, bounds={"x[1]": (-0.3, None)}, **SETTINGS
    )
    states = states_of(feed(estimator, linear, inputs, readings))
    assert kalman_filter(inputs, readings)[:, 1].min() < -0.5
    for step, state in enumerate(states):
        expected = least_squares(
            np.zeros(3), inputs, readings[: step + 1], [-np.inf, -0.3, -np.inf]
        )
        assert state == pytest.approx(expected, abs=1e-4)


def test_a_disturbance_stays_within_its_bounds():
    model, data = SampledModel(lag(), 0.5), (np.zeros(40), np.full((40, 1), 1.0))
    free = feed(MovingHorizonEstimator(), model, *data)
    held = feed(MovingHorizonEstimator(disturbance_bounds={"x": (-0.2, 0.2)}), model, *data)
    assert free[-1].state_offsets == pytest.approx(0.5, abs=1e-4)
    assert max(each.state_offsets[0] for each in held) == pytest.approx(0.2, abs=1e-5)


def test_disturbances_that_do_not_persist_are_shrunk_by_their_weight():
    model, data = SampledModel(lag(), 0.5), (np.zeros(30), np.full((30, 1), 1.0))

    def last(noise):
        estimator = MovingHorizonEstimator(
            disturbances_persist=False, disturbance_noise=noise, state_noise=0
        )
        return feed(estimator, model, *data)[-1].state_offsets[0]

    assert last(10.0) == pytest.approx(0.5, abs=1e-3)
    assert 0 < last(0.002) < 0.3


def test_a_limit_of_the_process_does_not_clip_the_estimate():
    model = SampledModel(lag(limits={"x": (None, 0.5)}), 0.5)
    estimates = feed(MovingHorizonEstimator(), model, np.ones(20), np.ones((20, 1)))
    assert estimates[-1].states == pytest.approx(1.0, abs=1e-3)


def test_estimated_parameters_lead_another_controller_to_the_plants_optimum():
    estimator = MovingHorizonEstimator(
        "none",
        parameters=["k_1", "k_2"],
        parameter_noise=0.02,
        bounds={"k_1": (0, 3), "k_2": (0, None)},
    )
    controller = OffsetFreeEMPC(cstr.model(), 0.25, modifiers=None, estimator=estimator)
    run = simulate(Simulator(cstr.plant(), 0.25), controller, 50)
    found = dict(
        zip(controller.process.parameter_names, controller.estimate.parameters, strict=True)
    )
    assert (found["k_1"], found["k_2"]) == pytest.approx((1.0, 0.05), abs=2e-3)
    assert settled_share(run) > 0.9999


def drained_tank(inflow_gain):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u = pyo.Var(m.t, bounds=(0.5, 2), initialize=1)
    m.level = pyo.Var(m.t, initialize=2)
    m.flow = pyo.Var(m.t, bounds=(0, None), initialize=1)
    m.rise = DerivativeVar(m.level)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] == inflow_gain * m.u[t] - m.flow[t])
    m.valve = pyo.Constraint(m.t, rule=lambda m, t: m.flow[t] ** 2 + m.flow[t] == m.level[t])
    return Process(m, [m.u], [m.flow])


@pytest.mark.parametrize("solver", ["ipopt_casadi", "pounce"])
def test_it_finds_a_hidden_state_through_an_algebraic_output_with_any_solver(solver):
    if solver == "pounce":
        pytest.importorskip("pyomo_pounce")
    plant = Simulator(drained_tank(1.2), 2.0)
    running = MovingHorizonEstimator(horizon=3, disturbance_noise=0.02, solver=solver).attach(
        SampledModel(drained_tank(1.0), 2.0)
    )
    for step in range(12):
        flow = plant.step({"u": 1.0})["flow"]
        estimate = running.update(Reading(step, np.array([flow]), np.ones(1), NONE, NONE))
    assert estimate.states == pytest.approx(plant.states["level"], abs=1e-3)
    assert estimate.state_offsets == pytest.approx(0.2 * 2.0, abs=5e-3)


def test_a_solve_that_runs_out_of_time_loses_no_reading():
    def controller():
        policy = FailurePolicy(shifted_steps=0)
        return OffsetFreeEMPC(
            lag(),
            0.5,
            modifiers=None,
            estimator=MovingHorizonEstimator(horizon=2),
            failure_policy=policy,
        )

    steady, interrupted = controller(), controller()
    for step, level in enumerate(np.random.default_rng(0).normal(size=12)):
        interrupted.time_limit = 0.0 if 3 <= step < 8 else None
        steady.step({"x": level, "u": 0.3})
        move = interrupted.step({"x": level, "u": 0.3})
        assert ("estimation_window" in move.message) == (move.status == "held") == (3 <= step < 8)
    assert interrupted.estimate.states == pytest.approx(steady.estimate.states, abs=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 0}, "horizon: got 0"),
        ({"arrival_cost": "kalmann"}, "Did you mean 'kalman'"),
        ({"parameters": "k"}, "Pass a list of names"),
        ({"parameters": ["gain"]}, "parameters: 'gain' is unknown"),
        ({"bounds": {"x": (1, 0)}}, "leaves no room"),
        ({"bounds": {"x": 1}}, r"Pass \(lower, upper\)"),
        ({"bounds": {"k": (0, 1)}}, "bounds: 'k' is unknown"),
        ({"disturbance_model": "none", "disturbance_bounds": {"x": (0, 1)}}, "'x' is unknown"),
        ({"delays": {"x": 5}, "horizon": 4}, "Pass horizon=5 or more"),
        ({"delays": {"x": 0.5}}, "whole number"),
        ({"measurement_noise": 0}, "infinite weight"),
        ({"solver": "no-such-solver"}, "no-such-solver"),
    ],
)
def test_bad_settings_are_refused_with_the_fix(settings, message):
    with pytest.raises(InputError, match=message):
        MovingHorizonEstimator(**settings).attach(SampledModel(lag(), 0.5))


def test_a_late_reading_outside_the_window_is_refused(linear):
    running = MovingHorizonEstimator(horizon=2).attach(linear)
    running.update(reading_at(0, *record()))
    with pytest.raises(InputError, match="Pass horizon=3"):
        running.add_late({"z": 1.0}, age=3)
    with pytest.raises(InputError, match="before the first step"):
        running.add_late({"z": 1.0}, age=1)
