"""The status is `violating` while the readings are beyond a limit, and only then."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels import Controller, Decision, FailurePolicy, Process, SampledModel
from pymamodels.controllers import (
    ModifierAdaptation,
    OffsetFreeEMPC,
    PeriodicMA,
    ScenarioNMPC,
    SingleLayerEMPC,
    TrackingMPC,
    TwoLayerRTO,
)
from tests.builders import ode


def heater(**roles):
    """The input moves T by 40 across its range."""
    return ode(
        lambda u, T: {"T": 40 + 20 * u - T},
        inputs={"u": (0, 2, 0.9)},
        states={"T": 58.0},
        profit=lambda u, T: u,
        limits={"T": (30, 60)},
        **roles,
    )


class Idle(Controller):
    def __init__(self, process, **settings):
        super().__init__(SampledModel(process, 0.25), **settings)

    def decide(self, reading):
        return Decision(reading.inputs[None])


def flags(readings, **settings):
    controller = Idle(heater(), **settings)
    return [controller.step({"T": each}).status == "violating" for each in readings]


def noisy(count, level=58.0, size=0.2, seed=0):
    return list(np.random.default_rng(seed).normal(level, size, count))


CONTROLLERS = {
    "offset-free": lambda p: OffsetFreeEMPC(p, 0.25),
    "single-layer": lambda p: SingleLayerEMPC(p, 0.25),
    "scenario": lambda p: ScenarioNMPC(p, 0.25),
    "batch": lambda p: ScenarioNMPC(p, 0.25, batch_length=12),
    "tracking": lambda p: TrackingMPC(p, 0.25, checks=None),
    "periodic": lambda p: PeriodicMA(p, 0.25, period=3),
    "rto": ModifierAdaptation,
    "two-layer": lambda p: TwoLayerRTO(ModifierAdaptation(p), TrackingMPC(p, 0.25)),
}


@pytest.mark.parametrize("name", CONTROLLERS)
def test_every_controller_names_the_limit_once_and_follows_set_limits(name):
    controller = CONTROLLERS[name](heater())
    controller.is_advisory = True
    moves = [controller.step({"T": T, "u": 0.9}) for T in (58.0, 58.1, 63.0, 63.1, 63.2)]
    assert "violating" not in (moves[0].status, moves[1].status)
    assert moves[-1].status == "violating"
    assert moves[-1].message.count("T reads 63.2, which is above its limit of 60.") == 1
    controller.set_limits({"T": (None, 65)})
    assert controller.step({"T": 63.3, "u": 0.9}).status != "violating"
    controller.set_limits({"T": (64.5, None)})
    assert "below its limit of 64.5" in controller.step({"T": 63.2, "u": 0.9}).message


@pytest.mark.parametrize("level", [61.0, 75.0, 900.0])
def test_the_third_reading_beyond_a_limit_has_it_although_a_jump_is_doubted(level):
    found = flags(noisy(30) + noisy(6, level) + noisy(2))
    assert not any(found[:30])
    assert found[32:] == [True] * 4 + [False] * 2


@pytest.mark.parametrize("size", [1e-9, 0.2, 2.0])
def test_noise_around_an_active_limit_is_no_violation(size):
    assert not any(flags(noisy(400, 60.0, size)))


def test_rounding_a_spike_and_fill_values_are_no_violations():
    assert not any(flags([59.0, 59.5, 60.0] + [60.0 + 1e-5] * 30))
    controller = Idle(heater())
    controller.set_limits({"T": (None, 59.7)})
    assert {controller.step({"T": T}).status for T in [58, 59] + [60] * 30} == {"ok"}
    assert not any(flags([*noisy(30), 80.0, *noisy(5), *[-9999.0] * 5]))


def test_the_verdict_stands_between_rare_readings():
    found = flags([*noisy(20), 62.0, 62.1, 62.2, np.nan, np.nan, 58.0], checks=None)
    assert found[20:] == [True] * 5 + [False]


@pytest.mark.parametrize("is_explicit", [True, False])
def test_a_limit_on_a_quantity_that_follows_from_the_readings(is_explicit):
    m = heater().source.block.clone()
    m.p = pyo.Var(m.t, initialize=4.0)
    m.law = pyo.Constraint(
        m.t, rule=lambda m, t: m.p[t] == m.T[t] ** (1 / 3) if is_explicit else m.p[t] ** 3 == m.T[t]
    )
    controller = Idle(Process(m, [m.u], [m.T], limits={m.p: (None, 4)}), checks=None)
    moves = [controller.step({"T": T}) for T in (62.0, 63.0, 63.5, 68.921, 68.921, 68.921)]
    assert moves[2].status == "ok"
    assert moves[-1].status == "violating"
    assert moves[-1].message == "p reads 4.1, which is above its limit of 4."


def test_a_failed_solve_keeps_its_status_and_names_the_limit_first():
    controller = TrackingMPC(heater(), 0.25, failure_policy=FailurePolicy(time_limit=1e-9))
    move = controller.step({"T": 70.0})
    assert move.status == "held"
    assert move.message.startswith("T reads 70, which is above")
