"""`Chain`: stages in a row, each starting where the one before it ends."""

from typing import Any

from pymamodels.checks import count
from pymamodels.layers.horizon import Horizon
from pymamodels.layers.values import row_of
from pymamodels.stages.sampled import SampledModel


class Chain(Horizon):
    """A horizon with one scenario: `input[step, name]` and `stage[step]`, and no objective yet.

    Args:
        model: The process at its sample time.
        horizon: In samples.
        control_horizon: The number of free moves. The default is all.
        name: The block's name while it stands alone.
    """

    def __init__(
        self,
        model: SampledModel,
        horizon: int,
        control_horizon: int | None = None,
        name: str = "chain",
    ) -> None:
        check_length(model, "horizon", horizon)
        super().__init__(model, horizon, control_horizon, name)
        self.grow({step: step - 1 if step else None for step in range(horizon)})

    def inputs_at(self, step: int) -> dict[str, Any]:
        return row_of(self.input, self.decision(step), self.process.input_names)


def check_length(model: SampledModel, setting: str, stages: int) -> int:
    """Refuse a chain that would fill the memory, before any of it is built."""
    if isinstance(model, SampledModel):
        model.collocation.check_size(setting, count(setting, stages))
    return stages
