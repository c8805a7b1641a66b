"""`ipopt_casadi` finds what a solver finds that reads Pyomo's NL file."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.base.suffix import SuffixFinder

from pymamodels.solver.foreign import find_solver
from pymamodels.solver.recording import Recording
from pymamodels.solver.scaling import Scaling, scaling_suffixes
from pymamodels.solver.survey import Survey

OFF = [
    lambda zero, x: (zero * x) ** 0.8,
    lambda zero, x: zero * pyo.log(x - 9),
    lambda zero, x: pyo.sqrt(x - 9) * zero,
    lambda zero, x: zero / (x - 0.5),
]


def drawn(seed):
    """A strictly convex problem that holds at x = 0.5, with parts that the writer simplifies."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(-2, 2), initialize=0.5)
    m.zero = pyo.Param(initialize=0, mutable=True)
    m.far = pyo.Param(initialize=math.inf, mutable=True)
    m.shut, m.low = pyo.Var(initialize=0), pyo.Var(initialize=-0.3)
    m.shut.fix()
    m.low.fix()
    m.x[3].fixed = bool(rng.integers(2))

    free = [m.x[0], m.x[1], m.x[2]]

    def pick(items):
        return items[rng.integers(len(items))]

    def term():
        linear = sum(rng.normal() * (x - 0.5) for x in m.x.values())
        return linear + pick(OFF)(pick([m.zero, m.shut, 2 * m.zero * m.low]), pick(free))

    rows = [
        lambda: term() <= 0.2,
        lambda: pyo.inequality(m.low, term(), 0.3),
        lambda: term() + pyo.exp(pick(free) - 0.5) <= 1.2,
        lambda: pyo.Constraint.Feasible,
        lambda: m.low + m.zero <= 1,
        lambda: m.zero * pick(free) <= 1,
        lambda: pyo.inequality(None, pyo.log(pick(free) - 9), math.inf),
    ]
    m.unit = pyo.Block(range(4))
    for unit in m.unit.values():
        unit.row = pyo.Constraint(expr=pick(rows)())
    m.tie, sense = pyo.Constraint(expr=term() == 0), pick([pyo.minimize, pyo.maximize])
    cost = term() + sum((x - rng.normal(0, 2)) ** 2 for x in m.x.values())
    m.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("seed", range(25))
def test_drawn_problems_have_the_same_solution_before_and_after_an_edit(seed):
    pytest.importorskip("pyomo_pounce")
    found = []
    for name in ("ipopt_casadi", "pounce"):
        m, solver, results = drawn(seed), find_solver(name), []
        for _ in range(2):
            pyo.assert_optimal_termination(solver.solve(m))
            results += [*(x.value for x in m.x.values()), m.dual[m.tie]]
            m.x[3].fixed, m.low.value = not m.x[3].fixed, -0.1
            m.x[:].value = 0.5
        found.append(results)
    assert found[0] == pytest.approx(found[1], abs=1e-4)


@pytest.fixture
def m():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=1), pyo.Var(initialize=1)
    model.zero = pyo.Param(initialize=0, mutable=True)
    model.tie = pyo.Constraint(expr=model.x + model.y == 4)
    model.size = pyo.Objective(expr=model.x**2 + 3 * model.y**2)
    return model


def solved(m, solver=None, **options):
    solver = solver or pyo.SolverFactory("ipopt_casadi", options=options)
    pyo.assert_optimal_termination(solver.solve(m))
    return m.x.value


@pytest.mark.parametrize("count", [1, 2])
def test_equations_that_a_zero_empties_take_no_freedom(m, count):
    m.idle = pyo.Constraint(range(count), rule=lambda m, _: m.zero * m.x == 0)
    assert solved(m) == pytest.approx(3)


def test_a_constraint_without_limits_counts_once_it_has_one(m):
    m.most, solver = pyo.Param(initialize=math.inf, mutable=True), pyo.SolverFactory("ipopt_casadi")
    m.small = pyo.Constraint(expr=pyo.log(m.x - 2) <= m.most)
    assert solved(m, solver) == pytest.approx(3)
    m.most = math.log(0.5)
    assert solved(m, solver) == pytest.approx(2.5)


def test_a_range_whose_limit_is_freed_is_refused(m):
    m.low, solver = pyo.Var(initialize=3.5), pyo.SolverFactory("ipopt_casadi")
    m.low.fix()
    m.window = pyo.Constraint(expr=pyo.inequality(m.low, m.x, 5))
    assert solved(m, solver) == pytest.approx(3.5)
    m.low.unfix()
    with pytest.raises(ValueError, match="variable lower bound"):
        solver.solve(m)


def test_a_variable_that_is_fixed_outside_its_bounds_is_infeasible(m):
    m.y.fix(3)
    m.y.setub(2)
    results = pyo.SolverFactory("ipopt_casadi").solve(m, load_solutions=False)
    assert results.solver.termination_condition == "infeasible"
    assert "y is fixed at 3" in results.solver.message


@pytest.mark.parametrize(
    "options",
    [
        {"linear_solver": "MA57", "ma57_automatic_scaling": "Yes"},
        {"linear_solver": "ma27", "linear_system_scaling": "MC19", "ma27_pivtol": 0.1},
        {"nlp_scaling_method": "equilibration-based", "dependency_detector": "ma28"},
        {"nlp_scaling_method": "User-Scaling", "OF_mu_strategy": "ADAPTIVE"},
        {"TOL": "1d-9", "maxit": "50", "acceptable_iter": np.int64(5)},
        {"warm_start_init_point": True, "hessian_approximation": "limited-memory"},
    ],
)
def test_options_as_the_executable_takes_them(m, options):
    assert solved(m, **options) == pytest.approx(3)


@pytest.mark.parametrize("seed", range(10))
def test_scaling_factors_are_those_that_pyomo_finds(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.unit = pyo.Block()
    m.unit.part = pyo.Block()
    blocks = [m, m.unit, m.unit.part]
    for block in blocks:
        block.x = pyo.Var(range(2))
        block.row = pyo.Constraint(range(2), rule=lambda b, at: b.x[at] >= 1)
        block.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for depth, block in enumerate(blocks):
        keys = [key for b in blocks[depth:] for key in (b.x, b.x[0], b.row, b.row[1])]
        for key in (key for key in [None, None, *keys] if rng.random() < 0.25):
            block.scaling_factor.set_value(key, rng.uniform(1, 9), expand=False)
    survey, finder = Survey(m), SuffixFinder("scaling_factor", 1.0, m)
    scaling = Scaling(recording := Recording(survey), survey, scaling_suffixes(survey))
    expected = list(map(finder.find, recording.leaves + recording.constraints))
    assert [*scaling.leaves, *scaling.constraints] == expected
