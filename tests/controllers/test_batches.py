"""Batches with an end, trees that narrow, and steps that are prepared."""

from itertools import product

import numpy as np
import pytest

from pymamodels import (
    InputError,
    Simulator,
    load_checkpoint,
    load_run,
    save_checkpoint,
    save_run,
    simulate,
)
from pymamodels.controllers import (
    OffsetFreeEMPC,
    PeriodicMA,
    ScenarioNMPC,
    SingleLayerEMPC,
    TrackingMPC,
    TwoStepRTO,
    plot_ranges,
)
from pymamodels.estimation import ExtendedKalmanFilter, MovingHorizonEstimator
from tests.builders import lag, ode

LIMIT = {"x": (None, 1.0)}


def charging(k=1.0):
    return ode(
        lambda u, x, k: {"x": k * u},
        inputs={"u": (0, 1, 0.0)},
        states={"x": 0.0},
        constants={"k": k},
        profit=lambda u, x, k: -(u**2),
    )


@pytest.mark.parametrize("horizon", [10, None])
def test_a_batch_meets_its_end_at_the_least_effort_and_then_rests(horizon):
    ends = {"terminal_limits": {"x": (5, None)}, "batch_length": 10}
    frame = simulate(
        Simulator(charging(), 1), ScenarioNMPC(charging(), 1, horizon, **ends), 11
    ).frame
    assert frame["u"][:10].tolist() == pytest.approx([0.5] * 10, abs=0.01)
    assert frame["x"][10] == pytest.approx(5, abs=1e-4)
    assert frame["status"].tolist() == ["ok"] * 10 + ["finished"]


@pytest.mark.parametrize("k", [0.7, 1.3])
def test_the_end_is_met_in_every_scenario(k):
    ends = {"terminal_limits": {"x": (5, None)}, "batch_length": 10}
    tree = ScenarioNMPC(charging(), 1, scenarios={"k": [1.0, 0.7, 1.3]}, **ends)
    simulate(plant := Simulator(charging(k), 1), tree, 10, reference=None)
    assert plant.states["x"] > 5 - 1e-4


def heating(k=1.0, idle=1.0):
    """`idle` acts only above x = 50, so the data say nothing of it."""
    return ode(
        lambda u, x, k, idle: {"x": k * u - x + idle * (x / 50) ** 8},
        inputs={"u": (0, 3, 0.0)},
        states={"x": 0.0},
        constants={"k": k, "idle": idle},
        profit=lambda u, x, **_: x,
        limits=LIMIT,
    )


def narrowing(**settings):
    scenarios = {"k": [1.0, 0.6, 1.4], "idle": [1.0, 2.0]}
    return ScenarioNMPC(heating(), 0.5, 5, scenarios=scenarios, narrowing=True, **settings)


@pytest.mark.parametrize("kind", [None, ExtendedKalmanFilter, MovingHorizonEstimator])
def test_a_range_narrows_about_the_truth_unless_the_data_are_silent(kind):
    estimator = kind and kind(disturbance_model="none", parameters=["k", "idle"])
    run = simulate(Simulator(heating(0.7), 0.5), narrowing(estimator=estimator), 25)
    last = run.frame.iloc[-1]
    assert 0.6 <= last["k_lowest"] <= 0.7 <= last["k_highest"] < 0.8
    assert [last["idle_lowest"], last["idle_highest"]] == [1.0, 2.0]
    assert 0.95 < last["x"] and run.frame["x"].max() < 1.001
    assert len(plot_ranges(run).axes) == 2


def test_a_range_follows_a_parameter_that_changes():
    plant = Simulator(heating(0.7), 0.5, parameters={"k": {10.0: 1.2}})
    frame = simulate(plant, narrowing(), 45).frame
    width = frame["k_highest"] - frame["k_lowest"]
    assert width[21:28].max() > 2 * width[19]
    assert frame["k_estimate"].iloc[-1] == pytest.approx(1.2, abs=0.02)


