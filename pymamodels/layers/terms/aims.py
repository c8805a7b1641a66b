"""What the setpoints and the terminal terms read, which tells a level from a total."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo

from pymamodels.layers.terms.settings import Terms
from pymamodels.modeling.process import Process


def aims_of(process: Process, terms: Terms) -> list[int]:
    """Their nodes, for `SampledModel`. What is wrong with the terms is left to the layer to say."""
    end = _End(process)
    for setting in ("setpoints", "terminal_limits"):
        if isinstance(given := terms.get(setting), Mapping):
            end.read += [name for name in given if name in end.names]
    if callable(function := terms.get("terminal_cost")):
        with suppress(Exception):
            function(end)
    return [process.source.node("terminal_cost", key) for key in end.read]


class _End(Mapping[Any, Any]):
    """Stands in for the signals at a horizon's end, and notes which are asked for."""

    def __init__(self, process: Process) -> None:
        own = process.without_delays()
        self.names = own.input_names + own.state_names + own.output_names
        self.read: list[Any] = []

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str) or key in self.names:
            self.read.append(key)
        (variable := pyo.Var(initialize=1.0)).construct()
        return variable

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(self.names))

    def __len__(self) -> int:
        return len(set(self.names))
