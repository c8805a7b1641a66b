"""From what is known about the plant to how boldly the controller moves and probes."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from pymamodels.checks import Array
from pymamodels.modifiers.transient.excitation import Waves

# In the plant's response time. Short holds show the dynamics, and long ones the steady state.
_WAVE_HOLDS, _TILT_HOLDS = (0.5, 3.0), (3.0, 6.0)
# Input ranges in one response time, and at most in one sample.
_SPEED, _FASTEST = 0.2, 0.15
# A wave's amplitude for each unit by which the gradient is uncertain.
_BOLDNESS = 0.35
# So much of the least amplitude is given up at a bound whose price stands out from its doubt.
_WAIVED = 0.002
# The tilt, in standard deviations of the gradient, fades from the first to the second as the
# plant spends these response times near one place.
_FIRST_TILT, _LAST_TILT, _FAMILIAR = 0.7, 0.3, 25.0
# The standard deviations by which limits are kept.
_CONFIDENCE = 2.0
# How many samples' travel a limit may ask for: to make room for doubt, and to end a violation.
_RETREAT, _RETURN = 1.0, 6.0
# An overshoot of a limit counts for so many response times, and up to this share of its scale.
_REMEMBERED_OVERSHOOT, _MOST_OVERSHOOT = 15.0, 0.02
# A lighter penalty would let the plan play with the transient that is left at the horizon's end.
_LIGHTEST = 0.4


@dataclass(frozen=True)
class Outlook:
    """The plant at rest as it is believed to be. All is scaled, and rows are the cost and limits.

    Attributes:
        slopes: By row and input.
        room: How far each limit, and then each input, is above its lower and below its upper side.
        balances: The directions in which the inputs would leave a level out of balance.
        excess: How far each limit is broken now, by the state estimate.
        by_outputs: How each row changes with each learned output.
        covariances: For each output, of its value and its gradient.
        noise: For each output, a reading's standard deviation.
        bends: For each output, the curvature of its error along the latest move.
        response_times: For each output, in samples.
        experience: For each output, the readings that were taken near here.
    """

    slopes: Array
    room: Array
    balances: Array
    excess: Array
    by_outputs: Array
    covariances: Array
    noise: Array
    bends: Array
    response_times: Array
    experience: Array


@dataclass(frozen=True)
class Course:
    """What `Steering` decides for one sample, scaled. `Guidance` describes the fields."""

    excitation: Array
    backoff: Array
    tilt: Array
    move_weight: float


class Steering:
    """Probes along the active limits and not across them, and less as the plant gets known.

    Args:
        smallest: The least amplitude of each input's wave, as a share of its range.
        largest: The greatest.
        exploration: A factor on the tilt of each input.
        seed: Seeds the waves.
    """

    remembered = ("_waves", "_tilts", "_direction", "_bend", "_overshoot")

    def __init__(self, smallest: Array, largest: Array, exploration: Array, seed: int) -> None:
        self._smallest, self._largest, self._exploration = smallest, largest, exploration
        self._waves = Waves(len(largest), *_WAVE_HOLDS, seed)
        self._tilts = Waves(len(largest), *_TILT_HOLDS, seed + 1)
        self._direction: Array = np.zeros(len(largest))
        self._bend = 0.0
        self._overshoot: Array | float = 0.0

    def steer(self, outlook: Outlook) -> Course:
        balanced = (
            np.eye(outlook.slopes.shape[1]) - np.linalg.pinv(outlook.balances) @ outlook.balances
        )
        gradient, limits = outlook.slopes[0] @ balanced, outlook.slopes[1:] @ balanced
        normals = np.vstack([limits, balanced])
        response_time = _response_time(outlook)
        speed = min(_SPEED / response_time, _FASTEST)
        reach = speed * np.linalg.norm(normals, axis=1)
        # Where the margins have proved too small, they grow by what was missing.
        noise = np.sqrt(outlook.by_outputs[1:] ** 2 @ outlook.noise**2)
        fading = np.exp(-1 / (_REMEMBERED_OVERSHOOT * response_time))
        self._overshoot = np.maximum(
            fading * self._overshoot, (outlook.excess - noise).clip(0, _MOST_OVERSHOOT)
        )
        margins = _margins(outlook, reach[: len(limits)]) + self._overshoot
        room = outlook.room - np.append(margins, np.zeros(len(gradient)))
        is_near = room < reach
        prices = _prices(gradient, normals, is_near)
        weights = np.append(1.0, prices[: len(limits)]) @ outlook.by_outputs
        doubt = balanced @ np.tensordot(weights**2, outlook.covariances[:, 1:, 1:], 1) @ balanced
        tilt = self._tilt(outlook, doubt, response_time)
        downhill = gradient + tilt + _prices(gradient + tilt, normals, is_near) @ normals
        held = normals[prices != 0]
        along = np.eye(len(gradient)) - np.linalg.pinv(held) @ held
        # The pace is full only where the slope stands out from its uncertainty.
        steepness = np.linalg.norm(downhill) + np.sqrt(max(np.trace(along @ doubt), 0.0))
        self._bend = max(abs(weights @ outlook.bends), 0.8 * self._bend)
        weight = max(steepness / speed, 2 * self._bend, _LIGHTEST) / 2
        mixing = balanced @ self._mixing(outlook, doubt, prices, normals)
        backoff = np.minimum(
            margins + np.abs(limits @ mixing).sum(axis=1),
            outlook.room[:, : len(limits)].mean(0) / 2,
        )
        closest = outlook.room[:, : len(limits)].min(axis=0)
        backoff = np.minimum(backoff, closest + _RETURN * reach[: len(limits)])
        return Course(mixing @ self._waves.advance(1 / response_time), backoff, tilt, weight)

    def _tilt(self, outlook: Outlook, doubt: Array, response_time: float) -> Array:
        """An error that the cost's gradient may well have, as in Thompson sampling."""
        signs = self._tilts.advance(1 / response_time)
        self._direction += -np.expm1(-1 / response_time) * (signs - self._direction)
        familiarity = outlook.experience.min() / (_FAMILIAR * response_time)
        boldness = _LAST_TILT + (_FIRST_TILT - _LAST_TILT) / (1 + familiarity**4)
        variances, axes = np.linalg.eigh(doubt)
        root = axes * np.sqrt(variances.clip(0)) @ axes.T
        return np.asarray(boldness * self._exploration * (root @ self._direction))

    def _mixing(self, outlook: Outlook, doubt: Array, prices: Array, normals: Array) -> Array:
        """The matrix from the waves' signs to the excitation."""
        count = len(outlook.slopes) - 1
        # Near a free optimum both losses are quadratic, and the amplitude follows the uncertainty.
        # Against a bound a step loses its price at once, so less is worth it.
        variances = np.diag(doubt).clip(1e-24)
        worth = np.sqrt(variances) / np.hypot(np.sqrt(variances), prices[count:])
        least = self._smallest - (1 - worth) * np.minimum(self._smallest, _WAIVED)
        wanted = np.maximum(_BOLDNESS * worth * np.sqrt(variances), least)
        amplitudes = np.minimum(wanted, self._largest)
        active = np.flatnonzero(prices[:count])
        effects = normals[active] * amplitudes
        # A wave crosses an active limit only as far as the limit's gradient is unknown.
        spread = np.einsum("oii,i->o", outlook.covariances[:, 1:, 1:], amplitudes**2)
        unknown = outlook.by_outputs[1 + active] ** 2 @ spread.clip(0)
        crossing = np.sqrt(unknown / (unknown + (effects**2).sum(axis=1) + 1e-24))
        removed = np.linalg.pinv(effects, 1e-6) * (1 - crossing) @ effects
        mixing = amplitudes[:, None] * (np.eye(len(amplitudes)) - removed)
        peaks = np.abs(mixing).sum(axis=1)
        return np.asarray(mixing / max(1.0, (peaks / self._largest.clip(1e-12)).max()))


