"""The tracking MPC, the steady-state detector, and the two layers together."""

import numpy as np
import pytest

from pymamodels import (
    InputError,
    SampledModel,
    Simulator,
    load_checkpoint,
    save_checkpoint,
    simulate,
)
from pymamodels.controllers import ModifierAdaptation, TrackingMPC, TwoLayerRTO
from pymamodels.flowsheets import cstr, williams_otto, williams_otto_rto
from pymamodels.rto import FiniteDifferences, SteadyStateDetector
from tests.builders import lag, ode


def test_tracking_has_no_offset_although_the_gain_is_wrong():
    tracker = TrackingMPC(lag(1.0), 0.5, setpoints={"x": {0: 1.0, 20: -0.6}}, move_limits=0.2)
    frame = simulate(Simulator(lag(1.5), 0.5), tracker, 80).frame
    assert frame["x"][[25, 79]].tolist() == pytest.approx([1.0, -0.6], abs=1e-3)
    assert frame["u"].diff().abs().max() == pytest.approx(0.2)


def test_a_limit_goes_before_a_setpoint():
    limits = {"x": (None, 0.5)}
    tracker = TrackingMPC(lag(1.0, limits=limits), 0.5)
    tracker.track({"u": 1.5})
    last = simulate(Simulator(lag(1.25, limits=limits), 0.5), tracker, 40).frame.iloc[-1]
    assert last[["x", "u", "u_setpoint"]].tolist() == pytest.approx([0.5, 0.4, 1.5], abs=1e-3)


@pytest.mark.parametrize("size", [1e-3, 1.0, 100.0])
def test_penalties_rank_setpoints_that_cannot_both_be_met(size):
    tracker = TrackingMPC(
        lag(1.0),
        0.5,
        setpoints={"x": 1.0, "u": 0.0},
        tracking_penalty={"x": 3 * size, "u": size},
        move_penalty=size,
    )
    last = simulate(Simulator(lag(1.0), 0.5), tracker, 40).frame.iloc[-1]
    assert last["x"] == pytest.approx(0.75, abs=1e-3)


def test_an_unstable_process_without_economics_is_tracked():
    def process(gain):
        return ode(lambda u, x: {"x": x / 2 + gain * u}, inputs={"u": (-3, 3, 0)}, states={"x": 0})

    tracker = TrackingMPC(process(1.0), 0.25, setpoints={"x": 1.0})
    frame = simulate(Simulator(process(1.2), 0.25), tracker, 80).frame
    assert frame["x"].iloc[-1] == pytest.approx(1.0, abs=2e-3)


def test_an_input_that_no_setpoint_decides_stays():
    tracker = TrackingMPC(williams_otto.model(), 2.0, setpoints={"T": 90.0})
    frame = simulate(Simulator(williams_otto.plant(), 2.0), tracker, 40, reference=None).frame
    assert frame[["F_B", "T"]].iloc[-1].tolist() == pytest.approx([250, 90], abs=0.05)


def first_detection(signal, **settings):
    detector = SteadyStateDetector(**settings).attach(SampledModel(lag(), 0.25))
    found = ((step, detector.update(np.array([value, 0.0]))) for step, value in enumerate(signal))
    return next(((step, means[0]) for step, means in found if means is not None), None)


def test_the_detector_waits_for_a_plant_that_is_slower_than_its_model():
    _, mean = first_detection(1 - np.exp(-np.arange(300) / 16))
    assert mean == pytest.approx(1, abs=0.01)


def test_the_detector_sees_through_noise_and_missing_readings():
    generator = np.random.default_rng(0)
    signals = 1 + 0.05 * generator.normal(size=(50, 80))
    signals[:, ::7] = np.nan
    steps, means = np.array([first_detection(signal) for signal in signals]).T
    assert np.median(steps) == 17
    assert steps.max() < 30
    assert means == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    "signal",
    [
        0.01 * np.arange(200),
        0.01 * np.arange(200) + 0.002 * np.random.default_rng(0).normal(size=200),
        0.2 * np.sin(np.arange(200) / 2),
        np.full(200, np.nan),
    ],
    ids=["ramp", "noisy ramp", "oscillation", "no readings"],
)
def test_the_detector_is_not_fooled(signal):
    assert first_detection(signal) is None


