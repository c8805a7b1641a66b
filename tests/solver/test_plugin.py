import copy
import gc
import pickle
import signal
import weakref

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction

from pymamodels.errors import InputError
from pymamodels.solver import BlockSolver, IpoptCasadi
from tests.solver.problems import PROBLEMS, hock_schittkowski, values


def attempt(m, **settings):
    return IpoptCasadi().solve(
        m, load_solutions=False, raise_exception_on_nonoptimal_result=False, **settings
    )


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
@pytest.mark.parametrize("number", PROBLEMS)
def test_hock_schittkowski(number, factory, capfd):
    m = hock_schittkowski(number)
    assert pyo.check_optimal_termination(factory("ipopt_casadi").solve(m))
    assert m.objective() == pytest.approx(PROBLEMS[number][-1], rel=1e-7, abs=1e-7)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("scaled", [False, True])
def test_multipliers_are_the_slopes_of_the_optimum(sign, scaled):
    m = hock_schittkowski(71)
    m.objective.set_value(sign * m.objective.expr)
    m.objective.sense = pyo.minimize if sign > 0 else pyo.maximize
    m.x[1].setub(4.5)
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    if scaled:
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.scaling_factor.update([(m.x, 3), (m.x[1], 0.2), (m.c[0], 0.1), (m.objective, 7)])
    solver, step = pyo.SolverFactory("ipopt_casadi", options={"tol": 1e-11}), 1e-5
    solver.solve(m)
    edits = [
        (m.dual[m.c[0]], lambda: m.c[0].set_value(m.c[0].body >= 25 + step)),
        (m.dual[m.c[1]], lambda: m.c[1].set_value(m.c[1].body == 40 + step)),
        (m.ipopt_zL_out[m.x[0]], lambda: m.x[0].setlb(1 + step)),
        (m.ipopt_zU_out[m.x[1]], lambda: m.x[1].setub(4.5 + step)),
    ]
    for multiplier, edit in edits:
        before = m.objective()
        edit()
        solver.solve(m)
        assert abs(multiplier) > 0.01
        assert multiplier == pytest.approx((m.objective() - before) / step, rel=2e-3)


def test_scaling_factors_reach_the_solver():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.0)
    m.tiny = pyo.Constraint(expr=1e-12 * pyo.exp(m.x) == 2e-12)
    solver = IpoptCasadi()
    solver.solve(m)
    assert m.x.value == 0
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.tiny] = 1e12
    solver.solve(m)
    assert m.x.value == pytest.approx(0.69314718)
    m.scaling_factor[m.x] = 0
    with pytest.raises(InputError, match="scaling_factor: x has 0"):
        solver.solve(m)


def test_derivatives_of_shared_and_scaled_blocks_pass_ipopts_own_check():
    m = pyo.ConcreteModel()
    m.shared = pyo.Var(initialize=0.3)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.part = pyo.Block(range(4))
    for index, part in m.part.items():
        part.x = pyo.Var(range(2), initialize=0.5, bounds=(0.1, 1))
        a, b = part.x.values()
        part.first = pyo.Constraint(expr=pyo.exp(a * m.shared) * b ** (index + 2.5) <= 3)
        part.second = pyo.Constraint(expr=pyo.Expr_if(a >= -5, a * a * b, pyo.sqrt(-a)) <= 2)
        m.scaling_factor.update([(a, 1 + index), (part.first, 0.5 + index)])
    m.part[0].x[0].fix()
    m.part[2].x.fix()
    m.objective = pyo.Objective(expr=sum(m.shared * part.x[1] ** 2 for part in m.part.values()))
    options = {"derivative_test": "second-order", "max_iter": 0}
    log = attempt(m, tee=True, solver_options=options).solver_log
    assert "No errors detected by derivative checker" in log


def test_termination_conditions():
    m = hock_schittkowski(71)
    limited = attempt(m, solver_options={"max_iter": 2})
    assert limited.termination_condition is TerminationCondition.iterationLimit
    assert limited.extra_info.iteration_count == 2
    assert attempt(m, time_limit=0).termination_condition is TerminationCondition.maxTimeLimit
    m.far = pyo.Constraint(expr=m.x[0] >= 6)
    assert attempt(m).termination_condition is TerminationCondition.locallyInfeasible
    with pytest.raises(NoOptimalSolutionError, match="far is violated"):
        IpoptCasadi().solve(m)
    m.x[0].setlb(7)
    assert attempt(m).termination_condition is TerminationCondition.provenInfeasible
    m = hock_schittkowski(39)
    m.c.deactivate()
    m.objective.set_value(-(m.x[0] ** 2))
    assert attempt(m).termination_condition is TerminationCondition.unbounded


