import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.priced_plants import PLANTS as PRICED
from benchmarks.published.periodic import judge, priced_loop
from pymamodels import FailurePolicy, InputError, Process, Simulator, simulate
from pymamodels.controllers import OptimalOrbit, PeriodicMA
from pymamodels.estimation.periodic.priors import SIZES, likeliest_size, replace_prior
from pymamodels.estimation.periodic.shapes import Shapes
from pymamodels.flowsheets import four_tanks, williams_otto
from pymamodels.periodic import EstimatedPhaseGradients, ExactPhaseGradients
from tests.builders import lag, ode
from tests.periodic.plants import (
    PERIOD,
    PRICES,
    distance,
    heater,
    priced,
    run_loop,
    tower,
    true_heater,
)


@pytest.mark.parametrize("gain", [None, 0.6])
@pytest.mark.parametrize("outputs", [["w", "x"], ["x"]])
def test_exact_gradients_reach_a_continuous_plants_orbit(outputs, gain):
    plant = priced(true_heater())
    modifiers = ExactPhaseGradients(plant)
    frame = run_loop(plant, heater(outputs=outputs), 16, modifiers=modifiers, disturbance_gain=gain)
    assert distance(frame) < 1e-3


@pytest.mark.parametrize("gain", [None, 0.6])
def test_without_modifiers_the_plan_is_followed_but_misses_the_optimum(gain):
    frame = run_loop(priced(true_heater()), heater(), 14, modifiers=None, disturbance_gain=gain)
    assert (frame["u"] - frame["u_target"]).tail(PERIOD).abs().max() < 1e-3
    assert distance(frame) > 0.1


def test_the_observer_is_equation_10_with_its_filter():
    controller = PeriodicMA(four_tanks.model(), period=2, modifiers=None, disturbance_gain=0.6)
    levels = {"h_1": 0.7293, "h_2": 0.8102, "h_3": 0.6594, "h_4": 0.9408}
    for step in range(5):
        # At the linearization point the model rests, so a level that returns to it shows d alone.
        controller.step(levels | {"q_a": 1.948, "q_b": 2.0, "h_1": 0.7293 + 0.01 * (step % 2)})
    controller.step(levels | {"q_a": 1.948, "q_b": 2.0, "h_1": np.nan})
    expected = np.array([0.01, -0.945 * 0.01]) * (1 - 0.4**2)
    np.testing.assert_allclose(controller.corrections.offsets[:, 0], expected, atol=1e-12)


@pytest.mark.parametrize("outputs", [["w", "x"], ["x"]])
def test_estimated_gradients_reach_the_orbit_as_the_excitation_fades(outputs):
    modifiers = EstimatedPhaseGradients(fading=40)
    frame = run_loop(priced(true_heater()), heater(outputs=outputs), 35, modifiers=modifiers)
    probing = (frame["u"] - frame["u_target"]).abs()
    assert distance(frame, 5) < 0.02
    assert probing.tail(30).mean() < probing.head(60).mean() / 4


def test_the_defaults_cope_with_noise_and_missing_readings():
    def sensor(generator, outputs):
        return {
            name: np.nan if generator.random() < 0.15 else value + generator.normal(0, 0.005)
            for name, value in outputs.items()
        }

    plant = priced(true_heater(), noise=sensor)
    controller = PeriodicMA(heater(), 1.0, period=PERIOD)
    frame = simulate(plant, controller, 40 * PERIOD, reference=OptimalOrbit(PERIOD)).frame
    assert distance(frame, 10) < 0.08
    assert set(frame["status"]) == {"ok"}
    np.testing.assert_allclose(controller.modifiers.estimator.noise.variances**0.5, 0.005, rtol=0.5)


@pytest.mark.slow
def test_noisy_slopes_do_not_make_a_flat_orbit_zigzag():
    loss, input_error, _ = judge(*priced_loop(PRICED["reactor"], "estimated", noisy=True))
    assert float(loss) < 0.09 and float(input_error) < 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_noise_does_not_pass_for_slopes_that_change_with_time(seed):
    _, input_error, _ = judge(*priced_loop(PRICED["cold store"], "estimated", True, seed))
    assert float(input_error) < 1.1