def _response_time(outlook: Outlook) -> float:
    """In samples: the mean over the outputs, by how much each is in doubt and matters."""
    slopes = np.einsum("oii->o", outlook.covariances[:, 1:, 1:]).clip(0)
    weights = np.sqrt((outlook.by_outputs**2).sum(axis=0) * slopes) + 1e-12
    return float(np.exp(np.average(np.log(outlook.response_times), weights=weights)))


def _margins(outlook: Outlook, reach: Array) -> Array:
    """The room that each limit's uncertainty needs, beyond what the readings' noise hides."""
    squares = outlook.by_outputs[1:] ** 2
    variances, noise = squares @ outlook.covariances[:, 0, 0].clip(0), squares @ outlook.noise**2
    wanted = np.sqrt(_CONFIDENCE**2 * variances + noise) - np.sqrt(noise)
    closest = outlook.room[:, : len(reach)].min(axis=0)
    return np.asarray(np.minimum(wanted, closest.clip(0) + _RETREAT * reach))


def _prices(gradient: Array, normals: Array, is_near: Array) -> Array:
    """The multipliers that best balance `gradient`: negative at a lower side, positive above."""
    sides, places = np.nonzero(is_near)
    prices, signs = np.zeros(len(normals)), 2.0 * sides - 1
    if len(places):
        sizes = nnls(normals[places].T * signs, -gradient, maxiter=50 * len(places))[0]
        np.add.at(prices, places, signs * sizes)
    return prices