def two_layers(**settings):
    return TwoLayerRTO(
        ModifierAdaptation(cstr.model()), TrackingMPC(cstr.model(), 0.25), **settings
    )


@pytest.mark.parametrize("controlled", [None, ["c_A"]])
def test_two_layers_reach_the_optimum_with_one_iteration_for_each_rest(controlled):
    plant = Simulator(cstr.plant(), 0.25, noise=2e-4, start={"q": 0.7})
    frame = simulate(plant, two_layers(controlled=controlled), 230).frame
    assert frame["settled_profit"][-60:].mean() > 0.995 * 0.9057
    triggered = frame[frame["iteration"].diff() > 0]
    assert len(triggered) >= 6
    held = frame["q"].shift()[triggered.index]
    assert triggered["c_A"].to_numpy() == pytest.approx(held / (1 + held), abs=2e-3)
    setpoints = frame[f"{(controlled or ['q'])[0]}_setpoint"].dropna()
    assert set(setpoints.index[setpoints.diff().abs() > 0]) <= set(triggered.index)


def test_a_price_that_changes_between_iterations_is_followed():
    def process(gain):
        return ode(
            lambda u, x, price: {"x": gain * u - x},
            inputs={"u": (0, 2, 0.2)},
            states={"x": 0.0},
            disturbances={"price": 1.0},
            profit=lambda u, x, price: price * x - u**2,
        )

    optimizer = ModifierAdaptation(process(1.0), modifiers=FiniteDifferences(), filter_gain=1.0)
    scheme = TwoLayerRTO(optimizer, TrackingMPC(process(1.0), 1.0))
    plant = Simulator(process(1.5), 1.0, disturbances={"price": {60: 2.0}})
    frame = simulate(plant, scheme, 120).frame
    assert frame["u"][[59, 119]].tolist() == pytest.approx([0.75, 1.5], abs=0.045)


def test_two_layers_resume_from_a_checkpoint(tmp_path):
    def build():
        detector = SteadyStateDetector(6, tolerance=0.02, wait=2)
        return two_layers(detector=detector), Simulator(cstr.plant(), 0.25, start={"q": 0.7})

    scheme, plant = build()
    simulate(plant, scheme, 35)
    save_checkpoint(tmp_path / "saved.json", scheme, plant)
    expected = simulate(plant, scheme, 25).frame
    scheme, plant = build()
    load_checkpoint(tmp_path / "saved.json", scheme, plant)
    assert expected["iteration"].nunique() > 1
    assert simulate(plant, scheme, 25).frame["q"].tolist() == pytest.approx(expected["q"].tolist())


def test_an_outage_gives_a_fallback():
    scheme = two_layers()
    scheme.step({"c_A": 0.1, "c_B": 0.1})
    scheme.time_limit = 0.0
    assert scheme.step({"c_A": None, "c_B": None}).status == "shifted"
    assert scheme.tracker.steps_taken == 2


def test_layers_that_do_not_fit_are_refused():
    tracker = TrackingMPC(williams_otto.model(), 2.0, horizon=2)
    with pytest.raises(InputError, match="the optimizer's outputs: 'X_A' is unknown"):
        TwoLayerRTO(ModifierAdaptation(williams_otto_rto.model()), tracker)
    optimizer = ModifierAdaptation(williams_otto.model())
    with pytest.raises(InputError, match="cannot decide 2 inputs"):
        TwoLayerRTO(optimizer, tracker, controlled=["c_P"])
    with pytest.raises(InputError, match="optimizer: got TrackingMPC"):
        TwoLayerRTO(tracker, optimizer)
    with pytest.raises(InputError, match="setpoints: 'c_X' is unknown"):
        tracker.track({"c_X": 1.0})