def test_a_surprise_in_one_output_leaves_the_slopes_of_the_others():
    plant, controller = priced_loop(PRICED["water tower"], "estimated", noisy=False)
    simulate(plant, controller, 10 * controller.period, reference=None)
    learner = controller.modifiers.estimator
    rows, shapes = learner._weights.shape

    def variances():
        return np.diag(learner.covariance)[-rows * shapes :].reshape(rows, shapes)[:, 0].copy()

    level, power = variances()
    for _ in range(2):  # The first jump counts as a spike.
        readings = plant.measure()
        plant.step(controller.step(readings | {"power": readings["power"] + 1.0}).inputs)
    assert variances()[0] <= level
    assert variances()[1] > 100 * power


def test_a_lone_wild_reading_changes_nothing():
    def moves(spike):
        plant, controller = (
            priced(true_heater()),
            PeriodicMA(heater(), 1.0, period=PERIOD, horizon=3),
        )
        simulate(plant, controller, 8 * PERIOD, reference=None)
        plant.step(controller.step(plant.measure() | {"x": spike}).inputs)
        return simulate(plant, controller, PERIOD, reference=None).frame["u"]

    np.testing.assert_allclose(moves(9999.0), moves(None), atol=1e-9)


@pytest.mark.parametrize("gain", [0.8, 1.7])
def test_learning_starts_again_when_the_plant_changes(gain):
    plant = priced(true_heater(), parameters={"k": {0: 1.3, 150: gain}})
    frame = run_loop(plant, heater(), 55, modifiers=EstimatedPhaseGradients(fading=30))
    assert abs(frame["u_optimal"][:PERIOD].mean() - frame["u_optimal"].tail(PERIOD).mean()) > 0.25
    assert distance(frame, 5) < 0.03


def test_an_integrating_plant_with_a_metered_cost_reaches_both_limits():
    frame = run_loop(priced(tower(gain=0.8, demand=1.2, friction=0.5)), tower(), 30)
    levels = frame["level"].tail(10 * PERIOD)
    assert distance(frame, 10) < 0.08
    assert [levels.min(), levels.max()] == pytest.approx([1.5, 2.5], abs=0.005)


def test_an_unstable_plant_is_held_on_its_orbit():
    def runaway(pole, gain):
        return ode(
            lambda u, x, price: {"x": pole * x - gain * u},
            inputs={"u": (-3, 3, 0.2)},
            states={"x": 0.5},
            disturbances={"price": 1.0},
            profit=lambda u, x, price: price * x - x**2 / 2 - u**2,
        )

    assert distance(run_loop(priced(runaway(0.5, 1.3)), runaway(0.3, 1.0), 40), 10) < 0.05


def test_a_double_integrator_is_followed_from_its_position_alone():
    def cart(drag):
        return ode(
            lambda u, x, v, price: {"x": v, "v": u - drag},
            inputs={"u": (-2, 2, 0.0)},
            states={"x": 0.0, "v": 0.0},
            outputs=["x"],
            disturbances={"price": 1.0},
            profit=lambda u, x, v, price: price * x - x**2 / 2 - u**2,
        )

    assert distance(run_loop(priced(cart(0.2)), cart(0.0), 20, modifiers=None)) < 0.01


def test_a_process_without_states_follows_its_prices():
    def static(gain):
        m = pyo.ConcreteModel()
        m.u, m.y = pyo.Var(bounds=(0, 3), initialize=1), pyo.Var(initialize=1)
        m.price = pyo.Param(initialize=1.0, mutable=True)
        m.response = pyo.Constraint(expr=m.y == gain * m.u)
        m.profit = pyo.Expression(expr=m.price * m.y - m.u**2 / 2)
        return Process(m, [m.u], [m.y], profit=m.profit, disturbances=[m.price])

    frame = run_loop(priced(static(1.5)), static(1.0), 20)
    np.testing.assert_allclose(frame["u_target"].tail(PERIOD), 1.5 * np.array(PRICES), atol=0.01)


