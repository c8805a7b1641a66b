"""`TwoLayerRTO`: steady-state optimization above a tracking MPC."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from pymamodels.checks import Array, by_name, check_names, instance, listing
from pymamodels.controllers.rto.agreement import Agreement, check_agreement
from pymamodels.controllers.rto.levels import level_readings
from pymamodels.controllers.rto.modifier_adaptation import ModifierAdaptation
from pymamodels.controllers.tracking.controller import TrackingMPC
from pymamodels.errors import InputError, SolveError
from pymamodels.estimation.estimator import Reading
from pymamodels.explanation.outlook import Outlook
from pymamodels.loop.controller import Controller
from pymamodels.loop.layered import Layered
from pymamodels.modifiers.settled.detector import SteadyStateDetector
from pymamodels.moves import Decision, Move
from pymamodels.schedules import Schedule

_DETECTOR = SteadyStateDetector()


class TwoLayerRTO(Controller):
    """The classic hierarchy: the optimizer sets targets, the MPC tracks, and a detector waits.

    Once the plant is at rest, the optimizer gets the mean outputs and inputs of the detector's
    window as one operating point. The two layers may have different models. The checks and the
    sample time are the tracker's. Limits, ranks, back-offs, holds and constraints on the inputs
    that are given to either layer hold in both.

    Args:
        optimizer: The upper layer.
        tracker: The lower layer. It must measure all the optimizer's outputs and disturbances.
        controlled: The outputs and inputs that get setpoints, at least one for each input. The
            default is the inputs, so that the plant comes to rest where the optimizer asked. Each
            integrating level of the optimizer's model gets a setpoint besides.
        detector: It triggers each iteration.
        forecast: Schedules of measured disturbances and prices that are known ahead.
    """

    remembered = ("optimizer", "tracker", "detector", "_is_probing", "_agreement", "_unread")

    def __init__(
        self,
        optimizer: ModifierAdaptation,
        tracker: TrackingMPC,
        *,
        controlled: Sequence[str] | None = None,
        detector: SteadyStateDetector = _DETECTOR,
        forecast: Mapping[str, Schedule] | None = None,
    ) -> None:
        _check_layers(optimizer, tracker)
        instance("detector", detector, SteadyStateDetector, "SteadyStateDetector(...)")
        self.controlled = _controlled(controlled, optimizer)
        self._levels = _held_levels(optimizer, tracker)
        check_agreement(optimizer, tracker)
        policy, checks = tracker.failure_policy, tracker.supervisor.readings
        super().__init__(tracker.model, forecast=forecast, failure_policy=policy, checks=checks)
        self.optimizer, self.tracker = optimizer, tracker
        optimizer.is_tracked = True
        self._agreement = Agreement(self, optimizer, tracker)
        # Readings are checked once, here. The optimizer's are means of those that were believed.
        for layer in (optimizer, tracker):
            layer.supervisor.readings = layer.supervisor.actuators = None
        self.detector = detector.attach(tracker.model)
        self._is_probing = False
        outputs = zip(optimizer.process.output_names, optimizer.model.running_outputs, strict=True)
        self._unread = [name for name, is_total in outputs if not is_total]

    @property
    def move_limits(self) -> Array:
        """The tracker's."""
        return self.tracker.move_limits

    def decide(self, reading: Reading) -> Decision:
        process, tracker = self.process, self.tracker
        names = process.output_names + process.input_names
        signals = np.concatenate([reading.outputs, reading.inputs])
        disturbances = by_name(process.disturbance_names, reading.disturbances)
        at_rest = self.detector.update(signals)
        upper = None if at_rest is None else self._iterate(by_name(names, at_rest), reading)
        try:
            tracker.time_limit = self._seconds_left("the tracker")
        except SolveError:
            # It must still estimate, and has a plan of its own to fall back on.
            tracker.time_limit = 0.0
        measured = by_name(names, signals) | disturbances
        lower = tracker.step(measured, self._forecast_by_name(), list(self._in_manual))
        self.estimate, self._admitted = tracker.estimate, tracker.inputs
        status = "probing" if self._is_probing else "ok"
        if upper is not None and upper.status not in ("ok", "probing"):
            status = upper.status
        messages = [move.message for move in (upper, lower) if move is not None]
        self._unread = [name for name in self._unread if np.isnan(measured[name])]
        if self._unread and upper is None:
            status = "waiting"
            messages.append(f"The optimizer waits for a first reading of {listing(self._unread)}.")
        return Decision(
            np.array([list(lower.inputs.values())]),
            status if lower.status == "ok" else lower.status,
            " ".join(filter(None, messages)),
            {"iteration": self.optimizer.steps_taken, **lower.details},
        )

    def outlook(self) -> Outlook:
        found, names = self.optimizer.outlook(), self.optimizer.process.input_names
        return found._replace(
            heading=found.heading[list(map(names.index, self.process.input_names))]
        )

    def probing(self) -> str:
        return self.optimizer.probing() if self._is_probing else ""

    def _parts_that_move(self) -> list[Layered]:
        """One move of the optimizer takes the tracker as many samples as it needs."""
        return [self.tracker]

    def _start_guard(self) -> None:
        super()._start_guard()
        self._agreement.update()

    def _expected(self, ahead: int, others: Array) -> Array:
        """The tracker's own forecast counts where this controller has none."""
        return super()._expected(
            ahead, self.tracker._known_ahead.at(self.steps_taken + ahead, others)
        )

    def _iterate(self, means: dict[str, float], reading: Reading) -> Move:
        """One step of the optimizer. If it has no answer, the setpoints stay."""
        optimizer, upper = self.optimizer, self.optimizer.process
        known = self.process.disturbance_names
        then, now = by_name(known, reading.past_disturbances), by_name(known, reading.disturbances)
        # The plant came to rest under the latest disturbances, not those of the last iteration.
        optimizer.disturbances = np.array([then[name] for name in upper.disturbance_names])
        limits = self.time_limit, optimizer.failure_policy.time_limit
        optimizer.time_limit = min((each for each in limits if each is not None), default=None)
        optimizer.time = reading.step * self.sample_time
        wanted = upper.output_names + upper.input_names + upper.disturbance_names
        move = optimizer.step(
            {name: (means | now)[name] for name in wanted}, None, list(self._in_manual)
        )
        if move.status == "held":
            return move
        try:
            setpoints = move.inputs | optimizer.predict(move.inputs)
        except SolveError as error:
            return Move(move.inputs, "held", str(error))
        self.tracker.track({name: setpoints[name] for name in (*self.controlled, *self._levels)})
        self._is_probing = move.status == "probing"
        return move

    def _forecast_by_name(self) -> dict[str, Schedule]:
        """The changes that are known ahead here. For the rest, the tracker's forecast counts."""
        columns = self.forecast(self.tracker.problem.horizon).T
        pairs = zip(self.process.disturbance_names, columns, strict=True)
        return {name: column.tolist() for name, column in pairs if np.ptp(column)}


