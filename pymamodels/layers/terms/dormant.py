"""Leave out the rows of limits that are far away, and bring them back when they are near."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymamodels.internals import stored_value
from pymamodels.layers.layer import Layer
from pymamodels.layers.terms.limits import as_state
from pymamodels.stages.sizing import trial_run

_MANY_CHECKS = 100  # With fewer, the rows cost less than it does to bring one back.
_FAR = 0.3  # As a share of a state's size in a trial run.
_ROWS = ("above_lower", "below_upper")


class DormantLimits:
    """The soft limits on states that a trial run stays far from, or that the model cannot cross.

    Their rows are inactive, and a slack without a row is fixed at zero.
    """

    def __init__(self, layer: Layer) -> None:
        self.layer, model, checks = layer, layer.sampled, layer.limit_term.checks
        self._states: dict[tuple[int, str], list[Any]] = {}
        if len(checks) < _MANY_CHECKS or not (samples := trial_run(model)):
            return
        names, seen = layer.process.state_names, np.array([each.states for each in samples])
        for name in (name for name in names if name in layer.process.limits):
            states = [as_state(check, name)[0] for check in checks if name in check.block.slack]
            if not states or any(state is None for state in states):
                continue
            place = names.index(name)
            for side, (sign, limit) in enumerate(
                zip((-1, 1), layer.process.limits[name], strict=True)
            ):
                is_far = (
                    sign * (limit - seen[:, place]) > _FAR * model.sizes.variables[name]
                ).all()
                if np.isfinite(limit) and (is_far or limit == model.domain.bounds[side, place]):
                    self._states[side, name] = states
                    self._switch(side, name, is_on=False)

    def wake(self) -> bool:
        """Bring back each limit that the solution breaks. Returns whether there was one."""
        layer, woken = self.layer, False
        for (side, name), states in self._states.items():
            if next(self._blocks(name)).component(_ROWS[side])[name].active:
                continue
            limit = (layer.lower_limit, layer.upper_limit)[side][name].value
            offset = layer.output_offset[name].value if name in layer.output_offset else 0.0
            values = map(stored_value, states)
            room = limit - max(values) - offset if side else min(values) + offset - limit
            if room < layer.back_off[name].value:
                self._switch(side, name, is_on=True)
                woken = True
        return woken

    def _switch(self, side: int, name: str, is_on: bool) -> None:
        for block in self._blocks(name):
            row = block.component(_ROWS[side])[name]
            (row.activate if is_on else row.deactivate)()
            rows = (block.component(each) for each in _ROWS)
            block.slack[name].fixed = not any(each[name].active for each in rows if name in each)

    def _blocks(self, name: str) -> Iterator[Any]:
        """Those that check this limit. Within a sample, only the limits that jump are checked."""
        return (check.block for check in self.layer.limit_term.checks if name in check.block.slack)
