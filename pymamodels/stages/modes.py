"""What the linearized process says: how slow it is, how late it responds, how to follow it."""

import math

import numpy as np
from scipy.linalg import schur

from pymamodels.checks import Array
from pymamodels.errors import SolveError
from pymamodels.stages.dynamics import Dynamics
from pymamodels.stages.numeric import Conditions, Response, Result

_SETTLED = 0.02
_LONGEST_SETTLING = 500
_MARGINAL = 1 - 1e-6  # A pole beyond this does not decay in any run.
_NO_RESPONSE = 1e-9  # As a share of the response's own peak.
# One lag needs 0.59 of its settling time to come within a tenth of its end. Each further lag adds
# a third, so from the fourth on they count as dead time.
_MOSTLY_THERE, _ONE_LAG, _AS_DEAD_TIME = 0.1, 0.59, 0.9
_RICCATI_STEPS = 300


def transition_of(sample: Response) -> Array:
    """The derivative of a sample's end by its start."""
    transition = sample.derivative("states", "start")
    if not np.isfinite(transition).all():
        raise SolveError("The model has no derivative at this point, as sqrt(x) has none at 0.")
    return transition


def slowest_pole(model: Dynamics, states: Array, conditions: Conditions) -> float:
    """The spectral radius of the model over one sample, without the poles of its levels."""
    if not len(states):
        return 0.0
    poles = np.linalg.eigvals(model.settling_part(transition_of(model.advance(states, conditions))))
    others = poles[np.argsort(np.abs(poles - 1))[len(model.levels) :]]
    return float(np.abs(others).max(initial=0.0))


def settling_samples(pole: float) -> int:
    """The samples in which a mode decays to 2%, or an unstable one grows by as much."""
    decay = abs(math.log(max(pole, 1e-12)))
    return max(1, math.ceil(-math.log(_SETTLED) / max(decay, 4 / _LONGEST_SETTLING)))


def dead_samples(model: Dynamics, states: Array, conditions: Conditions, pole: float) -> int:
    """The longest dead time from an input to an output, a limit or the cost, in samples.

    The age of a late reading is not part of it. Poles do not show it: a shift register has them all
    at 0, and lags in series all at one place.
    """
    if not len(states):
        return 0
    settling = settling_samples(pole)
    count = (len(model.steered_states) + 3) * settling + len(states)
    steps = _step_responses(model, model.advance(states, conditions), count)
    sizes = np.abs(steps)
    # A growing response is judged by its beginning.
    peaks = sizes[: None if pole < 1 else len(states) + 1].max(axis=0)
    silent = int((sizes > _NO_RESPONSE * peaks).argmax(axis=0).max(initial=0))
    settles = (np.abs(steps[-1] - steps[-1 - settling]) <= _SETTLED * peaks) & (peaks > 0)
    on_the_way = ((np.abs(steps - steps[-1]) > _MOSTLY_THERE * peaks) & settles).any(axis=(1, 2))
    late = np.flatnonzero(on_the_way).max(initial=0) - _ONE_LAG * settling
    return max(silent, math.ceil(late) if pole < 1 and late > _AS_DEAD_TIME * settling else 0)


def _step_responses(model: Dynamics, sample: Response, count: int) -> Array:
    """What is measured, limited or priced after a step, by [sample, quantity, input]."""
    seen: tuple[Result, ...] = ("signals", "limited", "cost")
    by_start = np.vstack([sample.derivative(of, "start") for of in seen])
    direct = np.vstack([sample.derivative(of, "inputs") for of in seen])
    transition = model.settling_part(transition_of(sample))
    effects = sample.derivative("states", "inputs")
    states, responses = np.zeros_like(effects), []
    with np.errstate(all="ignore"):
        for _ in range(min(count, len(transition) + 4 * _LONGEST_SETTLING)):
            responses.append(by_start @ states + direct)
            states = transition @ states + effects
    return np.nan_to_num(np.array(responses), posinf=1e300, neginf=-1e300)


def restless_modes(transition: Array) -> Array:
    """Orthonormal columns that span the modes which do not decay. Transpose for left ones."""
    if not len(transition):
        return np.empty((0, 0))
    _, basis, count = schur(
        transition, sort=lambda real, imaginary: math.hypot(real, imaginary) > _MARGINAL
    )
    return np.asarray(basis[:, :count])


def stabilizing_gain(
    model: Dynamics,
    states: Array,
    conditions: Conditions,
    sizes: tuple[Array, Array],
    settling: int,
) -> Array:
    """The gain from output errors to state offsets that makes the restless modes settle.

    It is a Kalman gain for those modes alone, so all others keep their poles. `sizes` are those of
    the states and the outputs.
    """
    gain = np.zeros((len(states), len(sizes[1])))
    if not len(states):
        return gain
    sample = model.advance(states, conditions)
    transition = model.settling_part(transition_of(sample)) * sizes[0] / sizes[0][:, None]
    if not (modes := restless_modes(transition)).size:
        return gain
    by_states = model.observe(states, conditions).derivative("outputs", "start")
    own, seen = modes.T @ transition @ modes, (by_states * sizes[0] / sizes[1][:, None]) @ modes
    # A level's error then decays by this share in a sample: a little faster than the process.
    pace = min(0.5, 6 / settling) / max(float(np.linalg.norm(seen, 2)), 1e-9)
    covariance = noise = pace**2 * np.eye(len(own))
    # The recursion also serves where a conserved quantity is not measured, and has no limit.
    for _ in range(_RICCATI_STEPS):
        spread = seen @ covariance
        small = own @ np.linalg.solve(spread @ seen.T + np.eye(len(seen)), spread).T
        covariance = (own - small @ seen) @ covariance @ own.T + noise
    wanted = (modes @ small) * sizes[0][:, None] / sizes[1]
    return np.asarray(np.linalg.solve(sample.derivative("states", "state_offsets"), wanted))
