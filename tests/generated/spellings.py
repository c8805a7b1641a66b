"""The ways in which a user may write one plant as a Pyomo model."""

from dataclasses import dataclass, field, fields

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pymamodels import Process
from tests.generated.plants import NOMINAL
from tests.generated.simulation import spare


@dataclass(frozen=True)
class Spelling:
    """No attribute changes what the plant does or what is best for it.

    Attributes:
        as_variables: Which of `meter`, `blend` and `profit` are a `Var` with an equation.
        limits_as_bounds: Whether states carry their limits as bounds, and not in `limits=`.
        is_reversed: Whether components and roles are listed backwards.
        is_nested: Whether states and equations lie in blocks.
        units: (scale, offset) by name. The user's number is scale times ours, plus offset.
        money: The user's economics is this times the profit, and so a cost if it is negative.
        sample_time: Of a continuous model, in the user's unit of time.
        names: The user's names for some signals.
        extra: A state that only accumulates (`clock`, `fed`, `made`), or the output `spare`.
        measures_extra: Whether that is an output.
        far_bounds: Bounds that are never reached, for the open sides of some states.
        switched_off: Which term a zero parameter multiplies.
        has_registers: Whether a discrete model's late drivers pass through states of its own.
    """

    as_variables: tuple = ()
    limits_as_bounds: bool = False
    is_reversed: bool = False
    is_nested: bool = False
    units: dict = field(default_factory=dict)
    money: float = 1.0
    sample_time: float = 1.0
    names: dict = field(default_factory=dict)
    extra: str | None = None
    measures_extra: bool = False
    far_bounds: dict = field(default_factory=dict)
    switched_off: str | None = None
    has_registers: bool = False

    def name(self, signal):
        is_inside = self.is_nested and signal[0] == "x"
        return "site.unit." * is_inside + self.names.get(signal, signal)

    def scale(self, signal):
        return self.units.get(signal, (1, 0))[0]

    def to_user(self, signal, value):
        scale, offset = self.units.get(signal, (1, 0))
        return None if value is None else scale * value + offset

    def from_user(self, signal, value):
        scale, offset = self.units.get(signal, (1, 0))
        return (value - offset) / scale

    def pair(self, signal, sides):
        return tuple(self.to_user(signal, side) for side in sides)

    def outputs(self, plant):
        return [*plant.outputs, *[self.extra] * self.measures_extra]

    def interval(self, plant):
        return self.sample_time if plant.kind == "continuous" else 1

    def describe(self):
        return changed_fields(self, Spelling())


def changed_fields(given, usual):
    """The attributes of a dataclass that differ from those of `usual`, as text."""
    values = {each.name: getattr(given, each.name) for each in fields(given)}
    return " ".join(f"{n}={value}" for n, value in values.items() if value != getattr(usual, n))


def write(plant, spelling):
    """The `Process` of a plant."""
    return _Writer(plant, spelling).process()


class _Signals:
    """Looks a signal up only when a formula reads it, as a rule that a user writes would."""

    def __init__(self, look_up):
        self.look_up = look_up

    def __getitem__(self, name):
        return self.look_up(name)

    def get(self, name, _):
        return self.look_up(name)


