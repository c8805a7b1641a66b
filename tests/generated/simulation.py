"""The true plant, integrated without pymamodels."""

import math

from tests.generated.plants import NOMINAL

RESTING_TIME = 60  # The samples between the operating points of a steady-state optimizer.
_PIECES = 8  # Of a continuous sample. Every dead time is a whole number of them.


def pieces_of(plant):
    return _PIECES if plant.kind == "continuous" else 1


def advance(plant, states, drivers_at, pieces=None):
    """One sample. Returns the signals at the end of each piece, and the mean profit.

    Args:
        states: By name; a state that the plant lacks is carried along.
        drivers_at: Gives the inputs and disturbances so many samples back, rounded down.
    """
    pieces = pieces or pieces_of(plant)
    paid, path, earned = drivers_at(0), [], 0.0
    for piece in range(pieces):
        share = (piece + 0.5) / pieces
        ages = {name: math.ceil(plant.delays.get(name, 0) - share) for name in paid}
        felt = {name: drivers_at(age)[name] for name, age in ages.items()}
        meter = {"meter": plant.metered(felt)}

        def slopes(at, felt=felt, meter=meter):
            return plant.rates(at | felt) | {"earned": plant.profit(at | paid | meter)}

        if plant.kind == "steady":
            rest = plant.at_rest(felt)
            states = {name: rest[name] for name in plant.lags}
            change = {"earned": plant.profit(states | paid | meter)}
        elif plant.kind == "discrete":
            change = slopes(states)
        else:
            change = _runge_kutta(slopes, states, 1 / pieces)
        states = {name: value + change.get(name, 0.0) for name, value in states.items()}
        earned = earned + change["earned"]
        path.append(plant.completed(states | felt))
    return path, earned


def _runge_kutta(slopes, start, step):
    stages = [slopes(start)]
    for share in (0.5, 0.5, 1.0):
        stages.append(slopes({n: x + share * step * stages[-1][n] for n, x in start.items()}))
    first, second, third, last = stages
    return {n: step / 6 * (first[n] + 2 * (second[n] + third[n]) + last[n]) for n in first}


class TruePlant:
    """A plant that has been at rest until now.

    Attributes:
        path: All signals at the start, and at the end of each piece of each sample since. It
            includes those that some spellings add: `clock`, `spare`, and the totals `fed` and
            `made`.
        earnings: The mean profit of each sample.
    """

    def __init__(self, plant, waits_for_rest=False):
        self.plant = plant
        self.waits_for_rest = waits_for_rest and plant.kind != "steady"
        self.pieces = 1 if self.waits_for_rest else pieces_of(plant)
        self.drivers = [plant.start | NOMINAL]
        first = plant.at_rest(plant.start)
        self.path = [first | {"spare": spare(first), "clock": 0.0, "fed": 0.0, "made": 0.0}]
        self.earnings = []

    def read(self, name):
        delay = 0 if self.waits_for_rest else self.plant.delays.get(name, 0)
        return self.path[max(len(self.path) - 1 - round(delay * self.pieces), 0)][name]

    def step(self, drivers):
        plant, last = self.plant, self.path[-1]
        self.drivers.append(drivers)
        if self.waits_for_rest:
            rest = plant.at_rest(drivers)
            rest["level"] = last["level"] + RESTING_TIME * plant.rates(rest).get("level", 0.0)
            path, earned, length = [rest], plant.profit(rest), RESTING_TIME
        else:
            states = {name: last[name] for name in plant.states}
            path, earned = advance(plant, states, self._drivers_at)
            length = 1 / self.pieces
        self.earnings.append(earned)
        for now in path:
            last = self.path[-1]
            making = last["x0"] if plant.kind == "discrete" else (last["x0"] + now["x0"]) / 2
            rates = {"clock": 1.0, "fed": now["u0"], "made": making}
            totals = {name: last[name] + length * rate for name, rate in rates.items()}
            self.path.append(now | totals | {"spare": spare(now)})

    def _drivers_at(self, age):
        return self.drivers[max(len(self.drivers) - 1 - age, 0)]


def spare(signals):
    """A reading that neither the economics nor a limit needs."""
    return 0.5 * signals["x0"] + 0.2 * signals["x0"] ** 2
