"""Pyomo's own tests of its solver interfaces, run on ours."""

from unittest import SkipTest

import pytest
from pyomo.contrib.solver.tests.solvers import test_solvers as suite
from pyomo.environ import SolverFactory

from pymamodels.solver import IpoptCasadi

LEFT_OUT = {
    "test_domain_with_integers": "it needs a MIP solver",
    "test_with_gdp": "it needs a MIP solver",
    "test_node_limit": "it needs branch and bound",
    "test_sos": "it needs SOS constraints",
    "test_external_function": "it needs an AMPL function library, which CasADi cannot call",
}


def cases():
    """Each test once: Pyomo has expanded it for every solver, and keeps the original inside."""
    found = {}
    for owner in (suite.TestDualSignConvention, suite.TestSolvers, suite.TestLegacySolverInterface):
        for expanded in vars(owner).values():
            if hasattr(expanded, "place_as"):
                found[owner, expanded.place_as.__name__] = expanded.place_as
    return found


CASES = cases()


def test_the_suite_was_found():
    names = {name for _, name in CASES}
    assert len(CASES) >= 50
    assert names >= LEFT_OUT.keys()


@pytest.mark.parametrize(("owner", "name"), [key for key in CASES if key[1] not in LEFT_OUT])
def test_pyomo_case(owner, name, monkeypatch):
    # Pyomo's tests allow for a local method by this class, and find the old API by this name.
    monkeypatch.setattr(suite, "Ipopt", IpoptCasadi)
    monkeypatch.setitem(SolverFactory._cls, "ipopt_v2", SolverFactory.get_class("ipopt_casadi"))
    test, arguments = CASES[owner, name], (owner(), "ipopt", IpoptCasadi, False)
    try:
        test(*arguments[: test.__code__.co_argcount])
    except SkipTest as reason:
        pytest.fail(f"Pyomo skipped it: {reason}")