class _Writer:
    """Builds one model. A steady-state one has no time set, and its only time point is None."""

    def __init__(self, plant, spelling):
        self.plant, self.spelling, self.parts = plant, spelling, {}
        self.model = self.inner = model = pyo.ConcreteModel()
        if plant.kind != "steady":
            is_continuous = plant.kind == "continuous"
            model.t = ContinuousSet(bounds=(0, 1)) if is_continuous else pyo.RangeSet(0, 2)
        self.time = [] if plant.kind == "steady" else [model.t]
        if spelling.is_nested:
            model.site = pyo.Block()
            model.site.unit = self.inner = pyo.Block()
        model.gain = pyo.Param(initialize=1.0, mutable=True)
        if spelling.switched_off:
            model.switch = pyo.Param(initialize=0.0, mutable=True)
        self.start = plant.at_rest(plant.start)
        self.start |= {"profit": plant.profit(self.start), "spare": spare(self.start)}
        self.limits = {name: self._sides(name) for name in {**plant.limits, **spelling.far_bounds}}
        self.totals = [spelling.extra] if spelling.extra in ("clock", "fed", "made") else []
        # Each state of a shift register, with the signal that it takes over in the next sample.
        self.registers, self.late = {}, {}
        for name, delay in plant.delays.items() if spelling.has_registers else ():
            for place in range(delay):
                state = f"{name}_{place}"
                self.registers[state], self.start[state] = (
                    self.late.get(name, name),
                    self.start[name],
                )
                self.late[name] = state

    def process(self):
        plant, spelling = self.plant, self.spelling
        states = self._ordered([*plant.states, *self.totals, *self.registers])
        for name in self._ordered(plant.inputs):
            self._variable(name, (0, 1))
        for name in self._ordered(NOMINAL):
            value = spelling.to_user(name, NOMINAL[name])
            self._add(name, pyo.Param(*self.time, initialize=value, mutable=True))
        for name in states:
            # The bounds of an algebraic variable that is no output are hard, and so no limit.
            is_soft = plant.kind != "steady" or name in plant.outputs
            is_bound = spelling.limits_as_bounds and name in self.limits and is_soft
            self._variable(name, self.limits.pop(name) if is_bound else (None, None))
        self._quantities()
        for name in states:
            self._balance(name)
        delays = {} if spelling.has_registers else plant.delays
        return Process(
            self.model,
            inputs=[self.parts[name] for name in self._ordered(plant.inputs)],
            outputs=[self.parts[name] for name in self._ordered(spelling.outputs(plant))],
            disturbances=[self.parts[name] for name in self._ordered(NOMINAL)],
            limits={
                spelling.name(name): spelling.pair(name, self.limits[name])
                for name in self._ordered(self.limits)
            },
            delays={
                spelling.name(n): each * spelling.interval(plant) for n, each in delays.items()
            },
            time=self.model.t if plant.kind == "discrete" else None,
            **{"profit" if spelling.money > 0 else "cost": self.parts["profit"]},
        )

    def _quantities(self):
        plant = self.plant
        if plant.meter:
            self._define("meter", lambda t: plant.metered(self._felt(t)))
        if self.spelling.extra == "spare":
            self._define("spare", lambda t: spare(self._signals(t)))
        if "blend" in self.limits:
            lower, upper = self.limits.pop("blend")
            # An inequality on a variable is named after it, and any other has its own name.
            is_variable = "blend" in self.spelling.as_variables
            label, own = ("blend", "specification") if is_variable else ("mixture", "blend")
            mixed = self._define("blend", lambda t: plant.blended(self._signals(t)), label)
            limit = self._each_time(pyo.Constraint, lambda t: (lower, mixed[t], upper))
            self.model.add_component(own, limit)
        self._define("profit", self._economics, "economics")

    def _economics(self, t):
        signals = self._signals(t)
        profit = self.plant.profit(signals)
        if self.spelling.switched_off == "bonus":
            profit += self.model.switch * signals["made"]
        return self.spelling.money * profit

    def _rate(self, name, t):
        signals, off = self._felt(t), self.spelling.switched_off
        if name in self.totals:
            return {"clock": 1.0, "fed": signals["u0"], "made": signals["x0"]}[name]
        if name in self.registers:
            return self.parts[self.registers[name]][t] - signals[name]
        rate = (self.plant.pulls if self.plant.kind == "steady" else self.plant.rates)(signals)[
            name
        ]
        if off == "leak" and name == self.plant.states[-1]:
            return rate - self.model.switch * signals[name]
        if off == "side reaction" and name == "x0":
            return rate - self.model.switch * signals["u0"] * pyo.exp(signals["x0"])
        if off == "root" and name == "x0":
            return rate - pyo.sqrt(self.model.switch * (1 + signals["x0"] ** 2))
        return rate

    def _balance(self, name):
        state, spelling = self.parts[name], self.spelling
        scale = spelling.scale(name) / spelling.interval(self.plant)
        if self.plant.kind == "steady":
            balance = pyo.Constraint(expr=self._rate(name, None) == 0)
        elif self.plant.kind == "discrete":
            balance = pyo.Constraint(
                range(2), rule=lambda _, k: state[k + 1] == state[k] + scale * self._rate(name, k)
            )
        else:
            state.parent_block().add_component(f"d_{name}", slope := DerivativeVar(state))
            balance = self._each_time(
                pyo.Constraint, lambda t: slope[t] == scale * self._rate(name, t)
            )
        self.inner.add_component(f"balance_{name}", balance)

    def _define(self, name, formula, label=None):
        def written(t):
            return self.spelling.to_user(name, formula(t))

        if name not in self.spelling.as_variables:
            return self._add(name, self._each_time(pyo.Expression, written), label)
        variable = self._variable(name, (None, None), label)
        equation = self._each_time(pyo.Constraint, lambda t: variable[t] == written(t))
        self.inner.add_component(f"defines_{name}", equation)
        return variable

    def _variable(self, name, bounds, label=None):
        value = self.spelling.to_user(name, self.start.get(name, 0.0))
        value *= self.spelling.money if name == "profit" else 1
        variable = self._add(name, pyo.Var(*self.time, initialize=value), label)
        # The bounds come second, since Pyomo logs a warning for a first value that is beyond them.
        for member in variable.values():
            member.bounds = self.spelling.pair(name, bounds)
        return variable

    def _add(self, name, component, label=None):
        path, _, last = (label or self.spelling.name(name)).rpartition(".")
        (self.inner if path else self.model).add_component(last, component)
        self.parts[name] = component
        return component

    def _each_time(self, kind, rule):
        return kind(*self.time, rule=lambda _, t=None: rule(t))

    def _signals(self, t):
        return _Signals(lambda name: self._signal(name, t))

    def _felt(self, t):
        return _Signals(lambda name: self._signal(self.late.get(name, name), t))

    def _signal(self, name, t):
        if name == "gain":
            return self.model.gain
        return self.spelling.from_user(name, self.parts[name][t])

    def _sides(self, name):
        near = self.plant.limits.get(name, (None, None))
        far = self.spelling.far_bounds.get(name, (None, None))
        return tuple(b if a is None else a for a, b in zip(near, far, strict=True))

    def _ordered(self, names):
        return list(names)[:: -1 if self.spelling.is_reversed else 1]
