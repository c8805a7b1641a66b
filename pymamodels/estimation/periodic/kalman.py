"""A Kalman filter for the states, each phase's disturbances and their slopes."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.estimation.estimator import Reading
from pymamodels.estimation.measurement_update import measurement_update
from pymamodels.estimation.periodic.corrections import PhaseCorrections, by_point
from pymamodels.estimation.periodic.noise import NoiseLevel
from pymamodels.estimation.periodic.observer import PhaseEstimator
from pymamodels.estimation.periodic.priors import FIRST_SIZES, likeliest_size, replace_prior
from pymamodels.estimation.periodic.shapes import Shapes
from pymamodels.stages.numeric import Response

# Standard deviations before any measurement, as shares of what the model does in one sample.
_STATES = 0.3
_COMMON_OFFSET, _PHASE_OFFSET = 0.3, 0.15
# In periods or time constants, whichever is longer.
_OFFSET_MEMORY = 30
# Process noise that the plant lacks lets sensor noise into the states, and that biases the slopes.
# So a filter that learns slopes assumes only these shares of it and of the offsets' drift.
_CALM_KICKS, _CALM_DRIFT = 0.02, 0.1


class PhaseKalmanFilter(PhaseEstimator):
    """An extended Kalman filter that needs no noise level.

    Its vector holds the states, this sample's process noise, the disturbances of every phase, and
    the weights of the `shapes` by which the disturbances depend on the states and inputs. Without
    shapes it learns no slopes. The disturbances and slopes themselves live in `corrections`.

    Regression on measured states would mistake their noise for faster dynamics. The filter's
    states hold little of that noise, and need not be measured.

    Attributes:
        doubt: How much of its first uncertainty the latest sample has brought back, from 0 to 1.
    """

    remembered = ("covariance", "noise", "doubt", "_weights", "_priors", "_origin")

    def __init__(self, corrections: PhaseCorrections, shapes: Shapes | None = None) -> None:
        super().__init__(corrections)
        self._shapes, period = shapes, corrections.period
        self._sizes, units = _sizes_and_units(corrections)
        self._directions = corrections.directions * units
        states, count = len(self.states), len(units)
        self._states, self._kicks = slice(0, states), slice(states, states + count)
        self._offsets = slice(self._kicks.stop, self._kicks.stop + period * count)
        self._weights: Array = np.zeros((count, shapes.count if shapes else 0))
        self._weighted = slice(self._offsets.stop, self._offsets.stop + self._weights.size)
        self._kinds = np.tile(shapes.kinds if shapes else np.zeros(0, int), count)
        self._priors: Array = np.array(FIRST_SIZES)
        self._origin: Array | None = None
        self._across_phases = _COMMON_OFFSET**2 + _PHASE_OFFSET**2 * np.eye(period)
        self.covariance = self._first_covariance()
        nominal = corrections.predict(0, self.model.nominal.disturbances)
        reach = np.abs(corrections.effect(nominal, "signals", self._directions)).sum(axis=1)
        most = self.model.scales.outputs / 3
        self.noise = NoiseLevel(np.clip(reach, most / 1000, most), period)
        self.doubt = 0.0

    def restart(self, reading: Reading) -> Array:
        states = self._states
        self.covariance[states], self.covariance[:, states] = 0.0, 0.0
        self.covariance[states, states] = np.diag(_STATES * self._sizes[states]) ** 2
        return super().restart(reading)

    def forget(self, share: float | Array) -> None:
        """Allow for a change of the slopes by `share` of their first uncertainty.

        It is one number, or one for each disturbance. Harmonics and products shrink meanwhile, or
        they would seem evidence for a wider prior.
        """
        places, priors = np.r_[self._weighted], self._priors[self._kinds] ** 2
        share = np.broadcast_to(np.reshape(share, (-1, 1)), self._weights.shape).ravel()
        kept = np.where(self._kinds, np.sqrt(1 - np.minimum(share, 1.0) ** 2), 1.0)
        self._weights *= kept.reshape(self._weights.shape)
        self.covariance[places] *= kept[:, None]
        self.covariance[:, places] *= kept
        room = np.maximum(priors - self.covariance[places, places], 0.0)
        self.covariance[places, places] += np.minimum(share**2 * priors, room)

    def move_point(self, phase: int, point: Array) -> None:
        corrections, shapes = self.corrections, self._shapes
        if self._origin is None:
            self._origin, corrections.points[:] = point, point
        if shapes is None:
            corrections.move_point(phase, point)
            return
        before, after = self._scaled(corrections.points[phase]), self._scaled(point)
        step = shapes.values(phase, after) - shapes.values(phase, before)
        lever = np.kron(np.eye(len(self._weights)), step)
        own = self._offsets_of(phase)
        self._transform(own, np.r_[own, self._weighted], np.hstack([np.eye(len(lever)), lever]))
        corrections.offsets[phase] += self._directions @ self._weights @ step
        corrections.points[phase] = point
        self._set_slopes(slice(phase, phase + 1))

    def correct(self, phase: int, prediction: Response, errors: Array) -> Array:
        places = np.r_[self._states, self._kicks, self._offsets_of(phase)]
        observation, transition = self._linearize(phase, prediction)
        effect = self.corrections.effect(prediction, "signals", self._directions)
        self._drift(effect)

        def spread() -> Array:
            return np.asarray(observation @ self.covariance[np.ix_(places, places)] @ observation.T)

        errors = self.noise.without_spikes(phase, errors, np.diag(spread()))
        unexplained = self.noise.update(errors, np.diag(spread()))
        self.doubt = 0.0
        if unexplained.any():
            self._doubt(effect, unexplained)
        read = ~np.isnan(errors)
        noise = np.diag(self.noise.variances[read])
        self._check_positive(spread()[np.ix_(read, read)] + noise)
        by_all = np.zeros((len(noise), len(self.covariance)))
        by_all[:, places] = observation[read]
        gain, self.covariance = measurement_update(self.covariance, by_all, noise)
        change = gain @ errors[read]
        self._apply(change)
        if phase == 0:
            change += self._review_priors()
        self._transform(self._states, places, transition)
        self.covariance[self._kicks], self.covariance[:, self._kicks] = 0.0, 0.0
        return np.asarray(prediction.states + transition @ change[places])

    def _check_positive(self, variances: Array) -> None:
        with suppress(np.linalg.LinAlgError):
            if np.isfinite(variances).all():
                np.linalg.cholesky(variances)
                return
        self.covariance = self._first_covariance()
        raise SolveError("The Kalman filter's covariance broke down, so the filter starts again.")

    def _first_covariance(self) -> Array:
        return np.asarray(
            block_diag(
                np.zeros((self._kicks.stop,) * 2),
                np.kron(self._across_phases, np.eye(len(self._weights))),
                np.diag(self._priors[self._kinds] ** 2),
            )
        )

    def _offsets_of(self, phase: int) -> slice:
        count = len(self._weights)
        return slice(self._offsets.start + phase * count, self._offsets.start + (phase + 1) * count)

    def _linearize(self, phase: int, prediction: Response) -> list[Array]:
        """The outputs and the next states, by the states, the process noise and the offsets."""
        corrections, matrices = self.corrections, []
        for of in ("outputs", "states"):
            total = by_point(prediction, of)
            total = total + corrections.effect(prediction, of, corrections.slopes[phase])
            effect = corrections.effect(prediction, of, self._directions)
            matrices.append(np.hstack([total[:, self._states], effect, effect]))
        return matrices

    def _drift(self, effect: Array) -> None:
        """Process noise in proportion to the measurement noise keeps the gains constant."""
        pace, period = self.corrections.pace, self.corrections.period
        variances = _as_disturbances(effect, np.sqrt(self.noise.variances)) ** 2 * pace**2
        kicks, drift = (_CALM_KICKS, _CALM_DRIFT) if self._shapes else (1.0, 1.0)
        self.covariance[self._kicks, self._kicks] = np.diag(kicks * variances)
        self._loosen_offsets(drift * variances / (_OFFSET_MEMORY * max(period, 1 / pace)))

    def _doubt(self, effect: Array, unexplained: Array) -> None:
        """The plant has changed, or is not as linear as it seemed: what was learned counts less.

        Only of the outputs that were surprised: a level's slopes, for one, are slow to learn again.
        """
        sizes = np.minimum(_as_disturbances(effect, unexplained), _COMMON_OFFSET)
        self._loosen_offsets(sizes**2)
        self.doubt = float(sizes.max() / _COMMON_OFFSET)
        # The plant runs within about half a range of the origin, so a slope changes twice as much.
        self.forget(2 * sizes / _COMMON_OFFSET)

    def _loosen_offsets(self, variances: Array) -> None:
        count, offsets = len(variances), self._offsets
        for place, variance in enumerate(variances / _COMMON_OFFSET**2):
            own = slice(offsets.start + place, offsets.stop, count)
            self.covariance[own, own] += variance * self._across_phases

    def _review_priors(self) -> Array:
        """Give each kind of weight its likeliest size. Returns the change of the vector."""
        total = np.zeros(len(self.covariance))
        for kind in np.unique(self._kinds).tolist():
            old, means = self._priors[kind], self._weights.ravel()[self._kinds == kind]
            places = np.r_[self._weighted][self._kinds == kind]
            new = likeliest_size(kind, old, means, self.covariance[np.ix_(places, places)])
            if new != old:
                self._apply(change := replace_prior(self.covariance, places, means, old, new))
                self._priors[kind], total = new, total + change
        return total

    def _apply(self, change: Array) -> None:
        corrections, directions = self.corrections, self._directions
        corrections.offsets += change[self._offsets].reshape(corrections.period, -1) @ directions.T
        self._weights += change[self._weighted].reshape(self._weights.shape)
        self._set_slopes(slice(None))

    def _scaled(self, points: Array) -> Array:
        assert self._origin is not None
        return np.asarray((points - self._origin) / self._sizes)[..., self.corrections.shaping]

    def _set_slopes(self, phases: slice) -> None:
        if self._shapes is not None:
            points = self._scaled(self.corrections.points[phases])
            slopes = self._shapes.slopes(self._weights, phases, points)
            by = self.corrections.shaping
            self.corrections.slopes[phases, :, by] = self._directions @ slopes / self._sizes[by]

    def _transform(self, target: slice, sources: Any, matrix: Array) -> None:
        """The entries `target` become `matrix` times the entries `sources`."""
        rows = matrix @ self.covariance[sources]
        own = rows[:, sources] @ matrix.T
        # An unstable model would amplify the least asymmetry.
        rows[:, target] = (own + own.T) / 2
        self.covariance[target], self.covariance[:, target] = rows, rows.T


def _as_disturbances(effect: Array, errors: Array) -> Array:
    """For each disturbance, the size at which its effect matches its own output's error."""
    own = np.abs(np.diag(effect))
    return np.asarray(np.minimum(errors / np.maximum(own, 1e-300), 1.0))


def _sizes_and_units(corrections: PhaseCorrections) -> tuple[Array, Array]:
    """How far the states and inputs range, and disturbances that rival the model in a sample."""
    model, rows = corrections.model, corrections.rows
    states = corrections.points[0, rows["states"]]
    scales = np.maximum(model.scales.states, 0.02 * np.abs(states))
    sizes = np.concatenate([scales, model.process.input_ranges])
    response = corrections.predict(0, model.nominal.disturbances)
    changes = by_point(response, "states") - np.eye(len(states), len(sizes))
    activity = np.clip(np.abs(changes) @ sizes / 2, corrections.pace * scales / 10, scales)
    on_states = corrections.effect(response, "states", corrections.directions) / activity[:, None]
    on_outputs = corrections.directions[rows["outputs"]] / model.scales.outputs[:, None]
    return sizes, 1 / np.abs(np.vstack([on_states, on_outputs])).max(axis=0)
