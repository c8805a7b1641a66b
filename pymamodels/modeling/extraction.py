"""Sort what the reader found into states, algebraic variables, parameters and limits."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from pymamodels.checks import check_mapping, listing, number
from pymamodels.errors import InputError
from pymamodels.modeling.corrections import in_terms_of_outputs
from pymamodels.modeling.equations import Equations
from pymamodels.modeling.families import Families, Family
from pymamodels.modeling.graph import is_changeable
from pymamodels.modeling.reader import Reader, Relation
from pymamodels.modeling.roles import Members, entries, members_of, resolve
from pymamodels.modeling.structure import check_structure
from pymamodels.modeling.timeline import find_timeline

Bounds = tuple[float, float]
UNBOUNDED: Bounds = (-math.inf, math.inf)


@dataclass(frozen=True)
class Roles:
    """The arguments of `Process` that name components."""

    inputs: Any
    outputs: Any
    economics: Any
    maximize: bool
    disturbances: Any
    parameters: Any
    constraints: Any
    limits: Any
    time: Any


class Extraction:
    """One pass over the user's model. `Process` keeps the results and drops this object."""

    def __init__(self, model: Any, roles: Roles) -> None:
        self.model = model
        members = (each for _, item in entries("inputs", roles.inputs) for each in members_of(item))
        self.timeline = find_timeline(model, roles.time, members)
        self.families = Families(model, self.timeline)
        self.role_of: dict[str, str] = {}
        self.inputs = self._claim("inputs", roles.inputs)
        self.disturbances = self._claim("disturbances", roles.disturbances)
        self.parameters = self._claim("parameters", roles.parameters)
        self.reader = Reader(model, self.families, held=self.role_of)
        self.graph = self.reader.graph
        self.outputs = self._expressions("outputs", roles.outputs)
        self.cost = self._cost(roles)
        self.relations = self._name_relations(roles.constraints)
        self._sort_unclaimed()
        self.limits: dict[str, Bounds] = {}
        self.input_bounds = {name: family.bounds for name, family in self.inputs.items()}
        self.equations = in_terms_of_outputs(self._assemble(self._find_limits(roles.limits)))
        check_structure(self.equations)

    def _resolve(self, role: str, given: Any) -> Members:
        return resolve(role, given, self.model, self.timeline)

    def _claim(self, role: str, given: Any) -> dict[str, Family]:
        claimed = {}
        for name, members in self._resolve(role, given).items():
            if not members[0].is_numeric_type() or not is_changeable(members[0]):
                raise InputError(
                    f"{role}: {name} cannot be set. Pass a Var, or a Param with mutable=True."
                )
            family = self.families.of(members[0])
            if family.name in self.role_of:
                other = self.role_of[family.name]
                raise InputError(f"{role}: {name} is already under {other}=. Give it one role.")
            self.role_of[family.name] = role
            claimed[name] = family
        return claimed

    def _expressions(self, role: str, given: Any) -> dict[str, int]:
        nodes = {}
        for name, members in self._resolve(role, given).items():
            if not members[0].is_numeric_type():
                raise InputError(f"{role}: {name} has no value. Pass a Var or an Expression.")
            nodes[name] = self.reader.expression(name, members)
        return nodes

    def _cost(self, roles: Roles) -> int:
        if roles.economics is None:
            return self.graph.constant(0)
        role = "profit" if roles.maximize else "cost"
        nodes = self._expressions(role, {role: roles.economics})
        if role not in nodes:
            raise InputError(
                f"{role}: got several values for each time ({listing(nodes)}). Pass their sum. "
                "If the index is time in a discrete-time model, pass that set as time=."
            )
        return self.graph.add("negation", nodes[role]) if roles.maximize else nodes[role]

    def _name_relations(self, constraints: Any) -> dict[str, Relation]:
        relations = dict(self.reader.relations)
        for name, members in self._resolve("constraints", constraints).items():
            own_name = self.timeline.locate(members[0])[0]
            if own_name not in relations or relations[own_name].is_equation:
                raise InputError(
                    f"constraints: {name} is not an active inequality of the model. Pass an "
                    "inequality Constraint, or limit a variable with limits=."
                )
            relations[name] = relations.pop(own_name)
        return relations

    def _sort_unclaimed(self) -> None:
        roots = [
            self.cost,
            *self.outputs.values(),
            *(each.node for each in self.relations.values()),
        ]
        used = {
            self.graph.nodes[node].detail for root in roots for node in self.graph.symbols(root)
        }
        self.states: dict[str, Family] = {}
        self.algebraics: dict[str, Family] = {}
        for name, family in self.families.items():
            if name in self.role_of or not {("value", name), ("rate", name)} & used:
                continue
            if family.is_given:
                self.parameters[name] = family
            elif not family.last.is_continuous():
                raise InputError(f"model: {name} is an integer variable. Fix it, or relax it.")
            else:
                (self.states if ("rate", name) in used else self.algebraics)[name] = family
        for name, family in self.inputs.items():
            if ("value", family.name) not in used:
                raise InputError(
                    f"inputs: {name} appears in no equation, output or economics. Remove it from "
                    "inputs=, or activate the constraints that use it."
                )
            if family.last.is_variable_type() and not family.last.is_continuous():
                raise InputError(f"inputs: {name} is an integer variable. Relax its domain.")

    def _symbols(self, families: Mapping[str, Family]) -> dict[str, int]:
        return {name: self.reader.value(family.name) for name, family in families.items()}

    def _find_limits(self, given: Any) -> dict[str, int]:
        """Fill `limits` and `input_bounds`, and return the node of each limited quantity."""
        paths = {name: each for name, each in self.relations.items() if not each.is_equation}
        nodes = self._symbols(self.states | self.algebraics) | self.outputs
        nodes |= {name: relation.node for name, relation in paths.items()}
        bounds = {self.reader.value(name): family.bounds for name, family in self.states.items()}
        measured = set(self.outputs.values())
        for name, family in self.algebraics.items():
            if nodes[name] in measured:
                bounds[nodes[name]] = family.bounds
        for relation in paths.values():
            lower, upper = bounds.get(relation.node, UNBOUNDED)
            bounds[relation.node] = (max(lower, relation.lower), min(upper, relation.upper))
        for name, pair in check_mapping("limits", given, [*self.inputs, *nodes]).items():
            if name in self.inputs:
                self.input_bounds[name] = _override(name, pair, self.input_bounds[name])
            else:
                bounds[nodes[name]] = _override(name, pair, bounds.get(nodes[name], UNBOUNDED))
        name_of = {node: name for name, node in nodes.items() if name not in paths}
        name_of = {node: name for name, node in nodes.items()} | name_of
        self.limits = {name_of[node]: pair for node, pair in bounds.items() if pair != UNBOUNDED}
        return {name: nodes[name] for name in self.limits}

    def _assemble(self, limited: dict[str, int]) -> Equations:
        constants = set(self._symbols(self.parameters).values())
        return Equations(
            graph=self.graph,
            kind=self.timeline.kind if self.states else "steady",
            inputs=self._symbols(self.inputs),
            disturbances=self._symbols(self.disturbances),
            parameters=self._symbols(self.parameters),
            states=self._symbols(self.states),
            rates={name: self.reader.rate(name) for name in self.states},
            algebraics=self._symbols(self.algebraics),
            residuals={
                name: relation.node
                for name, relation in self.relations.items()
                if relation.is_equation and not self.graph.symbols(relation.node) <= constants
            },
            outputs=self.outputs,
            corrected_outputs={name: self.graph.symbol(("output", name)) for name in self.outputs},
            cost=self.cost,
            limited=limited,
        )

    def initial_conditions(self) -> dict[str, float]:
        """The states' first values that the model gives by a constraint, such as x[0] == 1."""
        found = {}
        states = {self.reader.value(name): name for name in self.states}
        for residual in self.reader.initial_conditions:
            symbols = self.graph.symbols(residual)
            given = {node: self._family(node).value for node in symbols - set(states)}
            for symbol in symbols & set(states):
                formula = self.graph.solve_for(residual, symbol, given)
                if formula is not None and None not in given.values():
                    found[states[symbol]] = float(pyo.value(self.graph.build(formula, given)))
        return found

    def _family(self, symbol: int) -> Family:
        return self.families[self.graph.nodes[symbol].detail[1]]


def _override(name: str, pair: Any, bounds: Bounds) -> Bounds:
    """Replace the sides of `bounds` that `pair` gives."""
    setting = f"limits[{name!r}]"
    sides = list(pair) if isinstance(pair, Iterable) and not isinstance(pair, str) else []
    if len(sides) != 2:
        raise InputError(f"{setting}: got {pair!r}. Pass (lower, upper); None keeps a side.")
    lower, upper = (
        old if new is None else number(setting, new) for new, old in zip(sides, bounds, strict=True)
    )
    if not lower < upper:
        raise InputError(f"{setting}: {lower:g} is not below {upper:g}. Pass (lower, upper).")
    return lower, upper
