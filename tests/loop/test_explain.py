import numpy as np
import pytest

from pymamodels import InputError, SampledModel, Simulator, simulate
from pymamodels.controllers import (
    ModifierAdaptation,
    OffsetFreeEMPC,
    PeriodicMA,
    ScenarioNMPC,
    SingleLayerEMPC,
    TrackingMPC,
    TwoLayerRTO,
    TwoStepRTO,
)
from pymamodels.flowsheets import cstr
from pymamodels.plant.optimum import best_rest
from tests.builders import lag, ode

LIMIT = {"x": (None, 1.2)}
CONTROLLERS = {
    "offset-free": lambda model: OffsetFreeEMPC(model, 0.5),
    "single-layer": lambda model: SingleLayerEMPC(model, 0.5),
    "rto": lambda model: ModifierAdaptation(model, 20.0),
    "two-step": lambda model: TwoStepRTO(model, 20.0, parameters=["k"]),
    "periodic": lambda model: PeriodicMA(model, 0.5, period=4),
    "tree": lambda model: ScenarioNMPC(model, 0.5, 6, scenarios={"k": [0.7, 2.0]}),
    "tracking": lambda model: TrackingMPC(model, 0.5, setpoints={"x": 1.0}),
    "two-layer": lambda model: TwoLayerRTO(ModifierAdaptation(model), TrackingMPC(model, 0.5)),
}


@pytest.mark.parametrize("name", CONTROLLERS)
def test_every_controller_explains_and_plots_itself_and_moves_as_it_would_have(name):
    def moves(is_asked):
        controller = CONTROLLERS[name](lag(0.7, limits=LIMIT))
        plant, applied = Simulator(lag(2.0, limits=LIMIT), controller.model.sample_time), []
        for _ in range(8):
            if is_asked:
                explanation = controller.explain()
                assert "heading" in repr(explanation) and "<table" in explanation._repr_html_()
            applied.append(controller.step(plant.measure()).inputs["u"])
            plant.step({"u": applied[-1]})
        assert {axes.get_ylabel() for axes in controller.plot().axes} >= {"u", "x"}
        return applied

    assert moves(True) == pytest.approx(moves(False), abs=1e-7)


def test_an_input_that_has_just_been_held_is_heading_for_its_value():
    controller = OffsetFreeEMPC(cstr.model(), 0.25, 4)
    controller.step({"c_A": 0.5, "c_B": 0.5})
    controller.hold_inputs({"q": 0.6})
    assert controller.explain().inputs["heading"]["q"] == pytest.approx(0.6, abs=1e-6)


def test_there_is_nothing_to_plot_before_a_step():
    with pytest.raises(InputError, match="Take a step"):
        OffsetFreeEMPC(lag(), 0.5).plot()


def tank(true, limit):
    return lag(2.0 if true else 0.7, limits={"x": (None, limit)})


def heater(true, limit):
    loss = 0.3 if true else 0.1
    return ode(
        lambda a, b, y, T: {
            "y": a + 2 * b - loss * a * b - y,
            "T": 40 + 60 * loss * a + 30 * b - T,
        },
        inputs={"a": (0, 2, 0.5), "b": (0, 2, 0.3)},
        states={"y": 1.0, "T": 58.0},
        profit=lambda a, b, y, T: 4 * y - a**2 - 2 * b**2,
        limits={"T": (None, limit)},
    )


def reactor(true, limit):
    first, second = (1.0, 0.05) if true else (0.5, 0.4)
    return ode(
        lambda q, A, B: {"A": q * (1 - A) - first * A, "B": first * A - (q + second) * B},
        inputs={"q": (0.1, 2, 0.3)},
        states={"A": 0.23, "B": 0.66},
        profit=lambda q, A, B: q * (4 * B - 1),
        limits={"A": (None, limit)},
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["offset-free", "single-layer", "rto"])
@pytest.mark.parametrize(("case", "limit"), [(tank, 1.2), (heater, 80.0), (reactor, 0.4)])
def test_a_price_is_the_slope_of_the_plants_optimum(name, case, limit):
    controller = CONTROLLERS[name](case(False, limit))
    step = controller.model.sample_time
    simulate(Simulator(case(True, limit), step), controller, 40 if name == "rto" else 250)

    def best(at):
        return -best_rest(SampledModel(case(True, at), step)).cost

    (price,) = controller.explain().limits["price"]
    slope = (best(1.001 * limit) - best(0.999 * limit)) / (0.002 * limit)
    # No probe goes across an active limit, so the slopes in that direction are known least.
    assert price == pytest.approx(slope, rel=0.05 if name == "offset-free" else 0.2)


def test_the_learned_gradients_stand_beside_the_models():
    controller = ModifierAdaptation(lag(0.7), 20.0)
    simulate(Simulator(lag(2.0), 20.0), controller, 15)
    explanation = controller.explain()
    row = explanation.gradients.loc["x", "u"]
    assert [row["model"], row["plant"]] == pytest.approx([0.7, 2.0], abs=0.02)
    assert 0 < row["uncertainty"] < 0.1
    assert explanation.inputs.loc["u", "heading"] == pytest.approx(1.0, abs=0.02)
    assert explanation.expected == pytest.approx(1.0, abs=0.01)


def test_a_reading_that_is_set_aside_and_an_input_in_manual_are_named():
    plant, controller = cstr.STUDY.build()
    simulate(plant, controller, 5)
    controller.step(plant.measure() | {"c_B": -9999}, manual=["q"])
    explanation = controller.explain()
    assert list(explanation.set_aside) == ["c_B"]
    assert explanation.inputs.loc["q", "held"] == "in manual"
    assert np.isfinite(explanation.expected)
