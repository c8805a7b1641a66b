"""`Supervisor`: the checks around a controller's decision."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from pymamodels.checks import Array, instance, listing
from pymamodels.estimation.estimator import Estimate, Reading
from pymamodels.moves import FALLBACKS, Decision
from pymamodels.stages.sampled import SampledModel
from pymamodels.storage.saved import Saved
from pymamodels.supervision.actuators import Actuators, Nudged
from pymamodels.supervision.limited import LimitedQuantities
from pymamodels.supervision.readings import ReadingChecks
from pymamodels.supervision.violations import Violations
from pymamodels.supervision.watchdog import Watchdog


class Supervisor:
    """Screens what goes into a decision, and overrules one that cannot be trusted.

    Attributes:
        limited: The quantities of this model that can be judged by the readings.
        as_read: The latest outputs by name, with the suspect ones that may yet be true.
    """

    remembered = ("readings", "actuators", "watchdog", "violations", "_drivers")

    def __init__(self, model: SampledModel, checks: ReadingChecks | None, is_at_rest: bool) -> None:
        self.model, self._is_at_rest = model, is_at_rest or not model.process.state_names
        self.readings: ReadingChecks | None = None
        self.actuators: Actuators | None = None
        if checks is not None:
            instance("checks", checks, ReadingChecks, "ReadingChecks(...), or None")
            self.readings = checks.attach(model, is_at_rest)
            self.actuators = Actuators(model, is_at_rest)
        self.watchdog: Watchdog | None = None
        self.limited, self.violations = LimitedQuantities(model), Violations()
        self.as_read: dict[str, float] = {}
        self._drivers: tuple[Array, Array] | None = None

    @property
    def set_aside(self) -> dict[str, str]:
        """Why each reading of the latest step was not believed, by name."""
        return {} if self.readings is None else dict(self.readings.set_aside)

    @property
    def faults(self) -> dict[str, str]:
        """What is wrong with each input that is held for a fault, by name."""
        return {} if self.actuators is None else dict(self.actuators.faults)

    def upgrade_state(self, saved: Saved) -> None:
        """A check that was switched on or off since then starts afresh."""
        for key in ("readings", "actuators", "watchdog"):
            if saved.values.get(key) is None or getattr(self, key) is None:
                saved.pop(key)

    def restart(self) -> None:
        """Forget the signals' history, as at the start of another batch."""
        if self.readings is not None:
            self.readings = self.readings.attach(self.model, self._is_at_rest)
            self.actuators = Actuators(self.model, self._is_at_rest)
        self._drivers = None
        self.violations.tests.clear()

    def drivers(self, inputs: Array, disturbances: Array) -> tuple[Array, Array]:
        """The reported inputs and disturbances, with NaN for each suspect one."""
        if self.readings is None:
            return inputs, disturbances
        screen, process = self.readings.screen_drivers, self.model.process
        return screen(process.input_names, inputs), screen(process.disturbance_names, disturbances)

    def screen(self, reading: Reading, estimate: Estimate | None) -> Reading:
        """`reading`, into which NaN is written for each suspect output."""
        if self.readings is None:
            return reading
        now = reading.inputs, reading.past_disturbances
        predict = partial(self._expected_change, self._drivers or now, now, estimate)
        self.readings.screen_outputs(reading.outputs, np.concatenate(now), predict)
        self._drivers = now
        self.as_read |= dict.fromkeys(filter(self.readings.is_meaningless, self.as_read), np.nan)
        return reading

    def faulty_inputs(
        self, reading: Reading, manual: Collection[str], is_advisory: bool
    ) -> Collection[str]:
        """The inputs to hold where they are."""
        if self.actuators is None or self.readings is None:
            return ()
        if is_advisory:
            manual = self.model.process.input_names
        noise = [self.readings.signals[name].noise for name in self.model.process.output_names]
        self.actuators.watch(reading, manual, noise)
        return {*self.actuators.faults, *self.actuators.paused}

    def review(
        self, reading: Reading, estimate: Estimate | None, decision: Decision, restraint: str
    ) -> Decision:
        """`decision` or what takes its place, with all that the checks have to say.

        A `restraint` is a reason why the watchdog may only report.
        """
        said = [f"The reading of {n} {why}, and is set aside." for n, why in self.set_aside.items()]
        said += [f"{name} {fault}, and is held." for name, fault in self.faults.items()]
        if self.readings is not None and (lost := self.readings.lost()):
            said.append(f"A limit needs {listing(lost)}, which has long had no good reading.")
            # Any other process would drift away under constant inputs.
            if self.model.scales.is_stable and decision.status not in FALLBACKS:
                said.append("Optimizing has stopped.")
                decision = replace(decision, plan=reading.inputs[None], status="blind")
        elif (watchdog := self.watchdog) is not None:
            states = None if estimate is None else estimate.states
            if (safe := watchdog.watch(reading, states, not restraint)) is not None:
                decision = replace(decision, plan=safe[None], status="retreating")
            said.append(watchdog.message)
            if watchdog.message and restraint:
                said.append(f"The inputs are not sent back, since {restraint}.")
        if not any(said):
            return decision
        return replace(decision, message=" ".join(filter(None, [*said, decision.message])))

    def moves(self, planned: Array, nudged: Nudged) -> Array:
        """The inputs to ask for."""
        return planned if self.actuators is None else self.actuators.moves(planned, nudged)

    def _expected_change(
        self, before: tuple[Array, Array], now: tuple[Array, Array], estimate: Estimate | None
    ) -> Array:
        model = self.model
        if self._is_at_rest:
            old, new = (model.conditions(inputs=u, disturbances=d) for u, d in (before, now))
            return np.asarray(model.steady(new).outputs - model.steady(old).outputs)
        if estimate is None:
            return np.zeros(len(model.process.output_names))
        start = model.observe(estimate.states, estimate.conditions(*before)).outputs
        return np.asarray(model.advance(estimate.states, estimate.conditions(*now)).outputs - start)
