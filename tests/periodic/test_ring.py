import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels import InputError, Process, SampledModel, Simulator
from pymamodels.controllers import OptimalOrbit, Ring, Target
from pymamodels.flowsheets import cstr, four_tanks, williams_otto
from tests.periodic.plants import ORBIT, PERIOD, PRICES, heater, priced, tower

POLE = 0.6


def store():
    """x⁺ = 0.6 x + u, with the profit price x - u² / 2."""
    m = pyo.ConcreteModel()
    m.k = pyo.RangeSet(0, 1)
    m.u = pyo.Var(m.k, bounds=(-9, 9), initialize=0)
    m.x = pyo.Var(m.k, bounds=(None, 50), initialize=0)
    m.price = pyo.Param(m.k, initialize=1.0, mutable=True)
    m.step = pyo.Constraint([0], rule=lambda m, k: m.x[k + 1] == POLE * m.x[k] + m.u[k])
    m.profit = pyo.Expression(m.k, rule=lambda m, k: m.price[k] * m.x[k] - m.u[k] ** 2 / 2)
    return SampledModel(Process(m, [m.u], [m.x], profit=m.profit, disturbances=[m.price], time=m.k))


def worth(pole=POLE):
    """What a unit of input at each phase earns over all later samples, which is its optimum."""
    later = np.arange(200)
    return np.array([pole**later @ np.take(PRICES, at + 1 + later, mode="wrap") for at in range(6)])


def priced_ring(**settings):
    return Ring(store(), PERIOD, disturbances={"price": PRICES}, **settings)


def solved(block, solver="ipopt_casadi"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(block))
    return block


@pytest.mark.parametrize("solver", ["ipopt_casadi", "pounce"])
def test_the_orbit_is_the_analytic_one_with_any_solver(solver):
    pytest.importorskip("pyomo_pounce")
    orbit = solved(priced_ring(), solver).orbit()
    np.testing.assert_allclose(orbit["u"], worth(), atol=1e-5)
    np.testing.assert_allclose(np.roll(orbit["x"], -1), POLE * orbit["x"] + orbit["u"], atol=1e-7)
    np.testing.assert_allclose(orbit["profit"], PRICES * orbit["x"] - orbit["u"] ** 2 / 2)
    assert list(orbit) == ["time", "u", "x", "price", "profit"]


@pytest.mark.parametrize("solver", ["ipopt_casadi", "pounce"])
def test_two_rings_on_a_users_model_share_a_budget(solver):
    pytest.importorskip("pyomo_pounce")
    site = pyo.ConcreteModel()
    site.north, site.south = priced_ring(), priced_ring(slopes=False)
    site.north.objective.deactivate()
    site.south.objective.deactivate()
    site.budget = pyo.Constraint(expr=sum([*site.north.input[:, :], *site.south.input[:, :]]) <= 12)
    site.total = pyo.Objective(expr=sum(r.economics + r.penalty for r in (site.north, site.south)))
    solved(site, solver)
    for ring in (site.north, site.south):
        np.testing.assert_allclose(ring.orbit()["u"], worth() - worth().mean() + 1, atol=1e-5)


def test_a_clone_solves_without_touching_the_original():
    ring = priced_ring()
    before = ring.plan()
    np.testing.assert_allclose(solved(ring.clone()).orbit()["u"], worth(), atol=1e-5)
    assert (ring.plan() == before).all()


@pytest.mark.parametrize(
    ("parameter", "names", "value", "expected"),
    [
        ("state_slope", ("x", "x"), -0.2, worth(POLE - 0.2)),
        ("state_slope", ("x", "u"), 0.5, 1.5 * worth()),
        ("output_slope", ("x", "u"), 0.5, worth() + 0.5 * np.array(PRICES)),
        ("cost_slope", ("cost", "u"), 0.5, worth() - 0.5),
    ],
)
def test_each_slope_moves_the_optimum_as_it_should(parameter, names, value, expected):
    ring = priced_ring()
    for phase in range(PERIOD):
        ring.component(parameter)[(phase, *names)] = value
    np.testing.assert_allclose(solved(ring).orbit()["u"], expected, atol=1e-5)


def test_a_limit_modifier_acts_at_its_own_phase_alone():
    ring = priced_ring()
    ring.limit_shift[2, "x"], ring.limit_slope[2, "x", "u"] = 45.0, 1.0
    orbit = solved(ring).orbit()
    assert orbit["x"][3] + orbit["u"][2] == pytest.approx(5, abs=1e-4)
    assert orbit["x"].max() > 5


def test_move_limits_hold_around_the_periods_end():
    inputs = solved(priced_ring(move_limits=0.1)).orbit()["u"]
    moves = np.abs(inputs - np.roll(inputs, 1))
    assert moves.max() == pytest.approx(0.1, abs=1e-4)


@pytest.mark.parametrize(
    ("process", "sample_time"),
    [(cstr.plant, 0.25), (williams_otto.model, 2.0), (four_tanks.model, 5.0)],
)
def test_period_one_gives_the_steady_state_target(process, sample_time):
    model = SampledModel(process(), sample_time)
    ring, target = Ring(model, 1), Target(model)
    target.initialize()
    solved(ring), solved(target)
    for name in model.process.input_names:
        assert ring.input[0, name].value == pytest.approx(target.input[name].value, rel=1e-5)
    assert ring.economics() == pytest.approx(target.economics(), rel=1e-7)


def test_a_continuous_integrator_is_filled_while_power_is_cheap():
    orbit = solved(Ring(SampledModel(tower(), 1.0), PERIOD, disturbances={"price": PRICES})).orbit()
    assert orbit["u"].mean() == pytest.approx(1.0, abs=1e-7)
    assert orbit["u"].corr(orbit["price"]) < -0.9
    assert [orbit["level"].min(), orbit["level"].max()] == pytest.approx([1.5, 2.5], abs=1e-5)


def test_the_four_tanks_optimal_orbit_is_the_reference_one():
    plant, rows = four_tanks.STUDY.build_plant(), []
    for _ in range(10):
        rows.append(four_tanks.STUDY.reference(plant))
        plant.step(plant.inputs)
    np.testing.assert_allclose([[row["q_a"], row["q_b"]] for row in rows], ORBIT, atol=6e-5)
    assert np.mean([row["cost"] for row in rows]) == pytest.approx(12.71998, abs=1e-5)


def test_the_optimal_orbit_follows_a_change_of_the_plant():
    plant, reference = priced(heater(), parameters={"k": {0: 1.0, 12: 0.5}}), OptimalOrbit(PERIOD)
    inputs = []
    for _ in range(18):
        inputs.append(reference(plant)["u"])
        plant.step(plant.inputs)
    np.testing.assert_allclose(inputs[12:], np.array(inputs[:6]) / 2, atol=1e-6)
    assert reference(Simulator(heater(), 1.0))["u"] == pytest.approx(1.0, abs=1e-6)


@pytest.mark.parametrize(
    ("period", "prices", "message"),
    [
        (0, {}, "period: got 0"),
        (2.5, {}, "period: got 2.5"),
        (3, {"price": [1, 2]}, "it has 2 values. Pass 3"),
        (2, {"price": [1, np.nan]}, "not finite"),
        (2, {"prize": 1}, "Did you mean 'price'"),
    ],
)
def test_bad_settings_are_refused(period, prices, message):
    with pytest.raises(InputError, match=message):
        Ring(store(), period, disturbances=prices)
