"""The robust bounds on random quadratic plants, whose constants are known exactly."""

import numpy as np
import pytest

from benchmarks.quadratic_plants import NOISE_RANGE, QuadraticCase
from pymamodels import Simulator, simulate
from pymamodels.controllers import ModifierAdaptation
from pymamodels.layers.values import assign, values_of
from pymamodels.rto import (
    FiniteDifferences,
    PastPoints,
    PlantGradients,
    QuadraticBounds,
    RobustBounds,
    curvature_bounds,
)


def bounds_in_block(problem, inputs):
    """The block's upper bound on `high` and lower bound on `low`, with their back-offs."""
    assign(problem.input, inputs)
    problem.initialize()
    kept = values_of(problem.margin) + values_of(problem.back_off)
    return values_of(problem.modified) + [1, -1] * kept


@pytest.mark.parametrize(("inputs", "seed"), [(n, seed) for n in (2, 3, 4) for seed in range(3)])
def test_errors_stay_within_e_and_the_plant_within_its_robust_bounds(inputs, seed):
    case, generator = QuadraticCase(inputs, seed), np.random.default_rng(seed)
    plant, optimizer = case.plant(), ModifierAdaptation(case.model(), bounds=case.bounds())
    problem = optimizer.problem
    assert list(problem.modified) == ["high", "low"]
    simulate(plant, optimizer, inputs, reference=None)
    for iteration in range(24):
        move = optimizer.step(plant.measure())
        assert move.status in ("ok", "feasibility first")
        assert "beyond" not in move.message
        reference = values_of(problem.reference)
        away = case.away(reference)
        true = (case.true.gradients(away) - case.modeled.gradients(away))[1:]
        estimated = values_of(problem.limit_slope).reshape(2, -1) * case.ranges
        assert (np.linalg.norm(estimated - true, axis=1) <= values_of(problem.gradient_error)).all()
        for size in (0.0, 1e-3, 0.05, 0.5) if iteration % 4 == 0 else ():
            point = reference + size * generator.normal(size=inputs) * case.ranges
            upper, lower = bounds_in_block(problem, point)
            _, high, low = case.true.values(case.away(point))
            assert upper >= high - 1e-12
            assert lower <= low + 1e-12
        plant.step(move.inputs)
        _, high, low = plant.observe().outputs
        assert max(high, -low) <= 0.25
    assert max(high, -low) > 0.2


def test_the_same_plants_break_their_limits_without_the_bounds():
    case = QuadraticCase(3, 0)
    optimizer = ModifierAdaptation(case.model(), modifiers=PastPoints(), back_off=NOISE_RANGE / 2)
    assert simulate(case.plant(), optimizer, 27).summary()["violations"] > 0


def test_with_exact_gradients_the_quadratic_bounds_reach_the_optimum_from_inside():
    case = QuadraticCase(3, 1)
    plant, bounds = case.plant(noise_range=0), QuadraticBounds(case.bounds().mismatch_curvature)
    optimizer = ModifierAdaptation(case.model(), modifiers=PlantGradients(plant), bounds=bounds)
    summary = simulate(plant, optimizer, 25).summary()
    assert summary["violations"] == 0
    assert summary["gap_percent"] == pytest.approx(0, abs=0.01)


def test_finite_differences_take_robust_bounds_too():
    case = QuadraticCase(2, 1)
    optimizer = ModifierAdaptation(
        case.model(), modifiers=FiniteDifferences(0.05), bounds=case.bounds()
    )
    summary = simulate(case.plant(), optimizer, 30).summary()
    assert summary["violations"] == 0
    assert summary["gap_percent"] < 15


@pytest.mark.parametrize("inputs", [1, 7])
def test_every_iterate_meets_the_duality_constraint_over_all_pairs(inputs):
    case = QuadraticCase(inputs, 0)
    plant, optimizer = case.plant(), ModifierAdaptation(case.model(), bounds=case.bounds())
    frame = simulate(plant, optimizer, inputs + 14, reference=None).frame
    assert set(frame["status"][inputs:]) <= {"ok", "feasibility first"}
    points = case.away(frame[list(plant.inputs)].to_numpy()[inputs:])
    accuracy = optimizer.modifiers.accuracy
    errors = [accuracy.error(points[at : at + inputs + 1]) for at in range(len(points) - inputs)]
    assert max(errors) == pytest.approx(accuracy.error_limit, rel=1e-3)


def test_a_reading_that_disproves_the_constants_is_reported():
    case = QuadraticCase(2, 0)
    optimizer = ModifierAdaptation(case.model(), bounds=RobustBounds(0, 0, NOISE_RANGE / 50))
    messages = simulate(case.plant(), optimizer, 15, reference=None).frame["message"]
    assert messages.str.contains("beyond its robust bound").any()


def test_the_search_finds_the_constants_of_upper_and_lower_limits():
    case = QuadraticCase(3, 2)
    found = curvature_bounds(case.model(), plant=case.process(case.true), samples=4)
    assert found.curvature == pytest.approx(case.bounds().curvature, rel=1e-5)
    assert found.mismatch_curvature == pytest.approx(case.bounds().mismatch_curvature, rel=1e-5)


def test_too_many_inputs_are_refused_with_the_way_out():
    case = QuadraticCase(17, 0)
    model = case.model()
    with pytest.raises(ValueError, match="17 inputs .* limit is 16 .*FiniteDifferences"):
        ModifierAdaptation(model, modifiers=PastPoints())
    with pytest.raises(ValueError, match="bounds: 17 inputs"):
        ModifierAdaptation(model, modifiers=FiniteDifferences(), bounds=case.bounds())
    optimizer = ModifierAdaptation(model, modifiers=FiniteDifferences())
    frame = simulate(Simulator(case.process(case.true)), optimizer, 18, reference=None).frame
    assert frame["status"].tolist() == ["probing"] * 17 + ["ok"]
