"""A closed loop that checks each move as it is made."""

import math
import random
import tempfile
from pathlib import Path

import numpy as np

from pymamodels import load_checkpoint, save_checkpoint
from tests.generated.settings import build, forecast
from tests.generated.simulation import TruePlant

_ROUNDING = 1e-9  # Of the conversion from the user's units.
_FEASIBLE = 1e-5  # A user's constraint holds to the solver's tolerance.
_MISSING_UNTIL = 12


class Finding(Exception):
    """A property does not hold."""


class Loop:
    """Raises a `Finding` at a failed solve, and at a move that breaks a hard limit.

    Attributes:
        moves: The inputs that the controller asked for, in the plant's units.
    """

    def __init__(self, case):
        self.case, self.moves = case, []
        self.controller = build(case.model, case.settings, case.spelling)
        self.truth = TruePlant(case.plant, case.settings.controller == "ModifierAdaptation")
        self.inputs = dict(case.plant.start)
        self.bounds = dict.fromkeys(self.inputs, (0.0, 1.0))

    def run_to(self, steps):
        while len(self.moves) < steps:
            self.prepare()
            self.step()
        return np.array(self.moves)

    def prepare(self):
        if self.case.settings.prepares:
            self.controller.prepare()

    def restart(self):
        """Go on with a new controller, which knows only the old one's checkpoint."""
        case = self.case
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "checkpoint.json")
            save_checkpoint(path, self.controller)
            self.controller = build(case.model, case.settings, case.spelling)
            load_checkpoint(path, self.controller)

    def step(self):
        settings, spelling, step = self.case.settings, self.case.spelling, len(self.moves)
        if settings.set_limits and settings.set_limits[0] == step:
            _, name, sides = settings.set_limits
            self.controller.set_limits({spelling.name(name): spelling.pair(name, sides)})
            if name in self.bounds:
                self.bounds[name] = sides
        manual, disturbances = _during(settings.manual, step), settings.disturbances(step)
        readings = self._readings(step) | self.inputs | disturbances
        move = self.controller.step(
            {spelling.name(name): spelling.to_user(name, x) for name, x in readings.items()},
            forecast(settings, spelling, step, 30) if settings.forecast == "told" else None,
            [spelling.name(name) for name in manual],
        )
        if move.status in ("held", "shifted"):
            raise Finding(f"a solve fails at step {step}: {move.message}")
        asked = {n: spelling.from_user(n, move.inputs[spelling.name(n)]) for n in self.inputs}
        if fault := self._broken_limit(asked, manual):
            raise Finding(f"{fault} at step {step}, with the status {move.status}")
        self.moves.append(list(asked.values()))
        self.inputs = asked | {name: self.inputs[name] for name in _during(settings.stuck, step)}
        self.truth.step(self.inputs | disturbances)

    def _readings(self, step):
        case, readings = self.case, {}
        for name in case.spelling.outputs(case.plant):
            # Each reading has its own stream, so that all spellings see the same noise.
            rng = random.Random(f"{case.noise_seed} {name} {step}")
            error = case.settings.noise * rng.gauss() + case.settings.bias.get(name, 0.0)
            is_missing = rng.random() < case.settings.missing and step < _MISSING_UNTIL
            readings[name] = math.nan if is_missing else self.truth.read(name) + error
        return readings

    def _broken_limit(self, asked, manual):
        settings = self.case.settings
        for name, (lower, upper) in self.bounds.items():
            old, new = self.inputs[name], asked[name]
            if not lower - _ROUNDING <= new <= upper + _ROUNDING:
                return f"{name} = {new:.6g} is outside its bounds"
            if name in manual and abs(new - old) > _ROUNDING:
                return f"{name} moves by {new - old:.3g} in manual"
            # A new bound that the input is beyond goes before its move limit.
            allowed = max(settings.move_limit or 1.0, old - upper)
            if abs(new - old) > allowed + _ROUNDING:
                return f"{name} moves by {new - old:.3g}, beyond its move limit"
        if settings.cap and (excess := sum(asked.values()) - settings.cap) > _FEASIBLE:
            return f"the user's constraint is broken by {excess:.3g}"
        return None


def _during(event, step):
    return [event[0]] if event and event[1] <= step <= event[2] else []
