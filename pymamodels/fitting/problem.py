"""`FitProblem`: the Pyomo block that fits parameters to experiments."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import ScalarBlock

from pymamodels.checks import Array, by_name
from pymamodels.errors import SolveError
from pymamodels.fitting.experiments import Experiment
from pymamodels.layers.values import assign, settable, values_of
from pymamodels.stages.sampled import SampledModel
from pymamodels.stages.stage import InstantStage, Ports, SampleStage, Stage

VAGUE = 100.0
"""The prior deviation of each unknown, in its own sizes. It only places what no reading shows."""


class FitProblem(ScalarBlock):
    """Weighted least squares over a stage for each row of the experiments.

    The variables are `parameter[name]` and `initial_state[experiment, name]`. The parameters
    `weight[row, output]` multiply the errors, with the rows of all experiments in one run.
    """

    def __init__(
        self,
        model: SampledModel,
        experiments: Sequence[Experiment],
        names: Sequence[str],
        bounds: Mapping[str, tuple[float, float]],
    ) -> None:
        super().__init__(name="fit", concrete=True)
        self.sampled, self.experiments, process = model, experiments, model.process
        self.multipliers: Array = np.empty(0)
        self.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        self.places = [process.parameter_names.index(name) for name in names]
        self.parameter = pyo.Var(list(names), bounds=lambda _, name: bounds[name])
        self.lower, self.upper = np.array([bounds[name] for name in names], float).T
        self.initial_state = pyo.Var(range(len(experiments)), list(process.state_names))
        self.stage = pyo.Block(range(sum(map(len, experiments))))
        self.weight = settable(self.stage, process.output_names)
        self.stages: list[Stage] = []
        with PauseGC():
            errors = [e for number in range(len(experiments)) for e in self._add_stages(number)]
        self.misfit = pyo.Expression(expr=sum(each**2 for each in errors))
        self._add_prior()

    @property
    def sizes(self) -> Array:
        """Of the parameters, and then of each experiment's initial states."""
        guesses = np.abs(self.sampled.process.parameter_values[self.places])
        states = [self.sampled.sizes.variables[name] for _, name in self.initial_state]
        return np.append(np.where(guesses > 0, guesses, 1.0), states)

    def all_parameters(self) -> Array:
        """The process's parameters, with the present values of those that are fitted."""
        values = self.sampled.process.parameter_values.copy()
        values[self.places] = values_of(self.parameter)
        return values

    def starts(self) -> Array:
        """The initial states, with a row for each experiment."""
        return values_of(self.initial_state).reshape(len(self.experiments), -1)

    def outputs(self) -> Array:
        """The model's, with a row for each stage."""
        return np.array([values_of(stage.outputs) for stage in self.stages])

    def initialize(self, readings: Array) -> None:
        """Simulate one sample at a time from the states that were read, which no guess can lose."""
        model, process, stages = self.sampled, self.sampled.process, iter(self.stages)
        rows, parameters, starts = iter(readings), self.all_parameters(), []
        nodes = list(process.equations.outputs.values())
        read_as = [nodes.index(n) if n in nodes else -1 for n in process.equations.states.values()]
        for experiment in self.experiments:
            states = process.initial_states
            for row in range(len(experiment)):
                stage, conditions = next(stages), experiment.conditions(model, row, parameters)
                with suppress(SolveError):
                    states = states if row else model.initial_states(conditions)
                    response = (model.advance if row else model.observe)(states, conditions)
                    stage.load(response.variables.tolist())
                    states = response.states
                read = np.append(next(rows), np.nan)[read_as]
                states = np.where(np.isnan(read), states, read)
                starts += [] if row else [states]
        assign(self.initial_state, starts)

    def _add_stages(self, number: int) -> list[Any]:
        """Add one experiment. Returns its weighted errors."""
        model, experiment, process = self.sampled, self.experiments[number], self.sampled.process
        parameters = by_name(process.parameter_names, process.parameter_values) | dict(
            self.parameter.items()
        )
        start = {name: self.initial_state[number, name] for name in process.state_names}
        errors = []
        for row, readings in enumerate(np.nan_to_num(experiment.outputs).tolist()):
            block = self.stage[len(self.stages)]
            # As parameters, and not numbers, they leave all stages one shape for the solver.
            block.input = settable(process.input_names, value=experiment.inputs[row])
            block.disturbance = settable(
                process.disturbance_names, value=experiment.disturbances[row]
            )
            ports = Ports(
                dict(block.input.items()), dict(block.disturbance.items()), parameters, start
            )
            stage: Stage = (
                SampleStage(block, process, ports, model.sample_time, model.collocation)
                if row
                else InstantStage(block, process, ports)
            )
            self.stages.append(stage)
            self.scaling_factor.update(stage.scaling_factors(*model.sizes))
            pairs = zip(stage.outputs.items(), readings, strict=True)
            errors += [self.weight[block.index(), n] * (each - read) for (n, each), read in pairs]
            start = dict(stage.end)
        return errors

    def _add_prior(self) -> None:
        process, unknowns = (
            self.sampled.process,
            [*self.parameter.values(), *self.initial_state.values()],
        )
        guesses = process.parameter_values[self.places]
        assign(self.parameter, guesses.clip(self.lower, self.upper))
        guesses = np.append(guesses, np.tile(process.initial_states, len(self.experiments)))
        terms = list(zip(unknowns, guesses.tolist(), self.sizes.tolist(), strict=True))
        self.scaling_factor.update((each, 1 / size) for each, _, size in terms)
        prior = sum(((each - guess) / (VAGUE * size)) ** 2 for each, guess, size in terms)
        self.mean_weight = settable(value=1.0)
        self.objective = pyo.Objective(expr=self.mean_weight * (self.misfit + prior))
