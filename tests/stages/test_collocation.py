import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp

from pymamodels import Collocation, InputError, SampledModel
from tests.builders import lag, ode


def pendulum():
    return ode(
        lambda u, a, w: {"a": w, "w": u - pyo.sin(a) - 0.3 * w},
        inputs={"u": (-1, 1, 0.2)},
        states={"a": 1.0, "w": 0.5},
        profit=lambda u, a, w: a**2 * w,
    )


def errors(degree, elements):
    model = SampledModel(pendulum(), 1.0, collocation=Collocation(degree, elements))
    end = model.advance(model.process.initial_states, model.nominal)
    exact = solve_ivp(
        lambda _, x: [x[1], 0.2 - np.sin(x[0]) - 0.3 * x[1], x[0] ** 2 * x[1]],
        (0, 1),
        [1.0, 0.5, 0.0],
        method="DOP853",
        rtol=1e-13,
        atol=1e-14,
    ).y[:, -1]
    return np.array([np.abs(end.states - exact[:2]).max(), abs(-end.cost - exact[2])])


@pytest.mark.parametrize(("degree", "elements"), [(1, 32), (2, 16), (3, 8), (4, 4)])
def test_states_and_cost_converge_with_order_twice_the_degree_less_one(degree, elements):
    orders = np.log2(errors(degree, elements) / errors(degree, 2 * elements))
    assert orders == pytest.approx(2 * degree - 1, abs=0.35)


@pytest.mark.parametrize("degree", range(1, 8))
def test_weights_integrate_polynomials_up_to_the_radau_degree(degree):
    grid = Collocation(degree)
    integrals = [grid.weights @ grid.points**power for power in range(2 * degree)]
    exact = 1 / np.arange(1, 2 * degree + 1)
    assert integrals[:-1] == pytest.approx(exact[:-1], abs=1e-12)
    assert integrals[-1] != pytest.approx(exact[-1], abs=1e-12)


def test_degree_one_is_implicit_euler():
    model = SampledModel(lag(gain=3, pole=-2), 0.5, collocation=Collocation(1))
    end = model.advance(np.array([1.0]), model.conditions(inputs=np.array([2.0])))
    assert end.states[0] == pytest.approx((1 + 0.5 * 6) / (1 + 0.5 * 2))


@pytest.mark.parametrize("settings", [{"degree": 0}, {"elements": 1.5}, {"degree": True}])
def test_bad_grids_are_refused(settings):
    with pytest.raises(InputError, match=f"{next(iter(settings))}: .*whole number"):
        Collocation(**settings)