def test_options_of_one_call_do_not_stay(capfd):
    solver = pyo.SolverFactory("ipopt_casadi", options={"tol": 1e-9})
    results = solver.solve(hock_schittkowski(71), options={"max_iter": 1}, tee=True, timelimit=9)
    assert results.solver.termination_condition == "maxIterations"
    assert "Maximum Number of Iterations" in capfd.readouterr().out
    assert pyo.check_optimal_termination(solver.solve(hock_schittkowski(71)))
    assert capfd.readouterr().out == ""
    assert dict(solver.options) == {"tol": 1e-9}


def test_options_written_for_idaes_are_tolerated():
    solver = pyo.SolverFactory("ipopt_casadi", writer_config={"linear_presolve": True})
    solver.config.writer_config["scale_model"] = True
    solver.options = {
        "linear_solver": "ma57",
        "ma57_automatic_scaling": "yes",
        "nlp_scaling_method": "user-scaling",
        "halt_on_ampl_error": "no",
        "tol": "1e-6",
        "max_iter": "200",
    }
    assert pyo.check_optimal_termination(solver.solve(hock_schittkowski(71)))


@pytest.mark.parametrize("option", [{"tolerance": 1}, {"tol": -1}, {"mu_strategy": "fast"}])
def test_a_bad_option_is_named(option, capfd):
    with pytest.raises(InputError, match=f"{next(iter(option))}="):
        attempt(hock_schittkowski(6), solver_options=option)
    assert capfd.readouterr() == ("", "")


def test_what_it_cannot_take_is_named():
    m = hock_schittkowski(71)
    m.x[0].domain = pyo.Integers
    with pytest.raises(InputError, match=r"x\[0\] is a discrete variable.*bonmin"):
        attempt(m)
    m.x[0].fix(1)
    assert attempt(m).incumbent_objective == pytest.approx(17.0140173)
    m.f = pyo.ExternalFunction(lambda a: a)
    m.outside = pyo.Constraint(expr=m.f(m.x[1]) >= 0)
    with pytest.raises(InputError, match="outside holds the external function f.*ipopt"):
        attempt(m)
    m.outside.deactivate()
    m.either = Disjunction(expr=[[m.x[1] <= 2], [m.x[1] >= 3]])
    with pytest.raises(InputError, match="either, a Disjunction"):
        attempt(m)
    with pytest.raises(InputError, match="abstract"):
        attempt(pyo.AbstractModel())


@pytest.mark.parametrize("options", [{}, {"check_derivatives_for_naninf": "yes"}])
def test_a_step_out_of_the_domain_is_cut_back(options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=10.0)
    m.level = pyo.Param(default=-3.0, mutable=True)
    m.c = pyo.Constraint(expr=pyo.log(m.x) - m.level == 0)
    IpoptCasadi().solve(m, solver_options=options)
    assert m.x.value == pytest.approx(0.049787068)


def test_a_dynamic_model_must_be_discretized():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, initialize=1.0)
    m.dx = DerivativeVar(m.x)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.x[t])
    m.x[0].fix()
    solver = IpoptCasadi()
    with pytest.raises(InputError, match=r"dx\[0\] is a derivative.*Discretize"):
        solver.solve(m)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=5, ncp=3)
    solver.solve(m, time_limit=float("inf"))
    assert m.x[1].value == pytest.approx(0.36787944)


def test_a_sub_block_and_a_repeated_constraint():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.0)
    m.ignored = pyo.Constraint(expr=m.x == 7)
    m.part = pyo.Block()
    m.part.root = pyo.Constraint(expr=m.x**2 == 4)
    m.part.again = pyo.Reference(m.part.root)
    IpoptCasadi().solve(m.part)
    assert m.x.value == pytest.approx(2)


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_a_used_solver_can_be_copied_and_frees_its_models(factory):
    solver, m = factory("ipopt_casadi"), hock_schittkowski(71)
    solver.solve(m)
    for other in (copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        fresh = hock_schittkowski(71)
        other.solve(fresh)
        assert values(fresh) == pytest.approx(values(m))
    alive = weakref.ref(m)
    del m
    gc.collect()
    assert alive() is None


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="it needs a timer signal")
def test_ctrl_c_interrupts_a_solve(capfd):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.0)
    m.objective = pyo.Objective(expr=abs(m.x) ** 1.5)  # Newton's method cycles between 1 and -1.
    endless = {"max_iter": 1_000_000, "accept_every_trial_step": "yes"}
    solver = BlockSolver(m, options=endless)
    assert not solver.solve(time_limit=0.01).ok
    previous = signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGINT))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.3)
        with pytest.raises(KeyboardInterrupt):
            solver.solve(time_limit=20)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
        signal.signal(signal.SIGINT, handler)
    assert m.x.value == 1
    assert capfd.readouterr() == ("", "")
    m.objective.set_value(m.x**2)
    assert solver.solve().ok


@pytest.mark.parametrize("setting", ["logfile", "options_string", "suffixes", "warmstart"])
def test_settings_of_the_executable_are_refused_by_name(setting):
    with pytest.raises(InputError, match=f"does not take {setting}="):
        pyo.SolverFactory("ipopt_casadi").solve(pyo.ConcreteModel(), **{setting: "given"})
