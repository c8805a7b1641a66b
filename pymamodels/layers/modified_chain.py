"""A chain with its own modifiers at every step: Mirasierra (2020), equations 11 and 12."""

from dataclasses import replace
from typing import Any

import numpy as np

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


def felt_states(process: Process) -> tuple[str, ...]:
    """The states on which a sample's outcome depends: all but the registers that only wait."""
    equations, felt = process.equations, set(process.equations.rates)
    for name, line in equations.lines.items():
        if name not in equations.undelayed:
            felt.update(line.registers[-2 : None if line.share else -1])
    return tuple(name for name in process.state_names if name in felt)


class ModifiedChain(Chain):
    """A chain whose dynamics, outputs, limited quantities and cost get an affine correction.

    For each kind (`state`, `output`, `limit`, `cost`) it holds the parameters
    `<kind>_shift[step, name]` and `<kind>_slope[step, name, by]`, which start at zero. `by` names
    a state at the step's start or an input. With `slopes=False` it holds only the shifts.
    A late reading is corrected where it is taken, in the first register of its line.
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
        process, steps, equations = self.process, range(self.horizon), self.process.equations
        self._by = felt_states(process) + process.input_names
        taken = {equations.lines[name].registers[0] for name in equations.undelayed}
        self._names = modified_names(process)
        self._names["state"] = tuple(
            n for n in process.state_names if n in {*equations.rates, *taken}
        )
        for kind, names in self._names.items():
            self.add_component(f"{kind}_shift", settable(steps, names))
            if self.has_slopes:
                self.add_component(f"{kind}_slope", settable(steps, names, self._by))
        self._columns = np.isin(process.state_names + process.input_names, self._by)
        self._rows = {
            k: np.isin(all_, self._names[k]) for k, all_ in modified_names(process).items()
        }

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
        for kind, kept in self._rows.items():
            rows = slice(first, first := first + len(kept))
            assign(self.component(f"{kind}_shift"), shifts[:, rows][:, kept])
            if self.has_slopes:
                assign(
                    self.component(f"{kind}_slope"), slopes[:, rows][:, kept][..., self._columns]
                )

    def modifier_parameters(self) -> list[Any]:
        """All shifts and slopes."""
        parts = ("shift", "slope") if self.has_slopes else ("shift",)
        return [self.component(f"{kind}_{part}") for kind in self._names for part in parts]

    def _modified(self, kind: str, step: int, ports: Ports, plain: Named) -> dict[str, Any]:
        shift, slope = self.component(f"{kind}_shift"), self.component(f"{kind}_slope")
        point, by = {**ports.start, **ports.inputs}, self._by if self.has_slopes else ()
        return dict(plain) | {
            name: value + shift[step, name] + sum(slope[step, name, n] * point[n] for n in by)
            for name, value in plain.items()
            if name in self._names[kind]
        }