def test_exact_gradients_correct_a_constraint_that_nothing_measures():
    def limited(weight):
        m = pyo.ConcreteModel()
        m.k = pyo.RangeSet(0, 1)
        m.u, m.x = pyo.Var(m.k, bounds=(0, 3), initialize=1), pyo.Var(m.k, initialize=1)
        m.price = pyo.Param(m.k, initialize=1.0, mutable=True)
        m.step = pyo.Constraint([0], rule=lambda m, k: m.x[k + 1] == (m.x[k] + m.u[k]) / 2)
        m.strain = pyo.Constraint(m.k, rule=lambda m, k: m.x[k] + weight * m.u[k] ** 2 <= 1.6)
        m.profit = pyo.Expression(m.k, rule=lambda m, k: m.price[k] * m.x[k] - m.u[k] ** 2 / 2)
        return Process(m, [m.u], [m.x], profit=m.profit, disturbances=[m.price], time=m.k)

    plant = priced(limited(0.6))
    frame = run_loop(plant, limited(0.3), 20, modifiers=ExactPhaseGradients(plant))
    assert distance(frame) < 1e-3


def test_the_anchor_damps_a_plant_that_bends_more_than_its_model():
    plant = priced(heater(gain=3.0, bend=1.2))
    assert distance(run_loop(plant, heater(), 30, modifiers=ExactPhaseGradients(plant))) < 5e-3


def test_a_list_of_one_period_repeats_from_the_first_phase():
    settings = {"period": PERIOD, "modifiers": None, "forecast": {"price": PRICES}}
    controller = PeriodicMA(heater(), 1.0, first_phase=4, **settings)
    for phase in (4, 5, 0):
        assert controller.step({"w": 0.5, "x": 0.5}).details["phase"] == phase
        np.testing.assert_allclose(controller.ring.orbit()["price"], PRICES)


@pytest.mark.parametrize(("synchronize", "joins"), [("nearest", True), ("clock", False)])
def test_nearest_synchronization_joins_the_orbit_where_the_plant_is(synchronize, joins):
    # A profit that is convex in the state makes cycling pay, with nothing tied to the clock.
    process = ode(
        lambda u, x, v: {"x": v, "v": u - x - 0.5 * v},
        inputs={"u": (-1, 1, 0.0)},
        states={"x": 0.0, "v": 0.0},
        profit=lambda u, x, v: v**2,
    )
    settings = {"period": PERIOD, "modifiers": None, "disturbance_gain": 0.6}
    first = PeriodicMA(process, 1.0, **settings)
    first.step({"x": 0.0, "v": 0.0})
    orbit = first.ring.orbit()
    plant = Simulator(process, 1.0, start=orbit.loc[3, ["x", "v"]].to_dict())
    controller = PeriodicMA(process, 1.0, synchronize=synchronize, **settings)
    frame = simulate(plant, controller, 12, reference=None).frame
    assert np.ptp(orbit["x"]) > 3
    assert frame["phase"].tolist() == [(3 * joins + step) % PERIOD for step in range(12)]
    assert np.allclose(frame["x"], orbit["x"][frame["phase"]], atol=0.02) == joins


def test_moves_stay_within_their_limits_while_probing():
    frame = run_loop(priced(true_heater()), heater(), 5, move_limits=0.05)
    assert frame["u"].diff().abs().max() == pytest.approx(0.05, abs=1e-6)
    assert set(frame["status"]) == {"ok"}


@pytest.mark.parametrize(("allowed", "last"), [(None, "shifted"), (0, "held")])
def test_a_failed_planner_leaves_the_last_good_orbit(allowed, last):
    plant, policy = priced(heater()), FailurePolicy(shifted_steps=allowed)
    controller = PeriodicMA(
        heater(), 1.0, period=PERIOD, horizon=2, modifiers=None, failure_policy=policy
    )
    good = simulate(plant, controller, 4 * PERIOD, reference=None).frame.tail(PERIOD)
    controller.ring.impossible = pyo.Constraint(expr=controller.ring.input[0, "u"] >= 5)
    frame = simulate(plant, controller, PERIOD, reference=None).frame
    assert set(frame["status"]) == {last}
    assert "ring could not be solved" in frame["message"][0]
    assert np.allclose(frame["u"], good["u"], atol=0.01) == (last == "shifted")
    controller.ring.impossible.deactivate()
    assert controller.step(plant.measure()).status == "ok"


