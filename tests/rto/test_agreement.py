"""What is given to either layer of `TwoLayerRTO` holds through both, or is refused."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels import (
    InputError,
    ReadingChecks,
    Simulator,
    load_checkpoint,
    save_checkpoint,
    simulate,
)
from pymamodels.controllers import ModifierAdaptation, TrackingMPC, TwoLayerRTO
from pymamodels.modifiers import SteadyStateDetector
from tests.builders import lag, ode
from tests.loop.test_every_move import constrain, mixer

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
either = pytest.mark.parametrize("role", ["optimizer", "tracker"])


def layers(process, role="optimizer", other=None, **given):
    """`given` and `process` go to the layer in `role`. The other one's process is `other`."""
    own, others = (process, given), (other or process, {})
    upper, lower = (own, others) if role == "optimizer" else (others, own)
    optimizer = ModifierAdaptation(upper[0], **({"modifiers": None} | upper[1]))
    return optimizer, TrackingMPC(lower[0], 1.0, 6, **lower[1])


def scheme_of(*given, **settings):
    return TwoLayerRTO(*layers(*given, **settings), detector=SteadyStateDetector(6, wait=2))


def run(scheme, steps=35, plant=None):
    plant = plant or Simulator(scheme.process, 1.0)
    return simulate(plant, scheme, steps, reference=None).frame


def conflicting():
    return ode(
        lambda u, x, y: {"x": u - x, "y": u - y},
        inputs={"u": (0, 2, 1.0)},
        states={"x": 1.0, "y": 1.0},
        profit=lambda u, x, y: x - u**2 / 2,
        limits={"x": (None, 0.8), "y": (1.2, None)},
    )


@either
@pytest.mark.parametrize(
    ("given", "end"),
    [
        ({"limit_ranks": {"x": 1, "y": 2}}, 0.8),
        ({"limit_ranks": {"y": 1}}, 1.2),
        ({"hard_limits": "y"}, 1.2),
    ],
)
def test_ranks_and_hard_limits_decide_a_conflict(role, given, end):
    frame = run(scheme_of(conflicting(), role, **given))
    assert frame["x"][3:].to_numpy() == pytest.approx(end, abs=1e-3)
    assert frame["u_setpoint"].iloc[-1] == pytest.approx(end, abs=1e-3)


def assert_both_keep(frame, name, most):
    """The profit of `lag` peaks at 0.5."""
    assert frame[name].max() < most + 1e-4
    assert frame[["u", "u_setpoint"]].iloc[-1].tolist() == pytest.approx([most, most], abs=1e-3)


@either
def test_a_back_off_holds_in_both(role):
    assert_both_keep(run(scheme_of(lag(limits={"x": (None, 0.4)}), role, back_off=0.1)), "x", 0.3)


@either
@pytest.mark.parametrize("name", ["x", "u"])
def test_the_tighter_limit_of_the_two_processes_counts(role, name):
    tight, loose = (lag(limits={name: (None, each)}) for each in (0.3, 1.0))
    assert_both_keep(run(scheme_of(tight, role, loose)), name, 0.3)


EDITS = {
    "set_limits": lambda layer, most: layer.set_limits({"u": (None, most)}),
    "set_limits on x": lambda layer, most: layer.set_limits({"x": (None, most)}),
    "parameter": lambda layer, most: layer.problem.upper_limit["x"].set_value(most),
    "bound": lambda layer, most: layer.problem.members_of_input("u")[0].setub(most),
    "hold": lambda layer, most: layer.hold_inputs({"u": most} if most < 0.5 else {}),
}


@either
@pytest.mark.parametrize("edit", EDITS)
def test_a_change_in_one_layer_reaches_the_other_and_so_does_its_undoing(role, edit):
    scheme, plant = scheme_of(lag(limits={"x": (None, 1.0)})), Simulator(lag(), 1.0)
    EDITS[edit](getattr(scheme, role), 0.3)
    assert_both_keep(run(scheme, 25, plant), "x", 0.3)
    EDITS[edit](getattr(scheme, role), 0.9)
    assert run(scheme, 35, plant)["u"].iloc[-1] == pytest.approx(0.5, abs=1e-3)


@either
def test_a_move_limit_holds_in_every_sample(role):
    scheme = scheme_of(lag(), role, move_limits=0.1)
    scheme.tracker.track({"x": 1.0})
    assert np.abs(np.diff(run(scheme)["u"], prepend=0)).max() == pytest.approx(0.1, abs=1e-5)


