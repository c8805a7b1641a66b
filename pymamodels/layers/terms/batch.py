"""A horizon that shrinks to the end of a batch, without a change to its structure."""

from typing import Any

import numpy as np

from pymamodels.layers.staged import StagedBlock
from pymamodels.layers.values import assign, settable
from pymamodels.stages.stage import Named


class BatchEnd:
    """Adds the parameters `in_batch[step]` and `ends_batch[step]`, which are 1 or 0.

    A stage beyond the end starts from the present states, so nothing in the batch depends on it.

    Attributes:
        samples_left: Within the horizon.
    """

    def __init__(self, layer: StagedBlock, horizon: int) -> None:
        self.layer, self.horizon, self.samples_left = layer, horizon, horizon
        layer.in_batch = settable(range(horizon), value=1.0)
        layer.ends_batch = settable(range(horizon), value=np.arange(horizon) == horizon - 1)

    def start_of(self, step: int, end: Named) -> dict[str, Any]:
        """Where a stage starts, given the `end` of the one before it."""
        counts, now = self.layer.in_batch[step], self.layer.initial_state
        return {name: counts * state + (1 - counts) * now[name] for name, state in end.items()}

    def set_samples_left(self, samples: int) -> None:
        """With more samples than the horizon has, the terminal terms do not apply yet."""
        steps, self.samples_left = np.arange(self.horizon), min(samples, self.horizon)
        assign(self.layer.in_batch, steps < samples)
        assign(self.layer.ends_batch, steps == samples - 1)
