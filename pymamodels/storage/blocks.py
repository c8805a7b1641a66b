"""What changes in a Pyomo block between solves: the warm start, parameters and activation."""

from collections.abc import Callable, Iterator
from typing import Any

import pyomo.environ as pyo

_PLAIN = int | float | None
_SWITCHED = (pyo.Constraint, pyo.Objective)


class BlockValues:
    """A block's components by name, each as the list of its members."""

    def __init__(self, block: Any) -> None:
        self.variables: dict[str, list[Any]] = {}
        self.parameters: dict[str, list[Any]] = {}
        self.switched: dict[str, list[Any]] = {}
        for name, component in _components(block, ""):
            if component.ctype is pyo.Var:
                self.variables[name] = list(component.values())
            elif component.ctype is pyo.Param and component.mutable:
                self.parameters[name] = list(component.values())
            elif component.ctype in _SWITCHED:
                self.switched[name] = list(component.values())

    def read(self) -> dict[str, Any]:
        """The values, as lists by component name."""
        inactive = {
            name: [at for at, member in enumerate(members) if not member.active]
            for name, members in self.switched.items()
        }
        return {
            "variables": {name: _columns(members) for name, members in self.variables.items()},
            "parameters": {
                name: [member(exception=False) for member in members]
                for name, members in self.parameters.items()
            },
            "inactive": {name: places for name, places in inactive.items() if places},
        }

    def difference(self, saved: dict[str, Any]) -> str | None:
        """The name of a component that `saved` lacks, adds or holds with another size."""
        sizes = {name: len(each) for name, each in (self.variables | self.parameters).items()}
        stored = {name: len(columns["values"]) for name, columns in saved["variables"].items()}
        stored |= {name: len(values) for name, values in saved["parameters"].items()}
        return next((name for name in sizes | stored if sizes.get(name) != stored.get(name)), None)

    def loader(self, saved: dict[str, Any]) -> Callable[[], None]:
        """Pair `saved` with the members, and return the function that puts it into the block."""
        variables = [
            (*row, at in columns["fixed"])
            for name, columns in saved["variables"].items()
            for at, row in enumerate(zip(self.variables[name], *_spread(columns), strict=True))
        ]
        parameters = [
            pair
            for name, values in saved["parameters"].items()
            for pair in zip(self.parameters[name], values, strict=True)
        ]
        switches = [
            (member, at not in saved["inactive"].get(name, ()))
            for name, members in self.switched.items()
            for at, member in enumerate(members)
        ]

        def load() -> None:
            for row in variables:
                _set_variable(*row)
            for parameter, value in parameters:
                if value is not None:
                    parameter.set_value(value)
            for member, active in switches:
                if member.active != active:
                    (member.activate if active else member.deactivate)()

        return load


def _components(block: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    # Pyomo's own qualified names take longer to make than all the values take to read.
    for component in block.component_objects(descend_into=False):
        name = prefix + component.local_name
        if component.ctype is not pyo.Block:
            yield name, component
            continue
        for index, member in component.items():
            yield from _components(member, f"{name}." if index is None else f"{name}[{index}].")


def _columns(variables: list[Any]) -> dict[str, Any]:
    # The public `lower` and `upper` would merge the domain in, and are several times slower.
    return {
        "values": [variable.value for variable in variables],
        "lower": _bounds([variable._lb for variable in variables]),
        "upper": _bounds([variable._ub for variable in variables]),
        "fixed": [at for at, variable in enumerate(variables) if variable.fixed],
    }


def _bounds(bounds: list[Any]) -> Any:
    """One value where all agree. A bound that is an expression follows its parameters."""
    plain = [bound if isinstance(bound, _PLAIN) else "expression" for bound in bounds]
    return plain[0] if len(set(plain)) == 1 else plain


def _spread(columns: dict[str, Any]) -> list[list[Any]]:
    size = len(columns["values"])
    given = (columns[key] for key in ("values", "lower", "upper"))
    return [each if isinstance(each, list) else [each] * size for each in given]


def _set_variable(variable: Any, value: Any, lower: Any, upper: Any, fixed: bool) -> None:
    variable.set_value(value, skip_validation=True)
    variable.fixed = fixed
    if isinstance(lower, _PLAIN):
        variable.setlb(lower)
    if isinstance(upper, _PLAIN):
        variable.setub(upper)
