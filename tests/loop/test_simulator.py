import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pymamodels import Collocation, InputError, Simulator, SolveError
from pymamodels.flowsheets import cstr, williams_otto
from tests.builders import lag, ode


def robertson(u, a, b, c):
    first, second, third = 0.04 * u * a, 1e4 * b * c, 3e7 * b**2
    return {"a": second - first, "b": first - second - third, "c": third}


def van_der_pol(u, x, v):
    return {"x": v, "v": 100 * (u - x**2) * v - x}


@pytest.mark.parametrize(
    ("rates", "states", "sample_time"),
    [(robertson, {"a": 1, "b": 0, "c": 0}, 40.0), (van_der_pol, {"x": 2, "v": 0}, 20.0)],
)
def test_stiff_plants_agree_with_scipy(rates, states, sample_time):
    process = ode(rates, inputs={"u": (0, 2, 1)}, states=states)
    plant = Simulator(process, sample_time)
    found = np.array([list(plant.step({"u": 1}).values()) for _ in range(5)])
    exact = solve_ivp(
        lambda _, x: list(rates(1, *x).values()),
        (0, 5 * sample_time),
        list(states.values()),
        method="LSODA",
        t_eval=sample_time * np.arange(1, 6),
        rtol=1e-12,
        atol=1e-16,
    ).y.T
    assert found == pytest.approx(exact, rel=1e-6)


def test_a_fixed_grid_is_not_refined():
    assert Simulator(lag(), 1, collocation=Collocation(1)).step({"u": 1}) == {"x": 0.5}
    assert Simulator(lag(), 1).step({"u": 1})["x"] == pytest.approx(1 - np.exp(-1), abs=1e-9)


def test_noise_is_seeded_and_leaves_the_states_alone():
    def readings(seed):
        plant = Simulator(lag(), 1, noise=0.1, seed=seed)
        values = [plant.step({"u": 0})["x"] for _ in range(400)]
        assert plant.states == {"x": 0}
        assert plant.measure() == {"x": values[-1]}
        return values

    first = readings(3)
    assert first == readings(3) != readings(4)
    assert np.std(first) == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize("schedule", [{0.3: 2}, [1, 1, 1, 2], lambda t: 1 if t < 0.25 else 2])
def test_a_parameter_changes_at_its_time(schedule):
    plant = Simulator(lag(pole=0.0), 0.1, parameters={"k": schedule})
    rises = np.diff([0, *(plant.step({"u": 1})["x"] for _ in range(5))])
    assert rises == pytest.approx([0.1, 0.1, 0.1, 0.2, 0.2])


def test_start_is_the_steady_state_of_its_inputs():
    plant = Simulator(cstr.plant(), 0.25, start={"q": 1.043})
    assert plant.states == pytest.approx({"c_A": 0.5105, "c_B": 0.4671}, abs=1e-4)
    assert Simulator(cstr.plant(), 0.25, start={"c_B": 0.3}).states == {"c_A": 0.1, "c_B": 0.3}


@pytest.mark.parametrize(
    ("inputs", "profit"), [((293.59, 89.99), 11594.25), ((292.24, 78.41), 9075.8)]
)
def test_williams_otto_earns_its_reference_profits(inputs, profit):
    plant = Simulator(williams_otto.plant(), 2, start=dict(zip(["F_B", "T"], inputs, strict=True)))
    assert -plant.observe().cost == pytest.approx(profit, rel=2e-4)


def test_a_plant_that_blows_up_says_so_and_stays_where_it_was():
    plant = Simulator(
        ode(lambda u, x: {"x": u * x**2}, inputs={"u": (0, 2, 1)}, states={"x": 1}), 2
    )
    with pytest.raises(SolveError, match="beyond 0.5 of the sample"):
        plant.step({"u": 1})
    assert (plant.time, plant.states) == (0, {"x": 1})


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({}, "no value for u"),
        ({"u": 1, "v": 1}, "'v' is unknown"),
        ({"u": float("nan")}, "not finite"),
        ([1.0], "mapping by name"),
    ],
)
def test_bad_inputs_are_refused(inputs, message):
    with pytest.raises(InputError, match=message):
        Simulator(lag(), 1).step(inputs)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"noise": -1}, "noise: -1 is negative"),
        ({"noise": {"y": 1}}, "noise: 'y' is unknown"),
        ({"parameters": {"K": 1}}, "Use one of: k"),
        ({"parameters": {"k": []}}, "empty"),
        ({"start": {"u": 5}}, "u = 5 is out of bounds"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Simulator(lag(), 1, **settings)
