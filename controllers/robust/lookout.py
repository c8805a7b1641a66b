"""Notice when warm starts may have led a plan into a poor local minimum."""

import math

# A share of the plan's cost, or of one cost scale for each sample if that is more.
_RISE = 0.05
_PAUSE = 5  # A look takes about as long as so many warm steps.
_SINKING = 5  # Horizons. The ceiling sinks slowly, so that noise does not pass it again and again.


class Lookout:
    """Asks for a look elsewhere when the plan's cost has risen well above its recent values.

    A warm start follows one minimum from step to step, however much better another has become.
    """

    remembered = ("is_due", "_ceiling", "_pause")

    def __init__(self, horizon: int) -> None:
        self.is_due, self._horizon = False, horizon
        self._ceiling, self._pause = math.inf, 0

    def note(self, cost: float) -> None:
        """Take in the objective of a step, in cost scales."""
        if not math.isfinite(cost):
            return
        ceiling = cost + _RISE * max(abs(cost), self._horizon)
        if self.is_due or math.isinf(self._ceiling):
            self._ceiling, self._pause = ceiling, _PAUSE
        self._ceiling += min(ceiling - self._ceiling, 0.0) / (_SINKING * self._horizon)
        self._pause = max(self._pause - 1, 0)
        self.is_due = cost > self._ceiling and not self._pause
