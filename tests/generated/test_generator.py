"""The generator's own mathematics, on which every finding rests."""

import math
from dataclasses import replace

import pytest
from click.testing import CliRunner

from pymamodels import Move
from pymamodels.controllers import TrackingMPC
from tests.generated.__main__ import main
from tests.generated.cases import Case
from tests.generated.loops import Finding, Loop
from tests.generated.plants import NOMINAL, Plant
from tests.generated.properties import PROPERTIES, pose
from tests.generated.references import Problem, best_orbit_profit, best_rest
from tests.generated.settings import CONTROLLERS, Settings
from tests.generated.simulation import TruePlant
from tests.generated.spellings import Spelling

# x0 follows u0 + 0.5 with a time constant of one sample, and the profit is price x0 - u0².
LAG = Plant(
    kind="continuous",
    start={"u0": 0.25},
    drives={"x0": {"u0": (1.0, 0.5)}},
    curvatures={"x0": 0.0},
    pace=1.0,
    speeds=[[1.0]],
    meter={},
    blend={"x0": 1.0},
    level=None,
    values={"x0": 1.0},
    aims={"u0": (1.0, 0.0)},
    priced="product",
    outputs=("x0",),
)


@pytest.mark.parametrize("delays", [{}, {"u0": 1.25}, {"x0": 2.5}, {"u0": 0.5, "x0": 1}])
def test_step_response_is_the_delayed_exponential(delays):
    truth = TruePlant(replace(LAG, delays=delays))
    for time in range(1, 6):
        truth.step(NOMINAL | {"u0": 0.75})
        expected = 1.25 - 0.5 * math.exp(-max(time - sum(delays.values()), 0))
        assert truth.read("x0") == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("problem", "best"),
    [
        (Problem(), 0.5),
        (Problem({"x0": (None, 0.9)}), 0.4),
        (Problem({"x0": (None, 0.9)}, bias={"x0": 0.1}), 0.3),
        (Problem({"sum": (None, 0.35)}), 0.35),
    ],
)
def test_best_rest(problem, best):
    assert best_rest(LAG, problem)["u0"] == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("delay", [0, 1, 2])
def test_best_orbit_feeds_ahead_of_the_price(delay):
    # Each input earns at one later price p, so it is p / 2 and brings p / 2 + p² / 4.
    prices = 0.4, 1.0, 1.8
    plant = replace(LAG, kind="discrete", delays={"u0": delay})
    problem = Problem(disturbances=tuple(NOMINAL | {"price": price} for price in prices))
    expected = sum(price / 2 + price**2 / 4 for price in prices) / 3
    assert best_orbit_profit(plant, problem) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("settings", "move", "complaint"),
    [
        ({}, Move({"u0": 1.01}, "ok", "", {}), "outside its bounds"),
        ({}, Move({"u0": math.nan}, "ok", "", {}), "outside its bounds"),
        ({}, Move({"u0": 0.25}, "held", "", {}), "a solve fails"),
        ({"move_limit": 0.1}, Move({"u0": 0.36}, "ok", "", {}), "move limit"),
        ({"manual": ("u0", 0, 1)}, Move({"u0": 0.26}, "ok", "", {}), "in manual"),
        ({"cap": 0.3}, Move({"u0": 0.31}, "ok", "", {}), "user's constraint"),
    ],
)
def test_loop_finds_a_bad_move(monkeypatch, settings, move, complaint):
    monkeypatch.setattr(TrackingMPC, "step", lambda *_: move)
    with pytest.raises(Finding, match=complaint):
        Loop(Case(LAG, LAG, Settings("TrackingMPC", **settings), Spelling(), 0)).step()


def test_seeds_pair_each_property_with_each_controller():
    count = len(PROPERTIES) * len(CONTROLLERS)
    posed = [pose(seed) for seed in range(count)]
    assert len({(name, case.settings.controller) for name, case, _ in posed}) == count
    assert pose(7)[1] == posed[7][1]


def test_command_reports_a_crash_with_its_seed(monkeypatch):
    monkeypatch.setattr(Loop, "__init__", lambda *_: 1 / 0)
    result = CliRunner().invoke(main, ["1", "2"])
    assert result.exit_code == 1
    assert "seed 2 nesting: it crashes" in result.output
    assert result.output.splitlines()[-1].split()[:3] == ["all", "2", "2"]