def test_the_next_batch_starts_with_what_the_last_one_learned(tmp_path):
    simulate(Simulator(heating(0.7), 0.5), first := narrowing(), 15)
    save_checkpoint(tmp_path / "batch.json", first)
    load_checkpoint(tmp_path / "batch.json", second := narrowing())
    second.start_batch()
    assert second.step({"x": 0.0}).details["k_highest"] < 0.85


@pytest.mark.parametrize("kind", [ExtendedKalmanFilter, MovingHorizonEstimator])
def test_an_estimator_carries_its_parameter_to_the_next_batch_and_lets_go_of_a_stale_one(kind):
    controller = ScenarioNMPC(heating(), 0.5, 5, estimator=kind("none", parameters=["k"]))
    simulate(Simulator(heating(1.3), 0.5), controller, 15, reference=None)
    controller.start_batch()
    controller.step({"x": 0.0})
    assert controller.estimate.parameters[0] == pytest.approx(1.3, abs=0.01)
    controller.start_batch()
    simulate(Simulator(heating(0.7), 0.5), controller, 8, reference=None)
    assert controller.estimate.parameters[0] == pytest.approx(0.7, abs=0.01)


def test_narrowing_needs_ranges_and_an_estimator_of_them():
    with pytest.raises(InputError, match="no range to narrow"):
        ScenarioNMPC(heating(), 0.5, 5, narrowing=True)
    with pytest.raises(InputError, match="estimates none of"):
        narrowing(estimator=ExtendedKalmanFilter())


def test_two_step_rto_finds_the_optimum_only_if_the_structure_is_right():
    def settled(plant):
        optimizer = TwoStepRTO(lag(0.7), 30.0, parameters=["k"])
        return simulate(Simulator(plant, 30.0), optimizer, 25).frame["u"].iloc[-1]

    bent = ode(
        lambda u, x: {"x": 2 * u - u**2 - x},
        inputs={"u": (-2, 2, 0.0)},
        states={"x": 0.0},
        profit=lambda u, x: x - u**2,
    )
    assert settled(lag(2.0)) == pytest.approx(1.0, abs=1e-3)
    # The fit gives k = 2 - u, and the model's optimum is k / 2. The plant's is at 1/2.
    assert settled(bent) == pytest.approx(2 / 3, abs=1e-3)


PREPARING = {
    "tree": lambda model: ScenarioNMPC(model, 0.5, 6, scenarios={"k": [1.5, 2.0]}),
    "tracking": lambda model: TrackingMPC(model, 0.5, setpoints={"x": 0.8}),
    "offset-free": lambda model: OffsetFreeEMPC(model, 0.5, modifiers=None),
    "single-layer": lambda model: SingleLayerEMPC(model, 0.5, modifiers=None),
    "periodic": lambda model: PeriodicMA(model, 0.5, period=4, modifiers=None),
}


@pytest.mark.parametrize("name", PREPARING)
def test_a_prepared_step_gives_the_move_of_a_plain_one(name):
    moves, corrected = np.zeros((2, 20)), 0
    plants = [Simulator(lag(1.8, limits=LIMIT), 0.5, noise=1e-3) for _ in moves]
    controllers = [PREPARING[name](lag(2.0, limits=LIMIT)) for _ in moves]
    for step, prepares in product(range(20), range(2)):
        plant, controller = plants[prepares], controllers[prepares]
        move = controller.step(plant.measure())
        plant.step(move.inputs)
        moves[prepares, step] = move.inputs["u"]
        corrected += controller.was_corrected
        if prepares:
            controller.prepare()
    assert moves[1] == pytest.approx(moves[0], abs=0.01)
    assert corrected >= 10


