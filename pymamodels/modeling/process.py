"""`Process`: a user's Pyomo model with its roles named."""

import copy
import math
import warnings
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from pyomo.core.base.block import BlockData

from pymamodels.checks import Array, by_name, check_mapping, check_names, finite, instance
from pymamodels.errors import InputError
from pymamodels.modeling.corners import with_round_corners
from pymamodels.modeling.delays import in_samples, read_delays, with_lines
from pymamodels.modeling.description import Description, describe
from pymamodels.modeling.extraction import Extraction, Roles
from pymamodels.modeling.families import Family
from pymamodels.modeling.limits import UNBOUNDED, Bounds
from pymamodels.modeling.reading import read_model
from pymamodels.modeling.sizes import SMALL, sizes_from_equations
from pymamodels.modeling.source import Source
from pymamodels.modeling.start import Start
from pymamodels.modeling.timeline import find_flowsheet
from pymamodels.modeling.units import label_of


class Process:
    """A Pyomo model with its roles named. The model is read once and never changed.

    The model may be an ODE or index-1 DAE written with `pyomo.dae`, an IDAES flowsheet, a
    discrete-time model, or a steady-state model. Each role takes a list of components, or a dict
    from name to component, `Reference` or slice. An indexed component or a `Port` stands for all
    its members.

    Args:
        model: A `ConcreteModel` or a block of one.
        inputs: What a controller sets. The variables' bounds are the input bounds.
        outputs: What is measured: variables or expressions.
        profit: The rate of profit, to maximize.
        cost: The rate of cost, to minimize. Give `profit` or `cost`, not both.
        disturbances: Measured disturbances and prices, which change with time.
        parameters: Names for parameters. Every other mutable `Param` and fixed variable is a
            parameter too, under its own name.
        constraints: Names for path constraints. Every other active inequality is one too.
        limits: (lower, upper) for a variable, or by the name of an input or output. It replaces
            the model's bounds; None keeps a side.
        time: The time set. Needed for a discrete-time model, whose constraints link neighbouring
            points of an ordered set; a list adds parts of that set that stand for time too. False
            says that no set is time.
        start: "values" starts from the states' values at the first time point, "steady" from the
            steady state of the initial inputs. The default is "values", unless the model fixes
            every derivative at zero there, or is a flowsheet whose holdups were never set.
        units: Unit labels for plots by name, also for "time" and "profit" or "cost".
        delays: The dead time of some inputs, disturbances or outputs: in the model's unit of time
            if that is continuous, and otherwise in samples. A laboratory's result is a delayed
            output.

    Attributes:
        as_written: The process that a `Simulator` runs. Controllers get rounded corners.
        running: In a controller's own copy, the states that only accumulate, as totals and clocks
            do. Nothing brings them to rest.
    """

    running: tuple[str, ...] = ()

    def __init__(
        self,
        model: Any,
        inputs: Any,
        outputs: Any,
        *,
        profit: Any = None,
        cost: Any = None,
        disturbances: Any = None,
        parameters: Any = None,
        constraints: Any = None,
        limits: Mapping[Any, tuple[float | None, float | None]] | None = None,
        time: Any = None,
        start: Literal["values", "steady"] | None = None,
        units: Mapping[str, str] | None = None,
        delays: Mapping[Any, float] | None = None,
    ) -> None:
        _check_arguments(model, profit, cost)
        check_names("start", [] if start is None else [start], ["values", "steady"])
        maximize = profit is not None
        economics = profit if maximize else cost
        roles = Roles(
            inputs, outputs, economics, maximize, disturbances, parameters, constraints,
            limits, time, start,
        )  # fmt: skip
        found, first, left_out = reading = read_model(model, roles)
        self.left_out, self.remarks = tuple(left_out), tuple(reading.remarks)
        for remark in self.remarks:
            warnings.warn(remark, stacklevel=2)
        self.equations = found.equations
        self.kind, self.source = found.equations.kind, Source(found)
        self.economics = "profit" if maximize else None if cost is None else "cost"
        self.input_names = tuple(found.inputs)
        self.output_names = tuple(found.outputs)
        self.state_names = tuple(found.equations.states)
        self.dependent_state_names = tuple(
            name
            for name in found.states
            if name not in self.state_names and found.timeline.kind == "continuous"
        )
        self.algebraic_names = tuple(found.equations.algebraics)
        self.disturbance_names = tuple(found.disturbances)
        self.parameter_names = tuple(found.parameters)
        self.limits: dict[str, Bounds] = found.limits
        self._check_names()
        self._read_settings(found)
        self._read_start(first)
        self._read_scaling(found, first)
        self._read_units(found, units)
        signals = self.input_names + self.disturbance_names + self.output_names
        named = self.source.mapping("delays", delays, signals)
        self._has_clock = found.timeline.kind == "continuous"
        self.delays = read_delays(named, is_in_samples=not self._has_clock)
        self._round_corners(first)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Nothing changes a process, so a cloned layer can share it.
        return self

    def __repr__(self) -> str:
        return (
            f"<Process: {self.kind}, inputs {list(self.input_names)}, "
            f"outputs {list(self.output_names)}, {len(self.state_names)} states>"
        )

    def _repr_html_(self) -> str:
        return self.describe()._repr_html_()

    def describe(self) -> Description:
        """The inputs, outputs, states, limits and degrees of freedom, to print or to display."""
        return describe(self)

    def with_parameters(self, values: Mapping[Any, float]) -> Self:
        """The same process with other values of some parameters."""
        given = self.source.mapping("values", values, self.parameter_names)
        changes = {name: finite(f"values[{name!r}]", value) for name, value in given.items()}
        changed = copy.copy(self)
        changed.first_values = self.first_values | changes
        changed.parameter_values = np.array([changed.first_values[n] for n in self.parameter_names])
        for form in ("as_written", "_unsampled"):
            own = getattr(self, form)
            setattr(changed, form, changed if own is self else own.with_parameters(changes))
        return changed

    def delays_in_samples(self, sample_time: float) -> dict[str, float]:
        """The `delays` at this sample time, which may leave fractions."""
        unit = sample_time if self._has_clock else 1.0
        return {name: in_samples(delay, unit) for name, delay in self.delays.items()}

    def without_delays(self) -> "Process":
        """The same process, as if it had no dead time."""
        if not self.delays:
            return self._unsampled
        plain = copy.copy(self._unsampled)
        plain.delays, plain._unsampled = {}, plain
        plain.as_written = plain if self.as_written is self else self.as_written.without_delays()
        return plain

    def sampled(self, sample_time: float) -> "Process":
        """The same process, with further states that hold its delayed signals' last samples."""
        if not self.delays:
            return self._unsampled
        own = copy.copy(self._unsampled)
        own.equations = with_lines(own.equations, own.delays_in_samples(sample_time))
        widths = by_name(own.input_names, own.input_ranges)
        signals = own.equations.registers
        rests = {register: own.first_values[name] for register, name in signals.items()}
        sizes = {
            register: max(widths.get(name, own.magnitudes.get(name, 0)), abs(rests[register])) or 1
            for register, name in signals.items()
        }
        own.state_names += tuple(rests)
        own.initial_states = np.append(own.initial_states, list(rests.values()))
        own.guesses, own.first_values = own.guesses | rests, own.first_values | rests
        own.variable_bounds = own.variable_bounds | dict.fromkeys(rests, UNBOUNDED)
        own.magnitudes = own.magnitudes | sizes
        return own

    def with_running(self, states: Collection[str]) -> Self:
        """The same process, in which these states are `running`."""
        if set(states) == set(self.running):
            return self
        changed = copy.copy(self)
        changed.running = tuple(name for name in self.state_names if name in states)
        return changed

    @cached_property
    def economics_column(self) -> str | None:
        """The name of the economics in a run. It gives way to another quantity of that name."""
        equations, name = self.as_written.equations, self.economics
        if name is None or name not in self.first_values | self.limits:
            return name
        rate = equations.cost
        if name == "profit" and equations.graph.nodes[rate].operation == "negation":
            (rate,) = equations.graph.nodes[rate].arguments
        return name if self.source.node(name, name) == rate else f"{name}_rate"

    def economic_value(self, cost: float) -> float:
        """A cost, with the sign of the user's own `profit` or `cost`."""
        return -cost if self.economics == "profit" else cost

    def require_economics(self, purpose: str) -> None:
        """Refuse a process that has neither profit nor cost."""
        if self.economics is None:
            raise InputError(f"process: {purpose} needs economics. Pass profit= or cost=.")

    def require_input_ranges(self, purpose: str) -> None:
        """Refuse a process with an input that lacks a bound."""
        for name, width in zip(self.input_names, self.input_upper - self.input_lower, strict=True):
            if not math.isfinite(width):
                raise InputError(
                    f"inputs: {name} has no bounds, and {purpose} needs a range. "
                    "Set its bounds or pass limits=."
                )

    def _check_names(self) -> None:
        equations = self.equations
        taken: dict[str, int] = {}
        for role in ("inputs", "disturbances", "parameters", "states", "outputs"):
            for name, node in getattr(equations, role).items():
                if taken.setdefault(name, node) != node:
                    raise InputError(
                        f"{role}: the name {name!r} already stands for something else. "
                        "Rename one of them, for example by passing the role as a dict."
                    )
        for name in set(self.output_names) & {*self.input_names, *self.disturbance_names}:
            raise InputError(f"outputs: {name} is set from outside. Remove it from outputs=.")

    def _read_settings(self, found: Extraction) -> None:
        self.input_lower, self.input_upper = np.array(list(found.input_bounds.values()), float).T
        self.initial_disturbances = _values(found.disturbances)
        self.parameter_values = _values(found.parameters)
        self.parameter_bounds = {name: each.own_bounds for name, each in found.parameters.items()}

    def _read_start(self, start: Start) -> None:
        equations, values = self.equations, start.values
        variables = equations.states | equations.algebraics
        self.starts_steady = start.is_steady
        self.initial_inputs: Array = np.array([values[node] for node in equations.inputs.values()])
        self.guesses = {name: values[node] for name, node in variables.items()}
        self.initial_states = np.array([self.guesses[name] for name in self.state_names], float)
        self.variable_bounds = {
            name: start.bounds.get(node, UNBOUNDED) for name, node in variables.items()
        }
        uncorrected = self._with_outputs(values)
        named = variables | equations.limited | equations.outputs | equations.inputs
        self.first_values = {
            name: equations.graph.evaluate(node, uncorrected)
            for name, node in (named | equations.disturbances | equations.parameters).items()
        }
        measured = set(self.equations.outputs.values())
        # A bound on any other algebraic variable guards the model's domain, so it stays hard.
        self.guards = {
            name: UNBOUNDED
            if node in measured or name in self.limits
            else self.variable_bounds[name]
            for name, node in self.equations.algebraics.items()
        }

    def _with_outputs(self, values: dict[int, float]) -> dict[int, float]:
        equations = self.equations
        return values | {
            node: equations.graph.evaluate(equations.outputs[name], values)
            for name, node in equations.corrected_outputs.items()
        }

    def _round_corners(self, start: Start) -> None:
        ranges = dict(zip(self.equations.inputs.values(), self.input_ranges.tolist(), strict=True))
        rounded = with_round_corners(self.equations, self._with_outputs(start.values), ranges)
        self.as_written = self._unsampled = self
        if rounded is not self.equations:
            self.as_written = written = copy.copy(self)
            written.as_written = written._unsampled = written
            self.equations = rounded

    def _read_scaling(self, found: Extraction, start: Start) -> None:
        width = self.input_upper - self.input_lower
        self.input_ranges: Array = np.where(
            np.isfinite(width), width, np.maximum(1.0, np.abs(self.initial_inputs))
        )
        self.magnitudes: dict[str, float] = {}
        families = found.states | found.algebraics
        ranges = dict(zip(self.equations.inputs.values(), self.input_ranges.tolist(), strict=True))
        sizes = sizes_from_equations(self.equations, start.values, start.sizes | ranges)
        self.scaled_by_user: set[str] = set()
        for name, node in (self.equations.states | self.equations.algebraics).items():
            ends = (families[name].last, families[name].first) if name in families else ()
            factor = found.families.scaling_factor(*ends)
            size = sizes[node] if 0 < sizes[node] < SMALL else max(1.0, sizes[node])
            self.magnitudes[name] = 1 / factor if factor else size
            if factor:
                self.scaled_by_user.add(name)
        self.equation_factors = found.reader.scaling_factors

    def _read_units(self, found: Extraction, given: Mapping[str, str] | None) -> None:
        families = found.algebraics | found.states | found.parameters | found.disturbances
        sources = {name: family.last for name, family in (families | found.inputs).items()}
        sources["time"] = getattr(find_flowsheet(found.timeline.model), "time_units", None)
        labels = {name: label_of(source) for name, source in (sources | found.sources).items()}
        known = [*labels, *self.limits, self.economics or "cost"]
        labels |= check_mapping("units", given, known)
        self.units = {name: str(label) for name, label in labels.items() if label}


def check_process(given: Any) -> Process:
    """Return `given` if it is a `Process`."""
    instance("process", given, Process, "Process(model, inputs=[...], outputs=[...])")
    process: Process = given
    return process


def _check_arguments(model: Any, profit: Any, cost: Any) -> None:
    instance("model", model, BlockData, "a Pyomo ConcreteModel or one of its blocks")
    if not model.is_constructed():
        raise InputError("model: it is abstract. Pass model.create_instance().")
    if profit is not None and cost is not None:
        raise InputError("profit, cost: both were given. Combine them, and pass one.")


def _values(families: Mapping[str, Family]) -> Array:
    return np.array([family.value for family in families.values()], dtype=float)
