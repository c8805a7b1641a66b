import numpy as np
import pytest
from scipy.linalg import expm

from pymamodels import Collocation, InputError, SampledModel
from pymamodels.estimation import (
    AdaptiveObserver,
    DisturbanceModel,
    ExtendedKalmanFilter,
    FixedGainObserver,
    Reading,
)
from pymamodels.flowsheets import cstr
from tests.builders import lag, ode

NONE = np.empty(0)


def feed(estimator, model, outputs, inputs):
    attached = estimator.attach(model)
    return [
        attached.update(Reading(step, np.array(each, float), np.array(inputs, float), NONE, NONE))
        for step, each in enumerate(outputs)
    ]


def two_lags(outputs=("a", "b")):
    return ode(
        lambda u, a, b: {"a": u - a, "b": a - 0.5 * b},
        inputs={"u": (0, 2, 1)},
        states={"a": 0, "b": 0},
        outputs=outputs,
    )


def test_the_extended_filter_is_the_kalman_filter_on_a_linear_system_with_gaps():
    flow = expm(0.5 * np.array([[-1, 0, 1], [1, -0.5, 0], [0, 0, 0]]))
    a, b = flow[:2, :2], flow[:2, 2]
    readings = np.random.default_rng(0).normal(1, 0.3, (30, 2))
    readings[[3, 4, 9], 0] = readings[[4, 20], 1] = np.nan
    estimator = ExtendedKalmanFilter(
        "none", measurement_noise={"a": 0.3, "b": 0.1}, state_noise=0.05, initial_uncertainty=1
    )
    model = SampledModel(two_lags(), 0.5, collocation=Collocation(6))
    state, covariance, noise = np.zeros(2), np.eye(2), np.array([0.09, 0.01])
    for reading, estimate in zip(readings, feed(estimator, model, readings, [1]), strict=True):
        assert estimate.predicted_outputs == pytest.approx(state, abs=1e-9)
        for place in np.flatnonzero(np.isfinite(reading)):
            gain = covariance[place] / (covariance[place, place] + noise[place])
            state = state + gain * (reading[place] - state[place])
            covariance = covariance - np.outer(gain, covariance[place])
        assert estimate.states == pytest.approx(state, abs=1e-9)
        state, covariance = a @ state + b, a @ covariance @ a.T + 0.0025 * np.eye(2)


@pytest.mark.parametrize(
    "estimator",
    [
        AdaptiveObserver(),
        FixedGainObserver(),
        FixedGainObserver("states", state_gain=np.eye(2), disturbance_gain=0.5),
        ExtendedKalmanFilter("outputs"),
        ExtendedKalmanFilter("states"),
        ExtendedKalmanFilter(DisturbanceModel([[1, 0], [0, 0]], [[0, 0], [0.2, 1]])),
    ],
)
def test_every_disturbance_model_removes_the_offset(estimator):
    model, measured = SampledModel(cstr.model(), 0.25), [0.5105, 0.4671]
    last = feed(estimator, model, [measured] * 250, [1.043])[-1]
    steady = model.steady(last.conditions(np.array([1.043]), NONE))
    assert steady.outputs == pytest.approx(measured, abs=1e-5)


def test_the_deadbeat_observer_takes_the_whole_error_and_skips_a_missing_reading():
    estimates = feed(FixedGainObserver(), SampledModel(lag(), 1), [[0.7], [np.nan], [0.2]], [0])
    assert [each.output_offsets[0] for each in estimates] == pytest.approx([0.7, 0.7, 0.2])


def test_the_adaptive_observer_smooths_noise_and_still_follows_a_step():
    readings = np.random.default_rng(1).normal(0, 0.01, (220, 1))
    readings[200:] += 1
    estimates = feed(AdaptiveObserver(), SampledModel(lag(), 1), readings, [0])
    offsets = np.array([each.output_offsets[0] for each in estimates])
    assert offsets[50:200].std() < 0.005
    assert offsets[203:] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("delay", "inverse"), [(4, 0.0), (0, 2.0)])
def test_the_adaptive_observer_learns_to_ignore_errors_that_pass(delay, inverse):
    """The plant has the model's gain, so the right offset is 0 until an upset of 0.5."""
    observer, kept = AdaptiveObserver().attach(SampledModel(lag(), 0.25)), np.exp(-0.25)
    inputs = np.repeat([0, 1, 0, -1, 1, 0, 1, -1, -1], 40).astype(float)
    slow = fast = 0.0
    offsets, errors = [], []
    for step, now in enumerate(inputs):
        felt = inputs[max(step - delay, 0)]
        slow, fast = felt + kept * (slow - felt), felt + kept**3 * (fast - felt)
        reading = slow + inverse * (slow - fast) + 0.5 * (step >= 345)
        estimate = observer.update(Reading(step, np.array([reading]), np.array([now]), NONE, NONE))
        offsets.append(estimate.output_offsets[0])
        errors.append(reading - estimate.states[0])
    assert np.abs(offsets[160:345]).max() < 0.1 * np.abs(errors[160:345]).max()
    assert offsets[349:] == pytest.approx([0.5] * 11, abs=0.05)


def test_one_estimator_object_serves_two_models():
    estimator = ExtendedKalmanFilter()
    first, second = (estimator.attach(SampledModel(each, 1)) for each in (lag(), two_lags()))
    assert (first.covariance.shape, second.covariance.shape) == ((2, 2), (4, 4))


def drifting():
    return ode(
        lambda u, level, x: {"level": u, "x": u - x},
        inputs={"u": (-1, 1, 0)},
        states={"level": 1, "x": 0},
        outputs=["x"],
    )


@pytest.mark.parametrize(
    ("estimator", "process", "message"),
    [
        (FixedGainObserver(), lag(pole=0.0), 'not observable.*use "states"'),
        (FixedGainObserver(DisturbanceModel(np.eye(2))), two_lags(["b"]), "at most one disturb"),
        (ExtendedKalmanFilter(), drifting(), "none of them shows level"),
        (FixedGainObserver(disturbance_gain=2.5), lag(), "observer is not stable"),
        (FixedGainObserver(), lag(pole=0.5), "observer is not stable"),
        (FixedGainObserver(state_gain=[[1, 2]]), lag(), "state_gain: .*1 rows of 1"),
        (ExtendedKalmanFilter("inputs"), lag(), "'inputs' is unknown"),
        (ExtendedKalmanFilter(state_noise={"y": 1}), lag(), "state_noise: 'y' is unknown"),
        (ExtendedKalmanFilter(measurement_noise=0), lag(), "singular"),
    ],
)
def test_what_cannot_work_is_refused(estimator, process, message):
    with pytest.raises(InputError, match=message):
        estimator.attach(SampledModel(process, 0.5))
