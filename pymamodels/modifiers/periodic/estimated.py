"""Periodic modifiers from measurements alone."""

import numpy as np

from pymamodels.checks import Array, count, not_negative, positive
from pymamodels.errors import InputError
from pymamodels.estimation.estimator import Estimate, Reading
from pymamodels.estimation.periodic.kalman import PhaseKalmanFilter
from pymamodels.estimation.periodic.shapes import Shapes
from pymamodels.modifiers.base import warn_of_unmeasured_economics
from pymamodels.modifiers.periodic.gradients import PhaseGradients

# In periods, or in time constants if those are longer.
_FADING, _SHORTEST_PERIOD = 15, 10
# An excitation this many times above the noise teaches quickly, so it fades faster.
_LOUD, _HASTE = 10, 3
_MOST_HARMONICS, _MOST_SLOPES = 5, 1000
# An orbit that moves by this share of the input ranges has left the region of its slopes.
_NEW_REGION = 0.02
# What is forgotten for each input range that the orbit moves, as a share of the first uncertainty.
_FORGETTING = 0.25
# The excitation that a doubt of 1 calls for, before `excitation` caps it.
_REVIVAL = 0.2
_CAUTION = 10.0
_SMOOTHING = 4.0  # For each squared share of noise.


class EstimatedPhaseGradients(PhaseGradients):
    """Learns the plant's gradients at each phase from a small random excitation that fades.

    The excitation comes back when the orbit moves or the plant changes.

    Args:
        excitation: Its first standard deviation, as a share of each input's range.
        fading: The samples in which it falls by the factor e. The default is 15 periods, and
            more for a period that is short beside the model's settling time. It falls three
            times as fast while it is far above the noise.
        harmonics: How finely the modifiers' slopes may vary over the period. 0 makes them equal
            at all phases, and half the period makes them free. The default is at most 5.
        seed: Seeds the excitation.
    """

    remembered = ("amplitude", "_slow", "_learned_at", "_generator")
    estimator: PhaseKalmanFilter

    def __init__(
        self,
        *,
        excitation: float = 0.03,
        fading: float | None = None,
        harmonics: int | None = None,
        seed: int = 0,
    ) -> None:
        self.excitation = not_negative("excitation", excitation)
        if self.excitation > 0.5:
            raise InputError(
                f"excitation: {excitation!r} is too large for a share of the input ranges. "
                "Pass at most 0.5."
            )
        self.fading = None if fading is None else positive("fading", fading)
        self.harmonics = None if harmonics is None else count("harmonics", harmonics, least=0)
        self.seed = count("seed", seed, least=0)

    def start(self, disturbance_gain: float | None = None) -> None:
        if disturbance_gain is not None:
            raise InputError(
                "disturbance_gain: estimated gradients come from a Kalman filter, which sets its "
                "own gain. Leave it out, or pass modifiers=None or ExactPhaseGradients(plant)."
            )
        corrections, model = self.corrections, self.model
        model.process.require_input_ranges("gradient estimation")
        warn_of_unmeasured_economics(model.process, depth=5)
        slopes = corrections.directions.shape[1] * int(corrections.shaping.sum())
        affordable = min(_MOST_HARMONICS, max(0, (_MOST_SLOPES // slopes - 1) // 2))
        harmonics = affordable if self.harmonics is None else self.harmonics
        inputs = len(model.process.input_names)
        sizes = int(corrections.shaping.sum()) - inputs, inputs
        self.estimator = PhaseKalmanFilter(
            corrections, Shapes(corrections.period, harmonics, *sizes)
        )
        fading = self.fading or _FADING * max(
            corrections.period, 1 / corrections.pace, _SHORTEST_PERIOD
        )
        self._kept = float(np.exp(-1 / fading))
        self._generator = np.random.default_rng(self.seed)
        self.amplitude = self.excitation
        self._slow: Array = np.zeros(len(model.process.input_names))
        self._learned_at: Array | None = None

    def update(self, phase: int, reading: Reading) -> Estimate:
        estimate = super().update(phase, reading)
        self._revive(self.estimator.doubt * _REVIVAL)
        return estimate

    def probe(self, orbit: Array, steps: int) -> Array:
        """White noise shows what an input does at once, and slow noise what it does in the end."""
        ranges = self.process.input_ranges
        self._follow(orbit / ranges)
        is_loud = self.amplitude > _LOUD * self.estimator.noise.share()
        self.amplitude *= self._kept ** (_HASTE if is_loud else 1)
        pole = float(np.exp(-self.corrections.pace))
        fast, kick = self._generator.uniform(-(3**0.5), 3**0.5, (2, len(ranges)))
        self._slow = pole * self._slow + np.sqrt(1 - pole**2) * kick
        signal = np.outer(pole ** np.arange(steps), self._slow)
        signal[0] += fast
        return np.asarray(self.amplitude * ranges * signal / np.sqrt(2))

    def caution(self) -> float:
        """Slopes that are still being learned can drive the orbit into a zigzag that lasts."""
        return _CAUTION * self.amplitude

    def smoothing(self) -> float:
        """A zigzag costs a plant little, so the least error of the slopes makes one seem to pay."""
        return _SMOOTHING * self.estimator.noise.share() ** 2

    def _follow(self, orbit: Array) -> None:
        if self._learned_at is None:
            self._learned_at = orbit
        moved = float(np.sqrt(np.mean((orbit - self._learned_at) ** 2, axis=0)).max())
        if moved > _NEW_REGION:
            self._learned_at = orbit
            self.estimator.forget(_FORGETTING * moved)
            self._revive(moved)

    def _revive(self, amplitude: float) -> None:
        self.amplitude = max(self.amplitude, min(amplitude, self.excitation))