@either
def test_a_constraint_on_the_inputs_is_copied_and_follows_its_parameter(role):
    scheme, plant = scheme_of(mixer()), Simulator(mixer(), 1.0)
    block = getattr(scheme, role).problem
    block.most = pyo.Param(initialize=3.0, mutable=True)
    first = [block.members_of_input(name)[0] for name in "uv"]
    block.supply = pyo.Constraint(expr=sum(first) <= block.most)
    scheme.tracker.track({"x": 6})
    for most, best in ((3, [1, 2]), (2, [0.5, 1.5])):
        block.most = most
        frame = run(scheme, 40, plant)
        assert (frame["u"] + frame["v"]).max() < most + 1e-6
        assert frame[["u", "v"]].iloc[-1].tolist() == pytest.approx(best, abs=1e-3)
    block.del_component(block.supply)
    assert run(scheme, 40, plant)[["u", "v"]].iloc[-1].tolist() == pytest.approx([2, 3], abs=1e-3)


def test_a_constraint_on_a_state_needs_a_copy_by_the_user():
    scheme = scheme_of(mixer())
    constrain(scheme.optimizer, lambda at: at("x") <= 3)
    with pytest.raises(InputError, match=r"mine: it reads more .* Add it to tracker.problem"):
        scheme.step({"x": 3})
    constrain(scheme.tracker, lambda at: at("x") <= 3)
    frame = run(scheme)
    assert frame["x"].max() < 3 + 1e-4
    assert frame[["u", "v"]].iloc[-1].tolist() == pytest.approx([1, 2], abs=1e-3)


def test_a_resumed_run_equals_the_uninterrupted_one(tmp_path):
    def build():
        scheme = scheme_of(conflicting(), limit_ranks={"y": 1}, back_off=0.05, move_limits=0.3)
        block = scheme.optimizer.problem
        block.cap = pyo.Constraint(expr=block.input["u"] <= 1.22)
        return scheme, Simulator(conflicting(), 1.0)

    first, plant = build()
    run(first, 3, plant)
    first.set_move_limits(0.4)
    save_checkpoint(tmp_path / "c.json", first, plant)
    load_checkpoint(tmp_path / "c.json", *(second := build()))
    expected = run(first, 20, plant)["u"].tolist()
    assert run(second[0], 20, second[1])["u"].tolist() == pytest.approx(expected)
    assert expected[-1] == pytest.approx(1.22, abs=1e-4)
    assert second[0].move_limits == [0.4]


def priced():
    return ode(
        lambda u, x, price: {"x": u - x},
        inputs={"u": (0, 2, 0.5)},
        states={"x": 0.5},
        disturbances={"price": 1.0},
        profit=lambda u, x, price: price * x - u**2,
    )


def test_the_trackers_forecast_stands_in_for_a_missing_reading_in_both_layers():
    scheme, plant = (
        scheme_of(priced(), "tracker", forecast={"price": {3: 2.0}}),
        Simulator(priced(), 1),
    )
    for _ in range(30):
        plant.step(scheme.step({"x": plant.measure()["x"]}).inputs)
    assert plant.inputs["u"] == pytest.approx(1.0, abs=1e-3)


def test_without_modifiers_it_never_probes_and_ends_at_the_models_optimum():
    frame = run(scheme_of(lag()), 50, Simulator(lag(gain=1.5), 1.0))
    assert set(frame["status"]) == {"ok"}
    assert frame["u"].iloc[-1] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: scheme_of(lag(), "tracker", setpoints={"x": 0.2}), "Give them to the optimizer"),
        (lambda: scheme_of(lag(), "tracker", setpoints={"x": {5: 0.2}}), "setpoints: the optim"),
        (lambda: scheme_of(lag(), "tracker", terminal_limits={"x": (0, 1)}), "terminal_limits"),
        (lambda: scheme_of(priced(), forecast={"price": 2}), "Give it to TwoLayerRTO"),
        (lambda: scheme_of(lag(), checks=ReadingChecks(ranges={"x": (0, 1)})), "checks: the read"),
        (lambda: scheme_of(lag(limits={"x": (None, 1)}), "optimizer", lag()), "tracker's lacks"),
        (lambda: scheme_of(lag(limits={"x": (-1, None)}), "tracker", lag()), "optimizer's lacks"),
        (lambda: scheme_of(mixer("inequality"), "optimizer", mixer()), "limit on supply"),
        (
            lambda: TwoLayerRTO(
                layers(conflicting(), "optimizer", limit_ranks={"x": 1})[0],
                layers(conflicting(), "tracker", limit_ranks={"y": 1})[1],
            ),
            "different orders",
        ),
    ],
)
def test_what_the_other_layer_could_not_honour_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
