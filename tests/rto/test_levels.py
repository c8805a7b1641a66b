"""A level under the tracker of a `TwoLayerRTO`, and the schemes that cannot hold one."""

import pytest

from pymamodels import InputError, Simulator, simulate
from pymamodels.controllers import ModifierAdaptation, TrackingMPC, TwoLayerRTO, TwoStepRTO
from pymamodels.modifiers import FiniteDifferences, SteadyStateDetector
from tests.builders import ode


def tank(pump=1.0, worth=0.0, gain=1.0, **roles):
    """In balance the draw is feed / pump, and the profit peaks at feed = gain (1 + worth h)."""
    return ode(
        lambda feed, draw, h, x, k: {
            "h": 0.3 * (feed - pump * draw),
            "x": k * feed * (1 + worth * h) - x,
        },
        inputs={"feed": (0, 2, 0.5), "draw": (0, 3, 0.5 / pump)},
        states={"h": 1.0, "x": 0.5 * gain * (1 + worth)},
        constants={"k": gain},
        profit=lambda feed, draw, h, x, k: x - feed**2 / 2,
        **{"limits": {"h": (0.5, 1.5)}} | roles,
    )


def run(model, plant, steps=70, **settings):
    scheme = TwoLayerRTO(
        ModifierAdaptation(model, **{"modifiers": None} | settings),
        TrackingMPC(model, 1.0, 10),
        detector=SteadyStateDetector(6),
    )
    frame = simulate(Simulator(plant, 1.0), scheme, steps, reference=None).frame
    assert set(frame["status"]) <= {"ok", "probing"}
    return scheme, frame.iloc[-1]


def test_the_optimizer_learns_the_error_of_a_balance():
    # The real pump is weak, so it reaches its bound at a feed that the model takes for safe.
    limits = {"h": (0.5, 1.5), "draw": (0, 1.0)}
    scheme, end = run(tank(limits=limits), tank(0.8), 120)
    assert end[["feed", "draw", "feed_setpoint"]].tolist() == pytest.approx([0.8, 1, 0.8], abs=3e-3)
    assert end[["h", "h_setpoint"]].tolist() == pytest.approx([1, 1], abs=3e-3)
    assert scheme.explain().inputs["heading"].tolist() == pytest.approx([0.8, 1], abs=3e-3)


def test_a_level_that_pays_goes_to_its_limit():
    _, end = run(tank(worth=0.2), tank(worth=0.2))
    assert end[["h", "feed", "draw"]].tolist() == pytest.approx([1.5, 1.3, 1.3], abs=5e-3)


@pytest.mark.slow
def test_a_level_follows_the_optimizers_setpoint():
    _, end = run(tank(), tank(0.9), 100, setpoints={"h": 1.2})
    assert end[["h", "feed"]].tolist() == pytest.approx([1.2, 1.0], abs=5e-3)


def test_a_scheme_without_feedback_refuses_a_level():
    with pytest.raises(InputError, match="h is a level .* TwoLayerRTO"):
        ModifierAdaptation(tank()).step({"h": 1.0, "x": 0.5})
    with pytest.raises(InputError, match="h is a level .* TwoLayerRTO"):
        TwoStepRTO(tank(), parameters=["k"])


def test_steps_in_every_direction_are_refused():
    with pytest.raises(InputError, match="FiniteDifferences .* level h out of balance"):
        ModifierAdaptation(tank(), modifiers=FiniteDifferences())


def test_a_level_that_no_output_shows_is_refused():
    optimizer = ModifierAdaptation(tank(outputs=["x"]), modifiers=None)
    with pytest.raises(InputError, match="none shows the level h"):
        TwoLayerRTO(optimizer, TrackingMPC(tank(), 1.0, 10))
