"""Periodic modifiers from the plant's true gradients: a reference that no real controller has."""

from dataclasses import replace

import numpy as np

from pymamodels.checks import Array, check_names, fraction, instance, listing
from pymamodels.errors import InputError
from pymamodels.estimation.estimator import Estimate, Reading
from pymamodels.estimation.periodic.corrections import by_point
from pymamodels.modifiers.periodic.gradients import PhaseGradients
from pymamodels.plant.simulator import Simulator
from pymamodels.stages.numeric import Conditions, Response, Result


class ExactPhaseGradients(PhaseGradients):
    """Reads the plant's equations: step vi of Mirasierra (2020), section 6.

    The plant and the model need the same states, by name. The states need not be measured.

    Args:
        plant: The simulated plant.
        filter_gain: K of remark 1, the share of the new modifiers that is taken in each period.
    """

    remembered = ("_sample_start",)

    def __init__(self, plant: Simulator, *, filter_gain: float = 0.6) -> None:
        instance("plant", plant, Simulator, "the Simulator whose gradients are to be used")
        self.plant = plant
        self.filter_gain = fraction("filter_gain", filter_gain)

    def start(self, disturbance_gain: float | None = None) -> None:
        own, real = self.process, self.plant.process
        if set(own.state_names) != set(real.state_names):
            raise InputError(
                f"plant: its states are {listing(real.state_names)} and the model's are "
                f"{listing(own.state_names)}, so their gradients cannot be compared. Give both "
                "the same states, or use EstimatedPhaseGradients."
            )
        check_names("plant", own.output_names, real.output_names)
        check_names("plant", own.input_names, real.input_names)
        super().start(disturbance_gain)
        real_point = real.state_names + real.input_names
        self._columns = [real_point.index(name) for name in own.state_names + own.input_names]
        self._shared = {
            "states": _shared(own.state_names, real.state_names),
            "outputs": _shared(own.output_names, real.output_names),
            "limited": _shared(tuple(own.limits), tuple(real.limits)),
            "cost": ([0], [0]) if real.economics else ([], []),
        }
        self._sample_start: tuple[Array, Conditions] | None = None

    def update(self, phase: int, reading: Reading) -> Estimate:
        plant, start = self.plant, self._sample_start
        self._sample_start = np.array(list(plant.states.values())), plant.conditions()
        estimate, prediction = self.estimator.update(phase, reading)
        if prediction is not None and start is not None:
            states, conditions = start
            self._adapt(
                phase, prediction, states, replace(conditions, inputs=plant.conditions().inputs)
            )
        return estimate

    def _adapt(
        self, phase: int, prediction: Response, states: Array, conditions: Conditions
    ) -> None:
        corrections, real = self.corrections, self.plant.model
        truth = real.advance(states, conditions)
        # A discrete-time model counts the cost at the sample's start, and so must the plant.
        is_discrete = self.process.kind == "discrete"
        paid = real.observe(states, conditions) if is_discrete else truth
        slopes = np.zeros_like(corrections.slopes[phase])
        for of, rows in corrections.rows.items():
            # Each kind makes up for what the kinds before it leave.
            missing = self._missing(of, paid if of == "cost" else truth, prediction, slopes)
            if of == "states":
                missing[:] = np.linalg.solve(prediction.derivative(of, "state_offsets"), missing)
            slopes[rows] = missing
        corrections.slopes[phase] += self.filter_gain * (slopes - corrections.slopes[phase])
        own, theirs = self._shared["limited"]
        offsets = corrections.offsets[phase, corrections.rows["limited"]]
        offsets[own] += self.filter_gain * (
            truth.limited[theirs] - prediction.limited[own] - offsets[own]
        )

    def _missing(self, of: Result, truth: Response, prediction: Response, slopes: Array) -> Array:
        own, theirs = self._shared[of]
        modelled = by_point(prediction, of) + self.corrections.effect(prediction, of, slopes)
        missing = np.zeros_like(modelled)
        missing[own] = by_point(truth, of)[theirs][:, self._columns] - modelled[own]
        return missing


def _shared(own: tuple[str, ...], real: tuple[str, ...]) -> tuple[list[int], list[int]]:
    """The places of the names that both have, in `own` and in `real`."""
    names = [name for name in own if name in real]
    return [own.index(name) for name in names], [real.index(name) for name in names]
