"""Where a process starts: its initial conditions, and guesses that agree with its equations."""

import math
from contextlib import suppress

import numpy as np
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from pymamodels.checks import listing
from pymamodels.errors import InputError, SolveError
from pymamodels.modeling.extraction import Extraction
from pymamodels.modeling.instant import solve_instant
from pymamodels.modeling.structure import check_rank, incidence
from pymamodels.modeling.timeline import find_flowsheet

_DEFAULT_HOLDUP = 1.0


class Start:
    """The values of a process at its first time point.

    Args:
        found: What was read from the model.
        choice: "values", "steady", or None to follow the model's own initial conditions.

    Attributes:
        is_steady: Whether the process starts at its steady state. Then `values` are only guesses.
        values: By symbol: what the model gives, with the algebraic variables solved for.
        sizes: By symbol, the largest absolute value that it was seen to take.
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
        if self._is_flowsheet:
            self._survey_flowsheet(fills_holdups=choice is None)
        self._solve({} if self.is_steady else conditions)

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
            if own - set(self.equations.inputs.values()):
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
        chosen = self._choose(conditions, plain) if conditions else plain
        if not self.is_steady:
            for name, node in states.items():
                is_missing = node in self._lacking or not math.isfinite(self.values[node])
                if is_missing and name in self.found.states and plain[name] in chosen.values():
                    raise InputError(
                        f"states: {name} has no initial value. Set it with initialize=, or pass "
                        'start="steady".'
                    )
        if set(chosen.values()) != set(plain.values()):
            try:
                self.values = self._solution(chosen)
            except SolveError as error:
                raise InputError(
                    f"model: its initial conditions ({listing(conditions)}) could not be met. "
                    f"{error} Correct them, or give the variables better values."
                ) from None
        elif self.equations.algebraics and (states or self._lacking):
            with suppress(SolveError):
                self.values = self._solution(plain)
        self._note_sizes(self.values)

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
        return solve_instant(graph, residuals, unknowns, values, self.bounds)

    def _note_sizes(self, values: dict[int, float]) -> None:
        self.sizes = {symbol: max(size, abs(values[symbol])) for symbol, size in self.sizes.items()}

    def _choose(self, conditions: dict[str, int], plain: dict[str, int]) -> dict[str, int]:
        """One condition for each state: the model's own as far as they go, then plain values."""
        rows = [*self.equations.residuals.items(), *conditions.items(), *plain.items()]
        count = len(self.equations.residuals)
        # Of conditions that say the same, one on a state is the cheapest to meet.
        costs = [1.0] * count + [1e3 + (node not in plain.values()) for node in conditions.values()]
        costs += [1e6 + (node in self._lacking) for node in self.equations.states.values()]
        matrix = incidence(self.graph, [node for _, node in rows], self._variables + self._rates)
        matrix.data = np.array(costs)[matrix.row]
        matched = min_weight_full_bipartite_matching(matrix.tocsr())[0]
        return {f"{rows[row][0]} at the start": rows[row][1] for row in matched if row >= count}

    def _solution(self, conditions: dict[str, int]) -> dict[int, float]:
        residuals = self.equations.residuals | {f"({name})": n for name, n in conditions.items()}
        unknowns = self._variables + self._rates
        return solve_instant(self.graph, residuals, unknowns, self.values, self.bounds)