@pytest.mark.parametrize("settings", [{}, {"modifiers": None, "disturbance_gain": 0.6}])
def test_the_phase_goes_on_through_an_outage(settings):
    controller = PeriodicMA(heater(), 1.0, period=PERIOD, horizon=3, **settings)
    controller.step({"w": None, "x": None})
    controller.time_limit = 0.0
    assert {controller.step({"w": None, "x": None}).status for _ in range(3)} == {"shifted", "held"}
    controller.time_limit = None
    assert controller.step({"w": 0.5, "x": 0.5}).details["phase"] == 4


def test_an_external_solver_gives_the_same_moves():
    pytest.importorskip("pyomo_pounce")
    frames = [
        run_loop(priced(true_heater()), heater(), 2, solver=solver)
        for solver in ("ipopt_casadi", "pounce")
    ]
    assert set(frames[1]["status"]) == {"ok"}
    np.testing.assert_allclose(frames[0]["u"], frames[1]["u"], atol=1e-3)


def test_the_slopes_of_the_shapes_are_their_derivatives():
    generator, shapes = np.random.default_rng(0), Shapes(7, 3, states=3, inputs=2)
    weights, points = generator.normal(size=(2, shapes.count)), generator.normal(size=(7, 5))
    slopes = shapes.slopes(weights, slice(None), points)
    for phase, point in enumerate(points):
        steps = [
            shapes.values(phase, point + e) - shapes.values(phase, point - e) for e in np.eye(5)
        ]
        np.testing.assert_allclose(slopes[phase], weights @ np.array(steps).T / 2, atol=1e-12)


def posterior(rows, values, sizes):
    covariance = np.linalg.inv(rows.T @ rows + np.diag(np.array(sizes) ** -2.0))
    return covariance @ rows.T @ values, covariance


@pytest.mark.parametrize("true_size", SIZES[1])
@pytest.mark.parametrize("present", SIZES[1])
def test_the_evidence_finds_the_size_of_the_weights(true_size, present):
    generator = np.random.default_rng(0)
    rows = 100 * generator.standard_normal((90, 30))
    values = rows @ generator.normal(0, true_size, 30) + generator.standard_normal(90)
    assert likeliest_size(1, present, *posterior(rows, values, [present] * 30)) == true_size


@pytest.mark.parametrize(("old", "new"), [(0.005, 0.2), (0.2, 0.03)])
def test_a_replaced_prior_gives_the_fit_that_had_it_from_the_start(old, new):
    generator = np.random.default_rng(0)
    rows, values = 30 * generator.standard_normal((9, 4)), generator.standard_normal(9)
    means, covariance = posterior(rows, values, [1, old, old, 2])
    means += replace_prior(covariance, np.array([1, 2]), means[1:3], old, new)
    expected = posterior(rows, values, [1, new, new, 2])
    np.testing.assert_allclose(means, expected[0], rtol=1e-8)
    np.testing.assert_allclose(covariance, expected[1], rtol=1e-8)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"period": 0}, "period: got 0"),
        ({"horizon": 0}, "horizon: got 0"),
        ({"first_phase": 6}, "Pass 0 to 5"),
        ({"synchronize": "near"}, "Did you mean 'nearest'"),
        ({"synchronize": "nearest", "forecast": {"price": PRICES}}, "ties the orbit to the clock"),
        ({"forecast": {"price": [1, 1, 1, 1, 1, "high"]}}, "'high' is not a number"),
        ({"modifiers": "exact"}, "modifiers: got str"),
        ({"disturbance_gain": 0.5}, "sets its own gain"),
        ({"disturbance_gain": 1.5, "modifiers": None}, "disturbance_gain: 1.5 is out of range"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        PeriodicMA(heater(), 1.0, **{"period": PERIOD, **settings})


def test_gradients_that_cannot_be_had_are_refused():
    exact = ExactPhaseGradients(Simulator(williams_otto.plant(), 2.0))
    with pytest.raises(InputError, match="same states, or use EstimatedPhaseGradients"):
        PeriodicMA(williams_otto.model(), 2.0, period=3, modifiers=exact)
    with pytest.raises(InputError, match="u has no bounds"):
        PeriodicMA(lag(limits={"u": (0, np.inf)}), 1.0, period=3)
    with pytest.raises(InputError, match="Pass at most 0.5"):
        EstimatedPhaseGradients(excitation=3)
    with pytest.warns(UserWarning, match="it depends on x, which no output measures"):
        PeriodicMA(heater(outputs=["w"]), 1.0, period=3)
