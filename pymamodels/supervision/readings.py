"""`ReadingChecks`: test each reading before it is believed."""

import copy
import math
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np

from pymamodels.checks import Array, count, positive
from pymamodels.errors import SolveError
from pymamodels.estimation.unknowns import read_bounds
from pymamodels.stages.sampled import SampledModel
from pymamodels.supervision.signals import Signal

FAR, ZERO, JUMP = "is far beyond what the model can give", "has dropped to zero", "has jumped"
FROZEN, INVALID, FAST = "is frozen", "is outside its valid range", "changes too fast"
# Multiples of a signal's size. A first reading has only the model's guess to go by.
_FAR, _FAR_AT_FIRST = 10.0, 1e3
_FILL_VALUES = (999.0, 9999.0, 99999.0, 999999.0, 32767.0, 32768.0, 65535.0)
_CONFIRMING = 0.5  # A neighbour confirms a jump from this share of its own allowance on.
_PREDICTED = 3.0  # A plant may respond so many times as much as its model.
_MOVING = 2e-3  # Of its scale: a signal that the model moves by so much should not stand still.
_STILL = 1e-9  # Of its scale: a signal that the model moves by less may well repeat itself.
_UNMOVED = 1e-6  # Of its scale: what a solver's tolerance moves a signal by.
_SHORTEST_OUTAGE = 30


