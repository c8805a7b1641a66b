"""Solvers other than ours. The tests of those that are not installed are skipped."""

import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from pyomo.common import Executable
from pyomo.contrib import appsi
from pyomo.contrib.pynumero.asl import AmplInterface
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition
from pyomo.solvers.plugins.solvers.GAMS import GAMSShell

from pymamodels import InputError, load_study
from pymamodels.controllers import OffsetFreeEMPC
from pymamodels.flowsheets import cstr
from pymamodels.solver import BlockSolver, IpoptCasadi
from pymamodels.solver.foreign import find_solver, solve_foreign
from pymamodels.solver.interfaces import interface_of
from tests.solver.problems import hock_schittkowski, values

IPOPTS = ["ipopt_casadi", "ipopt", "ipopt_v2", "appsi_ipopt", "cyipopt"]


def installed(name):
    try:
        return find_solver(name)
    except InputError as error:
        pytest.skip(str(error))


class Reporting:
    """Changes nothing, and reports `condition`."""

    def __init__(self, condition):
        self.condition, self.calls = condition, 0

    def solve(self, model, **settings):
        self.calls += 1
        results = SolverResults()
        results.solver.status = SolverStatus.ok
        results.solver.termination_condition = TerminationCondition(self.condition)
        return results


@pytest.mark.parametrize("name", IPOPTS)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_multipliers_are_the_slopes_of_the_optimum(name, sense):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=3, bounds=(2, 9)), pyo.Var(initialize=-3, bounds=(-9, -1))
    m.slack = pyo.Var(initialize=5)
    m.floor = pyo.Constraint(expr=m.slack >= 3)
    m.cost = pyo.Objective(expr=int(sense) * (m.x**2 + m.y**2 + m.slack**2), sense=sense)
    m.dual, m.ipopt_zL_out, m.ipopt_zU_out = (
        pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(3)
    )
    solver = BlockSolver(m, installed(name))
    for warm in (False, True):
        assert solver.solve(warm=warm, time_limit=60).ok
        found = [m.dual[m.floor], m.ipopt_zL_out[m.x], m.ipopt_zU_out[m.y]]
        assert found == pytest.approx([int(sense) * slope for slope in (6, 4, -2)], abs=1e-5)


@pytest.mark.parametrize("name", IPOPTS)
def test_options_follow_the_name_and_an_acceptable_point_counts(name):
    installed(name)
    assert not BlockSolver(hock_schittkowski(71), f"{name},max_iter=1").solve(warm=False).ok
    m = hock_schittkowski(71)
    solver = BlockSolver(m, f"{name},tol=1e-30,acceptable_iter=2")
    assert solver.is_ipopt and solver.solve(warm=False, time_limit=60).ok
    assert values(m) == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083], abs=1e-5)
    assert interface_of(solver.solver).own_options() == {"tol": 1e-30, "acceptable_iter": 2}


@pytest.mark.slow
@pytest.mark.parametrize("name", IPOPTS[1:])
def test_a_study_gives_the_same_moves(name):
    installed(name)
    ours, theirs = (load_study("cstr").run(steps=5, solver=n).frame for n in (IPOPTS[0], name))
    assert theirs["status"].tolist() == ours["status"].tolist()
    assert theirs["q"].tolist() == pytest.approx(ours["q"].tolist(), abs=2e-3)


def test_ipopt_is_known_by_a_whole_word():
    def is_ipopt(solver):
        return interface_of(solver).is_ipopt

    def named(name):
        return type(name, (), {})()

    assert all(is_ipopt(pyo.SolverFactory(name)) for name in [*IPOPTS, "asl:ipopt"])
    assert all(map(is_ipopt, [appsi.solvers.Ipopt(), SolverFactory("ipopt"), named("MyIpopt")]))
    assert not any(is_ipopt(pyo.SolverFactory(n)) for n in ["asl:ripopt", "pounce", "pounce_v2"])
    assert not any(is_ipopt(named(name)) for name in ["RIPOPT", "RipoptSolver"])


