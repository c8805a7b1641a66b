"""What is learned from readings whose errors are known. The model has x = a + b at rest."""

from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels import Process, SampledModel
from pymamodels.estimation import Reading
from pymamodels.mismatch.model import MismatchModel
from tests.builders import ode

NONE, MIDDLE, SLOPES = np.empty(0), np.array([0.5, 0.5]), np.array([0.8, -0.3])
UNKNOWN = np.array([np.nan])
SAMPLE_TIME = 0.4


@cache
def model():
    process = ode(
        lambda a, b, x: {"x": a + b - x},
        inputs={"a": (0, 1, 0.5), "b": (0, 1, 0.5)},
        states={"x": 1.0},
        profit=lambda a, b, x: x - a**2 - b**2,
    )
    return SampledModel(process, SAMPLE_TIME)


def after_samples(slopes, added, time_constant=1.0, seed=0):
    """The plant has these further slopes and its own lag, and `added` is added to its readings."""
    learner, x = MismatchModel(model(), False, UNKNOWN), 1.0
    steps = np.random.default_rng(seed).choice([-0.05, 0.05], (len(added), 2)).repeat(5, axis=0)
    steps[0], pole = 0.0, np.exp(-SAMPLE_TIME / time_constant)
    for step, extra in enumerate(added):
        x = pole * x + (1 - pole) * (1 + (1 + slopes) @ steps[step])
        learner.observe(Reading(step, np.array([x + extra]), MIDDLE + steps[step], NONE, NONE))
    return learner


def noise(size, count, seed=0):
    return np.random.default_rng(100 + seed).normal(0, size, count)


def believed(learner, inputs=MIDDLE):
    """The offset and the slopes, and their standard deviations."""
    belief = learner.believe(inputs, NONE)
    return np.append(belief.offsets, belief.slopes), np.sqrt(np.diag(belief.covariances[0]))


@pytest.mark.parametrize("time_constant", [0.3, 1.0, 2.5])
def test_steady_slopes_are_found_within_their_stated_deviations_whatever_the_lag(time_constant):
    found, deviations = believed(after_samples(SLOPES, noise(1e-3, 100), time_constant))
    assert (np.abs(found - [0, *SLOPES]) < 3 * deviations).all()
    assert deviations.max() < 0.1


def test_the_stated_deviations_are_as_large_as_the_errors_under_noise():
    runs = [after_samples(SLOPES, noise(0.01, 60, seed), 1.5, seed) for seed in range(6)]
    found, deviations = np.array([believed(each) for each in runs])[..., 1:].swapaxes(0, 1)
    assert 0.3 < np.sqrt(np.mean(((found - SLOPES) / deviations) ** 2)) < 1.7


@pytest.mark.parametrize("since", [0, 1, 10])
def test_a_spike_is_no_jump(since):
    added = noise(1e-3, 60)
    added[-1 - since] += 0.5
    assert believed(after_samples(SLOPES, added))[0] == pytest.approx([0, *SLOPES], abs=0.05)


def test_a_jump_is_followed_within_a_few_samples():
    added = noise(1e-3, 60) + 0.5 * (np.arange(60) >= 56)
    assert believed(after_samples(SLOPES, added))[0][0] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("change", [0.5 * (np.arange(120) > 70), 0.004 * np.arange(120)])
def test_a_jump_or_a_ramp_is_not_taken_for_a_slope(change):
    found, _ = believed(after_samples(SLOPES, change + noise(1e-3, 120)))
    assert found == pytest.approx([change[-1], *SLOPES], abs=0.08)


@pytest.mark.parametrize("seed", range(3))
def test_a_wandering_disturbance_teaches_no_slope(seed):
    wander = np.convolve(noise(0.01, 100, seed), 0.95 ** np.arange(100))[:100]
    found, deviations = believed(after_samples(0 * SLOPES, wander + noise(1e-3, 100, 9), seed=seed))
    assert (np.abs(found[1:]) < 3 * deviations[1:]).all()
    assert deviations[1:].max() < 0.3


