"""The default learner's probes respect all that its block minds, and end.

The model has two lags, x = a and y = b at rest. In the plant x = 1.3 a and y = 0.8 b + 0.2 a.
"""

import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels import Band, InputError, Simulator, simulate
from pymamodels.controllers import ModifierAdaptation, OffsetFreeEMPC
from tests.builders import lag, ode


def pair(is_plant=False, coupling=0.0, **roles):
    """The plant's profit 1.5 a - a² + 0.8 b - b² peaks at (0.75, 0.4)."""
    gains = np.array([[1.3, 0.0], [0.2, 0.8]] if is_plant else [[1.0, 0.0], [coupling, 1.0]])
    return ode(
        lambda a, b, x, y: {"x": gains[0, 0] * a - x, "y": gains[1, 0] * a + gains[1, 1] * b - y},
        inputs={"a": (0, 1, 0.1), "b": (0, 1, 0.1)},
        states={"x": 0.13, "y": 0.1},
        profit=lambda a, b, x, y: x + y - a**2 - b**2,
        **roles,
    )


KINDS = {
    "steady": (lambda model, **terms: ModifierAdaptation(model, 30.0, **terms), 40),
    "loop": (lambda model, **terms: OffsetFreeEMPC(model, 1.0, **terms), 300),
}


def late(controller, plant, steps, noise=1e-3):
    simulator = Simulator(plant, controller.sample_time, noise=noise)
    return simulate(simulator, controller, steps, reference=None).frame.tail(steps // 4)


@pytest.mark.parametrize("setpoint", [0.3, Band(0.1, 0.3)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_economics_use_the_freedom_that_a_setpoint_leaves(kind, setpoint):
    """Along 0.2 a + 0.8 b = 0.3 the profit peaks at a = 0.75 - λ/10, b = 0.4 - 0.4 λ, λ = 0.5."""
    make, steps = KINDS[kind]
    frame = late(make(pair(), setpoints={"y": setpoint}, tracking_penalty=100), pair(True), steps)
    assert frame["y"].to_numpy() == pytest.approx(0.3, abs=0.02)
    assert frame[["a", "b"]].mean().tolist() == pytest.approx([0.7, 0.2], abs=0.04)


@pytest.mark.parametrize("kind", KINDS)
def test_a_cost_that_a_user_adds_to_the_block_counts(kind):
    """With a price of 0.6 on a, the peak moves to 0.45."""
    make, steps = KINDS[kind]
    layer = (controller := make(pair())).layers[0]
    layer.penalty.set_value(layer.penalty.expr + 0.6 * layer.at("a"))
    frame = late(controller, pair(True), steps)
    assert frame[["a", "b"]].mean().tolist() == pytest.approx([0.45, 0.4], abs=0.05)


@pytest.mark.parametrize(("aim", "best"), [(1.5, 1.25), (3.0, 2.0)])
def test_a_users_cost_leads_many_steps_against_the_economics_and_onto_a_bound(aim, best):
    """u² - u + 3 (u - aim)² is least at (1 + 6 aim) / 8, and u is at most 2."""
    layer = (controller := ModifierAdaptation(lag(), 30.0)).problem
    layer.penalty.set_value(layer.penalty.expr + 3 * (layer.at("x") - aim) ** 2)
    assert late(controller, lag(), 20)["u"].to_numpy() == pytest.approx(best, abs=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_is_found_along_a_constraint_that_a_user_adds(kind):
    make, steps = KINDS[kind]
    layer = (controller := make(pair())).layers[0]
    layer.shared = pyo.Constraint(expr=layer.at("a") + layer.at("b") <= 0.75)
    frame = late(controller, pair(True), steps)
    assert frame[["a", "b"]].mean().tolist() == pytest.approx([0.55, 0.2], abs=0.04)


def test_a_plan_that_ends_at_its_target_refuses_a_terminal_cost():
    with pytest.raises(InputError, match="terminal_cost: .*setpoints= and terminal_limits="):
        OffsetFreeEMPC(lag(), 1.0, 5, terminal_cost=lambda end: -end["x"])


def single(gain, limit):
    return ode(
        lambda u, x, feed: {"x": gain * feed * u - x},
        inputs={"u": (-2, 2, 0.01)},
        states={"x": 0.01 * gain},
        disturbances={"feed": 1.0},
        profit=lambda u, x, feed: x - u**2,
        limits={"x": (None, limit)},
    )


@pytest.mark.parametrize("limit", [0.1, 0.3])
@pytest.mark.parametrize("kind", KINDS)
def test_one_input_comes_to_rest_against_its_limit(kind, limit):
    """No way leads along the limit."""
    make, steps = KINDS[kind]
    frame = late(make(single(1.0, limit)), single(1.2, limit), steps // 2, noise=0)
    assert frame["x"].to_numpy() == pytest.approx(limit, abs=0.01)


def test_moves_at_a_vertex_owe_nothing_to_rounding():
    """If they did, a run that goes on from a checkpoint would not be the same."""

    def moves(limit):
        model = pair(limits={"x": (None, limit), "y": (None, 0.11)}, coupling=0.3)
        plant = Simulator(pair(True), 1.0, noise=5e-3)
        frame = simulate(plant, OffsetFreeEMPC(model, 1.0, 6), 80, reference=None).frame
        return frame[["a", "b"]].to_numpy()

    assert moves(0.135 + 1e-12) == pytest.approx(moves(0.135), abs=1e-6)
