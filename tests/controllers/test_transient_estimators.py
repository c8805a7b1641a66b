import numpy as np
import pytest

from benchmarks.plants.__main__ import PLANTS, score
from benchmarks.unseen_plants import gas_lift
from pymamodels import InputError, SampledModel, Simulator, simulate
from pymamodels.controllers import TMA, SingleLayerEMPC, TransientRegression
from pymamodels.estimation import Estimate, Reading
from pymamodels.flowsheets import cstr
from tests.builders import lag, ode, settled_share

NONE = np.empty(0)


def two_inputs():
    return ode(
        lambda a, b, x: {"x": 2 * a - b - x},
        inputs={"a": (-5, 5, 0), "b": (-5, 5, 0)},
        states={"x": 0},
        profit=lambda a, b, x: 3 * x - a**2,
    )


def feed(estimator, inputs, outputs):
    """The estimator after these samples, and its guidance at each."""
    model = SampledModel(two_inputs(), 0.5)
    running, guidance = estimator.attach(model, [0]), []
    for step, (applied, output) in enumerate(zip(inputs, outputs, strict=True)):
        estimate = Estimate(np.zeros(1), np.zeros(1), np.zeros(1), NONE, np.zeros(1))
        reading = Reading(step, np.array([output]), applied, NONE, NONE)
        running.observe(reading)
        guidance.append(running.update(reading, estimate, estimate.conditions(applied, NONE)))
    return running, guidance


@pytest.mark.parametrize(("time_term", "delay"), [(True, 1), (False, 1), (True, 3)])
def test_one_update_of_tma_follows_equations_5_10_and_12(time_term, delay):
    inputs = np.array([[0, 0], [0.1, 0.3], [0.5, -0.2], [0.4, 0.1], [1.0, 0.7]])
    outputs = np.polyval([0.1, -0.3, 0.5, 1.0], np.arange(5))
    start = np.array([0.4, -1.0, 0.0, 0.2, 0.0, 0.8])
    tma = TMA(
        step_size=0.6,
        regularization=0.01,
        time_term=time_term,
        input_delay=delay,
        initial_gradients={"x": {"a": 0.4}},
        initial_curvatures={"x": {("a", "b"): 0.2}},
        initial_time_coefficient=0.8,
    )
    running, guidance = feed(tma, inputs, outputs)
    a, b = inputs[5 - delay] - inputs[4 - delay]
    # The Nordsieck derivative is exact for a cubic.
    slope = np.polyval([0.3, -0.6, 0.5], 3) if time_term else 0
    regressor = np.array([a, b, a * a / 2, a * b, b * b / 2, slope])
    error = outputs[4] - outputs[3] - start @ regressor
    expected = start + 0.6 * error * regressor / (0.01 + regressor @ regressor)
    assert guidance[:4] == [None] * 4
    assert running.coefficients[-1] == pytest.approx(expected)
    modifiers = guidance[4].modifiers
    assert modifiers.slopes[-1] == pytest.approx(expected[:2] - [2, -1])
    assert modifiers.offsets[-1] == pytest.approx(outputs[4] - 1.3)


def test_tma_takes_gradients_in_the_users_own_sign():
    tma = TMA(initial_gradients={"profit": {"a": 10}})
    modifiers = feed(tma, np.zeros((5, 2)), np.zeros(5))[1][-1].modifiers
    assert modifiers.slopes[0] == pytest.approx([-(10 - 6), 0])


def test_tma_learns_the_gain_over_one_sample():
    generator, pole, outputs = np.random.default_rng(0), 0.8, [0.0]
    inputs = np.vstack([[0, 0], np.repeat(generator.uniform(-1, 1, (60, 2)), 5, axis=0)])
    for applied in inputs[1:]:
        outputs.append(pole * outputs[-1] + (1 - pole) * applied @ [3.0, 1.0])
    published = feed(TMA(step_size=0.5), inputs, outputs)[1][-1].modifiers
    assert published.slopes[-1] + [2, -1] == pytest.approx([0.6, 0.2], abs=0.1)


@pytest.mark.parametrize("settings", [{"step_size": 2}, {"input_delay": 0}, {"regularization": 0}])
def test_tma_refuses_settings_outside_their_range(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        TMA(**settings)


def test_probes_keep_within_the_excitation_and_a_changed_plant_is_followed():
    plant = Simulator(lag(2.0), 0.5, noise=0.02, parameters={"k": {30.0: 1.0}})
    controller = SingleLayerEMPC(lag(0.7), 0.5, modifiers=TransientRegression(excitation=0.01))
    frame = simulate(plant, controller, 260).frame  # Such short probes teach slowly.
    assert frame["u_excitation"].abs().max() / 4 == pytest.approx(0.01)
    assert ((frame["u_excitation"] != 0) == (frame["status"] == "probing")).all()
    assert frame["u_target"][[59, 259]].tolist() == pytest.approx([1.0, 0.5], abs=0.08)


def test_a_start_away_from_rest_does_not_mislead():
    run = simulate(Simulator(cstr.plant(), 0.25), SingleLayerEMPC(cstr.model(), 0.25), 45)
    assert settled_share(run) > 0.98


def lagging_plant(gain, lags, inverse=0.0):
    names = [f"z{number}" for number in range(lags)]

    def rates(u, x, **inner):
        feeds = [u, *(inner[name] for name in names)]
        chain = {name: feeds[at] - inner[name] for at, name in enumerate(names)}
        return chain | {"x": (gain * (feeds[-1] - inverse * (u - feeds[-1])) - x) / 4}

    return ode(
        rates,
        inputs={"u": (0, 2, 0.3)},
        states={"x": 0.3 * gain} | dict.fromkeys(names, 0.3),
        outputs=["x"],
        profit=lambda u, x, **_: 2 * x - u**2,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model_gain", "lags", "inverse"),
    [(-1, 0, 0), (0.02, 0, 0), (10, 0, 0), (0.5, 5, 0), (0.5, 1, 6)],
    ids=["wrong sign", "tiny gain", "huge gain", "dead time", "inverse response"],
)
def test_the_defaults_overcome_a_grossly_wrong_model(model_gain, lags, inverse):
    plant = Simulator(lagging_plant(1.0, lags, inverse), 1.0)
    run = simulate(plant, SingleLayerEMPC(lagging_plant(model_gain, 0), 1.0), 150)
    assert settled_share(run) > 0.995


def test_the_defaults_cope_with_outputs_that_no_state_of_the_model_can_give():
    controller = SingleLayerEMPC(gas_lift(is_plant=False), 200.0)
    assert settled_share(simulate(Simulator(gas_lift(is_plant=True), 200.0), controller, 70)) > 0.99


def test_with_two_moves_tma_fits_a_plant_that_answers_over_two_samples():
    inputs = np.random.default_rng(0).uniform(-0.5, 0.5, (600, 2))
    outputs = inputs @ [3.0, 1.0] + np.roll(inputs, 1, axis=0) @ [0.5, -2.0]
    running, _ = feed(TMA(step_size=1.0, moves=2, time_term=False), inputs, outputs)
    assert running.coefficients[-1, :4] == pytest.approx([3, 1, 0.5, -2], abs=5e-3)


@pytest.mark.slow
def test_a_level_does_not_make_the_loop_fight_the_transients_of_another_limit():
    captured, beyond_a_limit = score(PLANTS["evaporator"], "single-layer", seed=0)
    assert 0.9 < captured < 1.01 and beyond_a_limit <= 0.05