def _check_layers(optimizer: ModifierAdaptation, tracker: TrackingMPC) -> None:
    instance("optimizer", optimizer, ModifierAdaptation, "ModifierAdaptation(process)")
    instance("tracker", tracker, TrackingMPC, "TrackingMPC(process, sample_time)")
    upper, lower = optimizer.process, tracker.process
    check_names("the optimizer's inputs", upper.input_names, lower.input_names)
    check_names("the tracker's inputs", lower.input_names, upper.input_names)
    check_names("the optimizer's outputs", upper.output_names, lower.output_names)
    check_names("the optimizer's disturbances", upper.disturbance_names, lower.disturbance_names)


def _held_levels(optimizer: ModifierAdaptation, tracker: TrackingMPC) -> list[str]:
    """The outputs through which the optimizer tells the tracker where the levels shall be."""
    names = level_readings(optimizer.model)
    totals = compress(tracker.process.output_names, tracker.model.running_outputs)
    for name in {*names}.intersection(totals):
        raise InputError(
            f"tracker: it takes {name} for a total, which it never brings to rest, and the "
            f"optimizer for a level. Give {name} limits in both processes."
        )
    return names


def _controlled(given: Sequence[str] | None, optimizer: ModifierAdaptation) -> tuple[str, ...]:
    process = optimizer.process
    if given is None:
        return process.input_names
    known = process.output_names + process.input_names
    listed = process.source.named("controlled", [given] if isinstance(given, str) else given, known)
    names = tuple(dict.fromkeys(listed))
    check_names("controlled", names, known)
    if len(names) < len(process.input_names):
        raise InputError(
            f"controlled: {len(names)} setpoints cannot decide {len(process.input_names)} inputs. "
            "Add outputs or inputs."
        )
    return names
