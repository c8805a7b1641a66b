"""Estimate the states, and one disturbance for each phase."""

import numpy as np

from pymamodels.checks import Array, fraction
from pymamodels.errors import SolveError
from pymamodels.estimation.estimator import Estimate, Reading
from pymamodels.estimation.periodic.corrections import PhaseCorrections, measured_states
from pymamodels.stages.numeric import Response


class PhaseEstimator:
    """Predicts each sample with its phase's corrections. A subclass implements `correct`."""

    remembered: tuple[str, ...] = ("states", "has_started")

    def __init__(self, corrections: PhaseCorrections) -> None:
        self.corrections, self.model = corrections, corrections.model
        self.states = self.model.process.initial_states
        self.has_started = False

    def update(self, phase: int, reading: Reading) -> tuple[Estimate, Response | None]:
        """Take in the sample that ends now, which had `phase`. Returns its prediction too."""
        corrections, prediction = self.corrections, None
        if self.has_started:
            self.move_point(phase, np.concatenate([self.states, reading.inputs]))
            try:
                prediction = corrections.predict(phase, reading.past_disturbances)
                self.states = self.correct(phase, prediction, reading.outputs - prediction.outputs)
            except SolveError:
                # The states have left the model's domain, and would never come back.
                self.has_started = False
                raise
        outputs = self.restart(reading) if prediction is None else prediction.outputs
        offsets, rows = corrections.offsets[phase].copy(), corrections.rows
        on_states, on_outputs = offsets[rows["states"]], offsets[rows["outputs"]]
        parameters = self.model.nominal.parameters
        return Estimate(self.states, on_states, on_outputs, parameters, outputs), prediction

    def restart(self, reading: Reading) -> Array:
        """Take the states that are read, and the model's own for the rest. Returns its outputs."""
        model = self.model
        conditions = model.conditions(inputs=reading.inputs, disturbances=reading.disturbances)
        states = model.initial_states(conditions).copy()
        outputs = model.observe(states, conditions).outputs
        for output, state in measured_states(model, model.process.equations.outputs).items():
            if not np.isnan(reading.outputs[output]):
                states[state] = reading.outputs[output]
        self.states, self.has_started = states, True
        return outputs

    def move_point(self, phase: int, point: Array) -> None:
        self.corrections.move_point(phase, point)

    def correct(self, phase: int, prediction: Response, errors: Array) -> Array:
        """Update the corrections and return the states. An error is NaN where none was read."""
        raise NotImplementedError


class PhaseObserver(PhaseEstimator):
    """Mirasierra (2020), equation 10, with the filter K_d of remark 1 as `gain`.

    It finds the disturbance that explains the sample's error. The states take all of it, and the
    phase's offsets the share `gain`. A late reading speaks of the sample in which it was taken.
    """

    def __init__(self, corrections: PhaseCorrections, gain: float) -> None:
        super().__init__(corrections)
        self.gain = fraction("disturbance_gain", gain)
        process = self.model.process
        samples = process.delays_in_samples(self.model.sample_time)
        self._ages = np.array([int(samples.get(name, 0)) for name in process.output_names])

    def correct(self, phase: int, prediction: Response, errors: Array) -> Array:
        corrections, states = self.corrections, prediction.states
        for age in np.unique(self._ages).tolist():
            read = ~np.isnan(errors) & (self._ages == age)
            directions, scales = corrections.directions[:, read], self.model.scales.outputs[read]
            effect = corrections.effect(prediction, "signals", directions)[read] / scales[:, None]
            change = directions @ np.linalg.pinv(effect, 1e-9) @ (errors[read] / scales)
            corrections.offsets[(phase - age) % corrections.period] += self.gain * change
            on_states = corrections.effect(prediction, "states", change)
            moved = on_states
            for passed in range(1, age + 1):
                # The same phase may have come again since, with the offset that it had before.
                again = self.gain * on_states * (passed % corrections.period == 0)
                moved = prediction.derivative("states", "start") @ moved + again
            states = states + moved
        return states
