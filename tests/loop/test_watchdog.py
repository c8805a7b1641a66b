"""A loop that does harm says so and goes back, but not to a point that has become unsafe."""

import numpy as np
import pytest

from pymamodels.controllers import ModifierAdaptation
from pymamodels.modifiers import Advice, Safeguarded
from tests.builders import lag


class Misled(Safeguarded):
    """It learns well at first, and then insists on one input."""

    def __init__(self, goal):
        super().__init__()
        self.goal, self.points = np.array([goal]), 0

    def learn(self, point, preview):
        advice, self.points = super().learn(point, preview), self.points + 1
        if self.points < 8:
            return advice
        return Advice(np.zeros((1, 1)), point.inputs, forced=self.goal)


def moves_at_rest(optimizer, output, points):
    moves, u = [], optimizer.inputs[0]
    for point in range(points):
        moves.append(optimizer.step({"x": output(u, point)}))
        u = moves[-1].inputs["u"]
    return moves


def first_retreat(moves):
    return next(move for move in moves if move.status == "retreating")


def test_a_lasting_loss_sends_the_plant_back_to_its_best_point():
    moves = moves_at_rest(ModifierAdaptation(lag(), modifiers=Misled(-0.8)), lambda u, _: u, 22)
    move = first_retreat(moves)
    assert "stays worse" in move.message
    assert move.inputs["u"] == pytest.approx(0.5, abs=0.05)
    assert not any("has changed" in each.message for each in moves)


def test_a_limit_that_stays_broken_sends_the_plant_back_inside():
    optimizer = ModifierAdaptation(lag(limits={"x": (None, 0.6)}), modifiers=Misled(0.9))
    move = first_retreat(moves_at_rest(optimizer, lambda u, _: u, 22))
    assert "limit on x stays broken" in move.message
    assert move.inputs["u"] <= 0.6


def test_a_plant_that_earns_less_everywhere_has_changed_and_is_optimized_on():
    moves = moves_at_rest(ModifierAdaptation(lag()), lambda u, k: u if k < 12 else 0.4 * u - 1, 45)
    assert any("has changed" in move.message for move in moves)
    assert sum(move.status == "retreating" for move in moves) <= 2
    assert np.median([move.inputs["u"] for move in moves[-8:]]) == pytest.approx(0.2, abs=0.05)


def test_no_retreat_goes_to_a_point_that_has_drifted_beyond_a_limit():
    optimizer = ModifierAdaptation(lag(limits={"x": (None, 0.4)}))
    moves = moves_at_rest(optimizer, lambda u, k: u + 0.02 * k, 70)
    assert any("has changed" in move.message for move in moves)
    assert not any(move.status == "retreating" for move in moves)
