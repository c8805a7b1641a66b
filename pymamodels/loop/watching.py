"""`Watching`: how a controller compares the plant's readings with its limits and its aim."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pymamodels.checks import Array, by_name
from pymamodels.errors import SolveError
from pymamodels.estimation.estimator import Reading
from pymamodels.layers.layer import Layer
from pymamodels.layers.rules import rules_of
from pymamodels.layers.terms.settings import Terms
from pymamodels.loop.guarding import Guarding
from pymamodels.moves import FALLBACKS, Decision
from pymamodels.solver.snapshot import identical
from pymamodels.supervision.violations import Observation
from pymamodels.supervision.watchdog import Expected, Watchdog

# Programs act on these: they count failed solves, and stop at the end of a batch.
_BEFORE_VIOLATING = (*FALLBACKS, "finished")


class Watching(Guarding):
    """The part of `Controller` that gives the status `violating`, and sets up the watchdog."""

    reads_settled_points = False
    _is_a_part = False
    _has_terminal_cost = False
    _built_costs: Sequence[Any] = ()

    def watch_over(
        self, layer: Layer, terms: Terms, goes_back: bool, expected: Expected | None = None
    ) -> None:
        """Have a `Watchdog` judge the plant by the economics, limits and setpoints of `layer`."""
        self.supervisor.watchdog = Watchdog(
            layer, self.reads_settled_points, goes_back, expected, self._keeps_added_constraints
        )
        for each in self._own_layers():
            each.own_variables.note_built()
        self._has_terminal_cost, self._built_costs = bool(terms.get("terminal_cost")), self._costs()

    def _has_another_aim(self) -> bool:
        """Whether the user has added a cost that the watchdog cannot value."""
        is_extended = any(each.own_variables.is_extended for each in self._own_layers())
        is_changed = is_extended and not identical(list(self._built_costs), self._costs())
        return self._has_terminal_cost or is_changed

    def _costs(self) -> list[Any]:
        members = (each for layer in self._own_layers() for each in layer.own_variables.members())
        return [each.expr for each in members if each.ctype is not pyo.Constraint]

    def _keeps_added_constraints(self, inputs: Array) -> bool:
        """Whether the plant may be held at these inputs."""
        for layer in self._own_layers():
            rules = rules_of(layer)
            rows = rules.judge(inputs, inputs, self.disturbances)[: len(rules.on_inputs)]
            for _, lower, value, upper in rows:
                if not np.isclose(np.clip(value, lower, upper), value, atol=1e-6):
                    return False
            if rules.on_the_model:
                nearest = rules.nearest_by_the_model(inputs, layer.input_bounds())
                if not self._is_same(inputs, nearest):
                    return False
        return True

    def _speak_for_parts(self) -> None:
        """A controller that is made of others judges their limits too, and so names each once."""
        for part in self._parts()[1:]:
            if isinstance(part, Watching):
                part._is_a_part = True

    def _with_violations(self, reading: Reading, decision: Decision) -> Decision:
        if self._is_a_part:
            return decision
        seen, violations = self._observations(reading), self.supervisor.violations
        said = {name: text for name in seen if (text := violations.check(name, seen[name]))}
        if not said:
            return decision
        is_stale = decision.status == "blind" and all(np.isnan(seen[name].value) for name in said)
        status = (
            decision.status if is_stale or decision.status in _BEFORE_VIOLATING else "violating"
        )
        message = " ".join([*said.values(), decision.message]).strip()
        return replace(decision, status=status, message=message)

    def _observations(self, reading: Reading) -> dict[str, Observation]:
        process, set_aside, found = self.process, self.supervisor.set_aside, {}
        signals = by_name(process.input_names, reading.inputs) | self.supervisor.as_read
        signals |= by_name(process.disturbance_names, reading.past_disturbances)
        expected = self._expected_limits(reading)
        parts = [part for part in self._parts() if isinstance(part, Watching)]
        # A limit may have been set on a block, so a part that has one has the last word.
        for part in sorted(parts, key=lambda each: bool(each._own_layers())):
            limited, model = part.supervisor.limited, part.model
            scales = by_name(part.process.limits, model.scales.limited)
            parameters = (part.estimate or model.nominal).parameters
            for name, value in limited.at(signals, parameters).items():
                found[name] = Observation(
                    value,
                    set_aside.keys().isdisjoint(limited.needs[name]),
                    expected.get(name),
                    part._sides(name),
                    scales[name],
                    limited.skews[name],
                )
        return found

    def _expected_limits(self, reading: Reading) -> dict[str, float]:
        """From one settled point to the next, the effect of a move would look like noise."""
        model, names = self.model, self.process.limits
        if not names or (self.process.state_names and not self.reads_settled_points):
            return {}
        with suppress(SolveError):
            then = model.conditions(inputs=reading.inputs, disturbances=reading.past_disturbances)
            return by_name(names, model.rest(then).limited)
        return dict.fromkeys(names, np.nan)
