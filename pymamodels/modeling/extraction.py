"""Sort what the reader found into states, algebraic variables, parameters and limits."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import pyomo.environ as pyo

from pymamodels.checks import listing
from pymamodels.errors import InputError
from pymamodels.modeling.corrections import in_terms_of_outputs
from pymamodels.modeling.equations import Equations
from pymamodels.modeling.families import Families, Family
from pymamodels.modeling.graph import is_changeable
from pymamodels.modeling.limits import UNBOUNDED, check_bounds, merge_limits
from pymamodels.modeling.problems import Problems
from pymamodels.modeling.reader import Reader
from pymamodels.modeling.reduction import with_independent_states
from pymamodels.modeling.roles import Members, entries, members_of, resolve
from pymamodels.modeling.statements import Relation
from pymamodels.modeling.structure import degrees_of_freedom, find_mismatch, structural_error
from pymamodels.modeling.symbols import Symbols
from pymamodels.modeling.timeline import find_timeline
from pymamodels.modeling.transitions import with_sample_states, without_false_states


@dataclass
class Roles:
    """The arguments of `Process` that say how to read the model."""

    inputs: Any
    outputs: Any
    economics: Any
    maximize: bool
    disturbances: Any
    parameters: Any
    constraints: Any
    limits: Any
    time: Any
    start: str | None

    def __post_init__(self) -> None:
        # The model may be read more than once.
        for role, given in vars(self).items():
            if isinstance(given, Iterator):
                setattr(self, role, list(given))

    def components(self) -> Iterator[tuple[str, Any]]:
        for role in ("inputs", "outputs", "disturbances", "parameters", "constraints"):
            yield role, getattr(self, role)
        role = "profit" if self.maximize else "cost"
        yield role, None if self.economics is None else {role: self.economics}


class Extraction:
    """One pass over the user's model. `Process` keeps the results and drops this object.

    Args:
        model: The block to read.
        roles: As the user named them.
        left_out: The names of constraints that are not to be read.

    Attributes:
        states: Every family that has a rate. `equations.states` are the independent ones.
        sources: A Pyomo object behind each output and the economics, for its units.
    """

    def __init__(self, model: Any, roles: Roles, left_out: Collection[str] = ()) -> None:
        self.roles, self.problems = roles, Problems()
        self._entries = {
            role: entries(role, given, model, self.problems) for role, given in roles.components()
        }
        self.timeline = find_timeline(model, roles.time, members_of(self._entries["inputs"]))
        self.families = Families(model, self.timeline)
        self.role_of: dict[str, str] = {}
        self.sources: dict[str, Any] = {}
        self.inputs, self.disturbances, self.parameters = (
            self._claim(role) for role in ("inputs", "disturbances", "parameters")
        )
        self._has_roles = not self.problems
        self.symbols = Symbols(self.families, held=self.role_of)
        self.symbols.metered = {
            self.timeline.locate(each)[0]
            for each in members_of(self._entries["outputs"])
            if each.is_named_expression_type() and each.parent_block() is not None
        }
        self.graph = self.symbols.graph
        self.reader = Reader(self.symbols, self.problems, left_out)

    def read(self) -> Self:
        """Fill `equations`, or raise an `InputError` that lists all that is wrong."""
        problems = self.problems
        self.reader.read()
        self.outputs = self._expressions("outputs")
        self.cost = self.graph.zero
        with problems.noted():
            self.cost = self._cost()
        for role in ("inputs", "outputs"):
            if self._has_roles and not self._entries[role]:
                problems.add(InputError(f"{role}: none were given. List at least one component."))
        self.relations = self._name_relations()
        self._link_given_derivatives()
        self._sort_unclaimed()
        self._check_inputs()
        self._check_parameters()
        equations = self._assemble(self.roles.limits)
        # An equation or an input that is missing would only be reported again, and less clearly.
        if self._has_roles and self.inputs and self.reader.is_whole:
            with problems.noted():
                equations = self._make_square(equations)
        if problems:
            self._note_missing_starts()
        problems.refuse()
        self.equations = in_terms_of_outputs(equations)
        return self

    def _note_missing_starts(self) -> None:
        """Where nothing could give a first value, that can be said before the start is solved."""
        families = self.families.values()
        others = (each.is_fixed_at_start for each in families if each.name not in self.states)
        if self.roles.start != "steady" and not self.reader.initial_conditions and not any(others):
            for name, family in self.states.items():
                if family.value is None:
                    self.problems.add(no_initial_value(name))

    def _resolve(self, role: str) -> Members:
        return resolve(role, self._entries[role], self.timeline, self.problems)

    def _claim(self, role: str) -> dict[str, Family]:
        claimed = {}
        for name, members in self._resolve(role).items():
            with self.problems.noted():
                if not members[0].is_numeric_type() or not is_changeable(members[0]):
                    raise InputError(
                        f"{role}: {name} cannot be set. Pass a Var, or a Param with mutable=True."
                    )
                family = self.families.of(members[0])
                if (other := self.role_of.get(family.name)) is not None:
                    raise InputError(f"{role}: {name} is already under {other}=. Give it one role.")
                self.role_of[family.name] = role
                claimed[name] = family
        return claimed

    def _expressions(self, role: str) -> dict[str, int]:
        nodes = {}
        for name, members in self._resolve(role).items():
            nodes[name], self.sources[name] = self.graph.symbol(("unread", name)), members[0]
            with self.problems.noted():
                if not members[0].is_numeric_type():
                    raise InputError(f"{role}: {name} has no value. Pass a Var or an Expression.")
                nodes[name] = self.reader.expression(name, members)
        return nodes

    def _cost(self) -> int:
        role, other = ("profit", "cost") if self.roles.maximize else ("cost", "profit")
        if not (nodes := self._expressions(role)):
            return self.graph.zero
        if role not in nodes:
            raise InputError(
                f"{role}: got several values for each time ({listing(nodes)}). Pass their sum. "
                "If the index is time in a discrete-time model, pass that set as time=."
            )
        if getattr(self.sources[role], "sense", None) == (
            pyo.minimize if self.roles.maximize else pyo.maximize
        ):
            raise InputError(f"{role}: this Objective has the other sense. Pass it as {other}=.")
        return self.graph.add("negation", nodes[role]) if self.roles.maximize else nodes[role]

    def _name_relations(self) -> dict[str, Relation]:
        relations = dict(self.reader.relations)
        for name, members in self._resolve("constraints").items():
            own = self.timeline.locate(members[0])[0]
            sides = [side for side in ("", ".lower", ".upper") if own + side in relations]
            if sides and not relations[own + sides[0]].is_equation:
                for side in sides:
                    relations[name + side] = relations.pop(own + side)
            elif own not in self.problems.sources:
                self._refuse(
                    f"constraints: {name} is not an active inequality of the model. Pass an "
                    "inequality Constraint, or limit a variable with limits=."
                )
        return relations

    def _refuse(self, message: str) -> None:
        self.problems.add(InputError(message))

    def _link_given_derivatives(self) -> None:
        """A derivative that is an input or is fixed drives its state. Fixed at zero within a
        balance, it is the usual way to ask for that balance's steady state instead.
        """
        symbols = self.symbols
        for name, state in self.families.state_of_derivative.items():
            if not symbols.is_set(name) or symbols.is_set(state) or state not in symbols.seen:
                continue
            if name in self.role_of or name not in symbols.seen or self.families[name].value:
                link = self.graph.difference(symbols.rate(state), symbols.value(name))
                self.relations[f"{name}.definition"] = Relation(link)
                symbols.seen.add(name)

    def _sort_unclaimed(self) -> None:
        roots = [self.cost, *self.outputs.values(), *(r.node for r in self.relations.values())]
        used = set().union(*map(self.symbols.keys, roots))
        self.states: dict[str, Family] = {}
        self.algebraics: dict[str, Family] = {}
        for name, family in self.families.items():
            if name in self.role_of or not {("value", name), ("rate", name)} & used:
                continue
            if family.is_given:
                self.parameters[name] = family
                continue
            if not family.last.is_continuous():
                self._refuse(f"model: {name} is an integer variable. Fix it, or relax it.")
            (self.states if ("rate", name) in used else self.algebraics)[name] = family

    def _check_inputs(self) -> None:
        for name, family in self.inputs.items():
            if family.name not in self.symbols.seen and self.reader.is_whole:
                self._refuse(
                    f"inputs: {name} appears in no equation, output or economics. Remove it from "
                    f"inputs=, or activate the constraints that use it.{self._time_hint()}"
                )
            if family.last.is_variable_type() and not family.last.is_continuous():
                self._refuse(f"inputs: {name} is an integer variable. Relax its domain.")

    def _check_parameters(self) -> None:
        for role in ("disturbances", "parameters"):
            for name, family in getattr(self, role).items():
                if family.value is None or not math.isfinite(family.value):
                    self._refuse(f"{role}: {name} has no initial value. Set it with initialize=.")
        steady = []
        for name, family in self.parameters.items():
            has_rate = family.name in self.families.state_of_derivative.values()
            if family.is_fixed_at_end and (has_rate or len(family.members) > 2):
                self._refuse(
                    f"model: {name} is fixed at the last time point only, which has no meaning "
                    "in a receding horizon. Unfix it, or fix it at every time."
                )
                self._has_roles = False
            elif family.changes_with_time:
                self._refuse(
                    f"model: {name} is fixed at values that change with time, which would be "
                    "wrong in a receding horizon. List it under disturbances=."
                )
            else:
                steady.append(family)
        variables = (self.inputs | self.states | self.algebraics).values()
        self.reader.check_rules(steady, [f for f in variables if not f.bounds_change_with_time])

    def _nodes(self, families: Mapping[str, Family]) -> dict[str, int]:
        return {name: self.symbols.value(family.name) for name, family in families.items()}

    def _find_limits(self, given: Any, inequalities: dict[str, Relation]) -> dict[str, int]:
        """Fill `limits` and `input_bounds`, and return the node of each limited quantity."""
        for family in (self.inputs | self.states | self.algebraics).values():
            with self.problems.noted():
                check_bounds(family, self.symbols, self.disturbances | self.inputs)
        measured = set(self.outputs.values())
        bounds = {
            self.symbols.value(family.name): family.bounds
            for group in (self.inputs, self.states, self.algebraics)
            for family in group.values()
            if group is not self.algebraics or self.symbols.value(family.name) in measured
        }
        for name, state in self.families.state_of_derivative.items():
            pair = self.families[name].bounds
            if pair != UNBOUNDED and state in self.states and not self.symbols.is_set(name):
                inequalities[name] = Relation(self.symbols.rate(state), *pair)
        variables = self._nodes(self.states | self.algebraics)
        nodes = {name: node for name, node in variables.items() if name not in self.outputs}
        nodes |= self.outputs | self._nodes(self.inputs)
        found = merge_limits(nodes, bounds, inequalities, self._named(given, nodes), self.problems)
        self.input_bounds = {name: found.pop(name, (0, UNBOUNDED))[1] for name in self.inputs}
        for name, (lower, upper) in self.input_bounds.items():
            if lower == upper:
                self._refuse(
                    f"inputs: the bounds of {name}, {lower:g} and {upper:g}, leave it no room. "
                    "Widen them, or fix it and remove it from inputs=."
                )
        self.limits = {name: pair for name, (_, pair) in found.items()}
        return {name: node for name, (node, _) in found.items()}

    def _named(self, limits: Any, nodes: Mapping[str, int]) -> Any:
        """`limits`, with names in place of the components among its keys."""
        if not isinstance(limits, Mapping):
            return limits
        name_of, named = {node: name for name, node in nodes.items()}, {}
        for key, pair in limits.items():
            if isinstance(key, str):
                named[key] = pair
                continue
            items = entries("limits", [key], problems=self.problems)
            for family in resolve("limits", items, self.timeline, self.problems):
                named[name_of.get(self.symbols.value(family), family)] = pair
        return named

    def _assemble(self, limits: Any) -> Equations:
        constants = set(self._nodes(self.parameters).values())
        relations = {}
        for name, relation in self.relations.items():
            if not self.graph.symbols(relation.node) <= constants:
                relations[name] = relation
            elif relation.is_equation:
                self._check_holds(name, relation.node)
        inequalities = {name: each for name, each in relations.items() if not each.is_equation}
        return Equations(
            graph=self.graph,
            kind=self.timeline.kind,
            inputs=self._nodes(self.inputs),
            disturbances=self._nodes(self.disturbances),
            parameters=self._nodes(self.parameters),
            states=self._nodes(self.states),
            rates={name: self.symbols.rate(name) for name in self.states},
            algebraics=self._nodes(self.algebraics),
            residuals={name: each.node for name, each in relations.items() if each.is_equation},
            outputs=self.outputs,
            corrected_outputs={name: self.graph.symbol(("output", name)) for name in self.outputs},
            cost=self.cost,
            limited=self._find_limits(limits, inequalities),
        )

    def _check_holds(self, name: str, residual: int) -> None:
        values = self.symbols.guesses(residual)
        gap = self.graph.evaluate(residual, values)
        if not abs(gap) <= 1e-6 * max([1.0, *map(abs, values.values())]):
            fixed = listing(sorted(family for _, family in self.symbols.keys(residual)))
            self._refuse(
                f"model: {name} is violated by {abs(gap):.3g}, and all that it holds is fixed "
                f"({fixed}). Unfix a variable, correct a value, or deactivate it."
            )

    def _make_square(self, equations: Equations) -> Equations:
        if equations.kind == "discrete":
            equations = without_false_states(equations)
        elif degrees_of_freedom(equations) >= 0:
            guesses = self.symbols.guesses(*equations.residuals.values())
            equations = with_independent_states(equations, guesses)
        if any(find_mismatch(equations)):
            raise structural_error(equations, self._hint(degrees_of_freedom(equations)))
        if equations.kind == "discrete":
            equations = with_sample_states(equations)
        return equations if equations.states else replace(equations, kind="steady")

    def _hint(self, freedom: int) -> str:
        """The usual slips behind a wrong count of degrees of freedom."""
        started = [name for name, each in self.algebraics.items() if each.is_fixed_at_start]
        if freedom > 0 and started:
            return f" Fixed at the first time point only: {listing(started)}."
        states = dict.fromkeys(self.families.state_of_derivative.values())
        held = [name for name in states if name in self.symbols.seen and self.symbols.is_set(name)]
        if freedom < 0 and held:
            return f" Fixed at every time, although it has a derivative: {listing(held)}."
        return self._time_hint()

    def _time_hint(self) -> str:
        is_indexed = any(each.last.parent_component().is_indexed() for each in self.inputs.values())
        is_possible = is_indexed and self.timeline.time is None
        return " If an index is time, pass its set as time=." if is_possible else ""


def no_initial_value(state: str) -> InputError:
    return InputError(
        f'states: {state} has no initial value. Set it with initialize=, or pass start="steady".'
    )
