"""The limited quantities that follow from one sample's readings."""

import math
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from pymamodels.checks import Array, by_name
from pymamodels.errors import SolveError
from pymamodels.stages.running import dependence_of
from pymamodels.stages.sampled import SampledModel


class LimitedQuantities:
    """Computes them from the readings alone, so that no estimator can explain an excess away.

    A quantity that needs an unmeasured state is left out.

    Attributes:
        needs: For each of the others, the outputs that it follows from.
        skews: The samples by which the signals of each differ in age.
    """

    def __init__(self, model: SampledModel) -> None:
        self.model, process = model, model.process
        equations, self._output_of = process.equations, process.equations.output_of_state()
        delays = process.delays_in_samples(model.sample_time)
        drivers = {*equations.inputs.values(), *equations.disturbances.values()}
        self.needs: dict[str, list[str]] = {}
        self.skews: dict[str, int] = {}
        self._is_formula: dict[str, bool] = {}
        for name, node in equations.limited.items():
            symbols = equations.graph.symbols(node)
            needs = [n for n, each in equations.corrected_outputs.items() if each in symbols]
            if equations.unmeasured_in(node):
                felt = dependence_of(process).now(node)
                states = [state for state, each in equations.states.items() if each in felt]
                if not states or not self._output_of.keys() >= set(states):
                    continue
                needs, symbols = needs + [self._output_of[each] for each in states], symbols | felt
            ages = [delays.get(each, 0) for each in needs]
            ages += [0] * bool(symbols & (drivers | equations.decided))
            self.needs[name], self.skews[name] = needs, math.ceil(np.ptp(ages or [0]))
            given = {*drivers, *equations.parameters.values()}
            given |= set(equations.corrected_outputs.values())
            self._is_formula[name] = equations.graph.symbols(node) <= given

    def at(self, signals: Mapping[str, float], parameters: Array) -> dict[str, float]:
        """From the outputs, inputs and disturbances by name. What lacks a reading is NaN."""
        process, equations = self.model.process, self.model.process.equations
        named = equations.inputs | equations.disturbances | equations.corrected_outputs
        known = {node: signals.get(name, math.nan) for name, node in named.items()}
        known |= dict(zip(equations.parameters.values(), parameters.tolist(), strict=True))
        found, solved = dict.fromkeys(self.needs, math.nan), None
        for name, needs in self.needs.items():
            if any(math.isnan(signals.get(each, math.nan)) for each in needs):
                continue
            if self._is_formula[name]:
                found[name] = equations.graph.evaluate(equations.limited[name], known)
            else:
                solved = solved or by_name(process.limits, self._solve(signals, parameters))
                found[name] = solved[name]
        return found

    def _solve(self, signals: Mapping[str, float], parameters: Array) -> Array:
        """By the model's algebraic equations, at the states as they were read."""
        model, process = self.model, self.model.process

        def read(names: tuple[str, ...]) -> Array:
            return np.array([signals.get(name, math.nan) for name in names])

        states = read(tuple(self._output_of.get(name, "") for name in process.state_names))
        states = np.where(np.isnan(states), process.initial_states, states)
        given = {
            "inputs": read(process.input_names),
            "disturbances": read(process.disturbance_names),
            "parameters": parameters,
        }
        with suppress(SolveError):
            plain = model.observe(states, model.conditions(**given))
            offsets = np.nan_to_num(read(process.output_names) - plain.signals)
            return model.observe(states, model.conditions(**given, output_offsets=offsets)).limited
        return np.full(len(process.limits), math.nan)