def test_cyipopt_is_not_offered_without_pynumeros_library(monkeypatch):
    monkeypatch.setattr(type(pyo.SolverFactory("cyipopt")), "available", lambda *_: True)
    monkeypatch.setattr(AmplInterface, "available", lambda: False)
    with pytest.raises(InputError, match="one of: (?![^.]*cyipopt).*PyNumero's library"):
        find_solver("cyipopt,tol=1e-6")


@pytest.mark.parametrize(
    ("name", "expected"), [("gams", "option reslim=2.500;"), ("conopt", "maxftime=2.5")]
)
def test_a_commercial_solver_is_told_its_time_limit(name, expected, tmp_path, monkeypatch):
    """A script in place of the program keeps what Pyomo gives it."""
    seen, program = tmp_path / "seen", tmp_path / name
    keep = 'echo "$@"; cat "$1" "${3#curdir=}/$1"'
    program.write_text(f'#!/bin/sh\n({keep}) >> "{seen}"\necho 4.1.0\nexit 1\n')
    program.chmod(0o755)
    monkeypatch.setattr(GAMSShell, "available", lambda *_: True)
    monkeypatch.setattr(type(Executable(name)), "path", lambda _: str(program))
    monkeypatch.setattr(type(Executable(name)), "available", lambda _: True)
    solver = pyo.SolverFactory(name)
    if name == "gams":
        solver.options["add_options"] = ["option iterlim=7;"]
    assert not solve_foreign(solver, hock_schittkowski(71), {}, 2.5).ok
    assert expected in seen.read_text()
    assert name != "gams" or "option iterlim=7;" in seen.read_text()


def test_one_calls_time_limit_is_not_kept():
    solver = installed("scip_direct")
    assert BlockSolver(hock_schittkowski(6), solver).solve(time_limit=60).ok
    assert solver.config.time_limit is None and not dict(solver.options)


@pytest.mark.slow
def test_scip_stops_at_its_time_limit_although_its_log_is_long():
    installed("scip_direct")
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(12), bounds=(-5, 5), initialize=1)
    waves = (pyo.sin(3 * m.x[i] * m.x[(i + 1) % 12] + m.x[(i + 5) % 12]) for i in range(12))
    m.cost = pyo.Objective(expr=sum(waves) + 0.01 * sum(m.x.values()) ** 2)
    outcome = BlockSolver(m, "scip_direct,display/freq=1").solve(time_limit=3)
    assert "maxTimeLimit" in outcome.message


def test_an_option_file_counts_only_if_it_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 0\n")
    assert pyo.check_optimal_termination(find_solver("ipopt_casadi").solve(hock_schittkowski(71)))
    asked = find_solver("ipopt_casadi,option_file_name=ipopt.opt")
    assert not pyo.check_optimal_termination(asked.solve(hock_schittkowski(71)))


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (Reporting("licensingProblems"), "cannot solve a test problem.*licensingProblems"),
        (Reporting("optimal"), "reports x = 2.0 as solved, and the answer is 1"),
        ("ipopt_casadi,tolerance=1e-6", "refuses the option tolerance"),
        ("scipy.fsolve", "cannot solve a test problem|not available"),
    ],
)
def test_a_controller_refuses_a_solver_that_cannot_work(solver, message):
    with pytest.raises(InputError, match=message):
        OffsetFreeEMPC(cstr.model(), 0.25, horizon=2, solver=solver)


def test_a_solver_is_tried_once_and_may_stop_at_a_limit():
    solver = Reporting("maxIterations")
    for _ in range(2):
        BlockSolver(hock_schittkowski(6), solver)
    assert solver.calls == 1


def test_a_linear_solver_may_solve_a_linear_block_only():
    class Linear(IpoptCasadi):
        def solve(self, model, **settings):
            rows = model.component_data_objects(pyo.Constraint)
            if any(each.body.polynomial_degree() != 1 for each in rows):
                raise ValueError("nonlinear")
            return super().solve(model, **settings)

    m, solver = pyo.ConcreteModel(), Linear()
    m.x = pyo.Var()
    m.floor, m.cost = pyo.Constraint(expr=m.x >= 3), pyo.Objective(expr=m.x)
    assert BlockSolver(m, solver).solve(warm=False).ok
    with pytest.raises(InputError, match=r"ValueError \(nonlinear\)"):
        BlockSolver(hock_schittkowski(71), solver)