class ReadingChecks:
    """Sets aside readings that are implausible, so that they count as missing.

    An output is suspect if it is far beyond what the model can give, jumps alone, drops to exactly
    zero, or freezes although it was noisy. A jump is believed at once if another output or its own
    trend confirms it, and otherwise when it lasts. Measured disturbances and reported inputs may
    jump, so only absurd values of theirs are set aside. An output that seldom repeats itself
    counts as missing from its first repeat on, and is named once the freeze is certain.

    Args:
        ranges: The valid (lower, upper) of outputs, disturbances or inputs. None opens a side.
        rates: The largest change of each such signal in a unit of time.
        patience: The samples for which a jump is doubted. The default is 3, and 1 at steady state.
        outage: After so many samples without a reading that a limit needs, optimizing stops. The
            default is three settling times, at least 30, and twice the longest gap so far.

    Attributes:
        set_aside: Why each reading of the latest step was not believed, by name.
    """

    remembered = ("signals", "set_aside", "_drivers", "_unsettled")

    def __init__(
        self,
        *,
        ranges: Mapping[Any, tuple[float | None, float | None]] | None = None,
        rates: Mapping[Any, float] | None = None,
        patience: int | None = None,
        outage: int | None = None,
    ) -> None:
        self.ranges, self.rates = ranges, rates
        self.patience = None if patience is None else count("patience", patience, least=0)
        self.outage = None if outage is None else count("outage", outage)

    def attach(self, model: SampledModel, is_at_rest: bool = False) -> Self:
        """A copy that is ready to run. `is_at_rest` says that each reading is a settled point."""
        attached = copy.copy(self)
        attached._start(model, is_at_rest or not model.process.state_names)
        return attached

    def _start(self, model: SampledModel, is_at_rest: bool) -> None:
        self.model, self._is_at_rest, process = model, is_at_rest, model.process
        names = [*process.output_names, *process.disturbance_names, *process.input_names]
        rates = process.source.mapping("rates", self.rates, names)
        self._ranges = read_bounds(process, "ranges", self.ranges, names)
        self._rates = {name: positive(f"rates[{name!r}]", rate) for name, rate in rates.items()}
        settling = model.scales.settling_samples
        self._patience = (1 if is_at_rest else 3) if self.patience is None else self.patience
        self._fading = 0.0 if is_at_rest else math.exp(-2 / max(settling, 4))
        self._outage = self.outage or max(3 * settling, _SHORTEST_OUTAGE)
        self._scales = dict(zip(process.output_names, model.scales.outputs.tolist(), strict=True))
        self._units = np.append(process.input_ranges, _disturbance_units(model))
        needed = process.equations.valued_outputs(process.equations.limited.values())
        self._needed = [name for name, is_so in zip(self._scales, needed, strict=True) if is_so]
        self.signals = {name: Signal() for name in names}
        self.set_aside: dict[str, str] = {}
        self._drivers: Array | None = None
        self._unsettled = [0.0] * len(self._units)

    def screen_drivers(self, names: tuple[str, ...], values: Array) -> Array:
        """Begin with these inputs or disturbances. Returns them with NaN for each suspect one."""
        for place, (name, value) in enumerate(zip(names, values.tolist(), strict=True)):
            signal = self.signals[name]
            signal.age += 1
            self.set_aside.pop(name, None)
            if math.isnan(value):
                continue
            is_far = _is_a_fill_value(value) and abs(value) > _FAR * self._size(name)
            if doubt := self._against_settings(name, value) or (FAR if is_far else ""):
                self.set_aside[name], values[place] = f"{doubt} ({value:.6g})", math.nan
            else:
                signal.keep(value)
        return values

    def screen_outputs(self, values: Array, drivers: Array, predict: Callable[[], Array]) -> Array:
        """`values`, into which NaN is written for each suspect output.

        Args:
            values: As read.
            drivers: The inputs and disturbances during the sample that ends now.
            predict: Gives the change of the outputs that the model expects.
        """
        expected, (unsettled, has_moved) = _Expected(self._scales, predict), self._follow(drivers)
        doubts, stirring = {}, set()
        for name, value in zip(self._scales, values.tolist(), strict=True):
            self.signals[name].begin_sample(unsettled)
            self.set_aside.pop(name, None)
            if not math.isnan(value):
                doubts[name], surprise = self._judge(name, value, expected)
                if surprise > _CONFIRMING and doubts[name] in ("", JUMP):
                    stirring.add(name)
        for place, name in enumerate(self._scales):
            if (doubt := doubts.get(name)) is None:
                continue
            signal = self.signals[name]
            if doubt and not (doubt in (JUMP, ZERO) and stirring - {name}):
                signal.doubt, self.set_aside[name] = doubt, f"{doubt} ({signal.raw:.6g})"
                values[place] = math.nan
                continue
            # A value that is held during a move has yet to show it.
            signal.believe(signal.raw, 1.0 if signal.run and has_moved else self._fading)
            if signal.run and self._may_be_freezing(name, expected):
                values[place] = math.nan
        return values

    def is_meaningless(self, name: str) -> bool:
        """Whether an output's latest reading was set aside as a sensor's way of saying nothing."""
        signal = self.signals[name]
        is_filled = signal.doubt == FAR and _is_a_fill_value(signal.raw)
        return name in self.set_aside and (is_filled or signal.doubt in (INVALID, ZERO))

    def lost(self) -> list[str]:
        """The outputs that a limit needs, and that have long been missing or suspect."""
        return [name for name in self._needed if self.signals[name].is_lost(self._outage)]

    def _follow(self, drivers: Array) -> tuple[float, bool]:
        """How far the drivers are from where the plant has settled, and whether they just moved.

        Moves keep their signs, since those that go to and fro take the plant nowhere.
        """
        before, self._drivers = drivers if self._drivers is None else self._drivers, drivers
        moves = ((drivers - before) / self._units).tolist()
        pairs = zip(self._unsettled, moves, strict=True)
        self._unsettled = [self._fading * earlier + move for earlier, move in pairs]
        return max(map(abs, self._unsettled)), any(moves)

    def _is_frozen(self, name: str, expected: Mapping[str, float]) -> bool:
        signal, scale = self.signals[name], self._scales[name]
        # From rest to rest, moves look like noise. Without noise a plant then repeats itself.
        if self._is_at_rest and signal.doubt != FROZEN and abs(expected[name]) < _UNMOVED * scale:
            return False
        is_frozen = signal.is_frozen(scale) or (
            signal.has_stopped_dead(scale)
            and (signal.doubt == FROZEN or abs(expected[name]) > _MOVING * scale)
        )
        return bool(signal.raw and is_frozen) and not self._is_held_by_inputs(name)

    def _may_be_freezing(self, name: str, expected: Mapping[str, float]) -> bool:
        """A freeze takes some samples to prove, and would by then have entered what is learned.

        Doing without a rare repeat costs nothing, so that needs no proof and raises no alarm.
        """
        signal, scale = self.signals[name], self._scales[name]
        if not signal.raw or not signal.is_stale(scale):
            return False
        return abs(expected[name]) > _STILL * scale and not self._is_held_by_inputs(name)

    def _judge(self, name: str, value: float, expected: Mapping[str, float]) -> tuple[str, float]:
        """Why a reading is suspect by itself, and its change over the allowed one."""
        signal, scale = self.signals[name], self._scales[name]
        samples = 1 if signal.doubt else signal.run + signal.age  # Since it was last renewed.
        signal.count_run(value)
        if doubt := self._against_settings(name, value):
            return doubt, 0.0
        if math.isnan(signal.last):
            return self._judge_first(name, value), 0.0
        change = abs(value - signal.last)
        scale = max(scale, abs(signal.last) * (signal.count <= 2))
        surprise, is_zero = change / signal.allowance(scale), not value and bool(signal.last)
        if surprise < _CONFIRMING and not is_zero:
            return FROZEN if signal.run and self._is_frozen(name, expected) else "", surprise
        predicted = abs(expected[name])
        surprise = change / signal.allowance(scale, _PREDICTED * predicted * samples)
        if change > _FAR * max(scale, abs(signal.last), predicted, abs(signal.trend)):
            # A lasting upset of that size would at least keep changing.
            is_alive = not signal.run and signal.doubted >= _FAR * self._patience
            return "" if is_alive else FAR, surprise
        if is_zero and not signal.is_near_zero(scale) and predicted < change / 2:
            return ZERO, surprise
        if signal.run and signal.doubt and signal.is_noisy(scale) and not signal.repeats:
            return FROZEN, surprise
        return JUMP if surprise > 1 and signal.doubted < self._patience else "", surprise

    def _judge_first(self, name: str, value: float) -> str:
        guess = self.model.process.first_values[name]
        size = abs(value - guess) / max(self._scales[name], abs(guess))
        if size > _FAR and _is_a_fill_value(value):
            return FAR
        return FAR if size > _FAR_AT_FIRST and self.signals[name].doubted < self._patience else ""

    def _size(self, name: str) -> float:
        signal = self.signals[name]
        return max(abs(self.model.process.first_values[name]), signal.highest, -signal.lowest)

    def _is_held_by_inputs(self, name: str) -> bool:
        """A value that is computed from the inputs alone rests when they do."""
        equations = self.model.process.equations
        return not equations.unmeasured_in(equations.outputs[name])

    def _against_settings(self, name: str, value: float) -> str:
        if name in self._ranges and not self._ranges[name][0] <= value <= self._ranges[name][1]:
            return INVALID
        if name not in self._rates:
            return ""
        signal = self.signals[name]
        reach = self._rates[name] * signal.age * self.model.sample_time
        return FAST if abs(value - signal.last) > reach else ""


class _Expected(dict[str, float]):
    """The model's change of each output. It takes a solve, so it is found only when asked for."""

    def __init__(self, names: Collection[str], predict: Callable[[], Array]) -> None:
        self._names, self._predict = names, predict

    def __missing__(self, name: str) -> float:
        self.update(dict.fromkeys(self._names, 0.0))
        with suppress(SolveError):
            self.update(zip(self._names, np.nan_to_num(self._predict()).tolist(), strict=True))
        return self[name]


def _is_a_fill_value(value: float) -> bool:
    return abs(value) in _FILL_VALUES or abs(value) >= 1e20


def _disturbance_units(model: SampledModel) -> Array:
    """The change of each disturbance that moves an output as much as the inputs can."""
    values = np.abs(model.process.initial_disturbances)
    units = np.where(values > 0, values, 1.0)
    if len(units) and model.scales.has_steady_state:
        with suppress(SolveError):
            states, conditions = model.working_point()
            effects = model.rest(conditions, states).derivative("outputs", "disturbances")
            strongest = (np.abs(effects) / model.scales.outputs[:, None]).max(axis=0)
            return np.asarray(1 / np.maximum(np.nan_to_num(strongest), 1e-12))
    return units
