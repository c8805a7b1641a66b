"""`Simulator`: a process that plays the plant."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from pymamodels.checks import (
    Array,
    PerName,
    by_name,
    check_function,
    check_mapping,
    count,
    finite,
    fraction,
    listing,
)
from pymamodels.errors import InputError
from pymamodels.modeling.process import Process, check_process
from pymamodels.plant.transport import Transport
from pymamodels.schedules import Schedule
from pymamodels.stages.collocation import Collocation
from pymamodels.stages.integrator import integrate
from pymamodels.stages.numeric import Conditions, Response
from pymamodels.stages.sampled import DEFAULT_SOLVER, SampledModel

Sensor: TypeAlias = Callable[[np.random.Generator, dict[str, float]], Mapping[str, float]]
"""Turns the true outputs into the measured ones."""


class Simulator:
    """A simulated plant: a stage block that is solved one sample at a time.

    Args:
        process: The plant's equations.
        sample_time: In the model's unit of time. Optional unless the model is continuous.
        noise: The standard deviation of Gaussian noise on the outputs, as one number or by name.
            Or a function `(generator, true_outputs)` that returns the measured outputs.
        seed: Seeds the noise.
        parameters: Schedules by name: a constant, a value per sample, {time: value from then on}
            or a function of time. The controller is not told of them.
        disturbances: Schedules of the measured disturbances and prices.
        start: Values by name. Inputs start the plant at their steady state; states replace single
            initial values.
        tolerance: The relative error allowed on each element of the collocation grid.
        collocation: A fixed grid, in place of one that is refined until `tolerance` holds.
        solver: A `SolverFactory` name or a solver, used where Newton's method fails.
    """

    remembered = (
        "steps_taken",
        "model",
        "_inputs",
        "_states",
        "_measured",
        "_generator",
        "_transport",
    )

    def __init__(
        self,
        process: Process,
        sample_time: float | None = None,
        *,
        noise: PerName | Sensor = 0.0,
        seed: int = 0,
        parameters: Mapping[str, Schedule] | None = None,
        disturbances: Mapping[str, Schedule] | None = None,
        start: Mapping[str, float] | None = None,
        tolerance: float = 1e-8,
        collocation: Collocation | None = None,
        solver: Any = DEFAULT_SOLVER,
    ) -> None:
        process = check_process(process).as_written
        grid = Collocation(degree=4) if collocation is None else collocation
        self.model = SampledModel(
            process.without_delays(),
            sample_time,
            collocation=grid,
            solver=solver,
            may_be_batch=True,
        )
        self.process, self.sample_time = process, self.model.sample_time
        self.tolerance = fraction("tolerance", tolerance)
        self._refines = collocation is None and process.kind == "continuous"
        if callable(noise):
            check_function("noise", noise, "generator", "true_outputs")
        self._sensor = noise if callable(noise) else _gaussian(noise, process)
        self._generator = np.random.default_rng(count("seed", seed, least=0))
        self._parameters = process.source.schedules(
            "parameters", parameters, process.parameter_names, self.sample_time
        )
        self._disturbances = process.source.schedules(
            "disturbances", disturbances, process.disturbance_names, self.sample_time
        )
        self.steps_taken = 0
        self._transport = Transport(process, self.sample_time)
        self._start(start)

    @property
    def time(self) -> float:
        """The time since the start."""
        return self.steps_taken * self.sample_time

    @property
    def states(self) -> dict[str, float]:
        """The true states now."""
        return by_name(self.process.state_names, self._states)

    @property
    def inputs(self) -> dict[str, float]:
        """The inputs that were applied last."""
        return by_name(self.process.input_names, self._inputs)

    def measure(self) -> dict[str, float]:
        """This sample's measured outputs and measured disturbances, by name."""
        return self._measured | by_name(
            self.process.disturbance_names, self.conditions().disturbances
        )

    def step(self, inputs: Mapping[str, float]) -> dict[str, float]:
        """Hold `inputs` for one sample, and return what is measured at its end."""
        conditions = self.conditions(inputs)
        states, outputs = self._states, np.empty(len(self.process.output_names))
        for share, felt, is_taken in self._transport.pieces(conditions):
            end = self._advance(states, felt, share)
            states, outputs = end.states, np.where(is_taken, end.outputs, outputs)
        self._arrive(conditions, states, outputs)
        self.steps_taken += 1
        return self.measure()

    def conditions(self, inputs: Mapping[str, float] | None = None) -> Conditions:
        """What drives the plant in the coming sample, under `inputs` or else the last ones."""
        nominal = self.model.nominal
        return replace(
            nominal,
            inputs=self._inputs if inputs is None else self._input_array(inputs),
            disturbances=self._disturbances.at(self.steps_taken, nominal.disturbances),
            parameters=self._parameters.at(self.steps_taken, nominal.parameters),
        )

    def observe(self, inputs: Mapping[str, float] | None = None) -> Response:
        """The true plant at this instant, under `inputs` or else the last ones."""
        given = self.conditions(inputs)
        now = self._observe(self._states, felt := self._transport.felt(given))
        if felt is not given:
            # What is under way is paid for at once.
            paid = replace(
                given, output_offsets=now.outputs - self._observe(self._states, given).outputs
            )
            now.cost = self._observe(self._states, paid).cost
        return now

    def _advance(self, states: Array, conditions: Conditions, share: float) -> Response:
        if self.process.kind == "steady":
            return self.model.steady(conditions)
        if self._refines or share < 1:
            self._settle_algebraics(states, conditions)
            return integrate(self.model, states, conditions, self.tolerance, share)
        return self.model.advance(states, conditions)

    def _observe(self, states: Array, conditions: Conditions) -> Response:
        if self.process.kind == "steady":
            return self.model.steady(conditions)
        return self.model.observe(states, conditions)

    def _settle_algebraics(self, states: Array, conditions: Conditions) -> None:
        """Algebraic variables jump with the inputs, and no finer grid brings their guess closer."""
        if self.process.algebraic_names:
            stage, now = self.model.sample_stage, self._observe(states, conditions)
            points = len(stage.stage.points)
            stage.guess = np.concatenate([np.tile(now.states, points), *[now.algebraics] * points])

    def _input_array(self, inputs: Mapping[str, float]) -> Array:
        names = self.process.input_names
        given = self.process.source.mapping("inputs", inputs, names)
        if absent := [name for name in names if name not in given]:
            raise InputError(f"inputs: there is no value for {listing(absent)}. Pass every input.")
        return np.array([finite(f"inputs[{name!r}]", given[name]) for name in names])

    def _start(self, start: Mapping[str, float] | None) -> None:
        process = self.process
        given = process.source.mapping("start", start, process.input_names + process.state_names)
        values = {name: finite(f"start[{name!r}]", value) for name, value in given.items()}
        defaults = by_name(process.input_names, process.initial_inputs)
        self._inputs = np.array([values.get(name, value) for name, value in defaults.items()])
        conditions = self.conditions()
        if values.keys() & defaults.keys():
            self._check_start_within_bounds()
            rest = self.model.steady(conditions).states
            states = np.where(self.model.is_running, process.initial_states, rest)
        else:
            states = self.model.initial_states(conditions)
        pairs = zip(process.state_names, states, strict=True)
        states = np.array([values.get(name, value) for name, value in pairs], dtype=float)
        self._arrive(conditions, states, self._observe(states, conditions).outputs)

    def _check_start_within_bounds(self) -> None:
        process = self.process
        bounds = process.input_lower, process.input_upper
        for name, value, low, high in zip(process.input_names, self._inputs, *bounds, strict=True):
            if not low <= value <= high:
                raise InputError(
                    f"start: {name} = {value:g} is out of bounds. Pass {low:g} to {high:g}."
                )

    def _arrive(self, conditions: Conditions, states: Array, taken: Array) -> None:
        outputs = by_name(self.process.output_names, self._transport.advance(conditions, taken))
        if (readings := self._sensor(self._generator, dict(outputs))) is None:
            raise InputError("noise: the function returned None. Return the readings by name.")
        measured = check_mapping("noise", readings, outputs)
        self._inputs, self._states = conditions.inputs, states
        self._measured = outputs | measured


def _gaussian(noise: PerName, process: Process) -> Sensor:
    names = process.output_names
    deviations = process.source.per_name("noise", noise, names, 0.0)

    def sensor(generator: np.random.Generator, outputs: dict[str, float]) -> dict[str, float]:
        errors = deviations * generator.standard_normal(len(names))
        return by_name(names, np.array(list(outputs.values())) + errors)

    return sensor
