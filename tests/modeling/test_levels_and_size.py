"""Models with levels, with conserved holdups, or with many states."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.sparse.csgraph import structural_rank

from pymamodels import Process, SampledModel, Simulator, SolveError, simulate
from pymamodels.controllers import TrackingMPC
from pymamodels.solver import matching
from pymamodels.stages.domain import Domain
from pymamodels.stages.grid import with_smallest_grid
from pymamodels.stages.levels import Levels
from pymamodels.stages.steady_states import SteadyStates


def cascade(count):
    """Tanks that drain into each other. The last is pumped out, so its level integrates."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.feed = pyo.Var(m.t, bounds=(0, 2), initialize=1)
    m.pump = pyo.Var(m.t, bounds=(0, 8), initialize=1)
    m.h = pyo.Var(m.t, range(count), initialize=1)
    m.dh = DerivativeVar(m.h)

    @m.Constraint(m.t, range(count))
    def balance(m, t, i):
        inflow = m.h[t, i - 1] if i else m.feed[t]
        return m.dh[t, i] == inflow - (m.pump[t] if i == count - 1 else m.h[t, i])

    return Process(m, [m.feed, m.pump], {"level": m.h[:, count - 1]})


def test_a_singular_pattern_never_reaches_superlu(monkeypatch):
    factorize = matching.splu

    def checked(matrix):
        assert structural_rank(matrix.tocsr()) == matrix.shape[0]
        return factorize(matrix)

    monkeypatch.setattr(matching, "splu", checked)
    model = SampledModel(cascade(125), 20)
    with pytest.raises(SolveError):
        SteadyStates(model.domain, model.solver, Levels()).near(np.full(125, 2.0), model.nominal)


def test_a_level_is_not_sized_by_running_it_dry():
    model = SampledModel(cascade(3), 1)
    assert model.stepped.inputs[0] == pytest.approx(model.stepped.inputs[1])
    assert model.sizes.variables["h[2]"] < 8


def test_a_survey_of_many_states_shares_its_probes(monkeypatch):
    probes, change = [], Domain._change
    monkeypatch.setattr(Domain, "_change", lambda *given: probes.append(0) or change(*given))
    lower, upper = SampledModel(cascade(100), 1).domain.bounds
    assert list(lower) == [0] * 99 + [-np.inf]
    assert np.isinf(upper).all()
    assert len(probes) < 2400  # Twelve for each bound in each of two rounds, if none were shared.


def test_a_huge_layer_gets_a_short_horizon_and_the_smallest_grid():
    assert with_smallest_grid(SampledModel(cascade(200), 1), 30, None).collocation.degree == 2
    slow = replace(SampledModel(cascade(2), 1).scales, settling_samples=500, dead_samples=0)
    assert [replace(slow, states=np.ones(count)).horizon for count in (100, 250)] == [40, 10]


def test_a_conserved_total_is_tracked_at_the_defaults():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.k = pyo.Var(m.t, bounds=(0.1, 4), initialize=1)
    m.a, m.b = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=1)
    m.da, m.db = DerivativeVar(m.a), DerivativeVar(m.b)
    m.forth = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == m.b[t] - m.k[t] * m.a[t])
    m.back = pyo.Constraint(m.t, rule=lambda m, t: m.db[t] == m.k[t] * m.a[t] - m.b[t])
    process = Process(m, [m.k], [m.a, m.b])
    controller = TrackingMPC(process, 0.5, setpoints={"a": 0.5})
    frame = simulate(Simulator(process, 0.5), controller, steps=15).frame
    assert set(frame["status"]) == {"ok"}
    assert frame["k"].iloc[-1] == pytest.approx(3, abs=0.05)
