"""`Source`: the way back from the user's own components to a process's names and equations."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.numvalue import NumericValue
from pyomo.util.slices import slice_component_along_sets

from pymamodels.checks import Array, check_mapping, check_names, listing, per_name
from pymamodels.errors import InputError
from pymamodels.modeling.corrections import in_terms_of_outputs
from pymamodels.modeling.extraction import Extraction
from pymamodels.modeling.roles import entries, resolve
from pymamodels.modeling.timeline import Timeline
from pymamodels.schedules import Schedules


class Source:
    """The user's model, as far as it is needed to address a process by that model's components.

    Attributes:
        block: The block that was read. A pickled copy finds it from the first component it gets.
    """

    def __init__(self, found: Extraction) -> None:
        self.equations = equations = found.equations
        self.block, self._sets = found.timeline.model, found.timeline.sets
        self._paths = [str(pyo.ComponentUID(each)) for each in self._sets]
        self._path = str(pyo.ComponentUID(self.block))
        self._state_of = dict(found.families.state_of_derivative)
        self._members = {name: family.last for name, family in found.families.items()}
        self._rows = {name: each.node for name, each in found.reader.relations.items()}
        roles = equations.inputs | equations.disturbances | equations.parameters
        variables = equations.states | equations.algebraics
        self._symbols = {*roles.values(), *variables.values(), *equations.rates.values()}
        limits = {n: each.node for n, each in found.relations.items() if n in equations.limited}
        self._names = [*(roles | found.outputs).items(), *variables.items(), *limits.items()]
        self._marks = found.symbols.marks
        self._corrected: dict[int, int] = {}

    def __getstate__(self) -> dict[str, Any]:
        # A model's rules seldom pickle.
        return vars(self) | {"block": None, "_sets": [], "_members": {}}

    def named(self, setting: str, given: Any, known: Collection[str] = ()) -> Any:
        """`given`, with names in place of the components that are its keys or its items.

        A component may have several names, as a state and as an output. One in `known` goes first.
        """
        if isinstance(given, Mapping):
            if not any(map(_is_component, given)):
                return given
            pairs = ((self.named(setting, [key], known), value) for key, value in given.items())
            return {name: value for names, value in pairs for name in names}
        if _is_component(given):
            return self._names_of(setting, given, known)
        if isinstance(given, list | tuple | set | ComponentSet) and any(map(_is_component, given)):
            groups = (self.named(setting, each, known) for each in given)
            return [name for each in groups for name in (each if type(each) is list else [each])]
        return given

    def mapping(self, setting: str, given: Any, known: Collection[str]) -> dict[str, Any]:
        """`check_mapping`, for keys that may be components."""
        return check_mapping(setting, self.named(setting, given, known), known)

    def per_name(self, setting: str, given: Any, names: Sequence[str], usual: Any) -> Array:
        """`per_name`, for keys that may be components."""
        return per_name(setting, self.named(setting, given, names), names, usual)

    def schedules(
        self, setting: str, given: Any, names: Sequence[str], sample_time: float
    ) -> Schedules:
        """`Schedules`, for keys that may be components."""
        return Schedules(setting, self.named(setting, given, names), names, sample_time)

    def node(self, setting: str, given: Any) -> int:
        """The node of one quantity, given as a component or by name. Like the economics and the
        limits, it reads the corrected outputs wherever it can.
        """
        equations = self.equations
        if isinstance(given, str):
            nodes = equations.limited | dict(self._names[::-1]) | equations.corrected_outputs
            check_names(setting, [given], nodes)
            if given in equations.limited | equations.corrected_outputs:
                return (equations.limited | equations.corrected_outputs)[given]
            node = nodes[given]
        else:
            families = self._families(setting, given)
            if len(families) > 1:
                raise InputError(
                    f"{setting}: got several values for each time ({listing(families)}). Pass a "
                    "slice that leaves only time open, such as model.c[:, 'A']."
                )
            node = self._read(setting, *families.popitem())
        if node not in self._corrected:
            alone = replace(equations, cost=node, limited={})
            self._corrected[node] = in_terms_of_outputs(alone).cost
        return self._corrected[node]

    @cached_property
    def corrected_states(self) -> dict[str, int]:
        """The node of each state that follows from the corrected outputs."""
        states = self.equations.states
        found = in_terms_of_outputs(replace(self.equations, limited=states)).limited
        return {name: node for name, node in found.items() if node != states[name]}

    def moves_with_time(self, variable: Any) -> bool:
        """Whether a variable of `block` is an input or an unknown, though it may be fixed there."""
        equations = self.equations
        symbol = self._symbol(self._timeline(variable).locate(variable)[0])
        return symbol in self._symbols and symbol not in equations.parameters.values()

    def series_keys(self) -> dict[Any, int]:
        """The node of each input, disturbance and unknown, by the `ComponentUID` of its slice."""
        if not self._members:
            raise InputError(
                "process: it was unpickled, and has lost its model. Make the Process here."
            )
        timeline, keys = Timeline(self.block, self._sets), {}
        changing = self._symbols - set(self.equations.parameters.values())
        for name, member in self._members.items():
            if (node := self._symbol(name)) in changing and timeline.locate(member)[1] is not None:
                keys[pyo.ComponentUID(slice_component_along_sets(member, self._sets))] = node
        return keys

    def time_points(self) -> list[Any]:
        """The points of the model's time set as it stands."""
        return list(self._sets[0]) if self._sets else []

    def _timeline(self, member: Any) -> Timeline:
        """A fresh one, since the user may have discretized the model since it was read."""
        if self.block is None and (root := member.model()) is not None:
            self.block = root.find_component(self._path) or root
            self._sets = [root.find_component(path) for path in self._paths]
        return Timeline(self.block, self._sets)

    def _families(self, setting: str, given: Any) -> dict[str, list[Any]]:
        ((_, item),) = entries(setting, [given])
        if not item.is_component_type():
            return {str(item): [item]}
        first = next(iter(item.values()), item) if item.is_indexed() else item
        timeline = self._timeline(first if hasattr(first, "model") else item)
        return resolve(setting, [(None, item)], timeline)

    def _names_of(self, setting: str, given: Any, known: Collection[str]) -> list[str]:
        names = []
        for family, members in self._families(setting, given).items():
            if getattr(members[0], "ctype", None) is pyo.Constraint:
                node = self._rows.get(family)
            else:
                node = self._read(setting, family, members)
            aliases = [name for name, each in self._names if each == node] or [family]
            names.append(next((name for name in aliases if name in known), aliases[0]))
        return names

    def _read(self, setting: str, family: str, members: list[Any]) -> int:
        if not members[0].is_numeric_type():
            raise InputError(f"{setting}: {family} has no value. Pass a Var or an Expression.")
        graph, points = self.equations.graph, set()

        def place(leaf: Any) -> int:
            name, point = self._locate(setting, leaf)
            points.add(point)
            return self._leaf(setting, name, leaf)

        def mark(named: Any, node: int) -> int:
            is_own = self._marks and named.is_component_type() and named.parent_block() is not None
            name = self._timeline(named).locate(named)[0] if is_own else ""
            return graph.marked(node, name) if name in self._marks else node

        nodes = set()
        for member in [members[0], members[len(members) // 2], members[-1]]:
            points.clear()
            nodes.add(graph.read(member, place, mark))
            if len(nodes) > 1 or len(points - {None}) > 1:
                raise InputError(
                    f"{setting}: {family} depends on time explicitly, or on several time points. "
                    "Take its parts one by one, each at its own step."
                )
        return nodes.pop()

    def _locate(self, setting: str, leaf: Any) -> tuple[str, Any]:
        timeline = self._timeline(leaf)
        if leaf.model() is not self.block.model():
            raise InputError(
                f"{setting}: {leaf.name} is not part of the model that this process was made "
                "from. Pass that model's own component."
            )
        return timeline.locate(leaf)

    def _symbol(self, family: str) -> int:
        value = self.equations.graph.symbol(("value", family))
        if value in self._symbols or family not in self._state_of:
            return value
        return self.equations.graph.symbol(("rate", self._state_of[family]))

    def _leaf(self, setting: str, family: str, leaf: Any) -> int:
        graph, symbol = self.equations.graph, self._symbol(family)
        if symbol in self._symbols:
            return symbol
        if not leaf.is_variable_type() or leaf.fixed:
            return graph.constant(pyo.value(leaf))
        if family in self._state_of and self._symbol(self._state_of[family]) in self._symbols:
            return graph.zero  # The equations hold its variable constant.
        raise InputError(
            f"{setting}: no active equation of the model determines {family}. Add one, and make "
            "the Process again."
        )


def _is_component(given: Any) -> bool:
    return isinstance(given, IndexedComponent_slice | NumericValue) or hasattr(given, "ctype")
