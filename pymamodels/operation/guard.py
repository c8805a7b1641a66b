"""The last check of every value that is written, whichever controller chose it."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from pymamodels.checks import Array
from pymamodels.loop.controller import Controller
from pymamodels.operation.limits import own_bounds
from pymamodels.operation.settings import Limits

_START_MOVE = 0.05  # Of an input's range.
_NEARLY = 0.9


class Guard:
    """The tighter of the controller's limits and the connection file's."""

    def __init__(self, controller: Controller, limits: Mapping[str, Limits]) -> None:
        self._controller, self.names = controller, controller.process.input_names
        self._given = [limits.get(name, Limits()) for name in self.names]
        self.refresh()

    def refresh(self) -> None:
        """Follow the controller's own limits, which a program or a checkpoint may have changed."""
        controller, process, given = self._controller, self._controller.process, self._given
        lower, upper = np.array(list(own_bounds(controller).values())).T
        # The controller keeps a bound that was tightened, and the way to it must stay open.
        self.lower = np.maximum(np.minimum(lower, process.input_lower), [g.lower for g in given])
        self.upper = np.minimum(np.maximum(upper, process.input_upper), [g.upper for g in given])
        self.move = np.minimum(controller.move_limits, [each.move for each in given])
        usual = np.where(np.isfinite(self.move), self.move, _START_MOVE * process.input_ranges)
        self.start_move = np.array(
            [each.start_move or move for each, move in zip(given, usual, strict=True)]
        )

    def planned_ramp(self, present: Array) -> Array | None:
        """The move limits of the ramp, wide enough to come within the bounds in one move."""
        if (self.start_move >= self.move).all():
            return None
        lower = np.maximum(self.lower, self._controller.input_lower)
        upper = np.minimum(self.upper, self._controller.input_upper)
        return np.asarray(np.fmax(self.start_move, np.maximum(lower - present, present - upper)))

    def is_ramping(self, advice: Array, present: Array) -> bool:
        """Whether the ramp holds `advice` back. A solver may stay a little inside a limit."""
        is_at_ramp = np.abs(advice - present) > _NEARLY * self.start_move
        return bool((is_at_ramp & (self.start_move < self.move)).any())

    def ramp(self, advice: Array, present: Array) -> Array:
        """The way from inputs that somebody else has set towards `advice`, without a bump."""
        return np.clip(advice, present - self.start_move, present + self.start_move)

    def limit(self, advice: Array, present: Array, single_precision: Sequence[bool]) -> Array:
        """The values nearest to `advice` that are allowed and that the nodes hold exactly."""
        lowest, highest = self._reach(present)
        target = np.clip(advice, lowest, highest)
        # Rounding to single precision can cross a limit: 1.2 becomes 1.2000000477.
        rounded = target.astype(np.float32)
        rounded = np.where(rounded > highest, np.nextafter(rounded, np.float32(-np.inf)), rounded)
        rounded = np.where(rounded < lowest, np.nextafter(rounded, np.float32(np.inf)), rounded)
        return np.where(single_precision, rounded, target)

    def objection(self, target: Array, present: Array, manual: Collection[str] = ()) -> str | None:
        """Why `target` must not be written over the `present` inputs, if it must not."""
        lowest, highest = self._reach(present)
        for at, name in enumerate(self.names):
            if name in manual:
                continue
            if not np.isfinite([present[at], target[at]]).all():
                return f"the present {name} is not known"
            if lowest[at] > highest[at]:
                return f"{name} = {present[at]:g} is more than one move outside its bounds"
            if not lowest[at] <= target[at] <= highest[at]:
                return f"{name} = {target[at]:g} is out of reach from the present {present[at]:g}"
        return None

    def _reach(self, present: Array) -> tuple[Array, Array]:
        return (
            np.maximum(self.lower, present - self.move),
            np.minimum(self.upper, present + self.move),
        )
