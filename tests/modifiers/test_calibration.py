"""The model's own constants, fitted under the safe surface."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels import Simulator, load_checkpoint, save_checkpoint, simulate
from pymamodels.controllers import ModifierAdaptation
from pymamodels.modeling.constants import with_free_constants
from pymamodels.modifiers import Sample
from pymamodels.modifiers.settled.memory import Memory
from pymamodels.modifiers.settled.twin import Twin
from pymamodels.stages.sampled import SampledModel
from tests.builders import lag, ode

NONE = np.empty(0)


def reactor(rate=0.5, decay=0.3):
    """A → B → C, with the rates written as plain numbers."""
    return ode(
        lambda q, a, b: {"a": q * (1 - a) - rate * a, "b": rate * a - (q + decay) * b},
        inputs={"q": (0.1, 2, 0.5)},
        states={"a": 0.5, "b": 0.3},
        profit=lambda q, a, b: q * (4 * b - 1),
    )


def at_rest(q, rate=0.5, decay=0.3):
    a = q / (q + rate)
    return np.concatenate([a, rate * a / (q + decay)])


def memory_of(flows, read):
    memory = Memory(SampledModel(reactor(), 1.0))
    for q in np.array(flows)[:, None]:
        memory.add(Sample(q, NONE, NONE, read(q) - at_rest(q), q, np.full(2, 1e-4)))
    return memory


def test_equal_numbers_are_one_constant_and_structure_is_none():
    process = ode(
        lambda u, x: {"x": 2.5 * u**2 - 2.5 * x**0.8 + pyo.exp(-0.3 * x) - 1},
        inputs={"u": (0, 1, 0.5)},
        states={"x": 1.0},
        profit=lambda u, x: 7 * x,
    )
    assert sorted(with_free_constants(process).parameter_values) == [0.3, 0.8, 2.5]
    assert process.parameter_names == ()


def test_the_twin_rests_where_the_model_would_with_other_constants():
    model, q = SampledModel(reactor(), 1.0), np.array([1.2])
    twin = Twin(model)
    plain, shifted = (twin.at(q, NONE, np.full(2, shift)) for shift in (0.0, 1e-3))
    assert plain.outputs * model.scales.outputs == pytest.approx(at_rest(q))
    assert shifted.outputs - plain.outputs == pytest.approx(1e-3 * plain.effects.sum(1), rel=0.01)


def test_a_model_that_is_not_stable_keeps_its_constants():
    assert not len(Twin(SampledModel(lag(gain=2.0, pole=0.5), 0.1)).constants)


def test_wrong_rates_are_carried_far_from_the_points():
    def read(q):
        return at_rest(q, rate=0.8, decay=0.2)

    memory, far = memory_of([0.5, 0.6, 0.45, 0.55], read), np.array([1.8])
    (mean,), (variance,) = memory.predict(far[None], NONE)
    error = np.abs(mean + at_rest(far) - read(far))
    assert (error < 0.1 * np.abs(read(far) - at_rest(far))).all()
    assert error[1] < 3 * np.sqrt(variance[1])


def test_an_effect_that_no_constant_explains_is_still_learned():
    def read(q):
        return at_rest(q) + np.array([0, 0.05]) * np.sin(3 * q)

    memory, between = memory_of(np.linspace(0.3, 1.7, 8), read), np.array([1.0])
    (mean,), _ = memory.predict(between[None], NONE)
    assert mean + at_rest(between) == pytest.approx(read(between), abs=1e-3)


def test_a_first_reading_from_before_rest_does_not_count():
    def read(q):
        return np.zeros(2) if q == 0.5 else at_rest(q, rate=0.8, decay=0.2)

    memory, start = memory_of([0.5, 0.9, 1.3, 1.1, 0.7], read), np.array([0.5])
    (mean,), _ = memory.predict(start[None], NONE)
    assert mean + at_rest(start) == pytest.approx(at_rest(start, 0.8, 0.2), abs=0.01)


def test_a_run_goes_on_from_a_checkpoint_with_its_fitted_constants(tmp_path):
    def build():
        return Simulator(reactor(0.8, 0.2), 60), ModifierAdaptation(reactor(), 60)

    plant, optimizer = build()
    simulate(plant, optimizer, 3)
    save_checkpoint(tmp_path / "saved.json", optimizer, plant)
    expected = simulate(plant, optimizer, 6).frame["q"].to_numpy()
    plant, optimizer = build()
    load_checkpoint(tmp_path / "saved.json", optimizer, plant)
    assert simulate(plant, optimizer, 6).frame["q"].to_numpy() == pytest.approx(expected, abs=1e-6)