def spoiling(k, **roles):
    """The product p comes with the by-product d, which is to end below 1."""
    return ode(
        lambda u, p, d: {"p": u, "d": k * u**2},
        inputs={"u": (0, 2, 0.5)},
        states={"p": 0.0, "d": 0.0},
        **roles,
    )


def specified(**settings):
    ends = {"terminal_cost": lambda end: -end["p"], "terminal_limits": {"d": (None, 1)}}
    return ScenarioNMPC(spoiling(0.1), 1, batch_length=10, **ends, **settings)


def unsampled(k):
    return Simulator(spoiling(k), 1, noise=lambda _, outputs: outputs | {"d": None})


@pytest.mark.parametrize("steps", [10, 13])
@pytest.mark.parametrize(("k", "excess"), [(0.15, {"d": 0.5}), (0.1, {}), (0.05, {})])
def test_a_batch_that_ends_off_its_specification_is_one_violation(tmp_path, steps, k, excess):
    run = simulate(unsampled(k), specified(), steps, reference=None)
    save_run(tmp_path / "batch.run.json", run)
    for summary in (run.summary(), load_run(tmp_path / "batch.run.json").summary()):
        assert summary["violations"] == len(excess)
        assert summary["largest_violations"] == pytest.approx(excess, abs=1e-3)


def test_a_batch_that_is_stopped_early_is_judged_there():
    ends = {"terminal_limits": {"x": (5, None)}, "batch_length": 10}
    plant, tree = Simulator(charging(), 1), ScenarioNMPC(charging(), 1, **ends)
    run = simulate(plant, tree, 10, until=lambda states: states["x"] > 1.9, reference=None)
    assert run.summary()["largest_violations"] == pytest.approx({"x": 5 - plant.states["x"]})


def test_a_late_result_from_the_laboratory_is_judged_once_and_named_until_the_next_batch(tmp_path):
    simulate(plant := unsampled(0.15), first := specified(), 10, reference=None)
    assert "specification" not in first.step(plant.measure()).message
    save_checkpoint(tmp_path / "c.json", first)
    load_checkpoint(tmp_path / "c.json", controller := specified())
    moves = [controller.step(plant.measure() | {"d": each}) for each in (1.5, 0.9)]
    assert all("off its specification: d is 1.5 against a limit of 1." in m.message for m in moves)
    assert [move.details for move in moves] == [{"d_off_spec": pytest.approx(0.5)}, {}]
    controller.start_batch()
    frame = simulate(Simulator(spoiling(0.05), 1), controller, 11, reference=None).frame
    assert frame["status"].iloc[-1] == "finished"
    assert "specification" not in frame["message"].iloc[-1]


def test_without_a_reading_the_estimate_says_that_the_batch_is_off():
    (controller := specified()).hold_inputs({"u": 2})
    message = simulate(unsampled(0.1), controller, 11, reference=None).frame["message"].iloc[-1]
    assert "d is estimated at 4 against a limit of 1." in message


@pytest.mark.parametrize("k", [1.0, 2.0])
def test_only_an_estimate_beyond_the_scenarios_is_named(k):
    messages = simulate(Simulator(heating(k), 0.5), narrowing(), 8, reference=None).frame["message"]
    named = messages[messages.str.contains("The data suggest")]
    assert len(named) > 0 if k == 2 else named.empty
    assert named.str.contains("suggest k = ").all()


def test_a_delayed_output_is_judged_by_the_reading_that_belongs_to_the_end():
    ends = {"terminal_limits": {"d": (None, 1)}, "terminal_cost": lambda end: -end["p"]}
    tree = ScenarioNMPC(spoiling(0.1, delays={"d": 2}), 1, batch_length=10, **ends)
    tree.hold_inputs({"u": 1})
    run = simulate(Simulator(spoiling(0.11, delays={"d": 2}), 1), tree, 14, reference=None)
    assert "d is 1.1 against" in run.frame["message"][13]
    assert run.summary()["largest_violations"] == pytest.approx({"d": 0.1})
