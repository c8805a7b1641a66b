"""Random small plants, as plain arithmetic that takes numbers, arrays or Pyomo expressions.

Time counts in samples. Inputs lie between 0 and 1, and every other signal moves by about 1 across
that range, so an absolute tolerance is also a share of a range.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import expm

NOMINAL = {"price": 1.0, "upset": 0.0}
LEVEL_START = 1.0
_SLOWEST_POLE = 0.6  # Over a sample, at a pace of 1. Ten samples then show 99% of every response.


class IllPosed(Exception):
    """The generator's own mathematics finds a drawn case unfit, so another one is drawn."""


@dataclass(frozen=True)
class Plant:
    """A network of lags. Each state is pulled towards 1 + z + curvature z², where its drive z is a
    weighted sum of inputs, other states and the upset.

    Attributes:
        kind: "continuous", "discrete" or "steady".
        start: The inputs, at which the plant starts at rest.
        drives: For each state, the (weight, centre) of each signal in its drive.
        pace: About the inverse of the lags' time constants.
        speeds: The matrix from the pulls to the rates, or to the changes over a discrete sample.
        meter: The (weight, centre) of each input in a metered parabola, such as a motor's power.
        blend: The weights of a sum of signals, which a path constraint may limit.
        level: The (gain, demand) of a level that integrates the first input less the demand.
        values: What a unit of each state earns.
        aims: The (weight, centre) of each signal's quadratic cost.
        priced: Whether the price is that of the "product" or of the "meter".
        limits: (lower, upper) by name, with None for an open side.
        delays: In samples, by name.
    """

    kind: str
    start: dict
    drives: dict
    curvatures: dict
    pace: float
    speeds: list
    meter: dict
    blend: dict
    level: tuple | None
    values: dict
    aims: dict
    priced: str
    outputs: tuple
    limits: dict = field(default_factory=dict)
    delays: dict = field(default_factory=dict)

    @property
    def inputs(self):
        return list(self.start)

    @property
    def lags(self):
        return list(self.drives)

    @property
    def states(self):
        return self.lags + ["level"] * bool(self.level)

    @property
    def swings(self):
        """Whether the first two lags form an underdamped pair."""
        return self.kind != "steady" and bool(np.triu(self.speeds, 1).any())

    def pulls(self, signals):
        """How far each lag is from where it is heading. The signal `gain` scales every drive."""
        found = {}
        for name, drive in self.drives.items():
            z = signals.get("gain", 1.0) * sum(w * (signals[n] - c) for n, (w, c) in drive.items())
            found[name] = 1 + z + self.curvatures[name] * z**2 - signals[name]
        return found

    def rates(self, signals):
        """The derivatives of a continuous plant, or the changes over a sample of a discrete one."""
        pulls = list(self.pulls(signals).values())
        found = {
            name: sum(speed * pull for speed, pull in zip(row, pulls, strict=True) if speed)
            for name, row in zip(self.lags, self.speeds, strict=True)
        }
        if self.level:
            gain, demand = self.level
            found["level"] = gain * (signals["u0"] - demand)
        return found

    def metered(self, signals):
        return 0.3 + _squares(self.meter, signals)

    def blended(self, signals):
        return sum(weight * signals[name] for name, weight in self.blend.items())

    def profit(self, signals):
        """It is strictly concave, so that rest is the best operation under constant prices."""
        revenue = sum(value * signals[name] for name, value in self.values.items())
        power, price = signals["meter"] if self.meter else 0.0, signals["price"]
        trade = price * revenue - power if self.priced == "product" else revenue - price * power
        return trade - _squares(self.aims, signals)

    def at_rest(self, drivers):
        """Every signal once the lags have settled under these inputs and disturbances."""
        signals = NOMINAL | dict.fromkeys(self.lags, 1.0) | {"level": LEVEL_START} | drivers
        for _ in range(200):
            pulls = self.pulls(signals)
            signals |= {name: signals[name] + pull for name, pull in pulls.items()}
            if max(np.abs(pull).max() for pull in pulls.values()) < 1e-13:
                return self.completed(signals)
        raise IllPosed("The recycle does not settle.")

    def completed(self, signals):
        return signals | {"meter": self.metered(signals), "blend": self.blended(signals)}

    def describe(self):
        words = [self.kind, f"{len(self.inputs)}x{len(self.lags)}", *["underdamped"] * self.swings]
        words += [f"pace={self.pace}", f"outputs={','.join(self.outputs)}", f"limits={self.limits}"]
        return " ".join(words + [f"delays={self.delays}"] * bool(self.delays))


def _squares(terms, signals):
    return sum(weight * (signals[name] - centre) ** 2 for name, (weight, centre) in terms.items())


def _signed(rng, low, high):
    return rng.choice([-1, 1]) * rng.uniform(low, high)