def test_an_output_is_unread_until_its_first_reading():
    learner = after_samples(SLOPES, np.full(10, np.nan))
    found, deviations = believed(learner)
    assert learner.unread == ["x"] and not found.any() and deviations[0] > 1
    learner.observe(Reading(10, np.array([1.3]), MIDDLE, NONE, NONE))
    assert learner.unread == [] and believed(learner)[1][0] < deviations[0] / 3


def after_points(error, places, learner=None):
    learner = learner or MismatchModel(model(), True, UNKNOWN)
    for place in places:
        errors = np.array([error(*place)])
        learner.add_point(place, NONE, place.sum() + errors, errors)
    return learner


def bowl(a, b):
    return 0.3 * a - (b - 0.2) ** 2 + 0.5 * a * b


PLACES = np.random.default_rng(0).uniform(0.3, 0.7, (120, 2))


def test_settled_points_give_the_slopes_and_the_curvature_from_a_bounded_record():
    learner = after_points(bowl, PLACES)
    belief = learner.believe(MIDDLE, NONE)
    assert len(learner.posteriors[0].records) < len(PLACES)
    assert belief.slopes[0] == pytest.approx([0.55, -0.35], abs=0.01)
    assert belief.curvature[0] == pytest.approx(np.array([[0, 0.5], [0.5, -2]]), abs=0.15)


def test_points_on_a_line_leave_the_slope_across_it_in_doubt():
    line = np.linspace([0.3, 0.5], [0.7, 0.5], 8)[[3, 0, 7, 2, 5, 1, 6, 4]]
    _, (_, along, across) = believed(after_points(bowl, line))
    assert across > 10 * along


def test_points_from_before_a_change_lose_their_weight():
    before = after_points(bowl, PLACES[:20])
    found, _ = believed(after_points(lambda a, b: 0.4 - bowl(a, b), PLACES[20:42], before))
    assert found[1:] == pytest.approx([-0.55, 0.35], abs=0.03)


def test_a_wrong_gain_is_learned_with_the_models_own_shape():
    process = ode(
        lambda u, x: {"x": (u + 0.1) ** -2 - x},
        inputs={"u": (0, 1, 0.5)},
        states={"x": 1.0},
        profit=lambda u, x: x,
    )
    learner = MismatchModel(SampledModel(process, 1.0), True, UNKNOWN)
    for place in np.linspace([0.9], [0.1], 9):
        learner.add_point(place, NONE, 1.4 * (place + 0.1) ** -2, 0.4 * (place + 0.1) ** -2)
    assert believed(learner, np.array([0.17]))[0][0] == pytest.approx(0.4 / 0.27**2, rel=0.01)


def test_a_price_is_no_driver_although_the_profit_is_a_variable():
    m = pyo.ConcreteModel()
    m.price, m.feed = (pyo.Param(initialize=1.0, mutable=True) for _ in range(2))
    m.u, m.y, m.profit = pyo.Var(bounds=(0, 2), initialize=1), pyo.Var(), pyo.Var()
    m.law = pyo.Constraint(expr=m.y == m.feed * m.u)
    m.books = pyo.Constraint(expr=m.profit == m.price * m.y - m.u**2)
    process = Process(m, [m.u], [m.y], profit=m.profit, disturbances=[m.price, m.feed])
    learned = MismatchModel(SampledModel(process, 1.0), True, np.array([1e-3]))
    inputs = np.ones(1)
    learned.add_point(inputs, np.ones(2), np.array([1.5]), np.array([0.5]))
    before, dearer, richer = (
        learned.believe(inputs, np.array(each)).covariances[0, 0, 0]
        for each in ([1.0, 1.0], [2.0, 1.0], [1.0, 2.0])
    )
    assert dearer == pytest.approx(before) and richer > 100 * before
