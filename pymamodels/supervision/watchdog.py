"""Notice when optimizing does harm, and go back to the best point that was safe."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymamodels.checks import Array, by_name, listing
from pymamodels.errors import SolveError
from pymamodels.estimation.estimator import Reading
from pymamodels.layers.layer import Layer
from pymamodels.layers.rules import rules_of
from pymamodels.layers.values import values_of
from pymamodels.supervision.windows import IN_A_SETTLING_TIME, MEMORY, Window, Windows

_LASTING = IN_A_SETTLING_TIME  # The windows after which a fault counts as lasting.
_NEGLIGIBLE = 0.01  # As a share of the scale of the cost or of a limit.
_DEVIATIONS = 2.0
_BUDGET = 0.2  # The sum of the windows' losses at which the plant goes back, in cost scales.
_NEAR = 0.05  # Inputs within this share of their ranges are at the same point.

Expected = Callable[[Array, Array], Array | None]
"""From inputs and disturbances, the residuals that the plant would now have at rest, if known."""


@dataclass(frozen=True)
class _Worth:
    """A window at rest: its cost with the standard error, and each limit's scaled excess."""

    cost: float
    error: float
    excess: dict[str, float]

    @property
    def broken(self) -> list[str]:
        return [name for name, size in self.excess.items() if size > _NEGLIGIBLE]