def draw_plant(rng, kind, has_level, is_plain, is_greedy):
    """A plant without limits or dead time.

    Args:
        is_plain: The lags are linear, and all are measured.
        is_greedy: The profit is nearly linear, so that the best plan rushes to the limits. The lags
            are linear then too, or cycling could pay better than rest.
    """
    inputs = [f"u{place}" for place in range(rng.randint(1, 3))]
    lags = [f"x{place}" for place in range(rng.randint(1, 3 - has_level))]
    start = {name: rng.uniform(0.2, 0.5) for name in inputs}
    drives = _draw_drives(rng, inputs, lags)
    metered = rng.sample(inputs, rng.randint(1, len(inputs))) if rng.random() < 0.6 else []
    meter = {name: (rng.uniform(0.3, 0.6), rng.uniform(-0.3, 0.0)) for name in sorted(metered)}
    aims = {name: (rng.uniform(0.6, 1.2), rng.uniform(0.3, 1.3)) for name in inputs}
    aims |= {name: (rng.uniform(0.2, 0.8), rng.uniform(0.7, 1.3)) for name in lags}
    aims |= {"meter": (rng.uniform(0.5, 1.0), rng.uniform(0.5, 1.0))} if meter else {}
    if is_greedy:
        aims = {name: (weight / 10, centre) for name, (weight, centre) in aims.items()}
    is_linear = is_plain or is_greedy
    is_whole = is_plain or rng.random() < 0.7
    measured = lags if is_whole else sorted(rng.sample(lags, rng.randint(1, len(lags))))
    pace = rng.choice([1.0, 1.0, 1.0, 0.4])
    return Plant(
        kind=kind,
        start=start,
        drives=drives,
        curvatures={name: 0.0 if is_linear else _signed(rng, 0.03, 0.15) for name in lags},
        pace=pace,
        speeds=_draw_speeds(rng, kind, drives, pace),
        meter=meter,
        blend={rng.choice(lags): _signed(rng, 0.5, 1), rng.choice(inputs): _signed(rng, 0.2, 0.5)},
        level=(_signed(rng, 0.2, 0.5), start["u0"]) if has_level else None,
        values={name: _signed(rng, 0.3, 0.9) for name in lags},
        aims=aims,
        priced=rng.choice(["product", "meter"]) if meter else "product",
        outputs=(*measured, *["level"] * has_level, *["meter"] * bool(meter)),
    )


def _draw_drives(rng, inputs, lags):
    drives = {name: {} for name in lags}
    for place, name in enumerate(inputs):
        drives[lags[place % len(lags)]][name] = _signed(rng, 0.6, 1.1), 0.5
    for place, drive in enumerate(drives.values()):
        if not drive:
            drive[lags[place - 1]] = _signed(rng, 0.6, 1.0), 1.0
        for other in inputs + lags:
            if other != lags[place] and rng.random() < 0.3:
                drive.setdefault(other, (_signed(rng, 0.1, 0.25), 1.0 if other in lags else 0.5))
    drives[rng.choice(lags)]["upset"] = _signed(rng, 0.5, 1.0), 0.0
    return drives


def _draw_speeds(rng, kind, drives, pace):
    lags = list(drives)
    speeds = np.diag([1 / rng.uniform(0.6, 1.4) for _ in lags])
    if len(lags) > 1 and rng.random() < 0.35:
        frequency = rng.uniform(1.2, 2.2)
        speeds[0, 1], speeds[1, 0] = frequency, -frequency
    unit, speeds = np.eye(len(lags)), pace * speeds
    feedback = np.array([[drive.get(name, [0])[0] for name in lags] for drive in drives.values()])
    if kind == "discrete":
        speeds = unit - expm(-speeds)
        transition = unit + speeds @ (feedback - unit)
    else:
        transition = expm(speeds @ (feedback - unit))
    if np.abs(np.linalg.eigvals(transition)).max() > _SLOWEST_POLE**pace:
        raise IllPosed("The plant is too slow for short horizons.")
    return speeds.tolist()


def with_delays(rng, plant, names):
    """The plant with dead time on these signals: whole samples, or quarters if it is continuous."""
    choices = [1, 2, 4] + [0.5, 1.25, 2.75] * (plant.kind == "continuous")
    late_inputs = set(names) & set(plant.inputs)
    # A late input acts late but is paid for at once. A path constraint on it, or a price on its
    # meter, could mean either time, so the plant has neither.
    return replace(
        plant,
        delays={name: rng.choice(choices) for name in names},
        blend={name: weight for name, weight in plant.blend.items() if name not in late_inputs},
        priced="product" if late_inputs & set(plant.meter) else plant.priced,
    )


def misjudged(rng, plant):
    """A model of the plant whose gains, speeds and meter are wrong by up to a fifth."""

    def wrong(terms):
        return {
            name: (weight * rng.uniform(0.85, 1.2), centre + rng.uniform(-0.03, 0.03))
            for name, (weight, centre) in terms.items()
        }

    return replace(
        plant,
        drives={name: wrong(drive) for name, drive in plant.drives.items()},
        speeds=(rng.uniform(0.85, 1.1) * np.array(plant.speeds)).tolist(),
        meter=wrong(plant.meter),
    )
