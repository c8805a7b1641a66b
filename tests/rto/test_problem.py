"""`ModifiedProblem` as a block of a user's own model, and against a search on a grid."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels import InputError, SampledModel, load_study, simulate
from pymamodels.controllers import ModifiedProblem
from pymamodels.flowsheets import williams_otto_rto as reactor
from pymamodels.layers.values import values_of
from pymamodels.rto import GradientAccuracy
from pymamodels.solver import BlockSolver

ACCURACY = GradientAccuracy(1085, 3.1, 155)


@pytest.mark.parametrize("solver", ["ipopt_casadi", "pounce"])
def test_it_solves_inside_a_users_model(solver):
    if solver == "pounce":
        pytest.importorskip("pyomo_pounce")
    m = pyo.ConcreteModel()
    m.rto = ModifiedProblem(SampledModel(reactor.model()))
    m.rto.objective.deactivate()
    m.rto.limit_offset["X_G"] = 0.03
    m.rto.back_off["X_G"] = 0.01
    m.feed_available = pyo.Constraint(expr=m.rto.input["F_B"] >= 5.9)
    m.cost = pyo.Objective(expr=m.rto.economics + m.rto.penalty)
    assert pyo.check_optimal_termination(pyo.SolverFactory(solver).solve(m))
    assert m.rto.input["F_B"].value == pytest.approx(5.9)
    assert m.rto.stage.output["X_G"]() == pytest.approx(0.04, abs=1e-6)


def test_the_duality_constraint_is_active_on_either_side():
    problem = ModifiedProblem(SampledModel(reactor.model()), accuracy=ACCURACY)
    assert BlockSolver(problem).solve(warm=False).ok
    points, heights = np.array([[6.5, 76.0], [6.3, 77.0]]), []
    for side in (1, -1):
        problem.set_past_points(points, side)
        assert BlockSolver(problem).solve(warm=False).ok
        scaled = (np.vstack([problem.inputs(), points]) - [4, 70]) / [3, 30]
        assert ACCURACY.error(scaled) == pytest.approx(155, rel=1e-4)
        heights.append(np.linalg.det(scaled[1:] - scaled[0]))
    assert heights[0] * heights[1] < 0


def test_bad_past_points_are_refused():
    model = SampledModel(reactor.model())
    with pytest.raises(InputError, match="no duality constraint"):
        ModifiedProblem(model).set_past_points([[5, 80], [6, 80]], 1)
    problem = ModifiedProblem(model, accuracy=ACCURACY)
    with pytest.raises(InputError, match="do not span"):
        problem.set_past_points([[5, 80], [5, 80]], 1)
    with pytest.raises(InputError, match="side"):
        problem.set_past_points([[5, 80], [6, 80]], 0)


def test_no_point_of_a_grid_beats_the_iterates():
    plant, optimizer = load_study("williams-otto-rto").build()
    problem, source, model = optimizer.problem, optimizer.modifiers, optimizer.model
    simulate(plant, optimizer, 2)
    grid = np.mgrid[-0.2:0.2:41j, -0.2:0.2:41j].reshape(2, -1).T + 1e-4 * np.array([1, np.pi])
    gains = []
    for _ in range(10):
        assert simulate(plant, optimizer, 1).frame["status"][0] == "ok"
        past, reference = source.scaled(source.points)[:2], values_of(problem.reference)
        costs = []
        for step in grid:
            if ACCURACY.error(np.vstack([past[0] + step, past])) > 155:
                continue
            away, length = step * [3, 30], np.linalg.norm(step)
            steady = model.steady(model.conditions(inputs=reference + away))
            bounds = steady.limited + values_of(problem.limit_offset)
            bounds += values_of(problem.limit_slope).reshape(2, 2) @ away
            bounds += values_of(problem.gradient_error) * length
            bounds += values_of(problem.mismatch_curvature) * length**2 / 2
            if (bounds <= [0.1185, 0.0785]).all():
                costs.append(steady.cost + values_of(problem.cost_slope) @ away)
        chosen = problem.economics() - problem.cost_offset.value
        gains.append(min(costs, default=np.nan) - chosen)
    assert np.nanmin(gains) > -1e-3
    assert np.nanmedian(gains) < 2
    assert np.isfinite(gains).sum() >= 8