class Watchdog:
    """Compares what the plant is measured to earn with what it earned at its start.

    A window's loss is its cost J, less the start's J₀ at the same prices, less an allowance a for
    noise and for the scatter at constant inputs. The losses add up as in Page's CUSUM chart:

        S ← max(0, S + J - J₀ - a)

    When S passes a budget, or a limit stays broken, the plant goes back to the best point at which
    it has rested within its limits, and to the start if that does not help. If it recovers, it
    stays for a time that doubles with each return. If not, the plant itself has changed: the
    comparison starts again from there.

    Args:
        layer: It has the model, and the limits and setpoints that are in force.
        is_at_rest: Whether each reading is a settled point, and so a window by itself.
        goes_back: With False a fault is only reported.
        expected: What has been learned. It can only rule a point out as no longer safe, and only
            while it agrees with the readings.
        is_allowed: Whether inputs keep the constraints that the user has added.

    Attributes:
        start: The first window within the limits.
        best: The best one at which the plant has rested.
        message: What is wrong; empty if nothing.
    """

    remembered = (
        "start",
        "best",
        "message",
        "_windows",
        "_last",
        "_gaps",
        "_loss",
        "_losing",
        "_breaking",
        "_waited",
        "_stayed",
        "_stay",
    )

    def __init__(
        self,
        layer: Layer,
        is_at_rest: bool = False,
        goes_back: bool = True,
        expected: Expected | None = None,
        is_allowed: Callable[[Array], bool] = lambda _: True,
    ) -> None:
        self.layer, self.model, scales = layer, layer.sampled, layer.sampled.scales
        # Under constant inputs any other process would drift away.
        self._goes_back = goes_back and scales.is_stable
        self._expected, self._is_allowed = expected, is_allowed
        needed = self.model.outputs_that_matter(layer.tracking_weight.keys())
        self._windows = Windows(self.model, is_at_rest, needed)
        # The plant may be slower to recover than its model says.
        self._patience = 1 if is_at_rest else 2 * _LASTING
        self._last: Window | None = None
        self._gaps: list[float] = []  # Between the costs of successive windows at one point.
        self._start_again()

    def watch(self, reading: Reading, states: Array | None, may_act: bool) -> Array | None:
        """Take in a sample and the estimated states. Returns the inputs to go back to, if any."""
        if self._waited is not None and not may_act:
            self._release()
        with suppress(SolveError):
            if (window := self._windows.take(reading, states)) is not None:
                # One sample cannot tell a plant at rest from a start-up. To take the better of the
                # two for the start would make a loss of what never could have lasted.
                if (other := self._windows.as_start_up(window, reading)) is not window:
                    window = max(window, other, key=lambda each: self._worth(each).cost)
                last, self._last = self._last or window, window
                if self._waited is None:
                    self._review(window, last, may_act and self._goes_back)
                else:
                    self._review_return(window, last)
        return None if self.best is None or self._waited is None else self.best.inputs

    def _start_again(self, window: Window | None = None) -> None:
        self.start = self.best = window
        self._stay = _LASTING
        self._release()

    def _release(self) -> None:
        self.message, self._loss, self._losing, self._breaking, self._stayed = "", 0.0, 0, 0, 0
        self._waited: int | None = None  # Windows since the plant was sent back.

    def _review(self, window: Window, last: Window, may_act: bool) -> None:
        now, before = self._worth(window), self._worth(last)
        # A start can also break a limit later, when that or a disturbance has changed.
        if self.start is None or self.best is None or (start := self._worth(self.start)).broken:
            self._start_again(None if now.broken else window)
            return
        gap, allowance = now.cost - start.cost, self._allowance(now, start)
        loss = gap - allowance
        # One sample says little of a noisy plant, so those that are like it count as the start too.
        is_alike = self._is_near(window, self.start) or self.start.samples < self._windows.length
        if (
            is_alike
            and abs(gap) < allowance
            and self.start.samples < _LASTING * self._windows.length
        ):
            self.start = self.best = self.start.joined(window)
        if loss > 0 and not self._losing and not self._is_allowed(self.start.inputs):
            self._start_again()
            return
        budget = _BUDGET * self.model.scales.cost
        self._loss = min(max(0.0, self._loss + loss), budget)
        self._losing = self._losing + 1 if loss > 0 else 0
        self._breaking = self._breaking + 1 if now.broken else 0
        if loss <= 0 and self._is_near(window, last):
            self._gaps = [*self._gaps, abs(now.cost - before.cost)][-MEMORY:]
            # Just beyond a cliff the first window still earns well, so the next must confirm it.
            best, is_safe = self._worth(self.best), not (now.broken or before.broken)
            if is_safe and (max(now.cost, before.cost) < best.cost or best.broken):
                self.best = last
        is_spent = self._loss >= budget and self._losing > 1
        faults = []
        if self._breaking >= 2 * _LASTING:
            faults.append(f"The limit on {listing(now.broken)} stays broken.")
        if is_spent or self._losing >= _LASTING:
            economics = self.model.process.economics
            faults.append(f"The measured {economics} stays worse than at the start, by {gap:.3g}.")
        self.message = " ".join(faults)
        if may_act and (is_spent or self._breaking >= 2 * _LASTING):
            if self._go_back_to([self.best, self.start], window):
                self.message += " The inputs go back to the best point that was safe."
            else:
                self.message += " No earlier point seems safe, as if the plant has changed."

    def _review_return(self, window: Window, last: Window) -> None:
        assert self.start is not None and self.best is not None and self._waited is not None
        now, before, start = map(self._worth, (window, last, self.start))
        loss, self._waited = now.cost - start.cost, self._waited + 1
        if loss <= self._allowance(now, start) and not now.broken:
            self._stayed += 1
            if self._stayed >= self._stay:
                self._stay *= 2
                self._release()
            return
        is_newly_broken = bool(set(now.broken) - set(before.broken))
        is_on_the_way = self._windows.length > 1 and (now.cost < before.cost - _NEGLIGIBLE * loss)
        # Move limits may make the way long.
        is_on_the_way |= self._distance(window, self.best) > _NEAR and (
            self._distance(window, self.best) < (1 - _NEGLIGIBLE) * self._distance(last, self.best)
        )
        if not is_newly_broken and (self._waited < self._patience or is_on_the_way):
            return
        if self._is_near(self.best, self.start) or not self._go_back_to([self.start], window):
            self._start_again(None if now.broken else window)
            self.message = "The plant has changed: what it earned at the start is out of reach."

    def _go_back_to(self, points: list[Window], present: Window) -> bool:
        """Take the first point that is not expected to be further beyond a limit than now."""
        allowed = self._worth(present).excess
        is_fooled = self._is_fooled(present)
        for point in points:
            inputs = np.clip(point.inputs, *self.layer.input_bounds())
            learned = self._expected(inputs, self._windows.disturbances) if self._expected else None
            residuals = present.residuals if learned is None else learned
            there = self._worth(replace(point, inputs=inputs, residuals=residuals))
            is_safe = is_fooled or all(there.excess[name] < allowed[name] for name in there.broken)
            if is_safe and not self._worth(point).broken and self._is_allowed(point.inputs):
                self.best, self._waited = point, 0
                return True
        return False

    def _is_fooled(self, present: Window) -> bool:
        """Whether a limit has long been broken, and the learner still expects it to hold here."""
        if self._expected is None or self._breaking < 2 * _LASTING:
            return False
        learned = self._expected(present.inputs, self._windows.disturbances)
        return learned is not None and not self._worth(replace(present, residuals=learned)).broken

    def _allowance(self, now: _Worth, start: _Worth) -> float:
        scatter = sum(self._gaps) / max(len(self._gaps), 1)
        spread = float(np.hypot(max(now.error, scatter), max(start.error, scatter)))
        return _NEGLIGIBLE * self.model.scales.cost + _DEVIATIONS * spread

    def _distance(self, window: Window, other: Window) -> float:
        return float(np.abs((window.inputs - other.inputs) / self.model.process.input_ranges).max())

    def _is_near(self, window: Window, other: Window) -> bool:
        return self._distance(window, other) < _NEAR

    def _worth(self, window: Window) -> _Worth:
        """Under the latest window's prices, and the limits and setpoints that are in force."""
        layer, model, process = self.layer, self.model, self.model.process
        conditions = model.corrected(window.inputs, self._windows.disturbances, window.residuals)
        if model.levels.movable:  # To drain a tank is no saving that lasts.
            conditions, rest = model.balanced(conditions)
        else:
            rest = model.rest(conditions, window.states)
        outputs = by_name(process.output_names, rest.signals)
        signals = by_name(process.input_names, conditions.inputs) | outputs
        signals = by_name(process.state_names, rest.states) | signals
        signals |= {state: outputs[n] for state, n in process.equations.output_of_state().items()}
        tracked = np.array([signals[name] for name in layer.tracking_weight])
        misses = tracked - np.clip(tracked, *layer.setpoint_term.sides_at(list(layer.stage_at)[-1]))
        room = layer.room_at(rest.limited).min(axis=0) / model.scales.limited
        excess, sizes = by_name(process.limits, -room), layer.signal_sizes()
        for (name, side), limit in layer.terminal_limit.items():
            beyond = (signals[name] - limit.value) / sizes[name] * (1 if side == "upper" else -1)
            excess[name] = max(beyond, excess.get(name, beyond))
        # A hold may be brief, and must not make the start be forgotten.
        lower, upper = rules_of(layer).bounds(freed=process.input_names)
        outside = np.maximum(lower - window.inputs, window.inputs - upper) / process.input_ranges
        noise = self._windows.standard_errors(window)
        return _Worth(
            rest.cost + float(values_of(layer.tracking_weight) @ misses**2),
            float(np.linalg.norm(rest.derivative("cost", "output_offsets")[0] * noise)),
            by_name(process.input_names, outside) | excess,
        )
