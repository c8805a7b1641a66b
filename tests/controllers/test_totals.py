"""Totals and clocks run on, and levels are held, in every controller."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pymamodels import InputError, SampledModel, Simulator, simulate
from pymamodels.controllers import PeriodicMA, Ring, TrackingMPC
from pymamodels.estimation import ExtendedKalmanFilter, FixedGainObserver, MovingHorizonEstimator
from tests.builders import ode
from tests.controllers.kinds import ALL, ECONOMIC, loop

TOTALS = {
    "feed": (lambda u, x: u, 0.0, {}),
    "product": (lambda u, x: x, 1e7, {}),
    "profit": (lambda u, x: x - u**2 / 2 - 0.45, 0.0, {}),
    "clock": (lambda u, x: 1, 8.0, {}),
    "bounded": (lambda u, x: u, 0.0, {"limits": {"total": (0, 1e6)}}),
    "unmeasured": (lambda u, x: u, 0.0, {"outputs": ["x"]}),
    "late": (lambda u, x: u, 0.0, {"delays": {"total": 1.0}}),
}


def unit(gain=1.0, total=None, **roles):
    rate, start, more = TOTALS[total] if total else (None, 0.0, {})
    return ode(
        lambda u, x, total=0: {"x": gain * u - x, "total": rate and rate(u, x)},
        inputs={"u": (0, 2, 0.5)},
        states={"x": 0.5 * gain} | ({"total": start} if total else {}),
        profit=lambda u, x, total=0: x - u**2 / 2,
        **more | roles,
    )


@pytest.mark.parametrize("total", TOTALS)
@pytest.mark.parametrize("kind", ALL)
def test_a_total_changes_no_move(kind, total):
    # A periodic filter learns from a total's readings too, so its model is the plant.
    gain = 1.0 if kind == "periodic" else 1.2
    plain, metered = (loop(kind, unit(1, each), unit(gain, each), 15) for each in (None, total))
    assert metered["u"].to_numpy() == pytest.approx(plain["u"].to_numpy(), abs=2e-3)


@pytest.mark.parametrize("kind", [ExtendedKalmanFilter, FixedGainObserver, MovingHorizonEstimator])
def test_every_estimator_follows_a_total_and_leaves_no_offset(kind):
    plant = Simulator(unit(1.2, "product"), 0.5, start={"total": 1e7 + 3})
    controller = TrackingMPC(unit(1, "product"), 0.5, setpoints={"x": 1.0}, estimator=kind())
    frame = simulate(plant, controller, 40, reference=None).frame
    assert frame["x"].iloc[-1] == pytest.approx(1.0, abs=2e-3)
    assert controller.plan()["total"].iloc[0] == pytest.approx(frame["total"].iloc[-1], abs=0.05)


@pytest.mark.parametrize("kind", ALL)
def test_a_limit_on_a_total_holds(kind):
    frame = loop(kind, unit(total="feed", limits={"total": (None, 12.0)}), steps=60)
    assert 11.0 < frame["total"].max() < 12.01


def fouling(start=0.0):
    """The gain falls with the clock, and so does the best input, which equals it."""
    return ode(
        lambda u, x, clock: {"x": pyo.exp(-clock / 200) * u - x, "clock": 1},
        inputs={"u": (0, 2, 0.5)},
        states={"x": 0.5, "clock": start},
        profit=lambda u, x, clock: x - u**2 / 2,
    )


@pytest.mark.parametrize("kind", ECONOMIC)
def test_the_equations_follow_the_plants_clock(kind):
    frame = loop(kind, fouling(), fouling(start=100.0), steps=50)
    assert frame["u"].iloc[-1] == pytest.approx(np.exp(-frame["clock"].iloc[-1] / 200), abs=0.02)


def test_a_total_with_a_setpoint_is_brought_there():
    frame = loop(
        "tracking", unit(total="feed"), setpoints={"total": 5.0}, tracking_penalty={"total": 10}
    )
    assert frame["total"].iloc[-1] == pytest.approx(5.0, abs=0.02)


def test_a_setpoint_on_a_total_that_comes_later_is_refused():
    with pytest.raises(InputError, match=r"total a first setpoint in TrackingMPC\(setpoints=\)"):
        TrackingMPC(unit(total="feed"), 0.5).track({"total": 5.0})


def tower(limits):
    return ode(
        lambda u, x, price: {"x": (u - 1) / 4},
        inputs={"u": (0, 4, 1.0)},
        states={"x": 2.0},
        disturbances={"price": 1.0},
        profit=lambda u, x, price: -price * (u + u**2 / 4),
        limits={"x": limits},
    )


@pytest.mark.parametrize("limits", [(1, None), (1, 1e6)])
@pytest.mark.parametrize("kind", ECONOMIC)
def test_a_level_with_one_near_bound_is_kept_near(kind, limits):
    frame = loop(kind, tower(limits), steps=60, sample_time=2.0)
    assert frame["u"].tail(8).mean() == pytest.approx(1.0, abs=0.01)
    assert 0.999 < frame["x"].min() <= frame["x"].max() < 2.1


def test_an_orbit_with_one_bound_has_the_best_flows_and_stays_near():
    prices = np.array([0.7, 0.8, 1.2, 1.4, 1.1, 0.8])
    # The marginal costs, price (1 + u / 2), are equal, and the mean flow is the draw.
    best = 2 * (1.5 / np.mean(1 / prices) / prices - 1)
    ring = Ring(SampledModel(tower((1, None)), 4.0), 6, disturbances={"price": prices})
    pyo.SolverFactory("ipopt_casadi").solve(ring)
    assert ring.orbit()["u"].to_numpy() == pytest.approx(best, abs=1e-4)
    plant = Simulator(tower((1, None)), 4.0, disturbances={"price": prices.tolist() * 30})
    given = {"period": 6, "forecast": {"price": prices}, "modifiers": None}
    frame = simulate(plant, PeriodicMA(tower((1, None)), 4.0, **given), 180, reference=None).frame
    assert frame["u"].tail(6).to_numpy() == pytest.approx(best, abs=0.01)
    assert frame["x"].max() < 5
