from dataclasses import replace

import numpy as np
import pytest

from benchmarks.unseen_plants import gas_lift
from pymamodels import InputError, SampledModel, SolveError
from pymamodels.flowsheets import cstr, williams_otto
from pymamodels.layers.terms.aims import aims_of
from tests.builders import lag, ode


def differences(function, point):
    steps = 1e-5 * np.diag(np.maximum(np.abs(point), 1e-2))
    columns = [(function(point + h) - function(point - h)) / (2 * h.max()) for h in steps]
    return np.array(columns).reshape(len(point), -1).T


@pytest.mark.parametrize("of", ["states", "outputs", "cost"])
@pytest.mark.parametrize("by", ["inputs", "state_offsets", "output_offsets"])
@pytest.mark.parametrize("process", [williams_otto.plant(), gas_lift(True)], ids=["ode", "dae"])
def test_steady_sensitivities_match_finite_differences(process, of, by):
    model = SampledModel(process, 200.0)
    expected = differences(
        lambda value: getattr(model.steady(replace(model.nominal, **{by: value})), of),
        getattr(model.nominal, by),
    )
    found = model.steady(model.nominal).derivative(of, by)
    assert found == pytest.approx(expected, rel=1e-5, abs=1e-6 * (1 + np.abs(expected).max()))


def test_steady_gain_is_equation_31_of_the_sampled_model():
    model = SampledModel(williams_otto.model(), 2.0)
    steady = model.steady(model.nominal)
    sample = model.advance(steady.states, model.nominal)
    a, b = sample.derivative("states", "start"), sample.derivative("states", "inputs")
    c = model.observe(steady.states, model.nominal).derivative("outputs", "start")
    gain = c @ np.linalg.solve(np.eye(len(a)) - a, b)
    assert steady.derivative("outputs", "inputs") == pytest.approx(gain, rel=1e-8)


def test_a_steady_state_with_offsets_is_left_unchanged_by_a_sample():
    model = SampledModel(cstr.model(), 0.25)
    conditions = model.conditions(state_offsets=np.array([0.02, -0.01]))
    states = model.steady(conditions).states
    assert states != pytest.approx(model.steady(model.nominal).states, abs=1e-3)
    assert model.advance(states, conditions).states == pytest.approx(states, abs=1e-10)


def test_the_steady_state_is_the_one_that_the_process_settles_at():
    logistic = ode(lambda u, x: {"x": x * (u - x)}, inputs={"u": (1, 3, 2)}, states={"x": 0.05})
    model = SampledModel(logistic, 0.1)
    assert model.steady(model.nominal).states == pytest.approx([2])
    assert model.steady(model.nominal, near=np.array([0.05])).states == pytest.approx([0])


def test_scales_follow_the_gain_and_the_pole():
    scales = SampledModel(lag(gain=3, pole=-0.5), 0.2).scales
    assert scales.outputs == pytest.approx([4 * 3 / 0.5])
    assert scales.settling_samples == np.ceil(-np.log(0.02) / (0.5 * 0.2))
    assert scales.is_stable


def test_an_integrator_that_is_aimed_at_and_cannot_stop_has_no_steady_state():
    tank = ode(lambda u, x: {"x": u}, inputs={"u": (0.5, 2, 1)}, states={"x": 1})
    model = SampledModel(tank, 1.0, aims=aims_of(tank, {"setpoints": {"x": 2}}))
    assert not model.scales.has_steady_state
    with pytest.raises(SolveError, match="No steady state was found at the inputs {'u': 1.0}"):
        model.steady(model.nominal)


@pytest.mark.parametrize("sample_time", [None, 0, -1, float("nan"), "fast"])
def test_bad_sample_times_are_refused(sample_time):
    with pytest.raises(InputError, match="^sample_time: "):
        SampledModel(lag(), sample_time)


def test_a_wild_offset_does_not_leave_later_steady_states_on_a_false_branch():
    model = SampledModel(williams_otto.model(), 2)
    usual = model.steady(model.nominal).states
    wild = model.steady(model.conditions(state_offsets=np.array([-2.111, 0, 0, 0, -0.018])))
    assert wild.states.min() < 0
    assert model.steady(model.nominal).states == pytest.approx(usual)
