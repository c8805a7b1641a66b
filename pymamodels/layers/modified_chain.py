"""A chain with its own modifiers at every step: Mirasierra (2020), equations 11 and 12."""

from dataclasses import replace
from typing import Any

from pymamodels.checks import Array
from pymamodels.layers.chain import Chain
from pymamodels.layers.values import assign, settable
from pymamodels.modeling.process import Process
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.stage import Named, Ports


def modified_names(process: Process) -> dict[str, tuple[str, ...]]:
    """What can be modified, by kind, in the order of the rows of a modifier array."""
    return {
        "state": process.state_names,
        "output": process.output_names,
        "limit": tuple(process.limits),
        "cost": ("cost",),
    }


class ModifiedChain(Chain):
    """A chain whose dynamics, outputs, limited quantities and cost get an affine correction.

    For each kind (`state`, `output`, `limit`, `cost`) it holds the parameters
    `<kind>_shift[step, name]` and `<kind>_slope[step, name, by]`, which start at zero. `by` names
    a state at the step's start or an input. With `slopes=False` it holds only the shifts.
    """

    def __init__(
        self,
        model: SampledModel,
        steps: int,
        slopes: bool,
        name: str,
        control_horizon: int | None = None,
    ) -> None:
        # Pyomo refuses attributes until the block exists, and the chain builds its stages at once.
        self.__dict__["has_slopes"] = slopes
        super().__init__(model, steps, control_horizon, name)

    def add_settings(self) -> None:
        steps, by = range(self.horizon), self.process.state_names + self.process.input_names
        for kind, names in modified_names(self.process).items():
            self.add_component(f"{kind}_shift", settable(steps, names))
            if self.has_slopes:
                self.add_component(f"{kind}_slope", settable(steps, names, by))

    def ports(self, step: int, start: Named) -> Ports:
        ports = super().ports(step, start)
        return replace(
            ports,
            state_offsets=self._modified("state", step, ports, ports.state_offsets),
            output_offsets=self._modified("output", step, ports, ports.output_offsets),
        )

    def cost_at(self, step: int) -> Any:
        """The modified mean rate of cost in one step."""
        stage = self.stages[step]
        return self._modified("cost", step, stage.ports, {"cost": stage.cost})["cost"]

    def limit_modifier_at(self, node: int, name: str) -> Any:
        return self._modified("limit", node, self.stages[node].ports, {name: 0})[name]

    def add_modified_limits(self) -> Any:
        """Limit the modified quantities in every step. Returns their exact penalty."""
        return self.limit_term.add_all({})

    def set_modifiers(self, shifts: Array, slopes: Array) -> None:
        """Take `shifts[step, row]` and `slopes[step, row, by]`; see `modified_names` for rows."""
        first = 0
        for kind, names in modified_names(self.process).items():
            rows = slice(first, first := first + len(names))
            assign(self.component(f"{kind}_shift"), shifts[:, rows])
            if self.has_slopes:
                assign(self.component(f"{kind}_slope"), slopes[:, rows])

    def _modified(self, kind: str, step: int, ports: Ports, plain: Named) -> dict[str, Any]:
        shift, slope = self.component(f"{kind}_shift"), self.component(f"{kind}_slope")
        point = {**ports.start, **ports.inputs} if self.has_slopes else {}
        return {
            name: value
            + shift[step, name]
            + sum(slope[step, name, by] * member for by, member in point.items())
            for name, value in plain.items()
        }
