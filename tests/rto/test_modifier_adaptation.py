"""The controller, stepped as an engineer would, on the Williams-Otto reactor."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels import (
    FailurePolicy,
    InputError,
    Process,
    Simulator,
    load_checkpoint,
    save_checkpoint,
    simulate,
)
from pymamodels.controllers import ModifierAdaptation
from pymamodels.flowsheets import cstr, idaes_cstr
from pymamodels.flowsheets import williams_otto_rto as reactor
from pymamodels.layers.values import values_of
from pymamodels.modifiers import Broyden
from pymamodels.rto import (
    FiniteDifferences,
    GradientAccuracy,
    PastPoints,
    PlantGradients,
    QuadraticBounds,
    RobustBounds,
)

ACCURACY = GradientAccuracy(1085, 3.1, 155)
BOUNDS = RobustBounds({"X_A": 0.0132, "X_G": 0.2349}, {"X_A": 0.2326, "X_G": 0.3301}, 0.003)


def robust(**settings):
    gradients = PastPoints(0.075, ACCURACY)
    return ModifierAdaptation(reactor.model(), modifiers=gradients, bounds=BOUNDS, **settings)


def noisy_plant(**settings):
    return Simulator(reactor.plant(), noise=0.0005, **settings)


def is_inside(frame):
    return (frame["X_A"] <= 0.12) & (frame["X_G"] <= 0.08)


def parabola(gain, *, measured=("y",), **roles):
    m = pyo.ConcreteModel()
    m.u = pyo.Var(bounds=(0, 4), initialize=0.5)
    m.y, m.z = pyo.Var(initialize=0.5), pyo.Var(initialize=0.5)
    m.price = pyo.Param(initialize=1.0, mutable=True)
    m.response = pyo.Constraint(expr=m.y == gain * m.u)
    m.hidden = pyo.Constraint(expr=pyo.exp(m.z) + m.z == m.y)
    m.profit = pyo.Expression(expr=m.price * m.y - m.u**2 / 2)
    outputs = [m.component(name) for name in measured]
    return Process(m, [m.u], outputs, profit=m.profit, disturbances=[m.price], **roles)


@pytest.mark.parametrize("modify", ["cost", "outputs"])
@pytest.mark.parametrize(
    ("source", "steps", "tolerance"),
    [
        (PlantGradients, 20, 1e-4),
        (lambda _: FiniteDifferences(0.002), 60, 2e-3),
        (lambda _: PastPoints(0.02), 60, 2e-2),
    ],
    ids=["exact", "finite differences", "past points"],
)
def test_each_scheme_reaches_the_plants_optimum(modify, source, steps, tolerance):
    plant = Simulator(reactor.plant())
    optimizer = ModifierAdaptation(reactor.model(), modifiers=source(plant), modify=modify)
    last = simulate(plant, optimizer, steps).frame.iloc[-1]
    assert last[["F_B", "T", "profit"]].tolist() == pytest.approx(
        [5.627, 88.70, 194.58], rel=tolerance
    )


def test_a_limit_on_the_inputs_alone_needs_no_constants():
    def process(gain):
        m = pyo.ConcreteModel()
        m.u = pyo.Var(["a", "b"], bounds=(0, 1), initialize=0.2)
        m.y = pyo.Var(bounds=(None, 5), initialize=0.0)
        m.response = pyo.Constraint(expr=m.y == gain * m.u["a"] + m.u["b"])
        m.supply = pyo.Constraint(expr=m.u["a"] + m.u["b"] <= 0.8)
        return Process(m, [m.u], [m.y], profit=m.y)

    plant = Simulator(process(2.0))
    optimizer = ModifierAdaptation(process(0.5), bounds=RobustBounds({"y": 0}, {"y": 0}, 0.01))
    frame = simulate(plant, optimizer, 25).frame
    assert frame["supply"].max() == pytest.approx(0.8, abs=1e-5)
    assert frame["profit"].iloc[-1] > 1.45


def test_the_filters_take_their_share_of_each_new_modifier():
    plant = Simulator(parabola(3.0, limits={"y": (None, 10)}))
    optimizer = ModifierAdaptation(
        parabola(1.0, limits={"y": (None, 10)}),
        modifiers=PlantGradients(plant),
        filter_gain=0.5,
        constraint_filter_gain=0.25,
    )
    frame = simulate(plant, optimizer, 3).frame
    assert frame["u"].tolist() == pytest.approx([2, 2.5, 2.75], abs=1e-5)
    assert optimizer.problem.limit_slope["y", "u"].value == pytest.approx(2 * (1 - 0.75**3))


def test_the_initial_points_are_steps_along_the_axes_and_turn_at_a_bound():
    frame = simulate(noisy_plant(start={"F_B": 7.0}), robust(), 3).frame
    assert frame["status"].tolist() == ["probing", "probing", "ok"]
    assert frame[["F_B", "T"]][:2].to_numpy() == pytest.approx(np.array([[6.775, 76], [7, 78.25]]))


def test_a_price_change_gives_the_modifiers_of_a_run_that_always_had_those_prices():
    plant, changed, constant = noisy_plant(), robust(filter_gain=1.0), robust(filter_gain=1.0)
    for step in range(6):
        measured = plant.measure() | plant.inputs
        prices = reactor.SECOND_PRICES if step == 5 else reactor.FIRST_PRICES
        move = changed.step(measured | prices)
        constant.step(measured | reactor.SECOND_PRICES)
        plant.step(move.inputs)
    slopes = values_of(constant.problem.cost_slope)
    assert values_of(changed.problem.cost_slope) == pytest.approx(slopes, rel=1e-9)


def test_the_filter_follows_a_price_change_at_once():
    plant = Simulator(parabola(3.0), disturbances={"price": {41: 0.5}})
    optimizer = ModifierAdaptation(parabola(1.0), modifiers=FiniteDifferences(), filter_gain=0.5)
    frame = simulate(plant, optimizer, 42).frame
    # Forward differences stop half a step short of the optimum.
    assert frame["u"][[39, 41]].tolist() == pytest.approx([3.0 - 0.04, 1.5 - 0.04], abs=1e-4)


def test_without_room_for_a_new_point_the_plant_returns_to_its_oldest_one():
    plant, optimizer = noisy_plant(), robust()
    before = simulate(plant, optimizer, 6).frame
    # Every stored point keeps this limit, but none has the margin for a step.
    optimizer.problem.back_off["X_G"] = 0.07
    move = optimizer.step(plant.measure())
    assert move.status == "feasibility first"
    assert "duality constraint" in move.message
    assert list(move.inputs.values()) == before[["F_B", "T"]].iloc[-3].tolist()


@pytest.mark.parametrize("start", [(4.2, 95.0), (4.0, 70.0)])
def test_an_infeasible_start_is_named_and_left_for_good(start):
    frame = simulate(noisy_plant(start={"F_B": start[0], "T": start[1]}), robust(), 25).frame
    assert frame["status"][2] == "violating"
    assert frame["message"][2].count("limit") > 1
    assert is_inside(frame)[2:].all()
    assert frame["profit"].iloc[-1] > 170


@pytest.mark.parametrize("start", [(7.0, 97.5), (4.6, 80.5)])
def test_the_initial_points_avoid_limits_that_are_near(start):
    frame = simulate(noisy_plant(start={"F_B": start[0], "T": start[1]}), robust(), 10).frame
    assert is_inside(frame).all()
    assert "ok" in set(frame["status"])


def test_the_plant_stays_where_no_initial_point_would_keep_the_limits():
    limits = {"y": (0.45, 0.55)}
    optimizer = ModifierAdaptation(parabola(1.0, limits=limits), bounds=QuadraticBounds(0))
    frame = simulate(Simulator(parabola(1.0, limits=limits)), optimizer, 3).frame
    assert set(frame["status"]) == {"feasibility first"}
    assert set(frame["u"]) == {0.5}


def test_inputs_that_were_rounded_held_or_moved_by_hand_are_taken_as_they_were():
    plant, optimizer, statuses = noisy_plant(), robust(), []
    for day in range(26):
        move = optimizer.step(plant.measure() | plant.inputs)
        statuses.append(move.status)
        applied = {name: round(value, 2) for name, value in move.inputs.items()}
        plant.step({6: plant.inputs, 7: plant.inputs, 12: {"F_B": 6.9, "T": 72}}.get(day, applied))
        assert (plant.observe().limited <= [0.12, 0.08]).all()
    assert [day for day, status in enumerate(statuses) if status == "probing"] == [0, 1, 13, 14]
    assert -plant.observe().cost > 180


def test_a_missing_reading_holds_the_plant_and_spoils_nothing():
    plant, optimizer, twin = noisy_plant(), robust(), robust()
    for _ in range(4):
        measured = plant.measure() | plant.inputs
        waiting = optimizer.step(measured | {"X_G": None})
        assert (waiting.status, waiting.inputs) == ("waiting", plant.inputs)
        move = optimizer.step(measured)
        assert move.inputs == pytest.approx(twin.step(measured).inputs, rel=1e-12)
        plant.step(move.inputs)


def test_a_failed_solve_holds_the_plant_and_the_run_goes_on():
    plant, optimizer = noisy_plant(), robust(failure_policy=FailurePolicy(time_limit=1e-9))
    frame = simulate(plant, optimizer, 4).frame
    assert frame["status"][2:].tolist() == ["held", "held"]
    assert frame["T"][1:].nunique() == 1
    optimizer.time_limit = None
    assert is_inside(later := simulate(plant, optimizer, 12).frame).all()
    assert later["profit"].iloc[-1] > 170


def test_move_limits_are_part_of_the_problem():
    frame = simulate(noisy_plant(), robust(move_limits={"F_B": 0.23, "T": 2.3}), 20).frame
    assert frame[["F_B", "T"]].diff().abs().max().tolist() == pytest.approx([0.23, 2.3], rel=0.03)
    assert (frame[["F_B", "T"]].diff().abs().max() <= [0.23 + 1e-9, 2.3 + 1e-9]).all()
    assert is_inside(frame).all()
    assert frame["profit"].iloc[-1] > 175


def test_one_point_a_day_through_checkpoints_equals_one_long_run(tmp_path):
    expected, plant = simulate(noisy_plant(), robust(), 6).frame, noisy_plant()
    for day in range(6):
        optimizer = robust()
        if day:
            load_checkpoint(tmp_path / "rto.json", optimizer)
        plant.step(optimizer.step(plant.measure()).inputs)
        save_checkpoint(tmp_path / "rto.json", optimizer)
    assert list(plant.inputs.values()) == pytest.approx(expected[["F_B", "T"]].iloc[-1].tolist())


def test_the_prediction_has_the_plants_value_and_slope():
    optimizer = ModifierAdaptation(parabola(1.0), modifiers=PastPoints(), filter_gain=1.0)
    assert optimizer.predict({"u": 2}) == pytest.approx({"y": 2})
    simulate(Simulator(parabola(3.0)), optimizer, 2)
    assert optimizer.predict({"u": 2}) == pytest.approx({"y": 6})


def test_a_dynamic_model_is_taken_at_rest():
    run = simulate(Simulator(cstr.plant(), 30), ModifierAdaptation(cstr.model(), 30), 20)
    assert run.frame["q"][-6:].mean() == pytest.approx(1.043, rel=0.04)


def test_an_external_solver_makes_the_same_moves():
    pytest.importorskip("pyomo_pounce")
    ours, theirs = (
        simulate(noisy_plant(), robust(solver=solver), 7).frame
        for solver in ("ipopt_casadi", "pounce")
    )
    assert theirs["status"].tolist() == ours["status"].tolist()
    assert theirs[["F_B", "T"]].to_numpy() == pytest.approx(ours[["F_B", "T"]].to_numpy(), rel=1e-3)


@pytest.mark.parametrize("solver", ["ipopt_casadi", "pounce"])
def test_an_idaes_flowsheet_reaches_its_optimum(solver):
    optimizer = ModifierAdaptation(idaes_cstr.model(), 60, solver=solver)
    summary = simulate(Simulator(idaes_cstr.plant(), 60), optimizer, 18).summary()
    assert summary["failed_solves"] == 0
    assert summary["gap_percent"] < 0.3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"modifiers": "exact"}, "modifiers: got str"),
        ({"modifiers": PastPoints(0.3, ACCURACY)}, "step: 0.3 does not meet .* 0.03401 to 0.168"),
        ({"modifiers": PastPoints(accuracy=GradientAccuracy(1085, 3.1, 100))}, "no step meets"),
        ({"modify": "output"}, "Did you mean 'outputs'"),
        ({"filter_gain": 0}, "filter_gain"),
        ({"filter_gain": 0.5}, "filter_gain: Safeguarded weighs its points itself"),
        ({"constraint_filter_gain": 1.0}, "constraint_filter_gain: Safeguarded weighs"),
        ({"modify": "cost"}, "Safeguarded corrects the outputs"),
        ({"modifiers": None, "filter_gain": 0.5}, "no gradients to filter"),
        ({"modifiers": None, "bounds": BOUNDS}, "modifiers=None does not have"),
        ({"modifiers": Broyden(period=5)}, "nothing to wait for"),
        ({"bounds": 0.1}, "bounds: got float"),
        ({"bounds": QuadraticBounds({"X_A": 0.1})}, "none for X_G"),
        ({"bounds": QuadraticBounds({"X_B": 0.1})}, "'X_B' is unknown"),
        ({"bounds": RobustBounds(0.1, -1, 0.1)}, "curvature: -1 is negative"),
        ({"bounds": BOUNDS, "back_off": 0.001}, "does not cover its measurement error"),
        ({"bounds": BOUNDS, "constraint_filter_gain": 0.5}, "not filtered"),
        ({"bounds": BOUNDS, "modify": "outputs"}, "not filtered"),
        (
            {"move_limits": {"T": 0.5}, "modifiers": PastPoints()},
            "below the step for the",
        ),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        ModifierAdaptation(reactor.model(), **settings)


def test_what_the_measurements_cannot_protect_or_revalue_is_named():
    with pytest.raises(InputError, match="would protect nothing"):
        ModifierAdaptation(parabola(1.0, limits={"z": (None, 1)}), bounds=QuadraticBounds(0))
    limits = {"y": (None, 3), "z": (None, 1)}
    with pytest.warns(UserWarning, match="no output measures z"):
        ModifierAdaptation(parabola(1.0, limits=limits), bounds=QuadraticBounds(0))
    with pytest.warns(UserWarning, match="profit has prices in it"):
        ModifierAdaptation(parabola(1.0, measured=["profit"]))


def test_a_gradient_never_mixes_profits_that_were_measured_at_different_prices():
    with pytest.warns(UserWarning, match="learned anew"):
        optimizer = ModifierAdaptation(
            parabola(1.0, measured=["profit"]), modifiers=FiniteDifferences()
        )
    plant = Simulator(parabola(3.0, measured=["profit"]), disturbances={"price": {21: 0.5}})
    inputs = simulate(plant, optimizer, 40).frame["u"]
    assert inputs[21:].min() > 1.4
    assert inputs.tail(2).mean() == pytest.approx(1.5, abs=0.02)


def test_without_modifiers_it_stays_at_the_models_optimum_and_never_probes():
    optimizer = ModifierAdaptation(parabola(1.0), modifiers=None)
    frame = simulate(Simulator(parabola(3.0)), optimizer, 12).frame
    assert frame["u"].to_numpy() == pytest.approx(1.0, abs=1e-6)
    assert set(frame["status"]) == {"ok"}
    assert optimizer.predict({"u": 2}) == pytest.approx({"y": 4})
    assert optimizer.explain().inputs["heading"].tolist() == pytest.approx([1.0], abs=1e-6)


def test_without_modifiers_a_limit_holds_on_the_plant_also_after_resuming(tmp_path):
    """The plant's gain is three times the model's, so unfiltered offsets would not converge."""

    def build():
        model = parabola(1.0, limits={"y": (None, 2.1)})
        return ModifierAdaptation(model, modifiers=None, constraint_filter_gain=0.2)

    simulate(plant := Simulator(parabola(3.0)), first := build(), 6)
    save_checkpoint(tmp_path / "c.json", first, plant)
    load_checkpoint(tmp_path / "c.json", second := build(), again := Simulator(parabola(3.0)))
    expected = simulate(plant, first, 15).frame["u"].tolist()
    assert simulate(again, second, 15).frame["u"].tolist() == pytest.approx(expected)
    assert expected[-1] == pytest.approx(0.7, abs=1e-4)


def test_the_filter_gain_of_exact_gradients_counts():
    def first_move(own=0.5, **settings):
        plant = Simulator(parabola(3.0))
        modifiers = PlantGradients(plant, filter_gain=own)
        optimizer = ModifierAdaptation(parabola(1.0), modifiers=modifiers, **settings)
        return optimizer.step(plant.measure()).inputs["u"]

    assert first_move(0.25) == first_move(filter_gain=0.25) == pytest.approx(1.5)
    with pytest.raises(InputError, match="only one of the two"):
        first_move(0.25, filter_gain=0.8)
