"""Where a process starts: its initial conditions, and guesses that agree with its equations."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from pymamodels.checks import listing
from pymamodels.errors import InputError, SolveError
from pymamodels.modeling.conditions import Choice, InitialConditions
from pymamodels.modeling.extraction import Extraction, no_initial_value
from pymamodels.modeling.instant import solve_instant
from pymamodels.modeling.powers import outflows
from pymamodels.modeling.problems import Problems
from pymamodels.modeling.slopes import nearby
from pymamodels.modeling.structure import check_rank
from pymamodels.modeling.timeline import find_flowsheet

_DEFAULT_HOLDUP = 1.0
# Shares of a condition's terms. Between the two, a miss may come from numbers that were rounded.
_HOLDS, _CONTRADICTS = 1e-6, 1e-2


class Start:
    """The values of a process at its first time point.

    Args:
        found: What was read from the model.
        choice: "values", "steady", or None to follow the model's own initial conditions.

    Attributes:
        is_steady: Whether the process starts at its steady state. Then `values` are only guesses.
        values: By symbol: what the model gives, with the algebraic variables solved for.
        sizes: By symbol, the largest absolute value that it was seen to take.
        remarks: On the conditions that do not hold, though they are no reason to refuse.
    """

    def __init__(self, found: Extraction, choice: str | None) -> None:
        self.found, self.equations, self.graph = found, found.equations, found.graph
        self._is_flowsheet = find_flowsheet(found.timeline.model) is not None
        symbols, equations = found.symbols, found.equations
        groups = found.inputs, found.disturbances, found.parameters, found.states, found.algebraics
        families = {symbols.value(f.name): f for group in groups for f in group.values()}
        self._variables = [*equations.states.values(), *equations.algebraics.values()]
        self._rates = list(equations.rates.values())
        self.values = dict.fromkeys([*self._variables, *self._rates], 0.0)
        self.values |= {symbol: family.guess for symbol, family in families.items()}
        self.bounds = {symbol: family.bounds for symbol, family in families.items()}
        self._lacking = {symbol for symbol, family in families.items() if family.value is None}
        conditions = self._take_plain(self._conditions())
        for name, node in equations.inputs.items():
            self.values[node] = float(np.clip(self.values[node], *found.input_bounds[name]))
        self.is_steady = choice == "steady" or (choice is None and self._asks_for_rest(conditions))
        self.sizes = {symbol: abs(value) for symbol, value in self.values.items()}
        self._handed_over = dict(self.values)
        if self._is_flowsheet:
            self._survey_flowsheet(fills_holdups=choice is None)
        self.remarks: list[str] = []
        is_all_said = choice == "steady" or all(map(self._is_a_rate, conditions.values()))
        self._solve({} if self.is_steady and is_all_said else conditions)
        self._check_assumed_starts()
        self._drop_implied_floors()

    def _drop_implied_floors(self) -> None:
        """A flow k √h needs no floor at zero, and with one no plan could let its tank run dry."""
        inputs = {node: self.found.input_bounds[n] for n, node in self.equations.inputs.items()}
        signed = [symbol for symbol, (lower, _) in (self.bounds | inputs).items() if lower >= 0]
        for symbol in outflows(self.equations, self.values, signed) & self.bounds.keys():
            if (pair := self.bounds[symbol])[0] <= 0:
                self.bounds[symbol] = -math.inf, pair[1]

    def _check_assumed_starts(self) -> None:
        symbols = self.found.symbols
        for name, value in symbols.assumed_starts.items():
            start = self.values.get(symbols.value(name), value)
            # A condition that is missed may be one that the constant has pushed aside.
            if self.is_steady or self.remarks or not math.isclose(start, value, rel_tol=_HOLDS):
                raise InputError(
                    f"model: it uses the first value of {name} as a constant, but the process may "
                    f"not start at {value:g}. Fix {name} at the first time point, or use a Param."
                )

    def _is_a_rate(self, node: int) -> bool:
        operation, _, key = self.graph.nodes[node]
        return operation == "symbol" and key[0] == "rate"

    def _conditions(self) -> dict[str, int]:
        """What holds at the first point alone, with the numbers in it filled in."""
        found, graph, symbols = self.found, self.graph, self.found.symbols
        conditions = dict(found.reader.initial_conditions)
        for name, family in found.families.items():
            if family.is_fixed_at_start and family.value is not None:
                state = found.families.state_of_derivative.get(name)
                symbol = symbols.value(name) if state is None else symbols.rate(state)
                conditions[name] = graph.difference(symbol, graph.constant(family.value))
        usable = {}
        for name, residual in conditions.items():
            keys = {key for key in symbols.keys(residual) if graph.symbol(key) not in self.values}
            families = [found.families[family] for _, family in keys]
            if all(family.is_given and family.value is not None for family in families):
                numbers = {symbols.value(f.name): graph.constant(f.guess) for f in families}
                usable[name] = graph.substitute(residual, numbers)
        return usable

    def _take_plain(self, conditions: dict[str, int]) -> dict[str, int]:
        """Apply the conditions that give one variable its value. Returns those on variables."""
        settable = {*self._variables, *self._rates, *self.equations.inputs.values()}
        kept = {}
        for name, residual in conditions.items():
            symbols = self.graph.symbols(residual)
            if len(own := symbols & settable) == 1:
                symbol = next(iter(own))
                formula = self.graph.solve_for(residual, symbol, symbols - own)
                if formula is not None:
                    self.values[symbol] = self.graph.evaluate(formula, self.values)
                    self._lacking.discard(symbol)
                    residual = self._at_its_value(symbol)
            if len(own) != 1 or own - set(self.equations.inputs.values()):
                kept[name] = residual
        return kept

    def _at_its_value(self, symbol: int) -> int:
        return self.graph.difference(symbol, self.graph.constant(self.values[symbol]))

    def _asks_for_rest(self, conditions: dict[str, int]) -> bool:
        """IDAES's `fix_initial_conditions` does, and so do holdups that nobody has touched."""
        if not self._rates:
            return False
        if set(self._rates) <= set(conditions.values()):
            return True
        untouched = all(map(self._is_untouched, self.equations.states))
        return self._is_flowsheet and untouched and not conditions

    def _solve(self, conditions: dict[str, int]) -> None:
        states = self.equations.states
        plain = {name: self._at_its_value(node) for name, node in states.items()}
        guesses = self._dependent_values()
        if guesses or not set(conditions.values()) <= set(plain.values()):
            self._meet(conditions, guesses, plain)
        else:
            self._require_values(states)
            self._solve_plain(plain)
        self._note_sizes(self.values)

    def _solve_plain(self, plain: dict[str, int]) -> None:
        states = self.equations.states
        if self.equations.algebraics and (states or self._lacking):
            with suppress(SolveError):
                self.values = self._solution(plain)

    def _require_values(self, states: Iterable[str]) -> None:
        problems = Problems()
        for name in () if self.is_steady else states:
            node = self.equations.states[name]
            is_missing = node in self._lacking or not math.isfinite(self.values[node])
            if is_missing and name in self.found.states:
                problems.add(no_initial_value(name))
        problems.refuse()

    def _dependent_values(self) -> dict[str, list[str]]:
        """Tied states whose values say more than those of the independent ones, and which those
        are. A level that is measured says more than a controller's error that was left at 0.
        """
        equations, found = self.equations, {}
        for name, family in self.found.states.items():
            if name in equations.algebraics and family.value is not None and not self.is_steady:
                is_measured = equations.algebraics[name] in equations.outputs.values()
                found[name] = [
                    state
                    for state, node in equations.states.items()
                    if node in self._lacking or (is_measured and not self.values[node])
                ]
        return {name: blank for name, blank in found.items() if blank}

    def _meet(
        self, stated: dict[str, int], guesses: dict[str, list[str]], plain: dict[str, int]
    ) -> None:
        """Impose the conditions that are independent, and check the others."""
        equations, graph = self.equations, self.graph

        def precedence(name: str) -> tuple[bool, bool]:
            is_late = equations.has_rate(stated[name]) != self.is_steady
            return is_late, stated[name] not in plain.values()

        nodes = {name: stated[name] for name in sorted(stated, key=precedence)}
        blank = {f"the value of {name}": states for name, states in guesses.items()}
        for label, name in zip(blank, guesses, strict=True):
            value = graph.constant(self.found.states[name].guess)
            nodes[label] = graph.difference(equations.algebraics[name], value)
        conditions, results = InitialConditions(equations, nodes, self.values), []
        for choice in self._choices(conditions, plain, blank):
            imposed = {f"{name} at the start": nodes[name] for name in choice.conditions}
            self.is_steady &= set(self._rates) <= set(imposed.values())
            try:
                values = self._solution(imposed | {name: plain[name] for name in choice.states})
            except SolveError as error:
                failure = error
                continue
            results.append((self._broken(conditions, choice, values, stated), choice, values))
            if not results[-1][0]:
                break
        if results:
            broken, choice, self.values = min(results, key=lambda each: len(each[0]))
            self._require_values(choice.states)
            self._report(broken)
        elif not self.is_steady:
            raise InputError(
                f"model: its initial conditions ({listing(stated)}) could not be met. "
                f"{failure} Correct them, or give the variables better values."
            )

    def _choices(
        self, conditions: InitialConditions, plain: dict[str, int], blank: dict[str, list[str]]
    ) -> Iterator[Choice]:
        """As the slopes have it where the equations hold; then beside that, where none is zero by
        chance; or as the structure has it, if the equations have slopes at neither point.
        """
        values, last = self.values, None
        with suppress(SolveError):
            values = self._solution(plain)
        point = conditions.slopes.point(values)
        states = self.equations.states.values()
        sizes = [math.inf if s in self._lacking else abs(values[s]) or 1.0 for s in states]
        for tangents in filter(None, map(conditions.tangents, (point, nearby(point)))):
            if (choice := conditions.choose(tangents, np.array(sizes), blank)) != last:
                yield (last := choice)
        if last is None:
            yield conditions.choose(conditions.structure(), np.array(sizes), blank)

    def _broken(
        self,
        conditions: InitialConditions,
        choice: Choice,
        values: dict[int, float],
        stated: dict[str, int],
    ) -> dict[str, tuple[float, bool]]:
        """By how much each condition is missed, and whether the model contradicts itself there."""
        point = conditions.slopes.point(values)
        if set(stated) <= set(choice.conditions):
            return {}
        tangents = conditions.tangents(point) or conditions.structure(point)
        # A variable may jump just after the first point, if its equation leaves that point out.
        later = [row not in self.found.reader.holds_at_start for row in self.equations.residuals]
        rows = zip(conditions.names, tangents.weights[:, later], strict=True)
        may_jump = {name: row.any() for name, row in rows}
        is_lenient = self.is_steady or any(may_jump[name] for name in choice.conditions)
        return {
            name: (
                abs(self.graph.evaluate(stated[name], values)),
                miss > _CONTRADICTS and not is_lenient and not may_jump[name],
            )
            for name, miss in zip(conditions.names, tangents.misses, strict=True)
            if name in stated and name not in choice.conditions and not miss <= _HOLDS
        }

    def _report(self, broken: dict[str, tuple[float, bool]]) -> None:
        problems = Problems()
        for name, (gap, contradicts) in broken.items():
            message = (
                f"model: the initial condition on {name} does not hold. The equations and the "
                f"other conditions settle the start, and miss it by {gap:.3g}. Correct or remove "
                "one of them."
            )
            self.remarks.append(message)
            if contradicts:
                problems.add(InputError(message))
        problems.refuse()

    def _survey_flowsheet(self, fills_holdups: bool) -> None:
        """IDAES's default values say nothing, so sizes and guesses come from the steady state."""
        try:
            rest = self._at_rest()
        except SolveError:
            return
        if self._rates and self.equations.states.keys() != self.found.states.keys():
            check_rank(self.equations, rest)
        self._note_sizes(rest)
        kept = {
            node: self.values[node]
            for name, node in self.equations.states.items()
            if not self.is_steady and not (fills_holdups and self._is_untouched(name))
        }
        self.values = rest | kept

    def _is_untouched(self, state: str) -> bool:
        family = self.found.states.get(state)
        return family is not None and family.value == _DEFAULT_HOLDUP and not family.first.fixed

    def _at_rest(self) -> dict[int, float]:
        graph = self.graph
        rates = {node for node in self.values if graph.nodes[node].detail[0] == "rate"}
        zeros = dict.fromkeys(rates, graph.zero)
        still = {name: graph.substitute(n, zeros) for name, n in self.equations.residuals.items()}
        residuals = {name: node for name, node in still.items() if node != graph.zero}
        unknowns = [node for node in self._variables if node not in rates]
        values = self.values | dict.fromkeys(rates, 0.0)
        return solve_instant(graph, residuals, unknowns, values, self.bounds, trusts_values=False)

    def _note_sizes(self, values: dict[int, float]) -> None:
        self.sizes = {symbol: max(size, abs(values[symbol])) for symbol, size in self.sizes.items()}

    def _solution(self, conditions: dict[str, int]) -> dict[int, float]:
        residuals = self.equations.residuals | {f"({name})": n for name, n in conditions.items()}
        unknowns = self._variables + self._rates
        return solve_instant(
            self.graph, residuals, unknowns, self.values, self.bounds, handed_over=self._handed_over
        )
